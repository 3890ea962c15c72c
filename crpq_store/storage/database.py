"""Connections to SQLite that never cross a fork.

SQLite's locks are POSIX record locks, which has two consequences. A child process would inherit a
connection but not its locks, so every connection is closed before a fork and opened again when it
is next needed. And closing any descriptor of a file cancels all the process's locks on it, so
nothing but SQLite may open a store file.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

BUSY_SECONDS = 5
# Takes no lock, creates no file and does not look at the write-ahead log.
AS_IT_IS = "mode=ro&immutable=1"


class Database:
    """A connection that is opened on demand and used by one thread at a time."""

    def __init__(self, path: str, parameters: str, pragmas: Sequence[str] = ()) -> None:
        self._uri = f"{Path(path).absolute().as_uri()}?{parameters}"
        self._pragmas = pragmas
        self._connection: sqlite3.Connection | None = None
        self._in_use = threading.Lock()
        with _registering:
            _databases.add(self)

    @contextmanager
    def use(self) -> Iterator[sqlite3.Connection]:
        """Uses must not nest, even of different databases: a fork waits for each in turn."""
        with self._in_use:
            try:
                yield self._connection or self._connect()
            except BaseException:
                # This rolls back, whatever state the failure left the connection in.
                self._disconnect()
                raise

    def close(self) -> None:
        with self._in_use:
            self._disconnect()

    def _connect(self) -> sqlite3.Connection:
        self._connection = sqlite3.connect(
            self._uri, uri=True, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        for pragma in ("trusted_schema = OFF", "cell_size_check = ON", *self._pragmas):
            self._connection.execute(f"PRAGMA {pragma}").fetchall()
        return self._connection

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()


@contextmanager
def connected(
    path: str, parameters: str, pragmas: Sequence[str] = ()
) -> Iterator[sqlite3.Connection]:
    """A connection for the length of the block."""
    database = Database(path, parameters, pragmas)
    with database.use() as connection:
        yield connection
        database._disconnect()


_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_registering = threading.Lock()
_paused: list[Database] = []


def _before_fork() -> None:
    _registering.acquire()
    for database in list(_databases):
        database._in_use.acquire()
        _paused.append(database)
        database._disconnect()


def _after_fork() -> None:
    while _paused:
        _paused.pop()._in_use.release()
    _registering.release()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)

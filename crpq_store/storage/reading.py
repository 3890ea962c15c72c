"""Reads a committed version out of a store file, whether or not a writer is at work on it."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple

from crpq_store.errors import DataError, StorageError
from crpq_store.graph import Graph
from crpq_store.storage.checkpoint import read_checkpoint
from crpq_store.storage.database import AS_IT_IS, connected
from crpq_store.storage.failures import explained, lacks_room_for_index
from crpq_store.storage.identify import check_file, check_header
from crpq_store.storage.layout import Summary, check_tables, read_summary
from crpq_store.storage.log import read_log, replay

_ATTEMPTS = 10
# Every page is read once, so a cache would only cost the time to fill it.
_PRAGMAS = ("cache_size = 16",)


class Stored(NamedTuple):
    graph: Graph
    summary: Summary


class Follower:
    """A read-only view of a store file. It holds no lock or descriptor between refreshes."""

    def __init__(self, path: str, check: Callable[[], None]) -> None:
        self._path = path
        self._refreshing = threading.Lock()
        self._stored = read_store(path, check)
        self.graph = self._stored.graph

    def refresh(self, check: Callable[[], None]) -> bool:
        """Move to the latest committed version, and return whether that is another one."""
        with self._refreshing:
            known = self._stored
            self._stored = read_store(self._path, check, known)
            self.graph = self._stored.graph
            return self._stored.summary != known.summary


def read_store(path: str, check: Callable[[], None], known: Stored | None = None) -> Stored:
    """Raises StorageError. If the `known` version's checkpoint still stands, only reads the log.

    A file at rest is read without locks, so a writer that arrives meanwhile can tear the read.
    Checksums reveal that, and it counts as damage only if it recurs on an unchanged file.
    """
    failures = []
    while True:
        try:
            with explained("read", path):
                return _read_once(path, check, known)
        except StorageError:
            failures.append(_signature(path))
            if len(failures) == _ATTEMPTS or failures[-1] in failures[:-1]:
                raise


def _read_once(path: str, check: Callable[[], None], known: Stored | None) -> Stored:
    check_file(path)
    # A crashed store may have been copied to a read-only folder without the index of its log.
    if os.path.exists(f"{path}-shm") or os.access(os.path.dirname(path), os.W_OK):
        try:
            return _read(path, check, known, shared_index=True)
        except sqlite3.Error as error:
            if not lacks_room_for_index(error):
                raise
    return _read(path, check, known, shared_index=False)


def _read(
    path: str, check: Callable[[], None], known: Stored | None, *, shared_index: bool
) -> Stored:
    with _connect(path, shared_index) as connection:
        connection.execute("BEGIN")
        check_header(connection, path)
        check_tables(connection)
        summary = read_summary(connection)
        if known and known.summary == summary:
            return known
        if known and known.summary.checkpoint == summary.checkpoint:
            # It fails if a copy of the file, written to separately, has taken its place.
            with suppress(DataError):
                record = read_log(connection, known.summary, summary)
                return Stored(replay(known.graph, record), summary)
        # Checksums cover what is read. This covers what SQLite relies on only when it writes.
        if connection.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
            raise DataError("its pages are inconsistent")
        arrays = read_checkpoint(connection, summary, check)
        record = read_log(connection, Summary(summary.checkpoint, summary.arrays), summary)
    return Stored(replay(Graph.from_arrays(arrays), record), summary)


def _connect(path: str, shared_index: bool) -> AbstractContextManager[sqlite3.Connection]:
    """SQLite's usual way creates two files beside the store, which a reader should not need."""
    if not os.path.exists(f"{path}-wal"):
        return connected(path, AS_IT_IS, _PRAGMAS)
    if shared_index:
        return connected(path, "mode=ro", _PRAGMAS)
    # No writer is at work without the log's index on disk. This keeps one in memory.
    return connected(path, "mode=ro&vfs=unix-none", ("locking_mode = EXCLUSIVE", *_PRAGMAS))


def _signature(path: str) -> list[tuple[int, int, int] | None]:
    def of(name: str) -> tuple[int, int, int] | None:
        try:
            status = os.stat(name)
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    return [of(path), of(f"{path}-wal")]

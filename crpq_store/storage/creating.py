"""Makes new store files. A path gets a complete one or stays as it was."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable
from contextlib import suppress

from crpq_store.errors import StorageError
from crpq_store.graph import Graph
from crpq_store.storage.checkpoint import write_checkpoint
from crpq_store.storage.database import connected
from crpq_store.storage.failures import explained
from crpq_store.storage.identify import check_file
from crpq_store.storage.layout import APPLICATION_ID, FORMAT_VERSION, PAGE_BYTES, TABLES
from crpq_store.storage.lock import WriterLock

_PRAGMAS = (
    f"page_size = {PAGE_BYTES}",
    # A draft that is cut short is thrown away, so it needs no journal.
    "journal_mode = OFF",
    "synchronous = OFF",
    "auto_vacuum = FULL",
    f"application_id = {APPLICATION_ID}",
    f"user_version = {FORMAT_VERSION}",
)


def lock_for_writing(path: str) -> WriterLock:
    """Refuses a file that is no store first, so that nothing is created beside it."""
    folder = os.path.dirname(path)
    if not os.path.isdir(folder):
        raise StorageError(f"cannot create {path}: the folder {folder} does not exist")
    exists = os.path.exists(path)
    if exists:
        check_file(path)
    if not os.access(folder, os.W_OK) or (exists and not os.access(path, os.W_OK)):
        raise StorageError(
            f"cannot write {path}: it or its folder is read-only. "
            "Change their permissions or, to read it, open it with read_only=True"
        )
    return WriterLock(path)


def create(path: str, graph: Graph, check: Callable[[], None]) -> None:
    """The caller holds the writer's lock, which makes the draft's name its own too."""
    draft = f"{path}-draft"
    _remove_database(draft)
    try:
        with connected(draft, "mode=rwc", _PRAGMAS) as connection:
            with suppress(FileNotFoundError):
                shutil.copymode(path, draft)
            connection.execute("BEGIN")
            for table in TABLES:
                connection.execute(table)
            summary = write_checkpoint(connection, graph, check)
            connection.execute("INSERT INTO summary VALUES (?, ?)", summary.row())
            connection.execute("COMMIT")
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
        _sync(draft)
        check()
        # SQLite would apply the write-ahead log of an earlier file to this one.
        _remove_side_files(path)
        os.replace(draft, path)
    finally:
        _remove_database(draft)
    _sync(os.path.dirname(path))


def write_backup(path: str, graph: Graph, check: Callable[[], None]) -> None:
    """Write the graph as a store file, replacing only a store that no writer has open."""
    with explained("write", path):
        lock = lock_for_writing(path)
        try:
            create(path, graph, check)
        finally:
            lock.release()


def _sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _remove_side_files(path: str) -> None:
    for suffix in ("-wal", "-shm", "-journal"):
        with suppress(FileNotFoundError):
            os.unlink(path + suffix)


def _remove_database(path: str) -> None:
    _remove_side_files(path)
    with suppress(FileNotFoundError):
        os.unlink(path)

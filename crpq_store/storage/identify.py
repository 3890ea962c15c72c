"""Tells what a file is from its header, without changing it or creating anything beside it."""

from __future__ import annotations

import os
import sqlite3
import stat

from crpq_store.errors import StorageError
from crpq_store.storage.database import AS_IT_IS, connected
from crpq_store.storage.failures import damaged, primary_code
from crpq_store.storage.layout import APPLICATION_ID, FORMAT_VERSION

SUFFIX = ".crpqdb"
_MAGIC_BYTES = 16
# Otherwise SQLite will not read the header of a file that is shorter than the header says, as a
# healthy one is while a writer is extending it. The connection still cannot write.
_LENIENT = ("writable_schema = ON",)


def is_store_file(path: str | os.PathLike[str]) -> bool:
    """Whether to treat the path as a store and not as edges: it is named so, or is SQLite's.

    Opening it then says what is wrong with it, if anything. A pipe is not read from.
    """
    name = os.fspath(path)
    return name.lower().endswith(SUFFIX) or _is_sqlite_file(name)


def _is_sqlite_file(path: str) -> bool:
    if not os.path.isfile(path) or os.path.getsize(path) < _MAGIC_BYTES:
        return False
    try:
        with connected(path, AS_IT_IS, _LENIENT) as connection:
            connection.execute("PRAGMA application_id").fetchall()
    except sqlite3.Error as error:
        return primary_code(error) == sqlite3.SQLITE_CORRUPT
    return True


def resolve(path: str | os.PathLike[str]) -> str:
    """The one absolute name under which all who use a file find its lock and its log."""
    try:
        return os.path.realpath(path)
    except (OSError, ValueError) as error:
        raise StorageError(f"{os.fspath(path)!r} is not a usable path: {error}") from None


def check_file(path: str) -> None:
    """Raise unless this is a store file that this release can read, judging by its header."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        raise StorageError(
            f"there is no store file {path}; create it with `crpq load`, or open it for writing"
        ) from None
    if not stat.S_ISREG(status.st_mode):
        raise StorageError(f"{path} is a folder or a device; name a file, such as graph{SUFFIX}")
    if status.st_size < _MAGIC_BYTES:
        raise StorageError(
            f"{path} holds only {status.st_size} bytes, so it is truncated or is no store file. "
            "Restore it from a backup, or delete it to start a new store"
        )
    try:
        with connected(path, AS_IT_IS, _LENIENT) as connection:
            check_header(connection, path)
            [(page_bytes,)] = connection.execute("PRAGMA page_size").fetchall()
    except sqlite3.Error as error:
        if primary_code(error) != sqlite3.SQLITE_NOTADB:
            raise
        raise StorageError(
            f"{path} is not a store file, or its header is damaged. It was left as it is. "
            f"If it holds edges, load them into a store: crpq load graph{SUFFIX} FILE"
        ) from None
    # SQLite would read the missing part of a last page as zeros. A full disk can leave such a
    # page behind too, but then the write-ahead log still holds it.
    if status.st_size % page_bytes and not os.path.exists(f"{path}-wal"):
        raise damaged(path, "it ends inside a page")


def check_header(connection: sqlite3.Connection, path: str) -> None:
    [(application,)] = connection.execute("PRAGMA application_id").fetchall()
    [(version,)] = connection.execute("PRAGMA user_version").fetchall()
    if application != APPLICATION_ID:
        raise StorageError(
            f"{path} is another program's SQLite database, not a store file. "
            "It was left as it is; choose another path"
        )
    if version > FORMAT_VERSION:
        raise StorageError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}. It was left as it is; upgrade crpq-store"
        )
    if version < 1:
        raise damaged(path, "it has no format version")

"""Turns what SQLite and the system report into errors that name the file and the remedy."""

from __future__ import annotations

import errno
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from crpq_store.errors import DataError, StorageError

_FULL = "the disk is full; free some space and try again"
_SQLITE_CAUSES = {
    sqlite3.SQLITE_FULL: _FULL,
    sqlite3.SQLITE_BUSY: "another program has it locked; close that program and try again",
    sqlite3.SQLITE_READONLY: "it or its folder is read-only; check their permissions",
    sqlite3.SQLITE_CANTOPEN: "it cannot be opened; check its permissions and its folder's",
    sqlite3.SQLITE_IOERR: "the disk failed, or a quota or size limit was reached; check the disk",
}
# A plain SQLITE_ERROR from statements that never change means that the schema or header has.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def primary_code(error: sqlite3.Error) -> int:
    """Errors of Python's own module, such as undecodable text, carry no code."""
    return int(getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)) & 0xFF


def lacks_room_for_index(error: sqlite3.Error) -> bool:
    """SQLite reports it as an I/O error when the `-shm` file does not fit on the disk."""
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_IOERR_SHMSIZE


def damaged(path: str, cause: str) -> StorageError:
    return StorageError(
        f"{path} is truncated or damaged ({cause}). It was left as it is; restore it from a backup"
    )


@contextmanager
def explained(action: str, path: str) -> Iterator[None]:
    """Raise StorageError for any failure. Checks of a file's content raise DataError inside."""
    try:
        yield
    except DataError as error:
        raise damaged(path, error.cause) from None
    except UnicodeDecodeError:
        raise damaged(path, "its schema is not text") from None
    except sqlite3.Error as error:
        code = sqlite3.SQLITE_FULL if lacks_room_for_index(error) else primary_code(error)
        if code in _DAMAGE:
            # The message can quote the damaged bytes.
            raise damaged(path, f"SQLite: {str(error)[:100]!a}") from None
        raise StorageError(f"cannot {action} {path}: {_SQLITE_CAUSES.get(code, error)}") from error
    except OSError as error:
        cause = _FULL if error.errno == errno.ENOSPC else error.strerror
        raise StorageError(f"cannot {action} {path}: {cause}") from error

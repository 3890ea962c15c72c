"""Writes a file so that it is either complete or as it was."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from typing import BinaryIO

from crpq_store.errors import DataError
from crpq_store.storage import is_store_file


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends without an error.

    Permissions and symbolic links are kept. A pipe or device is written directly. Raises
    `DataError` if the system refuses, or if `path` is a store file, which is never overwritten.
    """
    name = os.fspath(path)
    try:
        try:
            mode = os.stat(name).st_mode
        except FileNotFoundError:
            mode = None
        if mode is None or stat.S_ISREG(mode):
            if mode is not None and is_store_file(name):
                raise DataError(
                    "this is a store file, which is never overwritten; use another name", name
                )
            with _swapped_in(os.path.realpath(name), mode) as file:
                yield file
        else:
            with open(name, "wb") as file:
                yield file
    except OSError as error:
        # A closed pipe and a timeout are the caller's to handle.
        if error.errno is None or isinstance(error, BrokenPipeError):
            raise
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else None
        raise DataError(f"cannot be written: {cause or error.strerror}", name) from None


@contextlib.contextmanager
def _swapped_in(target: str, mode: int | None) -> Iterator[BinaryIO]:
    folder = os.path.dirname(target)
    scratch = os.path.join(folder, f".crpq-{os.urandom(6).hex()}.part")
    try:
        with open(scratch, "xb") as file:
            if mode is not None:
                os.chmod(scratch, stat.S_IMODE(mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(scratch)
        raise

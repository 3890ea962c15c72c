"""The lock that admits one writer to a store file."""

from __future__ import annotations

import fcntl
import os
import weakref
from contextlib import suppress

from crpq_store.errors import StorageError


class WriterLock:
    """An `flock` on a file beside the store, which the system releases if its holder dies.

    Unlike a record lock it belongs to one descriptor, so it also keeps out a second writer in
    this process, and that writer's failure does not cancel it.
    """

    def __init__(self, path: str) -> None:
        self._path = f"{path}-lock"
        self._descriptor: int | None = None
        while True:
            descriptor = os.open(self._path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(descriptor)
                if not isinstance(error, BlockingIOError):
                    raise
                raise StorageError(
                    f"{path} is already open for writing, in this process or another. "
                    "Close that writer first, or open the file with read_only=True"
                ) from None
            if self._is_in_place(descriptor):
                self._descriptor = descriptor
                _held.add(self)
                return
            # The last holder removed the file after we had opened it.
            os.close(descriptor)

    def release(self) -> None:
        with suppress(OSError):
            if self._descriptor is not None and self._is_in_place(self._descriptor):
                os.unlink(self._path)
        self._let_go()

    def __del__(self) -> None:
        self.release()

    def _let_go(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def _is_in_place(self, descriptor: int) -> bool:
        try:
            return os.path.samestat(os.fstat(descriptor), os.stat(self._path))
        except FileNotFoundError:
            return False


_held: weakref.WeakSet[WriterLock] = weakref.WeakSet()


def _forget_in_child() -> None:
    """A child's copy of the descriptor would keep the lock alive after its parent had died."""
    for lock in _held:
        lock._let_go()


os.register_at_fork(after_in_child=_forget_in_child)

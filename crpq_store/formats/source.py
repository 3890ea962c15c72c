"""The bytes of a file or stream, decompressed, with progress and cancellation."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import re
import select
import stat
import zlib
from collections.abc import Iterator
from typing import IO, Any

from crpq_store.errors import DataError
from crpq_store.formats.options import Check, Progress
from crpq_store.storage import is_store_file

CHUNK_BYTES = 1 << 20
HEAD_BYTES = 1 << 16

#: Extension -> the standard library's module for it.
COMPRESSIONS = {".gz": "gzip", ".gzip": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# Long enough that no text starts with one: a vertex may well be called BZh9.
_SIGNATURES = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "lzma": re.compile(rb"\xfd7zXZ\x00"),
}
_MAX_LAYERS = 3
DATABASE = "a store file or other SQLite database; export its edges first"


def split_extension(name: str) -> tuple[str, str | None]:
    """The extension that names the format, in lower case, and the compression module if any."""
    stem, extension = os.path.splitext(name.lower())
    if extension in COMPRESSIONS:
        return os.path.splitext(stem)[1], COMPRESSIONS[extension]
    return extension, None


class _Stored(io.RawIOBase):
    """The file as it is stored. Reading it reports progress, and never blocks past a `check`."""

    def __init__(self, file: IO[Any], progress: Progress | None, check: Check) -> None:
        self._read = getattr(file, "read1", file.read)
        self._progress = progress
        self._check = check
        self._done = 0
        self._reported = 0
        self._total: int | None = None
        self._pipe: int | None = None
        self.from_start = False
        self.failure: BaseException | None = None
        # Other file objects, such as an open archive, have the descriptor of some other bytes.
        if isinstance(file, io.BufferedReader | io.FileIO):
            with contextlib.suppress(OSError, ValueError, AttributeError):
                status = os.fstat(file.fileno())
                if stat.S_ISREG(status.st_mode):
                    self._total = status.st_size - file.tell()
                    self.from_start = file.tell() == 0
                elif hasattr(select, "poll") and not stat.S_ISSOCK(status.st_mode):
                    self._pipe = file.fileno()

    def read(self, size: int = -1) -> bytes:
        self._notify(finished=False)
        if self._pipe is not None:
            waiting = select.poll()
            waiting.register(self._pipe, select.POLLIN)
            while not waiting.poll(50):
                self._notify(finished=False)
        data = self._read(size)
        if isinstance(data, str):
            data = data.encode("utf-8", "surrogatepass")
        self._done += len(data)
        if not data:
            self._notify(finished=True)
        return bytes(data)

    def report_share(self, done: int, total: int | None) -> None:
        """Report progress through the file on behalf of a reader that seeks in it."""
        if self._total and total:
            self._done = max(self._done, self._total * done // total)
            self._notify(finished=done == total)

    def _notify(self, *, finished: bool) -> None:
        try:
            self._check()
            due = self._done - self._reported >= (1 if finished else HEAD_BYTES)
            if self._progress and due:
                self._reported = self._done
                self._progress(self._done, self._total)
        except BaseException as error:
            self.failure = error
            raise


class _Peeked:
    """A stream whose first bytes have been looked at."""

    def __init__(self, head: bytes, read: Any) -> None:
        self._head = io.BytesIO(head)
        self._read = read

    def read(self, size: int) -> bytes:
        return self._head.read(size) or self._read(size)


class Source:
    """Decompressed bytes. `head` holds the first of them, which `chunks` yields too."""

    def __init__(self, file: IO[Any], name: str, progress: Progress | None, check: Check) -> None:
        self.name = name
        self.is_text = isinstance(file, io.TextIOBase)
        self._check = check
        self._stored = _Stored(file, progress, check)
        #: Whether the file can be read again, in any order, to get the same bytes.
        self.is_whole_file = self._stored.from_start
        self.report_share = self._stored.report_share
        self._read: Any = self._stored.read
        self._damage: str | None = None
        self.head = self._fill(HEAD_BYTES)
        for _ in range(_MAX_LAYERS):
            module = next((m for m, start in _SIGNATURES.items() if start.match(self.head)), None)
            if module is None or self._damage:
                break
            self.is_whole_file = False
            self._read = importlib.import_module(module).open(_Peeked(self.head, self._read)).read1
            self.head = self._fill(HEAD_BYTES)

    def chunks(self) -> Iterator[bytes]:
        """Yield all that can be read; if that is not everything, then raise `DataError`."""
        chunk = self.head + self._fill(CHUNK_BYTES - len(self.head))
        while chunk:
            yield chunk
            self._check()
            chunk = self._fill(CHUNK_BYTES)
        if self._damage:
            raise DataError(self._damage, self.name)

    def _fill(self, size: int) -> bytes:
        pieces = []
        try:
            while size > 0 and not self._damage and (piece := self._read(size)):
                pieces.append(piece)
                size -= len(piece)
        except Exception as error:
            # The caller's own errors, such as a timeout, are not the file's fault.
            self._damage = None if error is self._stored.failure else _describe(error)
            if self._damage is None:
                raise
        return b"".join(pieces)


def _describe(error: Exception) -> str | None:
    if isinstance(error, EOFError):
        return "the archive is truncated; download or copy it again"
    if isinstance(error, UnicodeError):
        return f"the stream cannot be decoded ({error}); open it in binary mode"
    if isinstance(error, OSError) and error.errno is not None:
        return f"reading failed: {error.strerror}"
    if isinstance(error, OSError | zlib.error) or type(error).__name__ == "LZMAError":
        return f"the archive is damaged ({error}); download or copy it again"
    return None


@contextlib.contextmanager
def open_file(source: Any) -> Iterator[tuple[IO[Any], str]]:
    """An open file for a path or a file object, and its name. Only what it opens does it close."""
    if isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        try:
            # Asked before opening, since closing a store file drops this process's locks on it.
            if is_store_file(name):
                raise DataError(f"this is {DATABASE}", name)
            file = open(name, "rb")  # noqa: SIM115
        except (OSError, ValueError) as error:
            raise DataError(_why_not_open(name, error), name[:500]) from None
        with file:
            yield file, name
    elif hasattr(source, "read"):
        given = getattr(source, "name", None)
        name = given if isinstance(given, str) else "input stream"
        if getattr(source, "closed", False):
            raise DataError("the file is closed; pass an open file or a path", name)
        yield source, "standard input" if name == "<stdin>" else name
    else:
        raise DataError(
            f"cannot load an object of type {type(source).__name__}; pass a path, an open file, "
            "a table or a NetworkX graph, or give rows to add_edges"
        )


def _why_not_open(name: str, error: Exception) -> str:
    if re.match(r"[a-z][a-z0-9]+://", name):
        return "this is an address, and only local files are read; download it first"
    if isinstance(error, FileNotFoundError):
        return "no such file; check the path"
    if isinstance(error, IsADirectoryError):
        return "this is a folder; name the files in it"
    return f"cannot be opened: {getattr(error, 'strerror', error)}"

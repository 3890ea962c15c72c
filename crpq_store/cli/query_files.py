"""Finding and reading files of queries."""

from __future__ import annotations

import io
import os
import sys
import tokenize
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import click

from crpq_store.errors import DataError
from crpq_store.lint.source import PYTHON_SUFFIXES
from crpq_store.syntax.diagnostics import Lines
from crpq_store.syntax.limits import MAX_TEXT_BYTES

# Room for Python source round its queries, and for UTF-16.
_MOST_BYTES = 8 * MAX_TEXT_BYTES

files_argument = click.argument(
    "files",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, allow_dash=True),
)


def each_file(arguments: Iterable[str]) -> Iterator[str]:
    """The files named, and the `.crpq` files under each folder, hidden folders aside."""
    for argument in arguments:
        if argument == "-" or not os.path.isdir(argument):
            yield argument
            continue
        for folder, inner, names in os.walk(argument):
            inner[:] = sorted(name for name in inner if not name.startswith("."))
            yield from (os.path.join(folder, n) for n in sorted(names) if n.endswith(".crpq"))


class QueryFile(NamedTuple):
    """A file's text with its own line endings, and the byte-order mark and encoding it had."""

    text: str
    mark: str
    encoding: str

    def encode(self, text: str) -> bytes:
        """Other text, saved as this file was."""
        return (self.mark + text).encode(self.encoding)


def read_query_file(file: str) -> QueryFile:
    try:
        if file == "-":
            data = sys.stdin.buffer.read(_MOST_BYTES + 1)
        else:
            with Path(file).open("rb") as opened:
                data = opened.read(_MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"cannot be read: {error.strerror}", file) from None
    if len(data) > _MOST_BYTES:
        raise DataError("far over the limit of 1 MiB of query text; is it a file of edges?", file)
    encoding = _encoding(data, file)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(Lines(data[: error.start].decode(encoding, "replace")).starts)
        cause = f"this is not {encoding.upper()}; save the file as UTF-8"
        raise DataError(cause, file, line) from None
    mark = "\ufeff" if text.startswith("\ufeff") else ""
    return QueryFile(text.removeprefix(mark), mark, encoding)


def _encoding(data: bytes, file: str) -> str:
    if b"\0" in data:
        # Imported here, so that checking a UTF-8 file does not wait for numpy.
        from crpq_store.formats.decoding import marked_encoding

        return marked_encoding(data) or "utf-8"
    if file.lower().endswith(PYTHON_SUFFIXES):
        with suppress(SyntaxError, LookupError, UnicodeError):
            declared = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
            data.decode(declared)
            return declared.removesuffix("-sig")
    return "utf-8"

"""The FILE arguments of `check` and `fmt`."""

from __future__ import annotations

import codecs
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from crpq_store.errors import DataError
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


def read_text(file: str) -> tuple[str, str]:
    """A file's text with its own line endings, and the encoding that would write it back."""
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
    encoding = "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else "utf-8"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        return data.decode(encoding), encoding
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError("this is not UTF-8; save the file as UTF-8", file, line) from None

"""Values to bytes, in bounded steps. A message is a list of pieces, so none is copied whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple

import msgpack
from anyio.lowlevel import checkpoint

# A page is about a millisecond of work for either end.
PAGE_BYTES = 64 << 10
PAGE_ROWS = 2048
# More than everything around the rows of an answer, other than its columns and warnings.
ENVELOPE_BYTES = 128

_ITEMS_PER_TURN = 2048


@dataclass(slots=True)
class Packed:
    """A value that is already MessagePack."""

    pieces: list[bytes]


class Page(NamedTuple):
    """Packed rows, without the header of an array."""

    rows: int
    data: bytes


def pack(value: object) -> bytes:
    data: bytes = _packer().pack(value)
    return data


def array_header(length: int) -> bytes:
    if length < 16:
        return bytes((0x90 | length,))
    data: bytes = _packer().pack_array_header(length)
    return data


def join_pages(pages: Sequence[Page]) -> Packed:
    return Packed([array_header(sum(page.rows for page in pages)), *(page.data for page in pages)])


def rows_after(fields: dict[str, object]) -> bytes:
    """The start of a map that holds `fields` and then, as "rows", the value that follows."""
    # The last byte is the nil that holds the place of the rows.
    return pack({**fields, "rows": None})[:-1]


class Pager:
    """Packs rows a page at a time."""

    def __init__(self, rows: Iterator[Sequence[str]]) -> None:
        self._packed = map(_packer().pack, rows)
        self._ahead: bytes | None = next(self._packed, None)

    @property
    def done(self) -> bool:
        return self._ahead is None

    @property
    def next_size(self) -> int:
        return len(self._ahead or b"")

    def page(self, max_bytes: int, max_rows: int = PAGE_ROWS) -> Page:
        """The next rows: none if the first is over `max_bytes`, and alone if it is over a page."""
        if self._ahead is None or len(self._ahead) > max_bytes:
            return Page(0, b"")
        taken = [self._ahead]
        room = min(max_bytes, PAGE_BYTES) - len(self._ahead)
        for row in islice(self._packed, min(max_rows, PAGE_ROWS) - 1):
            room -= len(row)
            if room < 0:
                self._ahead = row
                break
            taken.append(row)
        else:
            self._ahead = next(self._packed, None)
        return Page(len(taken), b"".join(taken))


async def pack_gradually(value: Any) -> Packed:
    """Pack nested lists and maps of any length, between turns of the event loop."""
    packer = _packer()
    pieces: list[bytes] = []
    recent: list[bytes] = []
    stack = [iter((value,))]
    while stack:
        for item in stack[-1]:
            if isinstance(item, dict):
                recent.append(packer.pack_map_header(len(item)))
                stack.append(part for entry in item.items() for part in entry)
                break
            if isinstance(item, list | tuple):
                recent.append(packer.pack_array_header(len(item)))
                stack.append(iter(item))
                break
            recent.append(packer.pack(item))
            if len(recent) >= _ITEMS_PER_TURN:
                pieces.append(b"".join(recent))
                recent.clear()
                await checkpoint()
        else:
            stack.pop()
    return Packed([*pieces, b"".join(recent)])


def _decimal_text(value: object) -> str:
    """An integer past 64 bits. `str` alone refuses one of more than 4,300 digits."""
    if not isinstance(value, int):
        raise TypeError(f"cannot send a {type(value).__name__}")
    return str(Decimal(value))


def _packer() -> Any:
    # A small first buffer: the default is 256 KiB a packer.
    return msgpack.Packer(buf_size=500, default=_decimal_text)

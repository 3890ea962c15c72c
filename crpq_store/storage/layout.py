"""Version 1 of the store file: its tables, and the summary that vouches for their content.

docs/storage.md describes the format. Files outlive releases, so any change needs a new version.
"""

from __future__ import annotations

import json
import sqlite3
import zlib
from typing import NamedTuple

from crpq_store.errors import DataError
from crpq_store.graph.arrays import ARRAY_TYPES

APPLICATION_ID = int.from_bytes(b"CRPQ", "big")
FORMAT_VERSION = 1
PAGE_BYTES = 16384

TABLES = (
    "CREATE TABLE summary (checksum INTEGER NOT NULL, json BLOB NOT NULL)",
    "CREATE TABLE checkpoint (id INTEGER PRIMARY KEY, array TEXT NOT NULL, data BLOB NOT NULL)",
    "CREATE TABLE log (id INTEGER PRIMARY KEY, entries BLOB NOT NULL, names BLOB NOT NULL)",
)


class Extent(NamedTuple):
    """The length and CRC-32 of some bytes."""

    size: int = 0
    checksum: int = 0

    def extended(self, data: bytes | memoryview) -> Extent:
        return Extent(self.size + len(data), zlib.crc32(data, self.checksum))


class Summary(NamedTuple):
    """What a committed version consists of. Bytes that do not add up to it are refused."""

    checkpoint: str  # random, so that a reader can tell whether it holds this checkpoint
    arrays: dict[str, Extent]
    rows: int = 0  # of the log, whose two columns follow
    entries: Extent = Extent()
    names: Extent = Extent()

    @property
    def checkpoint_bytes(self) -> int:
        return sum(extent.size for extent in self.arrays.values())

    def row(self) -> tuple[int, bytes]:
        text = json.dumps(self._asdict()).encode()
        return zlib.crc32(text), text


def check_tables(connection: sqlite3.Connection) -> None:
    """A view or a trigger could make any statement do anything, so none is allowed."""
    found = connection.execute(
        "SELECT sql FROM sqlite_master WHERE NOT (type = 'table' AND name GLOB 'sqlite_stat?')"
    ).fetchall()
    if {sql for (sql,) in found} != set(TABLES):
        raise DataError("its tables are not those of a store")


def read_summary(connection: sqlite3.Connection) -> Summary:
    match connection.execute("SELECT checksum, json FROM summary LIMIT 2").fetchall():
        case [(checksum, bytes(text))] if zlib.crc32(text) == checksum:
            return _parse_summary(text)
    raise DataError("its summary fails its checksum")


def _parse_summary(text: bytes) -> Summary:
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        fields = None
    match fields:
        case {
            "checkpoint": str(checkpoint),
            "arrays": dict(arrays),
            "rows": int(rows),
            "entries": entries,
            "names": names,
        } if arrays.keys() == ARRAY_TYPES.keys():
            extents = {name: _parse_extent(extent) for name, extent in arrays.items()}
            return Summary(checkpoint, extents, rows, _parse_extent(entries), _parse_extent(names))
    raise DataError("its summary is malformed")


def _parse_extent(value: object) -> Extent:
    match value:
        case [int(size), int(checksum)] if size >= 0:
            return Extent(size, checksum)
    raise DataError("its summary is malformed")

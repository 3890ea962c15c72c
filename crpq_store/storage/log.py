"""The commits since the last checkpoint. They spell names out, so ids in memory may change."""

from __future__ import annotations

import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crpq_store.errors import DataError
from crpq_store.graph import Batch, Change, Graph
from crpq_store.storage.layout import Summary

# An entry is 0 to add or 1 to remove, then the lengths of the source, label and target.
_WORD = np.dtype("<u4")
_ENTRY_BYTES = 4 * _WORD.itemsize
# Reading a row back costs about as much as this many bytes of entries.
_ROW_BYTES = 128
# A log may grow to this share of its checkpoint. Replaying it then takes less time than reading
# the checkpoint, and each byte logged pays for a bounded number of bytes rewritten.
CHECKPOINT_SHARE = 8
SMALLEST_ALLOWANCE = 1 << 16
# Well within SQLite's limit for a row, and what Python copies in a few milliseconds.
_LARGEST_RECORD = 1 << 22


class Record(NamedTuple):
    entries: bytes
    names: bytes


def room_in_log(summary: Summary) -> int:
    allowance = max(SMALLEST_ALLOWANCE, summary.checkpoint_bytes // CHECKPOINT_SHARE)
    used = summary.entries.size + summary.names.size + _ROW_BYTES * (summary.rows + 1)
    return allowance - used


def encode(changes: Sequence[Change], room: int) -> list[Record] | None:
    """The changes as rows of the log, or None if they take more bytes than there is room for."""
    entries, names = [], []
    for batch, removes in changes:
        room -= _ENTRY_BYTES * len(batch)
        if (spelled := batch.spelled(room)) is None:
            return None
        lengths, text = spelled
        room -= len(text)
        table = np.empty((len(batch), 4), _WORD)
        table[:, 0], table[:, 1:] = removes, lengths
        entries.append(table.tobytes())
        names.append(text.tobytes())
    whole = Record(b"".join(entries), b"".join(names))
    return [
        Record(*(column[start : start + _LARGEST_RECORD] for column in whole))
        for start in range(0, max(map(len, whole)), _LARGEST_RECORD)
    ]


def append(connection: sqlite3.Connection, summary: Summary, record: Record) -> Summary:
    """Add a row, inside the caller's transaction."""
    connection.execute("INSERT INTO log VALUES (?, ?, ?)", (summary.rows + 1, *record))
    return _after(summary, record, 1)


def read_log(connection: sqlite3.Connection, known: Summary, summary: Summary) -> Record:
    """The rows that lead from one summary to a later one of the same checkpoint, joined."""
    rows = connection.execute(
        "SELECT entries, names FROM log WHERE id > ? ORDER BY id", (known.rows,)
    ).fetchall()
    try:
        record = Record(b"".join([row[0] for row in rows]), b"".join([row[1] for row in rows]))
    except TypeError:
        raise DataError("its log has a stray row") from None
    if _after(known, record, len(rows)) != summary:
        raise DataError("its log fails its checksum")
    return record


def replay(graph: Graph, record: Record) -> Graph:
    """Apply any number of commits at the cost of two: only each edge's last entry matters."""
    if not any(record):
        return graph
    if len(record.entries) % _ENTRY_BYTES:
        raise DataError("its log ends inside an entry")
    entries = np.frombuffer(record.entries, _WORD).reshape(-1, 4)
    removes, lengths = entries[:, 0], entries[:, 1:].astype(np.int64)
    if lengths.sum() != len(record.names) or removes.max() > 1:
        raise DataError("its log's entries do not fit their names")
    stops = lengths.cumsum().reshape(-1, 3)
    bounds = np.stack([stops - lengths, stops], axis=2)
    mentioned = _batch(record.names, bounds)
    if not removes.any():
        return graph.add(mentioned).tidied()
    last = _last_mentions(mentioned.rows)
    graph = graph.remove(_batch(record.names, bounds[last & (removes == 1)]))
    return graph.add(_batch(record.names, bounds[last & (removes == 0)])).tidied()


def _after(summary: Summary, record: Record, rows: int) -> Summary:
    return summary._replace(
        rows=summary.rows + rows,
        entries=summary.entries.extended(record.entries),
        names=summary.names.extended(record.names),
    )


def _batch(names: bytes, bounds: NDArray[np.int64]) -> Batch:
    batch = Batch()
    batch.add_fields(names, bounds)
    return batch


def _last_mentions(rows: NDArray[np.int32]) -> NDArray[np.bool_]:
    # The sort is stable, so the last of several equal rows is the latest.
    order = np.lexsort(rows.T)
    ordered = rows[order]
    last = np.ones(len(rows), np.bool_)
    last[order[:-1]] = (ordered[:-1] != ordered[1:]).any(axis=1)
    return last

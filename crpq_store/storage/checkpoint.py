"""A whole graph in the store file: its arrays, cut into parts."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Callable

import numpy as np

from crpq_store.errors import DataError
from crpq_store.graph import Graph
from crpq_store.graph.arrays import ARRAY_TYPES, Arrays
from crpq_store.storage.layout import Extent, Summary

# Python's sqlite3 copies a blob while it holds the GIL.
PART_BYTES = 1 << 20


def write_checkpoint(
    connection: sqlite3.Connection, graph: Graph, check: Callable[[], None]
) -> Summary:
    """Replace the checkpoint and empty the log, inside the caller's transaction."""
    connection.execute("DELETE FROM log")
    connection.execute("DELETE FROM checkpoint")
    extents = {}
    for name, array in graph.to_arrays().items():
        data = array.view(np.uint8).data
        extents[name] = Extent().extended(data)
        for start in range(0, len(data), PART_BYTES):
            check()
            connection.execute(
                "INSERT INTO checkpoint (array, data) VALUES (?, ?)",
                (name, data[start : start + PART_BYTES]),
            )
    return Summary(os.urandom(16).hex(), extents)


def read_checkpoint(
    connection: sqlite3.Connection, summary: Summary, check: Callable[[], None]
) -> Arrays:
    """The arrays exactly as they were written. Whether they make a graph is not checked here."""
    [(pages,)] = connection.execute("PRAGMA page_count").fetchall()
    [(page_bytes,)] = connection.execute("PRAGMA page_size").fetchall()
    if summary.checkpoint_bytes > pages * page_bytes:
        raise DataError("it is smaller than its summary says")
    buffers = {name: np.empty(extent.size, np.uint8) for name, extent in summary.arrays.items()}
    found = dict.fromkeys(buffers, Extent())
    for name, data in connection.execute("SELECT array, data FROM checkpoint ORDER BY id"):
        check()
        if name not in found or not isinstance(data, bytes):
            raise DataError("its checkpoint has a stray part")
        start = found[name].size
        found[name] = found[name].extended(data)
        if found[name].size > len(buffers[name]):
            raise DataError(f"the array {name} is too long")
        buffers[name].data[start : start + len(data)] = data
    for name, dtype in ARRAY_TYPES.items():
        if found[name] != summary.arrays[name] or found[name].size % dtype.itemsize:
            raise DataError(f"the array {name} fails its checksum")
    return {name: buffers[name].view(dtype) for name, dtype in ARRAY_TYPES.items()}

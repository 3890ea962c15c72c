"""Reads edges from JSON records: objects with the usual keys, or arrays like a table's rows."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

from crpq_store.errors import DataError
from crpq_store.formats.decoding import NOT_UTF8, UNDECODED
from crpq_store.formats.dialect import Row
from crpq_store.formats.json_values import ONE_EDGE_EACH, records
from crpq_store.formats.layout import SAMPLE_ROWS, find_layout
from crpq_store.formats.roles import (
    GIVEN,
    ROLES,
    Columns,
    find_column,
    listed,
    named_columns,
    unknown_columns,
)
from crpq_store.formats.sink import Sink

_KEY_ORDERS_KEPT = 1000
_RECORDS_SAMPLED = SAMPLE_ROWS // 10


def read_json(chunks: Iterator[bytes], sink: Sink) -> None:
    values = records(chunks, sink)
    first = list(itertools.islice(values, 1))
    if first and type(first[0][0]) is list:
        _read_arrays([*first, *itertools.islice(values, _RECORDS_SAMPLED)], values, sink)
        return
    keys = _Keys(sink)
    for record, line in itertools.chain(first, values):
        if type(record) is not tuple or not record:
            sink.reject(f"expected an object with an edge's keys, found {_kind(record)}", line)
            continue
        names, cells = zip(*record, strict=True)
        columns = keys.columns(names, cells)
        if isinstance(columns, str):
            sink.reject(columns, line)
        else:
            _add(cells, columns, line, sink)


def _read_arrays(
    sample: list[tuple[Any, int]], rest: Iterator[tuple[Any, int]], sink: Sink
) -> None:
    # Many records may share a line, so the layout is given their positions instead.
    rows = [
        Row([cell if type(cell) is str else "" for cell in record], position)
        for position, (record, _) in enumerate(sample, 1)
        if type(record) is list and record
    ]
    try:
        layout = find_layout(rows, sink)
    except DataError as error:
        raise sink.error(error.cause, sample[(error.line or 1) - 1][1]) from None
    needed = max(layout.columns) + 1
    for record, line in itertools.chain(sample[layout.header.line if layout.header else 0 :], rest):
        if type(record) is not list:
            sink.reject(f"expected an array like the first, found {_kind(record)}", line)
        elif len(record) < needed or len(record) > layout.width > 0:
            sink.reject(f"expected {layout.width or needed} items, found {len(record)}", line)
        else:
            _add(record, layout.columns, line, sink)


def _add(cells: Sequence[Any], columns: Columns, line: int, sink: Sink) -> None:
    source, target = cells[columns.source], cells[columns.target]
    label = sink.options.label or cells[columns.label]
    for role, name in enumerate((source, label, target)):
        if type(name) is not str:
            sink.reject(f"the {ROLES[role]} is {_kind(name)}, not a string or a number", line)
            return
        if not name.isascii() and UNDECODED.search(name):
            sink.reject(NOT_UTF8, line)
            return
    sink.add(source, label, target, line)


def _kind(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ("an " if value else "an empty ") + ("array" if type(value) is list else "object")
    return listed([value]) if isinstance(value, str) else json.dumps(value)


class _Keys:
    """Finds the columns among each record's keys, in keeping with the first good record."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._known: dict[tuple[str, ...], Columns | str] = {}
        self._used: list[str] = []
        self._unused: set[str] = set()

    def columns(self, names: tuple[str, ...], cells: Sequence[Any]) -> Columns | str:
        """The columns, or why the record has none."""
        found = self._known.get(names)
        if found is None:
            if len(self._known) == _KEY_ORDERS_KEPT:
                self._known.clear()
            try:
                found = self._find(names)
            except DataError as error:
                found = error.cause
                if "@context" in names or "@graph" in names or "@id" in names:
                    found = "this is JSON-LD, which is not read; convert it to Turtle or N-Triples"
                elif not self._used and any(isinstance(cell, tuple | list) for cell in cells):
                    found = f"this object has the keys {listed(names)}, but {ONE_EDGE_EACH}"
            self._known[names] = found
        return found

    def _find(self, names: tuple[str, ...]) -> Columns:
        missing = [name for name in self._used if name not in names]
        if self._used and not missing:
            found = [names.index(name) for name in self._used]
            columns = Columns(found[0], found[1] if len(found) == 3 else GIVEN, found[-1])
        else:
            columns = self._by_role(names, missing)
        used = [names[index] for index in columns if index != GIVEN]
        for name in used:
            if names.count(name) > 1:
                raise DataError(f"the key {listed([name])} occurs twice")
        if not self._used:
            self._used, self._unused = used, set(names) - set(used)
        return columns

    def _by_role(self, names: tuple[str, ...], missing: list[str]) -> Columns:
        options = self._sink.options
        try:
            columns = named_columns(names, options, self._sink.note)
            if columns is None:
                raise unknown_columns(names)
        except DataError:
            if not missing:
                raise
            columns = None
        # A key that was passed over in the first record does not stand in for a missing one.
        if columns is None or any(names[i] in self._unused for i in columns if i != GIVEN):
            absent = [name for name in missing if find_column(name, names) is None] or missing
            raise DataError(f"this record has no key {listed(absent[:1])}")
        return columns

"""Works out, from the first rows of a table, where its edges start and which columns hold them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from crpq_store.errors import DataError
from crpq_store.formats import doubts
from crpq_store.formats.dialect import HEADER_REACH, Row
from crpq_store.formats.options import ReadOptions, option
from crpq_store.formats.roles import (
    GIVE_LABEL,
    GIVEN,
    PICK_COLUMNS,
    Columns,
    find_column,
    is_header,
    listed,
    named_columns,
    picked_columns,
    role_of,
)
from crpq_store.formats.sink import Sink

SAMPLE_ROWS = 2000


class Layout(NamedTuple):
    header: Row | None  # the edges start after it
    columns: Columns
    width: int  # how many fields a row may fill; 0 for any number


def find_layout(rows: Sequence[Row], sink: Sink) -> Layout:
    """Raises `DataError` if the rows can be read in two ways and the options do not say which."""
    header = _find_header(rows, sink)
    after = header.line if header else 0
    body = [row for row in rows if row.line > after and not row.comment]
    line = header.line if header else body[0].line if body else 1
    try:
        if header:
            return _with_header(header, body, sink)
        return _without_header(body, sink)
    except DataError as error:
        raise sink.error(error.cause, line) from None


def choose_columns(names: Sequence[str], body: Sequence[Row], sink: Sink) -> Columns:
    """The columns of a table whose names are known. Raises `DataError` with no place."""
    columns = named_columns(names, sink.options, sink.note)
    if columns is None:
        columns = _by_position(body, len(names), sink.options)
        _check_positions(body, columns, sink)
    return columns


def _find_header(rows: Sequence[Row], sink: Sink) -> Row | None:
    options = sink.options
    if options.header is False:
        return None
    needed = 3 if options.label is None else 2
    names = [pick for pick in options.picks or () if isinstance(pick, str) and not pick.isdigit()]
    certain = bool(options.header or names)
    body = [row for row in rows if not row.comment]
    width = _usual_width(body[:HEADER_REACH], needed)

    def recognised(row: Row) -> bool:
        if names:
            return all(find_column(name, row.cells) is not None for name in names)
        return is_header(row.cells, labelled=needed == 2) or _heads_unlabelled(row, body)

    shaped: list[Row] = []
    for index, row in enumerate(body[:HEADER_REACH]):
        if recognised(row):
            if certain or not shaped or _is_title(shaped, row, body[index + 1 :], sink):
                return row
            return None
        if row.filled >= needed and len(row.cells) == width:
            shaped.append(row)
    if (commented := _commented_header(rows)) and recognised(commented):
        return commented
    return next(iter(shaped or body), None) if certain else None


def _heads_unlabelled(row: Row, body: Sequence[Row]) -> bool:
    """`source,target,weight` is a header with no label, but `start,to,end` may be an edge."""
    ends = [cell for cell in row.cells if role_of(cell) in (0, 2)]
    return (
        len(ends) == 2
        and is_header(row.cells if row.filled > 3 else row.cells[:2], labelled=True)
        and not any(other.cells[1:2] == row.cells[1:2] for other in body if other != row)
    )


def _is_title(above: Sequence[Row], header: Row, below: Sequence[Row], sink: Sink) -> bool:
    """Whether rows that are shaped like edges, above what reads as a header, are no edges."""
    names = {cell for row in below for cell in row.cells if cell}
    start_there = f"use {option('header', True)} to start after line {header.line}"
    read_all = f"{option('header', False)} to read every row as an edge"
    if below and all(names.isdisjoint(row.cells) for row in above):
        sink.note(f"left out as a title above the header; use {read_all}", above[0].line)
        return True
    if len(above) > 2:
        sink.note(f"this row, read as an edge, looks like a header; {start_there}", header.line)
        return False
    raise sink.error(
        f"{listed(above[0].cells)} could be an edge, or a title above a header; "
        f"{start_there}, or {read_all}",
        above[0].line,
    )


def _commented_header(rows: Sequence[Row]) -> Row | None:
    """The last comment before the data, without its mark, if it is as wide as the data."""
    first = next((index for index, row in enumerate(rows) if not row.comment), 0)
    if first == 0:
        return None
    cells = [re.sub(r"^[#%]+\s*", "", rows[first - 1].cells[0]), *rows[first - 1].cells[1:]]
    cells = cells if cells[0] else cells[1:]
    return rows[first - 1]._replace(cells=cells) if len(cells) == len(rows[first].cells) else None


def _usual_width(rows: Sequence[Row], needed: int) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (width >= needed, widths[width], -width), default=needed)


def _with_header(header: Row, body: Sequence[Row], sink: Sink) -> Layout:
    columns = choose_columns(header.cells, body, sink)
    guessed = sink.options.header is None and not sink.options.picks and not header.comment
    in_order = [index for index in columns if index != GIVEN] == list(range(len(header.cells)))
    edges = _edges(body, columns) if guessed and in_order else []
    if edges and (remark := doubts.doubt_known_header(header.cells, edges)):
        sink.note(remark, header.line)
    return Layout(header, columns, len(header.cells))


def _without_header(body: Sequence[Row], sink: Sink) -> Layout:
    options = sink.options
    width = _usual_width(body, 3 if options.label is None else 2)
    if options.picks:
        widest = max((len(row.cells) for row in body), default=1 << 16)
        columns, width = picked_columns(options.picks, (), widest), 0
    else:
        columns = _by_position(body, width, options)
    edges = _edges(body, columns)
    if options.header is None and edges and (remark := doubts.doubt_header(edges[0], edges[1:])):
        sink.note(remark, body[0].line)
    if not options.picks:
        _check_positions(body, columns, sink)
    if options.label and any(row.cells[2:] and row.cells[2].startswith("{") for row in body):
        width = 0  # NetworkX writes a dictionary after the two ends, with any number of spaces
    return Layout(None, columns, width)


def _edges(body: Sequence[Row], columns: Columns) -> list[list[str]]:
    used = [index for index in columns if index != GIVEN]
    rows = ([row.cells[i] for i in used] for row in body if len(row.cells) > max(used))
    return [row for row in rows if all(row)]


def _by_position(body: Sequence[Row], width: int, options: ReadOptions) -> Columns:
    # A spreadsheet's table need not start in its first column.
    last_start = width - (3 if options.label is None else 2)
    start = 0
    while start < last_start and body and not any(any(row.cells[: start + 1]) for row in body):
        start += 1
    if options.label is None:
        return Columns(start, start + 1, start + 2)
    return Columns(start, GIVEN, start + 1)


def _check_positions(body: Sequence[Row], columns: Columns, sink: Sink) -> None:
    """Raises `DataError`, with no place, if the rows cast doubt on the usual order of columns."""
    wider = sum(any(row.cells[columns.target + 1 :]) for row in body)
    edges = _edges(body, columns)
    if columns.label == GIVEN:
        rows = [row.cells[columns.source :] for row in body if row.cells[columns.target :]]
        if 2 * wider >= len(rows) > 0 and not doubts.has_no_labels(rows):
            raise DataError(
                "a label was given, but rows have more than two fields; "
                f"pick the two ends, as in {option('columns', '1,3')}"
            )
    elif not edges:
        if pairs := [row for row in body if row.filled == 2 and all(row.cells[:2])]:
            raise DataError(
                f"rows have two fields, as in {listed(pairs[0].cells[:2])}, and an edge needs "
                f"three; name a label for all of them with {GIVE_LABEL}, or, if they are split in "
                f"the wrong place, give {option('delimiter', 'CHARACTER')}"
            )
    elif remark := doubts.doubt_order(edges):
        sink.note(remark)
    elif 2 * wider > len(body):
        sink.note(
            "read the first three columns as source, label and target; "
            f"to read others, use {PICK_COLUMNS}"
        )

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
            return Layout(header, choose_columns(header.cells, body, sink), len(header.cells))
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

    def recognised(row: Row) -> bool:
        if names:
            return all(find_column(name, row.cells) is not None for name in names)
        # Without a label column `source,target,weight` is still a header, but `start,next,end`
        # may be an edge.
        ends_first = is_header(row.cells[:2], labelled=True) or row.filled > 3
        return is_header(row.cells, labelled=needed == 2 or ends_first)

    uncommented = [row for row in rows if not row.comment][:HEADER_REACH]
    width = _usual_width(uncommented, needed)
    shaped: list[Row] = []
    for row in uncommented:
        if recognised(row):
            if not shaped or options.header or names:
                return row
            if len(shaped) > 2:
                break
            raise sink.error(
                f"{listed(shaped[0].cells)} could be an edge, or a title above the header on line "
                f"{row.line}; use {option('header', True)} to start at that header, or "
                f"{option('header', False)} to read every row as an edge",
                shaped[0].line,
            )
        if row.filled >= needed and len(row.cells) == width:
            shaped.append(row)
    if (commented := _commented_header(rows)) and recognised(commented):
        return commented
    if options.header or names:
        return next(iter(shaped or uncommented), None)
    return None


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

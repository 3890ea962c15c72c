"""Reads Parquet files and the tables of Arrow, pandas and Polars, all as Arrow batches."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from crpq_store.errors import DataError
from crpq_store.extras import require
from crpq_store.formats.dialect import Row
from crpq_store.formats.layout import SAMPLE_ROWS, choose_columns
from crpq_store.formats.options import Progress
from crpq_store.formats.roles import GIVEN, ROLES, listed
from crpq_store.formats.sink import TOO_LONG, Sink
from crpq_store.graph import MAX_NAME_BYTES

# Few enough that converting them from Python objects holds the GIL for a millisecond or so.
_BATCH_ROWS = 1 << 13

#: A column's stretch of rows: an Arrow array, or a list where Arrow has no type for the mixture.
Cells = Any
#: Gives the columns at these positions, a stretch of rows at a time.
Batches = Callable[[Sequence[int]], Iterable[Sequence[Cells]]]


def is_instance(value: object, module: str, *classes: str) -> bool:
    """`isinstance` that imports nothing: an object's package has been imported already."""
    package = sys.modules.get(module)
    return any(isinstance(value, getattr(package, name, ())) for name in classes)


def is_frame(value: object) -> bool:
    if is_instance(value, "pandas", "Series") or is_instance(value, "polars", "Series"):
        return False
    if is_instance(value, "pyarrow", "ChunkedArray"):
        return False
    return hasattr(type(value), "__arrow_c_stream__") or is_instance(value, "polars", "LazyFrame")


def read_frame(frame: Any, sink: Sink, progress: Progress | None) -> None:
    arrow = require("pyarrow", "arrow")
    total: int | None
    if is_instance(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    if is_instance(frame, "pandas", "DataFrame"):
        names, total = [str(name) for name in frame.columns], len(frame)
        batches = _sliced(total, lambda i, rows: _from_pandas(frame.iloc[rows, i], arrow))
    elif is_instance(frame, "polars", "DataFrame"):
        names, total = frame.columns, len(frame)
        batches = _sliced(total, lambda i, rows: _from_polars(frame.to_series(i)[rows]))
    else:
        reader = arrow.RecordBatchReader.from_stream(frame)
        names, total = reader.schema.names, getattr(frame, "num_rows", None)
        batches = _replayed(iter(reader))
    _read(names, batches, total, sink, progress)


def read_parquet(file: IO[bytes], sink: Sink, progress: Progress | None) -> None:
    arrow = require("pyarrow", "arrow")
    parquet = require("pyarrow.parquet", "arrow")

    def damaged(error: Exception) -> DataError:
        detail = listed([str(error).splitlines()[0]])
        return sink.error(
            f"not Parquet, or truncated or damaged ({detail}); write or copy it again"
        )

    def batches(picked: Sequence[int]) -> Iterator[Sequence[Cells]]:
        wanted = [names[index] for index in picked]
        try:
            for batch in table.iter_batches(_BATCH_ROWS, columns=list(dict.fromkeys(wanted))):
                yield [batch.column(name) for name in wanted]
        except (arrow.ArrowException, OSError, KeyError, ValueError) as error:
            raise damaged(error) from None

    try:
        table = parquet.ParquetFile(file, page_checksum_verification=True)
        names = [name for name in table.schema_arrow.names if not name.startswith("__index_level_")]
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise damaged(error) from None
    _read(names, batches, table.metadata.num_rows, sink, progress)


def _sliced(total: int, column: Callable[[int, slice], Cells]) -> Batches:
    return lambda picked: (
        [column(index, slice(start, start + _BATCH_ROWS)) for index in picked]
        for start in range(0, total, _BATCH_ROWS)
    )


def _replayed(stream: Iterator[Any]) -> Batches:
    """A stream can be read once, so its first batch is kept for the look that precedes reading."""
    filled = (batch for batch in stream if len(batch))
    first = list(itertools.islice(filled, 1))
    return lambda picked: (
        [batch.column(index).slice(start, _BATCH_ROWS) for index in picked]
        for batch in itertools.chain(first, filled)
        for start in range(0, len(batch), _BATCH_ROWS)
    )


def _from_pandas(series: Any, arrow: Any) -> Cells:
    try:
        cells = arrow.array(series, from_pandas=True)
    except (arrow.ArrowException, OverflowError, UnicodeError):
        return series.tolist()
    if series.dtype == object and not arrow.types.is_string(cells.type):
        return series.tolist()
    return cells.combine_chunks() if isinstance(cells, arrow.ChunkedArray) else cells


def _from_polars(series: Any) -> Cells:
    # Arrow has no type for Python objects or for integers of 128 bits.
    return series.to_list() if str(series.dtype).endswith(("Object", "128")) else series.to_arrow()


def _read(
    names: Sequence[str], batches: Batches, total: int | None, sink: Sink, progress: Progress | None
) -> None:
    sink.has_lines = False
    if not names:
        return
    first = next(iter(batches(range(min(len(names), 4)))), ())
    sample = zip(*(_sampled(cells[:SAMPLE_ROWS]) for cells in first), strict=True)
    try:
        columns = choose_columns(names, [Row(list(row), 0) for row in sample], sink)
    except DataError as error:
        raise sink.error(error.cause) from None
    picked = [index for index in columns if index != GIVEN]
    done = 0
    for batch in batches(picked):
        sink.check()
        texts = [_as_text(cells, names[i], sink) for i, cells in zip(picked, batch, strict=True)]
        if any(isinstance(cells, list) for cells in texts):
            _add_objects(texts, done, sink)
        else:
            _add_arrays(texts, done, sink)
        done += len(texts[0])
        if progress:
            progress(done, total)


def _sampled(cells: Cells) -> list[str]:
    try:
        values = cells if isinstance(cells, list) else cells.to_pylist()
    except (ValueError, OverflowError):
        values = [None] * len(cells)
    return ["" if value is None else str(value) for value in values]


def _as_text(cells: Cells, name: str, sink: Sink) -> Cells:
    if isinstance(cells, list):
        return cells
    arrow = require("pyarrow", "arrow")
    kinds = arrow.types
    if kinds.is_dictionary(cells.type):
        values = cells.dictionary
        # Arrow cannot take from string views, which is what Polars keeps.
        values = values.cast(arrow.large_string()) if kinds.is_string_view(values.type) else values
        cells = values.take(cells.indices)
    kind = cells.type
    usable = (kinds.is_string, kinds.is_large_string, kinds.is_string_view, kinds.is_integer)
    whole = kinds.is_decimal(kind) and kind.scale == 0
    if whole or any(test(kind) for test in usable) or kinds.is_null(kind):
        text = cells.cast(arrow.large_string())
        try:
            text.validate(full=True)
        except arrow.ArrowInvalid:
            raise sink.error(f"the column {listed([name])} is not valid UTF-8") from None
        return text
    gaps = ", which is what pandas makes of integers with gaps" * kinds.is_floating(kind)
    raise sink.error(
        f"the column {listed([name])} has the type {kind}{gaps}; convert it to text or integers"
    )


def _add_objects(columns: list[Cells], done: int, sink: Sink) -> None:
    lists = [cells if isinstance(cells, list) else cells.to_pylist() for cells in columns]
    for number, row in enumerate(zip(*lists, strict=True), done + 1):
        sink.add(row[0], sink.options.label or row[1], row[-1], number)


def _add_arrays(columns: list[Cells], done: int, sink: Sink) -> None:
    count = len(columns[0])
    label = (sink.options.label or "").encode()
    bounds = np.empty((count, 3, 2), np.int64)
    bounds[:, 1] = 0, len(label)
    pieces, size = [label], len(label)
    for role, cells in zip((0, 2) if label else (0, 1, 2), columns, strict=True):
        _, offsets_buffer, data = cells.buffers()
        offsets = np.frombuffer(offsets_buffer, np.int64, count + 1, 8 * cells.offset)
        pieces.append(data[offsets[0] : offsets[-1]].to_pybytes() if data else b"")
        bounds[:, role, 0] = offsets[:-1] + (size - offsets[0])
        bounds[:, role, 1] = offsets[1:] + (size - offsets[0])
        if cells.null_count:
            bounds[cells.is_null().to_numpy(zero_copy_only=False), role] = 0
        size += len(pieces[-1])
    lengths = bounds[:, :, 1] - bounds[:, :, 0]
    faults = (lengths == 0) | (lengths > MAX_NAME_BYTES)
    if faults.any():
        row, role = np.argwhere(faults)[0]
        bad = faults.any(axis=1)
        cause = TOO_LONG if lengths[row, role] else f"the {ROLES[role]} is null or empty"
        sink.reject(cause, done + int(row) + 1, int(bad.sum()))
        bounds = bounds[~bad]
    sink.batch.add_fields(b"".join(pieces), bounds)

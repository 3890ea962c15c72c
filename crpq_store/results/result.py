"""The rows of a query."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, repeat
from operator import index as as_integer
from types import ModuleType
from typing import TYPE_CHECKING, Any, overload

from crpq_store.extras import require
from crpq_store.results.display import counted, html_table
from crpq_store.syntax.diagnostics import shorten

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from crpq_store.graph import Names

Row = tuple[str, ...]

# Rows are spelled out a chunk at a time, which bounds both memory and the time of one step.
_CHUNK_CELLS = 4096
_CHUNK_BYTES = 4 << 20
# Too few cells to be worth measuring.
_FEW_CELLS = 32

_REPR_ROWS = 3
_HTML_ROWS = 20


class Result:
    """The distinct rows of an answer, as tuples of `str`, in no specified order.

    A result is immutable, and stays readable after its store has changed or closed. A yes/no
    query has no columns and one empty row or none, so `bool(result)` is its answer.
    """

    __slots__ = ("_ids", "_length", "_names", "columns", "warnings")

    def __init__(
        self,
        columns: tuple[str, ...],
        ids: Sequence[NDArray[np.int32]],
        names: Names,
        rows: int,
        warnings: tuple[str, ...] = (),
    ) -> None:
        self.columns = columns
        self.warnings = warnings
        self._ids = ids
        self._names = names
        self._length = rows

    @staticmethod
    def from_rows(
        columns: Iterable[str], rows: Sequence[Sequence[str]], warnings: Iterable[str] = ()
    ) -> Result:
        """A result of rows that are already text."""
        return _ListedResult(tuple(columns), rows, tuple(warnings))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Row]:
        if self._length * len(self.columns) <= _FEW_CELLS:
            return self._spell(0, self._length)
        return chain.from_iterable(row_chunks(self))

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> Result: ...
    def __getitem__(self, index: int | slice) -> Row | Result:
        """One row, or for a slice a result of those rows."""
        if isinstance(index, slice):
            return self._slice(index)
        position = as_integer(index)
        if not -self._length <= position < self._length:
            raise IndexError(f"no row {position} in a result of {counted(self._length, 'row')}")
        position %= self._length
        return next(self._spell(position, position + 1))

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` whose columns are `dictionary<int32, large_string>`.

        A large result copies nothing: its dictionaries are all the names of the graph.
        """
        arrow = _arrow()
        names = self._names
        arrays = [arrow.shared_column(ids, names) for ids in self._ids]
        return arrow.table(self.columns, arrays, self._length)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_arrow().__arrow_c_stream__(requested_schema)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` of string columns."""
        pandas = require("pandas", "pandas")
        require("pyarrow", "pandas")
        columns = {
            name: array.dictionary_decode().to_pandas()
            for name, array in zip(self.columns, self._compact_columns(), strict=True)
        }
        return pandas.DataFrame(columns, index=pandas.RangeIndex(self._length), copy=False)

    def to_polars(self) -> Any:
        """A `polars.DataFrame` of `String` columns. For a yes/no query it is empty either way."""
        polars = require("polars", "polars")
        require("pyarrow", "polars")
        return polars.DataFrame(
            {
                name: polars.Series(array.dictionary).gather(polars.Series(array.indices))
                for name, array in zip(self.columns, self._compact_columns(), strict=True)
            }
        )

    def __repr__(self) -> str:
        if not self.columns:
            return f"<Result {bool(self)}>"
        head = f"({shorten(', '.join(self.columns), 60)}), {counted(self._length, 'row')}"
        shown = [repr(row) for row in self[:_REPR_ROWS]]
        if self._length > _REPR_ROWS:
            shown.append("...")
        return f"<Result {head}: {shorten(', '.join(shown), 120)}>" if shown else f"<Result {head}>"

    def _repr_html_(self) -> str:
        if not self.columns:
            return f"<p>{'true' if self else 'false'}</p>"
        return html_table(self.columns, list(self[:_HTML_ROWS]), self._length)

    def __reduce__(self) -> tuple[Any, ...]:
        # As text, so that a small result does not take the graph's names with it.
        return _ListedResult, (self.columns, list(self), self.warnings)

    def _slice(self, rows: slice) -> Result:
        ids = [column[rows] for column in self._ids]
        if rows.step not in (None, 1):
            ids = [column.copy() for column in ids]
        return Result(self.columns, ids, self._names, len(range(self._length)[rows]), self.warnings)

    def _spell(self, start: int, stop: int) -> Iterator[Row]:
        if not self.columns:
            return repeat((), stop - start)
        take = self._names.take
        return zip(*[take(column[start:stop]) for column in self._ids], strict=True)

    def _bytes(self, start: int, stop: int) -> int:
        """How much text spelling these rows creates."""
        offsets = self._names.offsets
        parts = (column[start:stop] for column in self._ids)
        return sum(int((offsets[1:].take(ids) - offsets.take(ids)).sum()) for ids in parts)

    def _compact_columns(self) -> list[Any]:
        return [_arrow().compact_column(ids, self._names) for ids in self._ids]


class _ListedResult(Result):
    __slots__ = ("_rows",)

    def __init__(
        self, columns: tuple[str, ...], rows: Sequence[Sequence[str]], warnings: tuple[str, ...]
    ) -> None:
        self.columns = columns
        self.warnings = warnings
        self._rows = rows
        self._length = len(rows)

    def to_arrow(self) -> Any:
        return compact_table(self)

    def _slice(self, rows: slice) -> Result:
        return _ListedResult(self.columns, self._rows[rows], self.warnings)

    def _spell(self, start: int, stop: int) -> Iterator[Row]:
        return map(tuple, self._rows[start:stop])

    def _bytes(self, start: int, stop: int) -> int:
        return 0

    def _compact_columns(self) -> list[Any]:
        columns = ([row[i] for row in self._rows] for i in range(len(self.columns)))
        return [_arrow().listed_column(column) for column in columns]


def row_chunks(result: Result) -> Iterator[Iterator[Row]]:
    """The rows of `result` in non-empty chunks, each of a bounded number of cells and bytes."""
    width = max(1, len(result.columns))
    start = 0
    while start < len(result):
        size = min(max(1, _CHUNK_CELLS // width), len(result) - start)
        while size > 1 and result._bytes(start, start + size) > _CHUNK_BYTES:
            size //= 2
        yield result._spell(start, start + size)
        start += size


def compact_table(result: Result) -> Any:
    """Like `to_arrow()`, but the dictionaries hold only names of the result, at any size."""
    return _arrow().table(result.columns, result._compact_columns(), len(result))


@cache
def _arrow() -> ModuleType:
    from crpq_store.results import arrow

    return arrow

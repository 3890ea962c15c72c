"""Rows from a server to a `Result`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any

import anyio
import numpy as np
from numpy.typing import NDArray

from crpq_store.errors import LimitError, ProtocolError
from crpq_store.kernels.index import NameTable
from crpq_store.results import Result


def malformed(method: str) -> ProtocolError:
    return ProtocolError(f"the server's answer to {method} does not have the shape it should")


class AnswerBuilder:
    """Numbers the names of each page as it arrives, so a large answer is as small as a local one.

    Millions of tuples would also stall the event loop whenever they were collected or freed.
    """

    def __init__(self, max_memory: int) -> None:
        self._max_memory = max_memory
        self._names: NameTable | None = None
        self._pages: list[NDArray[np.int32]] = []
        self._id_bytes = 0

    async def add(self, rows: Sequence[Sequence[str]]) -> None:
        names = self._names = self._names or NameTable()
        if names.is_crowded():
            await anyio.to_thread.run_sync(names.make_room)
        try:
            cells = list(chain.from_iterable(rows))
            numbers = {name: number for number, name in enumerate(dict.fromkeys(cells))}
            texts = list(map(str.encode, numbers))
            offsets = np.fromiter(accumulate(map(len, texts), initial=0), np.int64)
            page = NameTable.from_arrays(offsets, np.frombuffer(b"".join(texts), np.uint8))
            ids = names.intern_all(page.view())[list(map(numbers.__getitem__, cells))]
            self._pages.append(ids.reshape(len(rows), len(rows[0])).T)
        except (TypeError, ValueError, LookupError):
            raise malformed("query") from None
        self._id_bytes += ids.nbytes
        # The ids are held twice while the pages are joined.
        if 2 * self._id_bytes + names.view().nbytes > self._max_memory:
            raise LimitError(
                f"the answer needs more than {self._max_memory:,} bytes (max_memory); "
                "use stream, count or limit"
            )

    async def finish(self, answer: Any) -> Result:
        match answer:
            case {"columns": [*columns], "rows": [*_] as rows, "warnings": [*warnings]}:
                if self._names is None:
                    return Result.from_rows(columns, rows, warnings)
                if rows:
                    await self.add(rows)
                if all(len(page) == len(columns) for page in self._pages):
                    ids = await anyio.to_thread.run_sync(self._join, len(columns))
                    names = self._names.view()
                    return Result(tuple(columns), list(ids), names, ids.shape[1], tuple(warnings))
        raise malformed("query")

    def _join(self, width: int) -> NDArray[np.int32]:
        ids = np.empty((width, sum(page.shape[1] for page in self._pages)), np.int32)
        start = 0
        while self._pages:
            page = self._pages.pop(0)
            ids[:, start : start + page.shape[1]] = page
            start += page.shape[1]
        return ids

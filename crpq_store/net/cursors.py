"""The open cursors of one connection."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from itertools import count

import anyio
from anyio.lowlevel import checkpoint

from crpq_store.errors import LimitError, ProtocolError
from crpq_store.net.encoder import Page, Pager
from crpq_store.net.limits import ServerLimits
from crpq_store.results import RowStream


def oversized_row(size: int, limits: ServerLimits) -> LimitError:
    return LimitError(
        f"a row of {size:,} bytes does not fit a message of {limits.max_message_bytes:,} "
        "(max_message_bytes); ask for fewer columns or raise the server's limit"
    )


class Cursor:
    """A stream that computes nothing until a fetch asks for rows."""

    def __init__(self, stream: RowStream, exits: AsyncExitStack, limits: ServerLimits) -> None:
        self.stream = stream
        self.exits = exits
        self.turn = anyio.Lock(fast_acquire=True)
        self.done = False
        self._limits = limits
        self._batches = stream.batches()
        self._pager = Pager(iter(()))

    async def fetch(self, rows: int, max_bytes: int) -> list[Page]:
        """As many of the next `rows` rows as fit `max_bytes`."""
        pages: list[Page] = []
        while rows:
            if self._pager.done:
                batch = await anext(self._batches, None)
                if batch is None:
                    self.done = True
                    break
                self._pager = Pager(iter(batch))
            page = self._pager.page(max_bytes, rows)
            if not page.rows:
                if pages:
                    break
                raise oversized_row(self._pager.next_size, self._limits)
            pages.append(page)
            rows -= page.rows
            max_bytes -= len(page.data)
            await checkpoint()
        return pages


class Cursors:
    def __init__(self, limits: ServerLimits) -> None:
        self._limits = limits
        self._open: dict[int, Cursor] = {}
        self._opening = 0
        self._numbers = count(1)

    async def open(self, stream: AbstractAsyncContextManager[RowStream]) -> tuple[int, RowStream]:
        if len(self._open) + self._opening >= self._limits.max_cursors:
            raise LimitError(
                f"this connection has {self._limits.max_cursors} cursors open (max_cursors); "
                "close one first"
            )
        exits = AsyncExitStack()
        self._opening += 1
        try:
            rows = await exits.enter_async_context(stream)
        finally:
            self._opening -= 1
        number = next(self._numbers)
        self._open[number] = Cursor(rows, exits, self._limits)
        return number, rows

    @asynccontextmanager
    async def reading(self, number: int) -> AsyncIterator[Cursor]:
        """One fetch's turn. A fetch that fails may have lost rows, so it closes the cursor."""
        cursor = self._find(number)
        async with cursor.turn:
            self._find(number)
            keep = False
            try:
                yield cursor
                keep = not cursor.done
            finally:
                if not keep:
                    await self.close(number)

    async def close(self, number: int) -> None:
        if cursor := self._open.pop(number, None):
            with anyio.CancelScope(shield=True):
                await cursor.exits.aclose()

    async def close_all(self) -> None:
        for number in list(self._open):
            await self.close(number)

    def _find(self, number: int) -> Cursor:
        if number not in self._open:
            raise ProtocolError(f"no cursor {number} is open: it is done, closed or has failed")
        return self._open[number]

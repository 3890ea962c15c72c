"""The server's reading methods, for one connection."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
from anyio.lowlevel import checkpoint

from crpq_store.errors import LimitError, QueryTimeoutError
from crpq_store.net.cursors import Cursors, oversized_row
from crpq_store.net.encoder import (
    ENVELOPE_BYTES,
    Packed,
    Page,
    Pager,
    join_pages,
    pack,
    pack_gradually,
    rows_after,
)
from crpq_store.net.limits import ServerLimits
from crpq_store.net.outbox import Outbox
from crpq_store.net.protocol import NOTIFICATION
from crpq_store.net.request import FLAG, MAP, SECONDS, TEXT, WHOLE_NUMBER, Request, read_options
from crpq_store.results import RowStream

if TYPE_CHECKING:
    from crpq_store.store import GraphStore

T = TypeVar("T")

_STATS_OPTIONS = {"timeout": SECONDS}
_PATH_OPTIONS = {**_STATS_OPTIONS, "pages": FLAG}
_QUERY_OPTIONS = {
    "params": MAP,
    "name": TEXT,
    "limit": WHOLE_NUMBER,
    "analyze": FLAG,
    **_PATH_OPTIONS,
}
_USE_OPEN = "use open and fetch, or a limit"
# An answer this small is packed in one call, before its size is known.
_FEW_CELLS = 32


class Reads:
    """Each method takes its request and returns the result. Errors are CrpqErrors."""

    def __init__(self, store: GraphStore, limits: ServerLimits, outbox: Outbox) -> None:
        self.cursors = Cursors(limits)
        self._store = store
        self._limits = limits
        self._outbox = outbox
        self._room = limits.max_message_bytes - ENVELOPE_BYTES
        # Held while an answer of many pages is built, so a connection has one at a time in memory.
        self._building = anyio.Lock()

    async def query(self, request: Request) -> Packed:
        text, options = await _read_query(request)
        get, max_rows = options.get, self._limits.max_rows
        if (limit := get("limit")) is None or limit > max_rows:
            limit = max_rows + 1
        started = time.monotonic()
        try:
            result = await self._store.query(
                text,
                get("params") or None,
                name=get("name"),
                limit=limit,
                timeout=self._timeout(options),
            )
        except QueryTimeoutError as error:
            raise self._blame(error, options) from None
        columns, warnings, size = result.columns, result.warnings, len(result)
        if size > max_rows:
            if not get("pages"):
                raise LimitError(
                    f"the answer has more than {max_rows:,} rows (max_rows); {_USE_OPEN}"
                )
            del result
            await self._push_stream(request, text, options, time.monotonic() - started)
            return Packed([pack({"columns": columns, "warnings": warnings, "rows": ()})])
        if size * len(columns) <= _FEW_CELLS:
            whole = pack({"columns": columns, "warnings": warnings, "rows": [*iter(result)]})
            if len(whole) <= self._room:
                return Packed([whole])
        head = rows_after({"columns": columns, "warnings": warnings})
        rows = await self._rows(request, Pager(iter(result)), len(head), get("pages"))
        return Packed([head, *rows.pieces])

    async def open(self, request: Request) -> dict[str, object]:
        text, options = await _read_query(request)
        with self._within_limit():
            stream = self._stream(text, options, options.get("timeout"))
            number, rows = await self.cursors.open(stream)
        return {"cursor": number, "columns": rows.columns, "warnings": rows.warnings}

    async def fetch(self, request: Request) -> Packed:
        usage = "[cursor, rows], with rows a positive integer"
        number, rows = await request.arguments(usage, 2, 2)
        if type(number) is not int or type(rows) is not int or rows < 1:
            raise request.misuse(usage)
        async with self.cursors.reading(number) as cursor:
            await self._outbox.room()
            with self._within_limit():
                pages = await cursor.fetch(rows, self._room)
        return Packed([rows_after({"done": cursor.done}), *join_pages(pages).pieces])

    async def close(self, request: Request) -> None:
        [number] = await request.arguments("[cursor]", 1, 1)
        if type(number) is not int:
            raise request.misuse("[cursor]")
        await self.cursors.close(number)

    async def count(self, request: Request) -> int:
        text, options = await _read_query(request)
        get = options.get
        counting = self._store.count(
            text,
            get("params") or None,
            name=get("name"),
            limit=get("limit"),
            timeout=self._timeout(options),
        )
        return await self._timed(counting, options)

    async def explain(self, request: Request) -> Packed:
        text, options = await _read_query(request)
        get = options.get
        planning = self._store.explain(
            text,
            get("params") or None,
            name=get("name"),
            analyze=bool(get("analyze")),
            timeout=self._timeout(options),
        )
        return await pack_gradually((await self._timed(planning, options)).to_dict())

    async def shortest_path(self, request: Request) -> Packed | None:
        usage = "[source, path, target] and then, optionally, options"
        source, path, target, given = await request.arguments(usage, 3, 4)
        if type(path) is not str or {type(source), type(target)} - {str, int}:
            raise request.misuse(usage)
        options = read_options(given, _PATH_OPTIONS)
        searching = self._store.shortest_path(source, path, target, timeout=self._timeout(options))
        if (walk := await self._timed(searching, options)) is None:
            return None
        pager = Pager(iter(walk))
        return await self._rows(request, pager, 0, options.get("pages"), "use the option pages")

    async def stats(self, request: Request) -> Packed:
        [given] = await request.arguments("[] or [options]", 0, 1)
        options = read_options(given, _STATS_OPTIONS)
        stats = await self._timed(self._store.stats(timeout=self._timeout(options)), options)
        return await pack_gradually(
            {"vertices": stats.vertices, "edges": stats.edges, "labels": stats.labels}
        )

    async def _rows(
        self,
        request: Request,
        pager: Pager,
        taken: int,
        pages: bool | None,
        advice: str = _USE_OPEN,
    ) -> Packed:
        """The rows for a response that holds `taken` other bytes, less any that are sent ahead."""
        if self._outbox.full:
            await self._outbox.room()
        room = self._room - taken
        first = pager.page(room)
        if pager.done:
            return join_pages([first])
        if pages:
            self._push(request, first)
            await self._push_all(request, pager)
            return join_pages([])
        built = [first]
        async with self._building:
            await self._outbox.room()
            while not pager.done:
                room -= len(built[-1].data)
                built.append(pager.page(room))
                if not built[-1].rows:
                    raise LimitError(
                        f"the answer is larger than {self._limits.max_message_bytes:,} bytes "
                        f"(max_message_bytes); {advice}"
                    )
                await checkpoint()
        return join_pages(built)

    def _stream(
        self, text: str, options: dict[str, Any], timeout: float | None
    ) -> AbstractAsyncContextManager[RowStream]:
        get = options.get
        return self._store.stream(
            text, get("params") or None, name=get("name"), limit=get("limit"), timeout=timeout
        )

    async def _push_stream(
        self, request: Request, text: str, options: dict[str, Any], spent: float
    ) -> None:
        timeout = self._timeout(options)
        with anyio.move_on_after(timeout - spent):
            async with self._stream(text, options, None) as rows:
                async for batch in rows.batches():
                    await self._push_all(request, Pager(iter(batch)))
            return
        late = QueryTimeoutError(f"the query ran for longer than its timeout of {timeout:g} s")
        raise self._blame(late, options)

    async def _push_all(self, request: Request, pager: Pager) -> None:
        while not pager.done:
            await checkpoint()
            await self._outbox.room()
            page = pager.page(self._room)
            if not page.rows:
                raise oversized_row(pager.next_size, self._limits)
            self._push(request, page)

    def _push(self, request: Request, page: Page) -> None:
        if page.rows and request.id is not None:
            head = pack([NOTIFICATION, "rows", [request.id, None]])[:-1]
            self._outbox.put([head, *join_pages([page]).pieces])

    def _timeout(self, options: dict[str, Any]) -> float:
        asked: float | None = options.get("timeout")
        allowed = self._limits.query_seconds
        return allowed if asked is None or asked > allowed else asked

    async def _timed(self, call: Awaitable[T], options: dict[str, Any]) -> T:
        try:
            return await call
        except QueryTimeoutError as error:
            raise self._blame(error, options) from None

    def _blame(self, error: QueryTimeoutError, options: dict[str, Any]) -> QueryTimeoutError:
        """The error, unless it was the server's limit that ran out and not the client's own."""
        return error if options.get("timeout") == self._timeout(options) else self._too_slow()

    @contextmanager
    def _within_limit(self) -> Iterator[None]:
        with anyio.move_on_after(self._limits.query_seconds) as scope:
            yield
        if scope.cancelled_caught:
            raise self._too_slow()

    def _too_slow(self) -> QueryTimeoutError:
        return QueryTimeoutError(
            f"the request ran for longer than the server's limit of "
            f"{self._limits.query_seconds:g} s (query_seconds)"
        )


async def _read_query(request: Request) -> tuple[str, dict[str, Any]]:
    usage = "[text] or [text, options]"
    text, options = await request.arguments(usage, 1, 2)
    if type(text) is not str:
        raise request.misuse(usage)
    return text, read_options(options, _QUERY_OPTIONS)

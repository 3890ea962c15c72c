"""The server's reading methods, for one connection."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import anyio
from anyio.lowlevel import checkpoint

from crpq_store.errors import LimitError, ProtocolError, QueryTimeoutError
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
from crpq_store.net.request import Request, option, read_options, read_parameters

if TYPE_CHECKING:
    from crpq_store.store import GraphStore

T = TypeVar("T")

_QUERY_OPTIONS = frozenset({"params", "name", "limit", "timeout", "analyze", "pages"})
_PATH_OPTIONS = frozenset({"timeout", "pages"})
_TIMEOUT_OPTION = frozenset({"timeout"})
_USE_OPEN = "use open and fetch, or a limit"


class _Query(NamedTuple):
    text: str
    params: dict[str, Any] | None
    name: str | None
    limit: int | None
    timeout: float | None
    analyze: bool
    pages: bool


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
        query = await _read_query(request)
        max_rows = self._limits.max_rows
        limit = max_rows + 1 if query.limit is None else min(query.limit, max_rows + 1)
        timeout = self._timeout(query.timeout)
        started = anyio.current_time()
        result = await self._timed(
            self._store.query(
                query.text, query.params, name=query.name, limit=limit, timeout=timeout
            ),
            query.timeout,
        )
        head = rows_after({"columns": result.columns, "warnings": result.warnings})
        if len(result) <= max_rows:
            rows = await self._rows(request, Pager(iter(result)), len(head), query.pages)
            return Packed([head, *rows.pieces])
        if not query.pages:
            raise LimitError(f"the answer has more than {max_rows:,} rows (max_rows); {_USE_OPEN}")
        del result
        return await self._timed(self._stream_pages(request, query, started), query.timeout)

    async def open(self, request: Request) -> dict[str, object]:
        query = await _read_query(request)
        with self._within_limit():
            number, rows = await self.cursors.open(
                self._store.stream(
                    query.text,
                    query.params,
                    name=query.name,
                    limit=query.limit,
                    timeout=query.timeout,
                )
            )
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
        query = await _read_query(request)
        timeout = self._timeout(query.timeout)
        return await self._timed(
            self._store.count(
                query.text, query.params, name=query.name, limit=query.limit, timeout=timeout
            ),
            query.timeout,
        )

    async def explain(self, request: Request) -> Packed:
        query = await _read_query(request)
        timeout = self._timeout(query.timeout)
        plan = await self._timed(
            self._store.explain(
                query.text, query.params, name=query.name, analyze=query.analyze, timeout=timeout
            ),
            query.timeout,
        )
        return await pack_gradually(plan.to_dict())

    async def shortest_path(self, request: Request) -> Packed | None:
        usage = "[source, path, target] and then, optionally, options"
        source, path, target, given = await request.arguments(usage, 3, 4)
        if type(path) is not str or {type(source), type(target)} - {str, int}:
            raise request.misuse(usage)
        options = read_options(given, _PATH_OPTIONS)
        asked = _read_timeout(options)
        pages = _read_flag(options, "pages")
        walk = await self._timed(
            self._store.shortest_path(source, path, target, timeout=self._timeout(asked)), asked
        )
        if walk is None:
            return None
        return await self._rows(request, Pager(iter(walk)), 0, pages, "use the option pages")

    async def stats(self, request: Request) -> Packed:
        [given] = await request.arguments("[] or [options]", 0, 1)
        asked = _read_timeout(read_options(given, _TIMEOUT_OPTION))
        stats = await self._timed(self._store.stats(timeout=self._timeout(asked)), asked)
        return await pack_gradually(
            {"vertices": stats.vertices, "edges": stats.edges, "labels": stats.labels}
        )

    async def _rows(
        self, request: Request, pager: Pager, taken: int, pages: bool, advice: str = _USE_OPEN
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

    async def _stream_pages(self, request: Request, query: _Query, started: float) -> Packed:
        timeout = self._timeout(query.timeout)
        deadline = math.inf if timeout is None else started + timeout
        with anyio.CancelScope(deadline=deadline):
            async with self._store.stream(
                query.text, query.params, name=query.name, limit=query.limit
            ) as rows:
                async for batch in rows.batches():
                    await self._push_all(request, Pager(iter(batch)))
            head = rows_after({"columns": rows.columns, "warnings": rows.warnings})
            return Packed([head, *join_pages([]).pieces])
        raise QueryTimeoutError(f"the query ran for longer than its timeout of {timeout:g} s")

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

    def _timeout(self, asked: float | None) -> float | None:
        allowed = self._limits.query_seconds
        if asked is None or asked > allowed:
            return None if allowed == math.inf else allowed
        return asked

    async def _timed(self, call: Awaitable[T], asked: float | None) -> T:
        """Await a call that was given `_timeout(asked)`, and say whose limit it passed."""
        try:
            return await call
        except QueryTimeoutError:
            if asked == self._timeout(asked):
                raise
            raise self._too_slow() from None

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


async def _read_query(request: Request) -> _Query:
    usage = "[text] or [text, options]"
    text, given = await request.arguments(usage, 1, 2)
    if type(text) is not str:
        raise request.misuse(usage)
    options = read_options(given, _QUERY_OPTIONS)
    limit = option(options, "limit", (int,), "an integer, 0 or more")
    if limit is not None and limit < 0:
        raise ProtocolError("the option limit must be an integer, 0 or more")
    return _Query(
        text,
        read_parameters(options),
        option(options, "name", (str,), "a string"),
        limit,
        _read_timeout(options),
        _read_flag(options, "analyze"),
        _read_flag(options, "pages"),
    )


def _read_timeout(options: dict[str, Any]) -> float | None:
    meaning = "a number of seconds, 0 or more"
    timeout: float | None = option(options, "timeout", (int, float), meaning)
    if timeout is not None and not timeout >= 0:
        raise ProtocolError(f"the option timeout must be {meaning}")
    return timeout


def _read_flag(options: dict[str, Any], name: str) -> bool:
    return bool(option(options, name, (bool,), "true or false"))

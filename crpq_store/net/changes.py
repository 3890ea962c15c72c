"""The client's writes: checked here, and committed whole however many messages they take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count
from types import TracebackType
from typing import Any, NamedTuple, Self

from anyio.lowlevel import checkpoint

from crpq_store.errors import CrpqError, LimitError, StorageError, StoreClosedError
from crpq_store.graph import Batch
from crpq_store.net.answers import malformed
from crpq_store.net.encoder import (
    ENVELOPE_BYTES,
    Packed,
    Page,
    Pager,
    array_header,
    join_pages,
    pack,
)
from crpq_store.net.limits import oversized_write
from crpq_store.net.link import Link
from crpq_store.net.protocol import NotPermittedError
from crpq_store.results import Result, Row
from crpq_store.writing.intake import Edges, collect

# The most that ["remove", [...]] takes around its edges.
_CHANGE_BYTES = 16
_CHANGES_PER_TURN = 512


class Change(NamedTuple):
    action: str
    pages: list[Page]
    size: int


class _Part(NamedTuple):
    """The changes of one message, and for each the position of the change it is a piece of."""

    changes: Packed
    owners: list[int]


class Writer:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._room = link.limits.max_message_bytes - ENVELOPE_BYTES
        self._writes = count(1)

    async def prepare(self, action: str, edges: Edges, taken: int = 0) -> Change:
        """Check and pack the edges, for a write that already holds `taken` bytes."""
        limits = self._link.limits
        pager = Pager(_spell(await collect(edges, self._link.check_open)))
        pages: list[Page] = []
        size = _CHANGE_BYTES
        while not pager.done:
            if pages:
                await checkpoint()
            pages.append(page := pager.page(self._room - _CHANGE_BYTES))
            if not page.rows:
                raise LimitError(
                    f"an edge of {pager.next_size:,} bytes does not fit the server's messages of "
                    f"{limits.max_message_bytes:,} (max_message_bytes); nothing was written"
                )
            size += len(page.data)
            if taken + size > max(limits.max_write_bytes, self._room):
                raise oversized_write(limits)
        return Change(action, pages, size)

    async def commit(self, changes: Sequence[Change]) -> list[int]:
        """Apply all the changes or none, and give the number of edges that each changed."""
        parts = await self._split(changes)
        try:
            if len(parts) == 1:
                arguments = Packed([array_header(1), *parts[0].changes.pieces])
                numbers = await self._link.call("commit", arguments, writes=True)
            else:
                numbers = await self._commit_staged(parts)
        except NotPermittedError as error:
            # The class that a local read-only store raises.
            raise StorageError(str(error)) from None
        changed = [0] * len(changes)
        owners = (owner for part in parts for owner in part.owners)
        try:
            for owner, number in zip(owners, numbers, strict=True):
                changed[owner] += number
        except (TypeError, ValueError):
            raise malformed("commit") from None
        return changed

    async def _commit_staged(self, parts: list[_Part]) -> Any:
        write = next(self._writes)
        try:
            for part in parts:
                arguments = Packed([array_header(2), pack(write), *part.changes.pieces])
                try:
                    await self._link.call("stage", arguments)
                except CrpqError as error:
                    if self._link.is_open:
                        raise
                    raise type(error)(f"{error}; nothing was written") from None
            return await self._link.call("commit", [write, len(parts)], writes=True)
        except BaseException:
            self._link.notify("discard", write)
            raise

    async def _split(self, changes: Sequence[Change]) -> list[_Part]:
        """Cut between pages wherever a message is full. Adding in pieces adds the same edges."""
        parts: list[_Part] = []
        pieces: list[bytes] = []
        owners: list[int] = []
        room = self._room
        for position, change in enumerate(changes):
            if (position + 1) % _CHANGES_PER_TURN == 0:
                await checkpoint()
            pages = change.pages
            while True:
                fitting, room = _fit(pages, room - _CHANGE_BYTES)
                if fitting or (not pages and room >= 0):
                    head = pack([change.action, None])[:-1]
                    pieces += [head, *join_pages(pages[:fitting]).pieces]
                    owners.append(position)
                    pages = pages[fitting:]
                    if not pages:
                        break
                parts.append(_Part(Packed([array_header(len(owners)), *pieces]), owners))
                pieces, owners, room = [], [], self._room
        return [*parts, _Part(Packed([array_header(len(owners)), *pieces]), owners)]


class RemoteTransaction:
    """Changes that wait in this process until the block ends, and then are applied as one."""

    def __init__(self, writer: Writer) -> None:
        #: After the commit, the number of edges that each call changed.
        self.changed: list[int] = []
        self._writer = writer
        self._changes: list[Change] = []
        self._size = 0
        self._open = False

    async def __aenter__(self) -> Self:
        if self._open:
            raise StoreClosedError("this transaction is in use; start another with transaction()")
        self._open = True
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        changes, self._changes, self._size, self._open = self._changes, [], 0, False
        if kind is None:
            self.changed = await self._writer.commit(changes)

    async def add_edges(self, edges: Edges) -> None:
        """Queue edges to add. Raises DataError or LimitError; then, as when cancelled, none are."""
        await self._queue("add", edges)

    async def remove_edges(self, edges: Edges) -> None:
        """Queue edges to remove. Errors and cancellation are as for `add_edges`."""
        await self._queue("remove", edges)

    async def _queue(self, action: str, edges: Edges) -> None:
        self._check_open()
        change = await self._writer.prepare(action, edges, self._size)
        await checkpoint()
        self._check_open()
        self._changes.append(change)
        self._size += change.size

    def _check_open(self) -> None:
        if not self._open:
            raise StoreClosedError(
                "the transaction is not open; use it inside its `async with` block"
            )


def _fit(pages: list[Page], room: int) -> tuple[int, int]:
    """How many of the first pages fit `room`, and the room that they leave."""
    for fitting, page in enumerate(pages):
        if len(page.data) > room:
            return fitting, room
        room -= len(page.data)
    return len(pages), room


def _spell(batch: Batch) -> Iterator[Row]:
    sources, labels, targets = batch.rows.T
    ends = Result(("source", "target"), (sources, targets), batch.vertices.view(), len(batch))
    middles = Result(("label",), (labels,), batch.labels.view(), len(batch))
    for (source, target), (label,) in zip(ends, middles, strict=True):
        yield source, label, target

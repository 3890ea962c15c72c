"""Several changes that take effect together."""

from __future__ import annotations

from types import TracebackType
from typing import Protocol, Self

import anyio.lowlevel

from crpq_store.errors import StoreClosedError
from crpq_store.graph import Change
from crpq_store.writing.intake import Edges, collect
from crpq_store.writing.threads import Check


class Committer(Protocol):
    """The writer of a local store, or of a connection to a server."""

    async def commit(self, changes: list[Change], check_open: Check) -> list[int]: ...


class Transaction:
    """Collects changes, and commits them in order and as one when its block ends without error.

    Until then nothing sees them, and nothing waits for them. Afterwards `changed` holds the number
    of edges that each call changed.
    """

    def __init__(self, writer: Committer, check_open: Check) -> None:
        self.changed: list[int] = []
        self._writer = writer
        self._check_store = check_open
        self._changes: list[Change] = []
        self._active = False

    async def __aenter__(self) -> Self:
        self._check_store()
        if self._active:
            raise StoreClosedError("this transaction is in use; start another with transaction()")
        self._active = True
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        changes, self._changes, self._active = self._changes, [], False
        if kind is None:
            self.changed = await self._writer.commit(changes, self._check_store)

    async def add_edges(self, edges: Edges) -> None:
        """Note edges to add. If it raises DataError, or is cancelled, none of them is noted."""
        await self._note(edges, removes=False)

    async def remove_edges(self, edges: Edges) -> None:
        """Note edges to remove. If it raises DataError, or is cancelled, none of them is noted."""
        await self._note(edges, removes=True)

    async def _note(self, edges: Edges, *, removes: bool) -> None:
        batch = await collect(edges, self._check_active)
        # A loop of small calls must not hold up the event loop.
        await anyio.lowlevel.checkpoint()
        self._check_active()
        self._changes.append(Change(batch, removes))

    def _check_active(self) -> None:
        self._check_store()
        if not self._active:
            raise StoreClosedError(
                "the transaction is not open; use it inside `async with store.transaction() as tx`"
            )

"""Turns changes into the store's next version, one version at a time."""

from __future__ import annotations

import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

import anyio
import anyio.lowlevel

from crpq_store.errors import CrpqError, StorageError
from crpq_store.graph import Change, Graph
from crpq_store.storage import StoreFile
from crpq_store.writing.threads import Check, start_on_thread, wait_for

# A write in memory within these bounds takes about a millisecond at most, and usually far less
# than the hop to a thread and back, so it runs on the event loop.
INLINE_CHANGES = 8
INLINE_ROWS = 1024
INLINE_TEXT_BYTES = 1 << 16
INLINE_UPKEEP = 1 << 15


@dataclass(eq=False, slots=True)
class _Write:
    changes: list[Change]
    changed: list[int] = field(default_factory=list)
    error: Exception | None = None
    withdrawn: bool = False
    done: bool = False


class Writer:
    """Publishes each version in `graph`, after its file, if it has one, has been synced.

    Writes that arrive while one is being committed wait, and then share a single commit. The
    thread that commits also publishes, so no cancellation can come between the file and memory.
    """

    def __init__(self, graph: Graph, file: StoreFile | None = None) -> None:
        self.graph = graph
        self._file = file
        self._waiting: deque[_Write] = deque()
        self._committing = threading.Lock()
        self._round: anyio.Event | None = None

    async def commit(self, changes: list[Change], check_open: Check) -> list[int]:
        """Apply all the changes or none, and return how many edges each one changed.

        When this ends, even by cancellation, the outcome is settled. It may empty the list.
        """
        await anyio.lowlevel.checkpoint()
        check_open()
        if self._file is None and (changed := self._commit_inline(changes)) is not None:
            return changed
        write = _Write(changes)
        self._waiting.append(write)
        try:
            while not write.done:
                await self._lead_or_follow()
        except anyio.get_cancelled_exc_class():
            if not self._withdraw(write):
                await wait_for(self._committing)
            raise
        finally:
            self._withdraw(write)
        if write.error:
            raise write.error
        return write.changed

    def close(self) -> None:
        """Commit the writes that are waiting, and release the file. It blocks."""
        self._commit_waiting()
        with self._committing:
            if self._file:
                self._file.close()

    def _commit_inline(self, changes: list[Change]) -> list[int] | None:
        if (
            self._waiting
            or len(changes) > INLINE_CHANGES
            or sum(len(batch) for batch, _ in changes) > INLINE_ROWS
            or sum(batch.text_bytes for batch, _ in changes) > INLINE_TEXT_BYTES
            or not self._committing.acquire(blocking=False)
        ):
            return None
        try:
            graph, changed = self.graph, []
            for change in changes:
                before, graph = graph, graph.apply(change)
                changed.append(abs(graph.edge_count - before.edge_count))
            if graph.upkeep() > INLINE_UPKEEP:
                return None
            self.graph = graph.tidied()
            return changed
        finally:
            self._committing.release()

    async def _lead_or_follow(self) -> None:
        """One caller at a time has a thread commit for all. If it is cancelled, another does."""
        if self._round is not None:
            await self._round.wait()
            return
        self._round = ended = anyio.Event()
        try:
            await start_on_thread(self._commit_waiting)
        finally:
            self._round = None
            ended.set()

    def _withdraw(self, write: _Write) -> bool:
        """Returns whether the outcome is settled: no thread has the write, or it is done."""
        write.withdrawn = True
        if write.done:
            return True
        with suppress(ValueError):
            self._waiting.remove(write)
            return True
        return False

    def _commit_waiting(self) -> None:
        with self._committing:
            group = []
            with suppress(IndexError):
                for _ in range(len(self._waiting)):
                    group.append(self._waiting.popleft())
            try:
                self._commit_group(group)
            except Exception as error:
                for write in group:
                    # Each caller gets an error of its own, since raising one changes it.
                    write.error = write.error or _failure(error)
            for write in group:
                # One by one, since freeing them all in one call could hold the GIL for long.
                while write.changes:
                    write.changes.pop()
                write.done = True

    def _commit_group(self, group: list[_Write]) -> None:
        graph, effective = self.graph, []
        for write in group:
            try:
                after = _apply(graph, write)
            except (CrpqError, MemoryError) as error:
                write.error = error
                continue
            if not write.withdrawn:
                graph = after
                effective += [c for c, n in zip(write.changes, write.changed, strict=True) if n]
        if self._file and effective:
            self._file.commit(effective, graph)
        self.graph = graph


def _apply(graph: Graph, write: _Write) -> Graph:
    for change in write.changes:
        if write.withdrawn:
            break
        before, graph = graph, graph.apply(change).tidied()
        write.changed.append(abs(graph.edge_count - before.edge_count))
    return graph


def _failure(cause: Exception) -> StorageError:
    known = isinstance(cause, StorageError)
    error = StorageError(str(cause) if known else f"nothing was written: {cause!r}")
    error.__cause__ = cause.__cause__ if known else cause
    return error

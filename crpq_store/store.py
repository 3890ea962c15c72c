"""The public store: its life cycle and its writing methods."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import Any, Self, Unpack

import anyio.lowlevel

from crpq_store.errors import StorageError, StoreClosedError
from crpq_store.executor.runtime import Runtime
from crpq_store.formats import Progress, ReadKeywords, ReadOptions, write_edges
from crpq_store.graph import Change, Graph
from crpq_store.reading import Reader, Snapshot
from crpq_store.storage import Follower, StoreFile, resolve, write_backup
from crpq_store.writing import intake
from crpq_store.writing.intake import Edges
from crpq_store.writing.threads import Check, finish_on_thread, run_stoppable
from crpq_store.writing.transaction import Transaction
from crpq_store.writing.writer import Writer

_NOT_OPEN = "the store is not open; use `async with GraphStore(...) as store`, or await open()"
_CLOSED = "the store is closed; make a new GraphStore to go on"
_FORKED = "the store was opened before this process was forked; open a GraphStore after the fork"


class GraphStore(Reader):
    """A graph in memory that is also kept in the store file `path`, if one is given.

    Every query and stream sees one version of the graph, and never waits for a write. Every write
    is atomic, and is on disk when it returns. A store belongs to one event loop.

    `workers` is the number of threads for queries, and `max_memory` the bytes they may share.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        read_only: bool = False,
        workers: int | None = None,
        max_memory: int | None = None,
    ) -> None:
        if read_only and path is None:
            raise StorageError("a read-only store needs the path of a store file")
        super().__init__(Runtime(workers, max_memory))
        self._path = None if path is None else Path(path)
        self._real_path = None if path is None else resolve(path)
        self._read_only = read_only
        self._source: Writer | Follower | None = None
        self._opening = self._closed = False
        self._process = os.getpid()

    @property
    def path(self) -> Path | None:
        return self._path

    @property
    def read_only(self) -> bool:
        return self._read_only

    async def __aenter__(self) -> Self:
        return await self.open()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self.aclose()

    async def open(self) -> Self:
        """Read the store file, creating it if need be. `async with` calls this and `aclose`.

        Raises StorageError if the file is damaged, is no store, or has another writer. After an
        error or a cancellation the file is not held, and the call can be repeated.
        """
        await anyio.lowlevel.checkpoint()
        self._check_not_closed()
        if self._opening or self._source:
            raise StorageError("the store is already open; enter or open it only once")
        self._process = os.getpid()
        opened: list[Writer | Follower] = []
        self._opening = True
        try:
            if (path := self._real_path) is None:
                opened.append(Writer(Graph()))
            else:
                await run_stoppable(
                    lambda check: opened.append(self._open_file(path, check)),
                    self._check_not_closed,
                )
            self._check_not_closed()
            self._source = opened.pop()
        finally:
            self._opening = False
            if opened and isinstance(opened[0], Writer):
                await finish_on_thread(opened[0].close)
        return self

    async def aclose(self) -> None:
        """Stop queries and loads with StoreClosedError, finish commits, and release the file.

        Cancellation does not cut it short. Closing again, or in a forked child, does nothing.
        """
        self._closed = True
        source = self._source
        if source is None or self._process != os.getpid():
            return
        self._runtime.close()
        if isinstance(source, Writer):
            await finish_on_thread(source.close)
        self._source = None

    async def add_edges(self, edges: Edges) -> int:
        """Add rows of (source, label, target), and return how many were new.

        `edges` is an iterable or an async iterable, or a frame or NetworkX graph. A bad row raises
        DataError and a failed disk StorageError; either way nothing is added. Cancellation leaves
        nothing or the whole batch.
        """
        return await self._write(edges, removes=False)

    async def remove_edges(self, edges: Edges) -> int:
        """Remove edges, and return how many there were. Otherwise like `add_edges`."""
        return await self._write(edges, removes=True)

    def transaction(self) -> Transaction:
        """Use as `async with store.transaction() as tx`, for changes that belong together."""
        return Transaction(self._writer(), self._check_open)

    async def load(
        self,
        source: Any,
        *,
        progress: Progress | None = None,
        on_warning: Callable[[str], None] | None = None,
        **options: Unpack[ReadKeywords],
    ) -> int:
        """Add the edges of a path, binary file, frame or NetworkX graph; return how many were new.

        `progress(done, total)` is called on a worker thread. Remarks, such as the number of rows
        skipped, go to `on_warning` or else to the logger `crpq_store`. Errors and cancellation are
        as for `add_edges`.
        """
        writer = self._writer()
        reading = ReadOptions(**options)
        changes = [
            Change(await intake.read(source, reading, self._check_open, progress, on_warning))
        ]
        return (await writer.commit(changes, self._check_open))[0]

    async def export(self, path: str | os.PathLike[str], *, format: str | None = None) -> int:
        """Write the current version as an edge file, and return the number of edges.

        The extension gives the format unless `format` does. Raises DataError if the file cannot be
        written. After an error or a cancellation the path holds what it did, or the whole export.
        """
        graph = self._graph()
        return await run_stoppable(
            lambda check: write_edges(graph, path, format=format, check=check), self._check_open
        )

    async def backup(self, path: str | os.PathLike[str]) -> None:
        """Write the current version as a store file. Writes go on meanwhile.

        It replaces an earlier backup, and raises StorageError rather than replace any other file
        or an open store. After an error or a cancellation the path holds what it did, or the whole
        backup.
        """
        graph, target = self._graph(), resolve(path)
        if target == self._real_path:
            raise StorageError(f"{path} is this store's own file; back it up to another path")
        await run_stoppable(lambda check: write_backup(target, graph, check), self._check_open)

    async def refresh(self) -> bool:
        """Move a read-only store to its file's latest version, and return whether it moved.

        Any other store is always up to date. After a StorageError it keeps the version it had, and
        after a cancellation it has that one or the latest.
        """
        source = self._open_source()
        if isinstance(source, Writer):
            return False
        return await run_stoppable(source.refresh, self._check_open)

    def snapshot(self) -> Snapshot:
        """The reading methods on the current version, for as long as the store is open."""
        return Snapshot(self._graph(), self._runtime, self._check_open)

    def _graph(self) -> Graph:
        return self._open_source().graph

    def _check_open(self) -> None:
        self._open_source()

    def _check_not_closed(self) -> None:
        if self._closed:
            raise StoreClosedError(_CLOSED)

    def _open_source(self) -> Writer | Follower:
        source = self._source
        if self._closed or source is None:
            raise StoreClosedError(_CLOSED if self._closed else _NOT_OPEN)
        if self._process != os.getpid():
            raise StoreClosedError(_FORKED)
        return source

    def _open_file(self, path: str, check: Check) -> Writer | Follower:
        if self._read_only:
            return Follower(path, check)
        file, graph = StoreFile.open(path, check)
        return Writer(graph, file)

    def _writer(self) -> Writer:
        source = self._open_source()
        if isinstance(source, Follower):
            raise StorageError(
                f"{self._path} is open read-only; to write, open it without read_only"
            )
        return source

    async def _write(self, edges: Edges, *, removes: bool) -> int:
        writer = self._writer()
        changes = [Change(await intake.collect(edges, self._check_open), removes)]
        return (await writer.commit(changes, self._check_open))[0]

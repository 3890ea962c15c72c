"""The server's writing methods, for one connection."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from crpq_store.errors import DataError, ProtocolError
from crpq_store.net.decoder import Scanner
from crpq_store.net.encoder import Packed, pack_gradually
from crpq_store.net.limits import ServerLimits, oversized_write
from crpq_store.net.protocol import NotPermittedError
from crpq_store.net.request import Edges, Request, read_changes, read_edges

if TYPE_CHECKING:
    from crpq_store.store import GraphStore

# What keeping a part costs beyond its bytes, so that tiny parts cannot pile up without bound.
_PART_BYTES = 128


class Writes:
    """A write too large for one message is staged in parts, kept as they came until `commit`."""

    def __init__(self, store: GraphStore, limits: ServerLimits, *, read_only: bool) -> None:
        self._store = store
        self._limits = limits
        self._read_only = read_only
        self._staged: dict[int, list[Request]] = {}
        self._staged_bytes = 0

    async def add_edges(self, request: Request) -> int:
        return await self._store.add_edges(self._edges(request))

    async def remove_edges(self, request: Request) -> int:
        return await self._store.remove_edges(self._edges(request))

    async def commit(self, request: Request) -> Packed:
        self._check_permitted()
        usage = "[changes], or [write, parts] for a staged write"
        scanner = request.scan()
        arguments = scanner.array()
        if arguments == 1 and (length := scanner.array()) is not None:
            return await self._apply([(scanner, length)])
        if arguments != 2:
            raise request.misuse(usage)
        write, expected = await request.arguments(usage, 2, 2)
        if type(write) is not int or type(expected) is not int:
            raise request.misuse(usage)
        parts = self._staged.pop(write, [])
        try:
            # A client that did not wait for the answers to `stage` must not commit half a write.
            if len(parts) != expected:
                raise ProtocolError(
                    f"write {write} has {len(parts)} staged parts, not {expected}; "
                    "nothing was written"
                )
            return await self._apply(_read_part(part)[1:] for part in parts)
        finally:
            self._staged_bytes -= sum(map(_weight, parts))

    async def stage(self, request: Request) -> None:
        self._check_permitted()
        write = _read_part(request)[0]
        if self._staged_bytes + _weight(request) > self._limits.max_write_bytes:
            self._drop(write)
            raise oversized_write(self._limits)
        request.decoded = None
        self._staged.setdefault(write, []).append(request)
        self._staged_bytes += _weight(request)

    async def discard(self, request: Request) -> None:
        [write] = await request.arguments("[write]", 1, 1)
        if type(write) is not int:
            raise request.misuse("[write]")
        self._drop(write)

    def discard_all(self) -> None:
        for write in list(self._staged):
            self._drop(write)

    async def _apply(self, parts: Iterable[tuple[Scanner, int]]) -> Packed:
        async with self._store.transaction() as transaction:
            changes = (change for part in parts for change in read_changes(*part))
            for number, (action, edges) in enumerate(changes, 1):
                change = transaction.add_edges if action == "add" else transaction.remove_edges
                try:
                    await change(edges)
                except DataError as error:
                    raise DataError(f"change {number}, {error}") from None
        return await pack_gradually(transaction.changed)

    def _edges(self, request: Request) -> Edges:
        self._check_permitted()
        scanner = request.scan()
        if scanner.array() != 1:
            raise request.misuse("[edges]")
        return read_edges(scanner)

    def _drop(self, write: int) -> None:
        self._staged_bytes -= sum(map(_weight, self._staged.pop(write, [])))

    def _check_permitted(self) -> None:
        if not self._read_only:
            return
        if self._store.path is None:
            raise NotPermittedError(
                "the server is read-only, and has no store file in which a write would be kept; "
                "make one with `crpq load STORE.crpqdb FILE` and serve that"
            )
        raise NotPermittedError("the server is read-only; to write, start it without --read-only")


def _read_part(request: Request) -> tuple[int, Scanner, int]:
    """The write that a `stage` request belongs to, a scanner at its changes, and their number."""
    scanner = request.scan()
    if (
        scanner.array() != 2
        or type(write := scanner.scalar()) is not int
        or (length := scanner.array()) is None
    ):
        raise request.misuse("[write, changes]")
    return write, scanner, length


def _weight(part: Request) -> int:
    return len(part.frame) + _PART_BYTES

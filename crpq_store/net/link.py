"""The client's end of a connection: calls go out, and each answer finds its caller."""

from __future__ import annotations

import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import anyio
import msgpack
from anyio.abc import ByteStream
from anyio.lowlevel import checkpoint_if_cancelled

from crpq_store.errors import (
    CrpqError,
    LimitError,
    ProtocolError,
    QueryTimeoutError,
    StoreClosedError,
)
from crpq_store.net.decoder import CHUNK_BYTES, Framer, Scanner
from crpq_store.net.encoder import Packed, pack
from crpq_store.net.limits import ServerLimits
from crpq_store.net.outbox import CONNECTION_ERRORS, Outbox
from crpq_store.net.protocol import NOTIFICATION, REQUEST, RESPONSE, decode_error

# Up to here an answer is decoded in one call.
_SMALL_BYTES = 256 << 10
_FLUSH_SECONDS = 1.0
# The server enforces a timeout; the client steps in only if the server is this much late.
GRACE_SECONDS = 2.0
_PINGS_PER_IDLE_LIMIT = 3

OnRows = Callable[[Sequence[Sequence[str]]], Awaitable[None]]


@dataclass(slots=True)
class _Call:
    method: str
    writes: bool
    on_rows: OnRows | None
    answered: anyio.Event = field(default_factory=anyio.Event)
    abandoned: bool = False
    error: CrpqError | None = None
    result: Any = None


class Link:
    def __init__(self, stream: ByteStream, address: str) -> None:
        self.address = address
        self.limits = ServerLimits()
        self._stream = stream
        self._outbox = Outbox()
        self._framer = Framer(self.limits.max_message_bytes)
        self._calls: dict[int, _Call] = {}
        self._last_id = 0
        self._process = os.getpid()
        self._greeted = anyio.Event()
        self._ended = anyio.Event()
        self._failure: CrpqError | None = None

    @property
    def is_open(self) -> bool:
        return self._failure is None

    async def run(self) -> None:
        """Carry messages until `close` is called or the connection is lost."""
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._receive)
                tasks.start_soon(self._outbox.run, self._stream)
                tasks.start_soon(self._keep_alive)
                await self._ended.wait()
                with anyio.move_on_after(_FLUSH_SECONDS):
                    await self._outbox.flush()
                tasks.cancel_scope.cancel()
        finally:
            self.close()
            await anyio.aclose_forcefully(self._stream)

    def adopt(self, limits: ServerLimits) -> None:
        """Take the limits that the server gave in `hello`."""
        self.limits = limits
        self._framer.set_limit(limits.max_message_bytes)
        self._greeted.set()

    def close(self) -> None:
        closed = StoreClosedError(
            f"the connection to {self.address} is closed; use it inside its `async with` block"
        )
        self._fail(closed)
        self._failure = closed

    def check_open(self) -> None:
        if self._failure is not None:
            raise type(self._failure)(str(self._failure))
        if self._process != os.getpid():
            raise StoreClosedError("the connection was made before a fork; connect again here")

    async def call(
        self,
        method: str,
        arguments: Sequence[object] | Packed,
        *,
        writes: bool = False,
        on_rows: OnRows | None = None,
        timeout: float | None = None,
    ) -> Any:
        """The server's result, or its error. If this is cancelled, so is the request."""
        await checkpoint_if_cancelled()
        self.check_open()
        number = self._last_id = (self._last_id + 1) & 0xFFFFFFFF
        if isinstance(arguments, Packed):
            pieces = [pack([REQUEST, number, method, None])[:-1], *arguments.pieces]
        else:
            pieces = [pack([REQUEST, number, method, arguments])]
        if (size := sum(map(len, pieces))) > self.limits.max_message_bytes:
            raise LimitError(
                f"the request takes {size:,} bytes and the server accepts "
                f"{self.limits.max_message_bytes:,} (max_message_bytes); it was not sent"
            )
        call = self._calls[number] = _Call(method, writes, on_rows)
        self._outbox.put(pieces)
        try:
            if timeout is None:
                await call.answered.wait()
            else:
                await self._wait(call, float(timeout))
        except BaseException:
            self._abandon(number, call)
            raise
        if call.error is not None:
            raise call.error
        return call.result

    def notify(self, method: str, *arguments: object) -> None:
        if self._failure is None:
            self._outbox.put([pack([NOTIFICATION, method, arguments])])

    async def _wait(self, call: _Call, timeout: float) -> None:
        with anyio.move_on_after(timeout + GRACE_SECONDS):
            await call.answered.wait()
        if not call.answered.is_set():
            raise QueryTimeoutError(
                f"{self.address} did not finish answering within the timeout of {timeout:g} s"
            )

    def _abandon(self, number: int, call: _Call) -> None:
        call.abandoned = True
        call.on_rows = None
        if number in self._calls:
            self.notify("cancel", number)
        else:
            self._release(call)

    def _release(self, call: _Call) -> None:
        """Close a cursor that was opened for a caller who has left."""
        match call.method, call.result:
            case "open", {"cursor": int(cursor)}:
                self.notify("close", cursor)

    async def _keep_alive(self) -> None:
        await self._greeted.wait()
        while True:
            await anyio.sleep(self.limits.idle_seconds / _PINGS_PER_IDLE_LIMIT)
            self.notify("ping")

    async def _receive(self) -> None:
        cause = "was lost"
        try:
            with suppress(*CONNECTION_ERRORS):
                while True:
                    for frame in self._framer.feed(await self._stream.receive(CHUNK_BYTES)):
                        await self._deliver(await _decode(frame))
        except CrpqError as error:
            cause = f"was dropped because the server broke the protocol ({error})"
        self._fail(ProtocolError(f"the connection to {self.address} {cause}"))

    async def _deliver(self, message: Any) -> None:
        match message:
            case (kind, int(number), error, result) if kind == RESPONSE:
                if call := self._calls.pop(number, None):
                    call.result = result
                    call.error = None if error is None else decode_error(error)
                    call.answered.set()
                    if call.abandoned:
                        self._release(call)
            case (kind, "rows", (int(number), rows)) if kind == NOTIFICATION:
                await self._deliver_rows(number, rows)
            case (kind, "closing", error) if kind == NOTIFICATION:
                reason = decode_error(error)
                failure = type(reason)(f"{self.address} closed the connection: {reason}")
                # The server has answered every request that it ran.
                self._fail(failure, settled=True)
            case (kind, _, _) if kind == NOTIFICATION:
                pass
            case _:
                raise ProtocolError("a message is neither a response nor a notification")

    async def _deliver_rows(self, number: int, rows: Any) -> None:
        call = self._calls.get(number)
        if call is not None and call.on_rows is not None:
            try:
                await call.on_rows(rows)
            except CrpqError as error:
                self._abandon(number, call)
                self._calls.pop(number, None)
                call.error = error
                call.answered.set()

    def _fail(self, failure: CrpqError, *, settled: bool = False) -> None:
        if self._failure is not None:
            return
        self._failure = failure
        for call in self._calls.values():
            outcome = ""
            if call.writes and settled:
                outcome = "; nothing was written"
            elif call.writes:
                outcome = (
                    "; the outcome of the write is unknown: it was applied whole or not at all, "
                    "and has not been retried"
                )
            call.error = type(failure)(f"{failure}{outcome}")
            call.answered.set()
        self._calls.clear()
        self._ended.set()


async def _decode(frame: bytes) -> Any:
    if len(frame) > _SMALL_BYTES:
        return await Scanner(frame).value()
    try:
        return msgpack.unpackb(frame, use_list=False)
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise ProtocolError("a message cannot be decoded") from None

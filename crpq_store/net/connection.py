"""The server's end of one connection, from its first message to its close."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import anyio
from anyio.abc import ByteStream, TaskGroup
from anyio.lowlevel import checkpoint
from anyio.streams.tls import TLSStream

from crpq_store import __version__
from crpq_store.errors import CrpqError, ProtocolError, StoreClosedError
from crpq_store.net.decoder import CHUNK_BYTES, Framer
from crpq_store.net.dispatch import Dispatcher, logger
from crpq_store.net.encoder import pack
from crpq_store.net.limits import ServerLimits
from crpq_store.net.outbox import CONNECTION_ERRORS, Outbox
from crpq_store.net.protocol import (
    NOTIFICATION,
    PROTOCOL_VERSION,
    NotPermittedError,
    encode_error,
)
from crpq_store.net.reads import Reads
from crpq_store.net.request import Method, Request, read_request, request_id
from crpq_store.net.tokens import token_matches
from crpq_store.net.writes import Writes

if TYPE_CHECKING:
    from crpq_store.store import GraphStore

_MESSAGES_PER_TURN = 128
# How long the last answers may take to leave, and the peer to hang up after them.
_FLUSH_SECONDS = 3.0
_LINGER_SECONDS = 0.5


@dataclass(frozen=True, slots=True)
class Service:
    """What all connections of a server share."""

    store: GraphStore
    limits: ServerLimits
    read_only: bool
    token: str | None = field(repr=False)


class Connection:
    """`refusal`, if given, answers the first request and ends the connection."""

    def __init__(
        self,
        service: Service,
        stream: ByteStream,
        tasks: TaskGroup,
        name: str,
        refusal: CrpqError | None = None,
    ) -> None:
        self._service = service
        self._limits = limits = service.limits
        self._stream = stream
        self._tasks = tasks
        self._name = name
        self._refusal = refusal
        self._opened = self._last_heard = anyio.current_time()
        self._admitted = False
        # A client that did not ask for more gets responses only: it may expect nothing else.
        self._verbose = False
        self._framer = Framer(limits.max_hello_bytes, "max_hello_bytes, before hello")
        if service.token is None and refusal is None:
            self._admit()
        self._reason: CrpqError | None = None
        self._closing = anyio.Event()
        self._outbox = Outbox()
        self._dispatcher = Dispatcher(tasks, self._outbox, limits)
        self._reads = reads = Reads(service.store, limits, self._outbox)
        self._writes = writes = Writes(service.store, limits, read_only=service.read_only)
        # These never wait, and take effect in the order in which they arrive.
        self._immediate: dict[str, Method] = {
            "hello": self._hello,
            "ping": self._ping,
            "cancel": self._cancel,
            "close": reads.close,
            "stage": writes.stage,
            "discard": writes.discard,
        }
        self._reading: dict[str, Method] = {
            "query": reads.query,
            "open": reads.open,
            "fetch": reads.fetch,
            "count": reads.count,
            "explain": reads.explain,
            "shortest_path": reads.shortest_path,
            "stats": reads.stats,
        }
        self._writing: dict[str, Method] = {
            "add_edges": writes.add_edges,
            "remove_edges": writes.remove_edges,
            "commit": writes.commit,
        }

    async def run(self) -> None:
        """Serve until either end closes, then cancel `tasks`. Call `release` once they are done."""
        self._tasks.start_soon(self._then_end, self._receive)
        self._tasks.start_soon(
            self._then_end, partial(self._outbox.run, self._stream, self._dispatcher.has_waiting)
        )
        await self._then_end(self._supervise)

    async def release(self) -> None:
        """Free what is large now: tracebacks keep the rest until the collector runs."""
        self._framer.close()
        self._writes.discard_all()
        await self._reads.cursors.close_all()

    def close(self, reason: CrpqError) -> None:
        """Take no more requests, let the writes that have begun finish, and say why."""
        if self._reason is None:
            self._reason = reason
            self._dispatcher.stop_reads(reason)
            self._closing.set()

    async def _then_end(self, run: Callable[[], Awaitable[None]]) -> None:
        with suppress(*CONNECTION_ERRORS):
            await run()
        self._tasks.cancel_scope.cancel()

    async def _receive(self) -> None:
        while True:
            chunk = await self._stream.receive(CHUNK_BYTES)
            self._last_heard = anyio.current_time()
            # While closing, input is read and dropped: left unread, it would make TCP reset the
            # connection and lose the last answers.
            if self._reason is None:
                await self._take(chunk)

    async def _take(self, chunk: bytes) -> None:
        frame = None
        try:
            for number, frame in enumerate(self._framer.feed(chunk), 1):
                if (request := read_request(frame)) is not None:
                    await self._route(request)
                frame = None
                if number % _MESSAGES_PER_TURN == 0:
                    await checkpoint()
                if self._reason is not None:
                    return
        except CrpqError as error:
            beginning = self._framer.unfinished() if frame is None else frame[:32]
            self._dispatcher.refuse(request_id(beginning), error)
            self._drop(error)

    async def _route(self, request: Request) -> None:
        dispatcher = self._dispatcher
        name = request.method
        if not self._admitted and (name != "hello" or self._refusal):
            if request.id is None:
                return
            if self._refusal:
                raise self._refusal
            dispatcher.refuse(request.id, NotPermittedError("call hello with the token first"))
        elif method := self._reading.get(name) or self._writing.get(name):
            if not dispatcher.submit(request, method, name in self._writing):
                await dispatcher.room()
            return
        else:
            await dispatcher.answer(request, self._immediate.get(name, self._unknown))
        if request.id is not None:
            await self._outbox.room()

    async def _hello(self, request: Request) -> dict[str, object]:
        [options] = await request.arguments("[options]", 0, 1)
        if options not in (None, []) and type(options) is not dict:
            raise request.misuse("[options]")
        service = self._service
        options = options or {}
        self._verbose = options.get("verbose") is True
        offered = options.get("token")
        if service.token is not None and not token_matches(service.token, offered):
            error = NotPermittedError(
                "the server needs a token; pass token= to connect(), or set CRPQ_TOKEN for crpq"
                if offered is None
                else "the server did not accept the token"
            )
            self._drop(error)
            raise error
        self._admit()
        greeting: dict[str, object] = {
            "protocol": PROTOCOL_VERSION,
            "version": __version__,
            "read_only": service.read_only,
        }
        if self._verbose:
            greeting["limits"] = asdict(self._limits)
        return greeting

    async def _ping(self, request: Request) -> None:
        await request.arguments("[]", 0, 0)

    async def _cancel(self, request: Request) -> None:
        [target] = await request.arguments("[id]", 1, 1)
        if type(target) is not int:
            raise request.misuse("[id]")
        self._dispatcher.cancel(target)

    async def _unknown(self, request: Request) -> None:
        known = ", ".join([*self._reading, *self._writing, *self._immediate])
        raise ProtocolError(f"no method is named {request.method!r}; there are {known}")

    def _admit(self) -> None:
        self._admitted = True
        self._framer.set_limit(self._limits.max_message_bytes)

    def _drop(self, reason: CrpqError) -> None:
        logger.warning("closing %s: %s", self._name, reason)
        self.close(reason)

    async def _supervise(self) -> None:
        while self._reason is None:
            deadline, fault = self._deadline()
            if deadline <= anyio.current_time():
                self._drop(StoreClosedError(fault))
            with anyio.CancelScope(deadline=deadline):
                await self._closing.wait()
        await self._dispatcher.drain()
        if self._verbose:
            self._outbox.put([pack([NOTIFICATION, "closing", encode_error(self._reason, 512)])])
        with anyio.move_on_after(_FLUSH_SECONDS):
            await self._outbox.flush()
            stream = self._stream
            await (stream.transport_stream if isinstance(stream, TLSStream) else stream).send_eof()
            await anyio.sleep(_LINGER_SECONDS)

    def _deadline(self) -> tuple[float, str]:
        """The earliest time at which the client can have been too slow, and at what."""
        idle = self._limits.idle_seconds
        if not self._admitted:
            hello = self._limits.hello_seconds
            # Waking no later than the idle limit keeps that limit exact once the client is in.
            deadline = min(self._opened + hello, anyio.current_time() + idle)
            return deadline, f"no hello came within {hello:g} s (hello_seconds)"
        if (since := self._outbox.sending_since) is not None:
            return since + idle, f"the client read nothing for {idle:g} s (idle_seconds)"
        if self._dispatcher.busy:
            since = anyio.current_time()
        else:
            since = max(self._last_heard, self._dispatcher.last_finished, self._outbox.last_sent)
        return since + idle, f"the client sent nothing for {idle:g} s (idle_seconds)"

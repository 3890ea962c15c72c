"""Serving a store on a socket."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from itertools import count
from socket import socket
from ssl import SSLContext
from typing import TYPE_CHECKING

import anyio
from anyio.abc import ByteStream, SocketAttribute, SocketStream
from anyio.streams.buffered import BufferedByteStream
from anyio.streams.tls import TLSStream

from crpq_store.errors import CrpqError, LimitError, ProtocolError, StoreClosedError
from crpq_store.net.address import Address, TcpAddress, parse_address
from crpq_store.net.background import running
from crpq_store.net.connection import Connection, Service
from crpq_store.net.dispatch import logger
from crpq_store.net.limits import ServerLimits
from crpq_store.net.listener import accept, listen
from crpq_store.net.outbox import CONNECTION_ERRORS
from crpq_store.net.protocol import NotPermittedError
from crpq_store.net.tokens import TOKEN_VARIABLE, check_token

if TYPE_CHECKING:
    from crpq_store.store import GraphStore

# Connections past the limit that are kept just long enough to be told so.
_MAX_REFUSED = 64
_ACCEPT_RETRY_SECONDS = 0.2
_TLS_HANDSHAKE = 0x16


@dataclass(frozen=True, slots=True)
class Server:
    """A running server. `address` is what to pass to `connect`, with the port that was bound."""

    address: str


@asynccontextmanager
async def serve(
    store: GraphStore,
    address: str,
    *,
    read_only: bool = False,
    token: str | None = None,
    ssl: SSLContext | None = None,
    limits: ServerLimits | None = None,
) -> AsyncIterator[Server]:
    """Answer clients at `address` from an open store, for as long as the block runs.

    `address` is `unix:PATH` or `tcp://HOST:PORT`; with no host it is loopback, and with port 0
    any free port. Any other host needs a `token`. `ssl` is a server's context.

    Leaving the block, also by an error or cancellation, stops accepting, stops the queries, and
    waits for the writes that have begun to finish and be answered. The store stays open.

    Raises:
        ProtocolError: The address is malformed, is in use, or needs a token or a certificate.
    """
    place = check_exposure(address, token, ssl)
    if isinstance(place, TcpAddress) and not place.is_loopback and ssl is None:
        logger.warning("%s has no TLS: the token and the data travel unencrypted", place)
    service = Service(
        store,
        limits or ServerLimits(),
        read_only or store.read_only,
        token,
    )
    async with listen(place) as (listener, place):
        acceptor = _Acceptor(service, listener, ssl)
        async with running(acceptor.run, acceptor.stop):
            logger.info("listening on %s%s", place, " (read-only)" if service.read_only else "")
            yield Server(str(place))
    logger.info("stopped listening on %s", place)


def check_exposure(address: str, token: str | None, ssl: SSLContext | None) -> Address:
    """The address, if it may be served so. Nothing is looked up, bound or contacted."""
    place = parse_address(address)
    if token is not None:
        check_token(token)
    if isinstance(place, TcpAddress):
        if token is None and not place.is_loopback:
            raise ProtocolError(
                f"{place} can be reached from other machines, so it needs a token: pass token= to "
                f"serve(), or give crpq serve --token-file or {TOKEN_VARIABLE}"
            )
        if place.tls and ssl is None:
            raise ProtocolError(
                f"{place} needs a certificate: pass ssl= to serve(), "
                "or give crpq serve --tls-cert and --tls-key"
            )
        place = replace(place, tls=ssl is not None)
    return place


class _Acceptor:
    def __init__(self, service: Service, listener: socket, ssl: SSLContext | None) -> None:
        self._service = service
        self._listener = listener
        self._ssl = ssl
        self._accepting = anyio.CancelScope()
        self._handshakes: set[anyio.CancelScope] = set()
        self._connections: set[Connection] = set()
        self._numbers = count(1)
        self._served = 0
        self._refused = 0

    async def run(self) -> None:
        async with anyio.create_task_group() as tasks:
            with self._accepting:
                while True:
                    stream = await self._accept()
                    admitted = self._served < self._service.limits.max_connections
                    if admitted or self._refused < _MAX_REFUSED:
                        self._count(admitted, 1)
                        tasks.start_soon(self._handle, stream, admitted)
                    else:
                        await anyio.aclose_forcefully(stream)
            self._listener.close()

    def stop(self) -> None:
        self._accepting.cancel()
        for handshake in self._handshakes:
            handshake.cancel()
        for connection in self._connections:
            connection.close(StoreClosedError("the server is shutting down"))

    async def _accept(self) -> SocketStream:
        while True:
            try:
                return await accept(self._listener)
            except OSError as error:
                # Usually no file descriptor is free, which passes as clients leave.
                logger.warning("cannot accept a connection: %s", error)
                await anyio.sleep(_ACCEPT_RETRY_SECONDS)

    def _count(self, admitted: bool, step: int) -> None:
        if admitted:
            self._served += step
        else:
            self._refused += step

    async def _handle(self, raw: SocketStream, admitted: bool) -> None:
        name = f"connection {next(self._numbers)}"
        try:
            if isinstance(peer := raw.extra(SocketAttribute.remote_address, None), tuple):
                name += f" from {peer[0]}"
            logger.debug("%s opened", name)
            stream = raw if self._ssl is None else await self._secure(raw, self._ssl)
            if stream is not None and not self._accepting.cancel_called:
                await self._converse(stream, name, self._refusal(stream, admitted))
        except CONNECTION_ERRORS as error:
            logger.warning("%s failed: %s", name, str(error) or "it ended during its handshake")
        except Exception:
            # One connection's fault must not reach the others or the application.
            logger.exception("internal error on %s", name)
        finally:
            self._count(admitted, -1)
            await anyio.aclose_forcefully(raw)
            logger.debug("%s closed", name)

    async def _secure(self, raw: SocketStream, context: SSLContext) -> ByteStream | None:
        """The stream inside TLS, a plain one if no handshake began, or None if it is late."""
        if self._accepting.cancel_called:
            return None
        with anyio.move_on_after(self._service.limits.hello_seconds) as handshake:
            self._handshakes.add(handshake)
            try:
                # OpenSSL would take a plain request for the start of a long SSL 2 record, and wait.
                stream = BufferedByteStream(raw)
                stream.feed_data(first := await raw.receive())
                if first[0] != _TLS_HANDSHAKE:
                    return stream
                # Messages delimit themselves, so a closing handshake would add nothing.
                return await TLSStream.wrap(
                    stream, server_side=True, ssl_context=context, standard_compatible=False
                )
            finally:
                self._handshakes.remove(handshake)
        return None

    def _refusal(self, stream: ByteStream, admitted: bool) -> CrpqError | None:
        if self._ssl is not None and not isinstance(stream, TLSStream):
            return NotPermittedError("the server uses TLS; write tls:// or pass ssl= to connect()")
        if not admitted:
            return LimitError(
                f"the server has {self._service.limits.max_connections} connections open "
                "(max_connections); try again later"
            )
        return None

    async def _converse(self, stream: ByteStream, name: str, refusal: CrpqError | None) -> None:
        tasks = anyio.create_task_group()
        connection = Connection(self._service, stream, tasks, name, refusal)
        self._connections.add(connection)
        try:
            async with tasks:
                await connection.run()
        finally:
            self._connections.remove(connection)
            await connection.release()

"""Opening a connection to a server and greeting it."""

from __future__ import annotations

import os
import socket
import ssl
from dataclasses import fields

import anyio
from anyio.abc import ByteStream
from anyio.streams.tls import TLSStream

from crpq_store.errors import LimitError, ProtocolError
from crpq_store.net.address import Address, UnixAddress
from crpq_store.net.answers import malformed
from crpq_store.net.limits import ServerLimits
from crpq_store.net.link import Link
from crpq_store.net.outbox import CONNECTION_ERRORS
from crpq_store.net.protocol import PROTOCOL_VERSION, NotPermittedError
from crpq_store.net.streams import stream_of

_RETRY_SECONDS = 0.01


async def dial(address: Address, context: ssl.SSLContext | None) -> ByteStream:
    """Raises ProtocolError."""
    try:
        if isinstance(address, UnixAddress):
            stream: ByteStream = await _connect_unix(address.path)
            host = "localhost"
        else:
            if address.tls and context is None:
                # Reading the system's certificates takes tens of milliseconds.
                context = await anyio.to_thread.run_sync(ssl.create_default_context)
            stream, host = await anyio.connect_tcp(address.resolved, address.port), address.host
    except (OSError, UnicodeError) as error:
        raise ProtocolError(
            f"cannot connect to {address}: {_reason(error)}; check that a server listens there"
        ) from None
    if context is None:
        return stream
    try:
        return await TLSStream.wrap(
            stream, hostname=host, ssl_context=context, standard_compatible=False
        )
    except BaseException as error:
        await anyio.aclose_forcefully(stream)
        if not isinstance(error, CONNECTION_ERRORS):
            raise
        raise ProtocolError(
            f"the TLS handshake with {address} failed: {_reason(error)}; "
            "check that the server uses TLS, with a certificate that is trusted here"
        ) from None


async def greet(link: Link, token: str | None) -> bool:
    """Say hello, adopt the server's limits, and return whether it is read-only."""
    try:
        hello = await link.call("hello", [{"token": token, "verbose": True}])
    except NotPermittedError as error:
        raise ProtocolError(f"{link.address} refused the connection: {error}") from None
    except ProtocolError as error:
        raise ProtocolError(f"{error}; check that it is a crpq server") from None
    try:
        if hello["protocol"] != PROTOCOL_VERSION:
            raise ProtocolError(
                f"{link.address} speaks protocol {hello['protocol']!r} and this client speaks "
                f"{PROTOCOL_VERSION}; use one release at both ends"
            )
        known = {field.name for field in fields(ServerLimits)}
        limits = {name: value for name, value in hello.get("limits", {}).items() if name in known}
        link.adopt(ServerLimits(**limits))
        return bool(hello["read_only"])
    except (TypeError, LookupError, AttributeError, LimitError):
        raise malformed("hello") from None


async def _connect_unix(path: str) -> ByteStream:
    with socket.socket(socket.AF_UNIX) as sock:
        sock.setblocking(False)
        while True:
            try:
                sock.connect(path)
            except BlockingIOError:
                # The server's backlog is full, and the system gives no sign of when it has room.
                await anyio.sleep(_RETRY_SECONDS)
            else:
                return await stream_of(sock.dup())


def _reason(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate was refused ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return error.reason or str(error)
    # A host's addresses are all tried, and their failures come as the cause.
    if isinstance(cause := error.__cause__, BaseExceptionGroup):
        return _reason(cause.exceptions[0])
    if isinstance(cause, OSError):
        return _reason(cause)
    if isinstance(error, OSError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0)
    return str(error) or "the connection was closed"

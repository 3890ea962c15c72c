"""One kind of stream for Unix and TCP sockets."""

from __future__ import annotations

import socket

from anyio.abc import SocketStream


async def stream_of(sock: socket.socket) -> SocketStream:
    """A stream that owns the connected socket, and reads only when `receive` asks.

    anyio's own stream for Unix sockets is avoided: on asyncio it logs a traceback whenever a wait
    is cancelled just as data arrives.
    """
    try:
        if sock.family != socket.AF_UNIX:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream = await SocketStream.from_socket(sock)
    except BaseException as error:
        sock.close()
        if isinstance(error, ValueError):
            raise ConnectionResetError("the other end has already left") from None
        raise
    # On asyncio, anyio pauses the transport only after a `receive` that had to wait. A peer that
    # is always ahead would be buffered without bound.
    if (transport := getattr(stream, "_transport", None)) is not None:
        transport.pause_reading()
    return stream

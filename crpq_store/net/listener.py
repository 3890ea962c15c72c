"""Listening sockets, made safely."""

from __future__ import annotations

import errno
import os
import socket
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import replace

import anyio
from anyio.abc import SocketStream

from crpq_store.errors import ProtocolError
from crpq_store.net.address import Address, TcpAddress, UnixAddress
from crpq_store.net.streams import stream_of

_BACKLOG = 1024


@asynccontextmanager
async def listen(address: Address) -> AsyncIterator[tuple[socket.socket, Address]]:
    """A listener, and its address with the port that it got. Raises ProtocolError."""
    with _explained(address):
        if isinstance(address, UnixAddress):
            sock = _bind_unix(address)
        else:
            sock = await _bind_tcp(address)
            address = replace(address, port=sock.getsockname()[1])
    with sock, _removing(address):
        sock.setblocking(False)
        yield sock, address


async def accept(listener: socket.socket) -> SocketStream:
    """The next connection that is still there. Raises OSError."""
    while True:
        await anyio.wait_readable(listener)
        with suppress(BlockingIOError, ConnectionError):
            return await stream_of(listener.accept()[0])


@contextmanager
def _explained(address: Address) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        reason = os.strerror(number) if number > 0 else str(error)
        raise ProtocolError(
            f"cannot listen on {address}: {reason}; choose another address"
        ) from None


async def _bind_tcp(address: TcpAddress) -> socket.socket:
    found = await anyio.getaddrinfo(address.resolved, address.port, type=socket.SOCK_STREAM)
    family, _, _, _, place = found[0]
    return socket.create_server(place, family=family, backlog=_BACKLOG)


def _bind_unix(address: UnixAddress) -> socket.socket:
    _remove_stale(address)
    sock = socket.socket(socket.AF_UNIX)
    try:
        # Linux gives the file the socket's mode, with no change to the process-wide umask.
        # Elsewhere the chmod does it, and nobody can connect before `listen`.
        with suppress(OSError):
            os.fchmod(sock.fileno(), 0o600)
        sock.bind(address.path)
        os.chmod(address.path, 0o600)
        sock.listen(_BACKLOG)
    except BaseException:
        sock.close()
        raise
    return sock


def _remove_stale(address: UnixAddress) -> None:
    try:
        mode = os.lstat(address.path).st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise OSError("a file that is not a socket is in the way")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        # Only a refusal proves that nobody listens: a busy server answers EAGAIN.
        outcome = probe.connect_ex(address.path)
    if outcome in (0, errno.EAGAIN, errno.EINPROGRESS):
        raise OSError("another server is listening there")
    if outcome != errno.ECONNREFUSED:
        raise OSError(outcome, os.strerror(outcome))
    os.unlink(address.path)


@contextmanager
def _removing(address: Address) -> Iterator[None]:
    """Remove the socket file afterwards, unless another has taken its place."""
    if not isinstance(address, UnixAddress):
        yield
        return
    path = os.path.abspath(address.path)
    ours = os.lstat(path)
    try:
        yield
    finally:
        with suppress(OSError):
            if os.path.samestat(ours, os.lstat(path)):
                os.unlink(path)

"""The sending half of a connection."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable

import anyio
from anyio.abc import ByteSendStream
from anyio.lowlevel import checkpoint

# What a stream raises when its connection is gone. TLS errors are OSErrors.
CONNECTION_ERRORS = (
    anyio.EndOfStream,
    anyio.BrokenResourceError,
    anyio.BusyResourceError,
    anyio.ClosedResourceError,
    OSError,
)

_BUFFER_BYTES = 128 << 10
_GATHERING_TURNS = 4
# Enough to share the cost of a write, and little enough that both ends keep working at once.
_GATHERING_BYTES = 4 << 10


class Signal:
    """Wakes whoever waits now. Costs nothing while nobody does."""

    def __init__(self) -> None:
        self._event: anyio.Event | None = None

    def notify(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None

    async def wait(self) -> None:
        if self._event is None:
            self._event = anyio.Event()
        await self._event.wait()


class Outbox:
    """Queues whole messages and sends all that a turn of the event loop made in one write.

    `put` never waits, so cancellation cannot cut a message in two. A producer applies
    backpressure to itself by awaiting `room` first.
    """

    def __init__(self) -> None:
        # When the write in progress began, if there is one.
        self.sending_since: float | None = None
        self.last_sent = 0.0
        self.full = False
        self._pieces: deque[bytes | memoryview] = deque()
        self._size = 0
        self._closed = False
        self._filled = Signal()
        self._drained = Signal()

    def put(self, pieces: Iterable[bytes]) -> None:
        if not self._closed:
            for piece in pieces:
                self._pieces.append(piece)
                self._size += len(piece)
            self.full = self._size > _BUFFER_BYTES
            self._filled.notify()

    async def room(self) -> None:
        while self.full:
            await self._drained.wait()

    async def flush(self) -> None:
        """Wait until everything is sent, or can no longer be."""
        while self._size:
            await self._drained.wait()

    async def run(self, stream: ByteSendStream, more_to_come: Callable[[], bool] = bool) -> None:
        """Send until cancelled or until the connection fails. Later messages are dropped.

        While `more_to_come()`, a write is put off for a few turns of the event loop to grow.
        """
        try:
            while True:
                while not self._pieces:
                    await self._filled.wait()
                for _ in range(_GATHERING_TURNS):
                    if self._size >= _GATHERING_BYTES or not more_to_come():
                        break
                    await checkpoint()
                data = self._take()
                self.sending_since = anyio.current_time()
                await stream.send(data)
                self.sending_since, self.last_sent = None, anyio.current_time()
                self._size -= len(data)
                self.full = self._size > _BUFFER_BYTES
                self._drained.notify()
        except CONNECTION_ERRORS:
            pass
        finally:
            self._closed = True
            self._pieces.clear()
            self._size, self.full = 0, False
            self._drained.notify()

    def _take(self) -> bytes:
        taken = []
        room = _BUFFER_BYTES
        while self._pieces and room:
            piece = self._pieces.popleft()
            if len(piece) > room:
                view = memoryview(piece)
                self._pieces.appendleft(view[room:])
                piece = view[:room]
            taken.append(piece)
            room -= len(piece)
        return b"".join(taken)

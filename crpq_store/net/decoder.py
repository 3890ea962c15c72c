"""Bytes from a peer to values, in bounded memory and in bounded steps.

Messages are first cut out of the stream without building anything, so a header that announces
billions of items allocates nothing. A small message is then decoded in one call; a large one is
walked by a `Scanner`.
"""

from __future__ import annotations

from collections.abc import Iterator
from io import BytesIO
from typing import Any

import msgpack
from anyio.lowlevel import checkpoint

from crpq_store.errors import LimitError, ProtocolError

# The most that `Framer.feed` takes at once.
CHUNK_BYTES = 64 << 10
MAX_DEPTH = 16

_ARRAY_TAGS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
_MAP_TAGS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_VALUES_PER_TURN = 1024
_MAX_VALUES = 1 << 22
_MAX_CONTAINERS = 1 << 16


class Framer:
    """Cuts a byte stream into messages. After an error the stream cannot be resumed."""

    def __init__(self, max_bytes: int, limit_name: str = "max_message_bytes") -> None:
        self.set_limit(max_bytes, limit_name)
        # The size is counted here: the unpacker's own limit misses a message fed in pieces.
        self._skipper: Any = msgpack.Unpacker(read_size=4096, max_buffer_size=0)
        self._chunk = b""
        self._chunk_start = 0
        self._used = 0
        self._partial: BytesIO | None = None

    def set_limit(self, max_bytes: int, limit_name: str = "max_message_bytes") -> None:
        self._max_bytes = max_bytes
        self._limit_name = limit_name

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        """The messages that `chunk` completes. Take them all before feeding more.

        Raises ProtocolError for bytes that are no message, and LimitError for a message that is
        too large or too deeply nested.
        """
        self._chunk_start += len(self._chunk)
        self._chunk, self._used = chunk, 0
        self._skipper.feed(chunk)
        while self._used < len(chunk):
            if self._partial is None and chunk[self._used] not in _ARRAY_TAGS:
                raise ProtocolError("received bytes that are not a MessagePack-RPC message")
            complete = self._skip()
            end = self._skipper.tell() - self._chunk_start if complete else len(chunk)
            piece = chunk[self._used : end]
            if len(piece) + (self._partial.tell() if self._partial else 0) > self._max_bytes:
                raise LimitError(
                    f"a message is larger than {self._max_bytes:,} bytes ({self._limit_name})"
                )
            self._used = end
            if complete and self._partial is None:
                yield piece
                continue
            self._partial = self._partial or BytesIO()
            self._partial.write(piece)
            if complete:
                frame, self._partial = self._partial.getvalue(), None
                yield frame

    def unfinished(self) -> bytes:
        """The first bytes of the message being cut: enough to hold a request's id."""
        head = bytes(self._partial.getbuffer()[:32]) if self._partial else b""
        return head + self._chunk[self._used : self._used + 32]

    def close(self) -> None:
        self._partial = self._skipper = None

    def _skip(self) -> bool:
        try:
            self._skipper.skip()
        except msgpack.OutOfData:
            return False
        except msgpack.StackError:
            raise _too_deep() from None
        except (ValueError, msgpack.UnpackException):
            raise ProtocolError("received bytes that are not MessagePack") from None
        return True


class Scanner:
    """Reads one whole message from left to right, a header or a scalar at a time."""

    def __init__(self, frame: bytes) -> None:
        self._frame = frame
        self._unpacker = msgpack.Unpacker(
            BytesIO(frame),
            read_size=min(len(frame), CHUNK_BYTES),
            max_buffer_size=len(frame) + CHUNK_BYTES,
            # Containers are opened by their headers, so that one call never builds many values.
            max_array_len=0,
            max_map_len=0,
        )
        self._values = 0
        self._containers = 0

    def array(self) -> int | None:
        """Enter the next value and give its length, if it is an array."""
        if self._frame[self._unpacker.tell()] not in _ARRAY_TAGS:
            return None
        length: int = self._unpacker.read_array_header()
        return length

    def scalar(self) -> Any:
        """The next value. Raises ProtocolError if it holds others, or is not valid."""
        try:
            return self._unpacker.unpack()
        except UnicodeDecodeError:
            raise ProtocolError("a string is not valid UTF-8") from None
        except (ValueError, OverflowError, msgpack.UnpackException):
            raise ProtocolError("expected a string, a number or nil") from None

    async def value(self, depth: int = 0) -> Any:
        """The next value, whatever it holds, built between turns of the event loop."""
        self._values += 1
        if self._values % _VALUES_PER_TURN == 0:
            if self._values > _MAX_VALUES:
                raise LimitError(f"a message holds more than {_MAX_VALUES:,} values")
            await checkpoint()
        tag = self._frame[self._unpacker.tell()]
        if tag not in _ARRAY_TAGS and tag not in _MAP_TAGS:
            return self.scalar()
        if depth == MAX_DEPTH:
            raise _too_deep()
        # An empty container is one byte on the wire and some sixty in memory.
        self._containers += 1
        if self._containers > _MAX_CONTAINERS:
            raise LimitError(f"a message holds more than {_MAX_CONTAINERS:,} arrays and maps")
        if tag in _ARRAY_TAGS:
            return [await self.value(depth + 1) for _ in range(self._unpacker.read_array_header())]
        entries = {}
        for _ in range(self._unpacker.read_map_header()):
            key = await self.value(depth + 1)
            if not isinstance(key, str | bytes):
                raise ProtocolError("a key of a map is not a string")
            entries[key] = await self.value(depth + 1)
        return entries


def _too_deep() -> LimitError:
    return LimitError(f"a message is nested more than {MAX_DEPTH} deep")

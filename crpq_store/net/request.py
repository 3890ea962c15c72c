"""A request as the server reads it: its envelope at once, its arguments when it runs."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import msgpack

from crpq_store.errors import CrpqError, DataError, ProtocolError
from crpq_store.net.decoder import Scanner
from crpq_store.net.protocol import NOTIFICATION, REQUEST, RESPONSE
from crpq_store.syntax.diagnostics import shorten

# Up to here a message is decoded in one call, which is quick whatever it holds.
_SMALL_BYTES = 1024
_ENVELOPES = "[0, id, method, args] or [2, method, args]"
_CHANGE = 'a change is ["add", edges] or ["remove", edges]'

MAP, TEXT, FLAG, WHOLE_NUMBER, SECONDS = (dict,), (str,), (bool,), (int,), (float, int)
_MEANINGS: dict[tuple[type, ...], str] = {
    MAP: "a map",
    TEXT: "a string",
    FLAG: "true or false",
    WHOLE_NUMBER: "an integer from 0 up",
    SECONDS: "a number of seconds from 0 up",
}

Edges = Iterator[tuple[Any, Any, Any]]


@dataclass(slots=True, eq=False)
class Request:
    """`id` is None for a notification. `method` is empty if the client sent no name."""

    id: int | None
    method: str
    frame: bytes
    # The arguments, if they were decoded along with the envelope.
    decoded: Any = None

    async def arguments(self, usage: str, least: int, most: int) -> list[Any]:
        """The arguments, padded with None to `most`."""
        if (arguments := self.decoded) is None:
            message = _decode_small(self.frame)
            arguments = message[-1] if message else await self.scan().value()
        if type(arguments) is not list or not least <= len(arguments) <= most:
            raise self.misuse(usage)
        return arguments if len(arguments) == most else arguments + [None] * (most - len(arguments))

    def scan(self) -> Scanner:
        """A scanner whose next value is the arguments."""
        scanner = Scanner(self.frame)
        for _ in range((scanner.array() or 0) - 1):
            scanner.scalar()
        return scanner

    def misuse(self, usage: str) -> ProtocolError:
        return ProtocolError(f"the arguments of {self.method} are {usage}")


Method = Callable[[Request], Awaitable[object]]


def read_request(frame: bytes) -> Request | None:
    """None for a response, which a server ignores. Raises ProtocolError if there is no envelope."""
    head = _decode_small(frame) or _scan_head(frame)
    if len(head) == 4:
        kind, number, method, arguments = head
        if kind == REQUEST and type(number) is int:
            return Request(number, _method_name(method), frame, arguments)
        if kind == RESPONSE:
            return None
    elif len(head) == 3 and head[0] == NOTIFICATION:
        return Request(None, _method_name(head[1]), frame, head[2])
    raise ProtocolError(f"a message is {_ENVELOPES}")


def request_id(beginning: bytes) -> int | None:
    """The id of a request of which only the beginning can be read."""
    unpacker = msgpack.Unpacker(read_size=64, max_array_len=0, max_map_len=0)
    unpacker.feed(beginning)
    try:
        if unpacker.read_array_header() == 4 and unpacker.unpack() == REQUEST:
            number = unpacker.unpack()
            return number if type(number) is int else None
    except (ValueError, OverflowError, msgpack.UnpackException):
        pass
    return None


def read_options(options: Any, known: Mapping[str, tuple[type, ...]]) -> dict[str, Any]:
    """A map of the `known` options, each nil or of one of its types, and no number negative."""
    if type(options) is not dict:
        # Lua has one empty table, and sends it as an array.
        if options is None or options == []:
            return {}
        raise ProtocolError("options must be a map")
    for name, value in options.items():
        if name not in known:
            raise ProtocolError(
                f"no option is named {shorten(repr(name))}; there are {', '.join(known)}"
            )
        kinds = known[name]
        if type(value) in kinds:
            if kinds[-1] is not int or value >= 0:
                continue
        elif value is None or (value == [] and dict in kinds):
            continue
        raise ProtocolError(f"the option {name} must be {_MEANINGS[kinds]}")
    return options


def read_edges(scanner: Scanner) -> Edges:
    """The edges that come next, decoded as they are used. The store judges their fields."""
    length = scanner.array()
    if length is None:
        raise ProtocolError("edges must be an array of [source, label, target]")
    return _edges(scanner, length)


def read_changes(scanner: Scanner, length: int) -> Iterator[tuple[str, Edges]]:
    """The `length` changes that come next. Use up the edges of one before taking another."""
    for _ in range(length):
        if scanner.array() != 2 or (action := scanner.scalar()) not in ("add", "remove"):
            raise ProtocolError(_CHANGE)
        yield action, read_edges(scanner)


def _edges(scanner: Scanner, length: int) -> Edges:
    array, scalar = scanner.array, scanner.scalar
    for row in range(1, length + 1):
        if array() != 3:
            raise DataError("an edge is an array of source, label and target", line=row)
        try:
            edge = scalar(), scalar(), scalar()
        except ProtocolError as error:
            raise DataError(str(error), line=row) from None
        yield edge


def _decode_small(frame: bytes) -> list[Any] | None:
    """None if the message is large, or has a fault that a scanner will name."""
    if len(frame) > _SMALL_BYTES:
        return None
    try:
        message: list[Any] = msgpack.unpackb(frame)
    except (ValueError, OverflowError, msgpack.UnpackException):
        return None
    return message


def _scan_head(frame: bytes) -> list[Any]:
    """The envelope, with None for the arguments and for all that follows a fault."""
    scanner = Scanner(frame)
    head: list[Any] = [None] * min(scanner.array() or 0, 5)
    try:
        for position in range(len(head) - 1):
            head[position] = scanner.scalar()
    except CrpqError:
        pass
    return head


def _method_name(method: object) -> str:
    if type(method) is str:
        return method[:64]
    # pynvim sends some names as binary.
    return method[:64].decode(errors="replace") if type(method) is bytes else ""

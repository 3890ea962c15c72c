"""A request as the server reads it: its envelope at once, its arguments when it runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgpack

from crpq_store.errors import CrpqError, DataError, ProtocolError
from crpq_store.net.decoder import Scanner
from crpq_store.net.protocol import NOTIFICATION, REQUEST, RESPONSE
from crpq_store.syntax.diagnostics import shorten

# Up to here a message is decoded in one call, which is quick whatever it holds.
_SMALL_BYTES = 4096
_ENVELOPES = "[0, id, method, args] or [2, method, args]"
_CHANGE = 'a change is ["add", edges] or ["remove", edges]'

Edges = Iterator[tuple[Any, Any, Any]]


@dataclass(slots=True, eq=False)
class Request:
    """`id` is None for a notification. `method` is empty if the client sent no name."""

    id: int | None
    method: str
    frame: bytes

    async def arguments(self, usage: str, least: int, most: int) -> list[Any]:
        """The arguments, padded with None to `most`."""
        message = _decode_small(self.frame)
        arguments = message[-1] if message else await self.scan().value()
        if type(arguments) is not list or not least <= len(arguments) <= most:
            raise self.misuse(usage)
        return arguments + [None] * (most - len(arguments))

    def scan(self) -> Scanner:
        """A scanner whose next value is the arguments."""
        scanner = Scanner(self.frame)
        for _ in range((scanner.array() or 0) - 1):
            scanner.scalar()
        return scanner

    def misuse(self, usage: str) -> ProtocolError:
        return ProtocolError(f"the arguments of {self.method} are {usage}")


def read_request(frame: bytes) -> Request | None:
    """None for a response, which a server ignores. Raises ProtocolError if there is no envelope."""
    head = _decode_small(frame) or _scan_head(frame)
    if len(head) in (3, 4) and type(kind := head[0]) is int:
        if len(head) == 3 and kind == NOTIFICATION:
            return Request(None, _method_name(head[1]), frame)
        if len(head) == 4 and kind == REQUEST and type(head[1]) is int:
            return Request(head[1], _method_name(head[2]), frame)
        if len(head) == 4 and kind == RESPONSE:
            return None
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


def read_options(options: Any, known: frozenset[str]) -> dict[str, Any]:
    # Lua has one empty table, and sends it as an array.
    if options is None or options == []:
        return {}
    if type(options) is not dict:
        raise ProtocolError("options must be a map")
    if not known.issuperset(options):
        unknown = shorten(repr(next(key for key in options if key not in known)))
        raise ProtocolError(f"no option is named {unknown}; there are {', '.join(sorted(known))}")
    return options


def option(options: dict[str, Any], name: str, kinds: tuple[type, ...], meaning: str) -> Any:
    value = options.get(name)
    if value is not None and type(value) not in kinds:
        raise ProtocolError(f"the option {name} must be {meaning}")
    return value


def read_parameters(options: dict[str, Any]) -> dict[str, Any] | None:
    parameters = options.get("params")
    if parameters is None or parameters == []:
        return None
    if type(parameters) is not dict:
        raise ProtocolError("the option params must be a map")
    return parameters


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
    # pynvim sends some names as binary.
    if type(method) is bytes:
        return method[:64].decode(errors="replace")
    return method[:64] if type(method) is str else ""

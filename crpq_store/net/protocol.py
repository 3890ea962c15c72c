"""The constants of the wire protocol, and errors as they cross it."""

from __future__ import annotations

from enum import IntEnum

from crpq_store.errors import (
    CrpqError,
    DataError,
    LimitError,
    ProtocolError,
    QueryError,
    QueryTimeoutError,
    StorageError,
    StoreClosedError,
)

PROTOCOL_VERSION = 1
REQUEST, RESPONSE, NOTIFICATION = 0, 1, 2


class Code(IntEnum):
    QUERY = 1
    DATA = 2
    LIMIT = 3
    TIMEOUT = 4
    STORAGE = 5
    CLOSED = 6
    PROTOCOL = 7
    NOT_PERMITTED = 8
    CANCELLED = 9
    INTERNAL = 10


class NotPermittedError(CrpqError):
    """The server refuses a request that is well formed: no token, or a write it cannot keep."""


class RequestCancelledError(CrpqError):
    """The client cancelled a request."""


_CLASSES: dict[int, type[CrpqError]] = {
    Code.QUERY: QueryError,
    Code.DATA: DataError,
    Code.LIMIT: LimitError,
    Code.TIMEOUT: QueryTimeoutError,
    Code.STORAGE: StorageError,
    Code.CLOSED: StoreClosedError,
    Code.PROTOCOL: ProtocolError,
    Code.NOT_PERMITTED: NotPermittedError,
    Code.CANCELLED: RequestCancelledError,
}


def encode_error(error: CrpqError, max_bytes: int) -> tuple[int, str]:
    """The `[code, message]` of an error, with the message cut to `max_bytes`."""
    code = next((code for code, kind in _CLASSES.items() if isinstance(error, kind)), Code.INTERNAL)
    message = str(error).encode(errors="backslashreplace")[:max_bytes]
    return int(code), message.decode(errors="ignore")


def decode_error(error: object) -> CrpqError:
    match error:
        case [int(code), str(message)]:
            return _CLASSES.get(code, CrpqError)(message)
    return ProtocolError("the server sent an error that is not [code, message]")

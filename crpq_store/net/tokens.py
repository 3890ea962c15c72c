"""The shared secret that a client presents in `hello`."""

from __future__ import annotations

import hashlib
import hmac
import os

from crpq_store.errors import ProtocolError

TOKEN_VARIABLE = "CRPQ_TOKEN"
# Small enough to fit the default limit on a message that precedes authentication.
MAX_TOKEN_BYTES = 1024


def read_token(path: str | os.PathLike[str] | None) -> str | None:
    """The token in the file at `path`, or without one in `$CRPQ_TOKEN`, or None."""
    if path is None:
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        return check_token(token, f"the token in {TOKEN_VARIABLE}") if token else None
    try:
        with open(path, encoding="utf-8-sig", errors="surrogateescape") as file:
            token = file.read(2 * MAX_TOKEN_BYTES).strip()
    except OSError as error:
        raise ProtocolError(f"cannot read the token file {path}: {error.strerror}") from None
    return check_token(token, f"the token in {path}")


def check_token(token: object, origin: str = "the token") -> str:
    """Raises ProtocolError, which never quotes the token, if it cannot serve as one."""
    if (
        isinstance(token, str)
        and token.isprintable()
        and 0 < len(token.encode()) <= MAX_TOKEN_BYTES
    ):
        return token
    raise ProtocolError(
        f"{origin} must be one line of 1 to {MAX_TOKEN_BYTES} bytes of text; "
        "make one with `python -c 'import secrets; print(secrets.token_urlsafe())'`"
    )


def token_matches(expected: str, offered: object) -> bool:
    """Compares digests, so that the time taken shows neither the token nor its length."""
    return isinstance(offered, str) and hmac.compare_digest(_digest(expected), _digest(offered))


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()

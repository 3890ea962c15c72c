"""Where a server listens: `unix:PATH`, `tcp://HOST:PORT` or `tls://HOST:PORT`."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass

from crpq_store.errors import ProtocolError

_LOOPBACK = "127.0.0.1"
_TCP = re.compile(r"(tcp|tls)://(?:(?:\[([^\]\s]+)\]|([^\s:/@\[\]]*)):)?([0-9]{1,5})/?")


@dataclass(frozen=True, slots=True)
class UnixAddress:
    path: str

    def __str__(self) -> str:
        return f"unix:{self.path}"


@dataclass(frozen=True, slots=True)
class TcpAddress:
    host: str
    port: int
    tls: bool = False

    @property
    def resolved(self) -> str:
        """`localhost` is not looked up, so no resolver can point it off this machine."""
        return _LOOPBACK if self.host.lower() == "localhost" else self.host

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.resolved).is_loopback
        except ValueError:
            return False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'tls' if self.tls else 'tcp'}://{host}:{self.port}"


Address = UnixAddress | TcpAddress


def is_address(text: str) -> bool:
    """Whether `text` is meant as a server's address rather than as the name of a file."""
    return text.startswith(("unix:", "tcp://", "tls://"))


def parse_address(text: str) -> Address:
    """Raises ProtocolError if `text` has none of the three forms. No host means loopback."""
    if isinstance(text, str):
        if text.startswith("unix:"):
            path = text.removeprefix("unix:").removeprefix("//")
            if path and "\0" not in path:
                return UnixAddress(path)
        elif (match := _TCP.fullmatch(text)) and int(match[4]) < 1 << 16:
            return TcpAddress(match[2] or match[3] or _LOOPBACK, int(match[4]), match[1] == "tls")
    raise ProtocolError(
        f"{text!r} is not a server address; write unix:PATH, tcp://HOST:PORT or tls://HOST:PORT"
    )

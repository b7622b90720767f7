"""Reading a peer's address as people type it: `HOST`, `HOST:PORT` or `[IPv6]:PORT`. No name is resolved here."""

import ipaddress
from collections.abc import Iterable
from typing import NamedTuple

from _tightlink.errors import UsageError
from probing._internal import SELF

#: The protocol's. It needs no root, and lies below 32768, where Linux's ports for outgoing connections begin.
DEFAULT_PORT = 27182


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, *, listening: bool = False) -> Address:
    """An address to listen on may leave out the host (every address) and may have port 0 (any free port)."""
    if "://" in text:
        raise UsageError("a peer is not a URL; write HOST or HOST:PORT")
    host, port = _split(text.strip())
    if not host and not listening:
        raise UsageError(f"{text!r} names no host; write HOST or HOST:PORT")
    if not host.isprintable() or any(c in host for c in " /@,"):
        raise UsageError(f"{text!r} is not a peer; write HOST or HOST:PORT")
    if port is None:
        return Address(host, DEFAULT_PORT)
    lowest = 0 if listening else 1
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and lowest <= int(port) <= 65535):
        raise UsageError(f"{text!r} has no valid port; write HOST:PORT with a port from {lowest} to 65535")
    return Address(host, int(port))


def check_peers(peers: Iterable[str]) -> list[str]:
    """The first spelling of each address, once all the names are known to be addresses."""
    if isinstance(peers, str):
        raise UsageError(f"expected a list of peers, not the one string {peers!r}")
    names: dict[Address, str] = {}
    for name in peers:
        if not isinstance(name, str):
            raise UsageError(f"a peer is a string such as 'HOST:PORT', not {name!r}")
        if name == SELF:
            raise UsageError(f"{SELF!r} stands for this host; for a host of that name write {SELF}:PORT")
        names.setdefault(parse_address(name), name)
    return list(names.values())


def _split(text: str) -> tuple[str, str | None]:
    if text.startswith("["):
        host, bracket, rest = text[1:].partition("]")
        if not bracket or not _is_ipv6(host) or rest[:1] not in ("", ":"):
            raise UsageError(f"{text!r} is not an IPv6 address; write [ADDRESS] or [ADDRESS]:PORT")
        return host, rest[1:] if rest else None
    if _is_ipv6(text):
        return text, None
    host, colon, port = text.partition(":")
    return host, port if colon else None


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True

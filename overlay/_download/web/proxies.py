"""Reaching a server through the proxy that the environment names: HTTP, HTTPS, SOCKS 4 or SOCKS 5."""

import base64
import ipaddress
import os
import re
import socket
import struct

import trio

from overlay._download.errors import MirrorFault, PassingFault
from overlay._download.web.streams import Stream, read_exactly
from overlay._download.web.urls import Url

_SCHEMES = ("http", "https", "socks4", "socks4a", "socks5", "socks5h")
#: The usual port of a SOCKS proxy (RFC 1928, section 3).
_SOCKS_PORT = 1080
#: A proxy's answer to CONNECT has a few lines, so this only stops an endless one.
_MAX_HEAD_BYTES = 1 << 16
#: The codes of RFC 1928, section 6.
_SOCKS5_ERRORS = {2: "its rules forbid it", 3: "no route", 4: "no such host", 5: "connection refused"}


def _variable(name: str) -> str:
    # A CGI program's HTTP_PROXY comes from whoever sent the request.
    upper = "" if name == "http_proxy" and "REQUEST_METHOD" in os.environ else name.upper()
    return os.environ.get(name, os.environ.get(upper, "")).strip()


def proxy_for(url: Url) -> Url | None:
    text = _variable(f"{url.scheme}_proxy") or _variable("all_proxy")
    if not text or any(_exempts(entry, url) for entry in _variable("no_proxy").replace(",", " ").split()):
        return None
    try:
        proxy = Url.parse(text if "://" in text else f"http://{text}", _SOCKS_PORT)
    except ValueError:  # its text may quote the password
        proxy = None
    if proxy is None or proxy.scheme not in _SCHEMES:
        raise MirrorFault(
            "cannot use the proxy in the environment: a *_proxy variable is malformed, or has an unknown scheme"
        )
    return proxy


def _exempts(entry: str, url: Url) -> bool:
    try:
        return ipaddress.ip_address(url.host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        name = entry.lower().removeprefix(f"{url.scheme}://").lstrip("*.")
        return entry == "*" or any(f".{place}".endswith(f".{name}") for place in (url.host, url.address))


def basic(login: tuple[str, str]) -> str:
    return "Basic " + base64.b64encode(":".join(login).encode(errors="surrogateescape")).decode()


def forwards(proxy: Url | None, url: Url) -> bool:
    """Whether the proxy takes the request itself, and makes no tunnel."""
    return proxy is not None and proxy.scheme.startswith("http") and url.scheme == "http"


async def open_tunnel(stream: Stream, proxy: Url, url: Url) -> None:
    if proxy.scheme.startswith("socks5"):
        await _socks5(stream, proxy, url)
    elif proxy.scheme.startswith("socks4"):
        await _socks4(stream, proxy, url)
    else:
        await _connect(stream, proxy, url)


async def _connect(stream: Stream, proxy: Url, url: Url) -> None:
    login = f"Proxy-Authorization: {basic(proxy.login)}\r\n" if proxy.login else ""
    await stream.send(f"CONNECT {url.address} HTTP/1.1\r\nHost: {url.address}\r\n{login}\r\n".encode())
    head = b""
    while not head.endswith((b"\n\r\n", b"\n\n")) and len(head) < _MAX_HEAD_BYTES:
        head += await read_exactly(stream, 1)  # what follows belongs to the tunnel
    if not (status := re.match(rb"HTTP/1\.\d (\d{3})", head)):
        raise MirrorFault("the proxy does not speak HTTP")
    if not status[1].startswith(b"2"):
        kind = PassingFault if status[1].startswith(b"5") else MirrorFault
        raise kind(f"the proxy answers HTTP {status[1].decode()}")


def _counted(text: str) -> bytes:
    data = text.encode(errors="surrogateescape")
    if len(data) > 255:
        raise MirrorFault("a name or password is too long for the SOCKS proxy")
    return bytes([len(data)]) + data


async def _socks5(stream: Stream, proxy: Url, url: Url) -> None:
    """RFC 1928 and 1929. The proxy resolves names, so that none is looked up outside the tunnel."""
    await stream.send(b"\5\2\0\2" if proxy.login else b"\5\1\0")
    method = await read_exactly(stream, 2)
    if method == b"\5\2" and proxy.login:
        await stream.send(b"\1" + b"".join(map(_counted, proxy.login)))
        if (await read_exactly(stream, 2))[1]:
            raise MirrorFault("the SOCKS proxy refuses the user and password")
    elif method != b"\5\0":
        raise MirrorFault("the proxy wants a user and password, or does not speak SOCKS 5")
    try:
        packed = ipaddress.ip_address(url.host).packed
        address = (b"\1" if len(packed) == 4 else b"\4") + packed
    except ValueError:
        address = b"\3" + _counted(url.host)
    await stream.send(b"\5\1\0" + address + struct.pack("!H", url.port))
    _, error, _, kind, first = await read_exactly(stream, 5)
    if error:
        raise PassingFault(f"the SOCKS proxy cannot connect: {_SOCKS5_ERRORS.get(error, f'error {error}')}")
    await read_exactly(stream, {1: 3, 4: 15}.get(kind, first) + 2)  # the rest of its own address, and a port


async def _socks4(stream: Stream, proxy: Url, url: Url) -> None:
    if proxy.scheme == "socks4a":
        address, name = b"\0\0\0\1", url.host.encode() + b"\0"
    else:
        found = await trio.socket.getaddrinfo(url.host, url.port, socket.AF_INET)
        address, name = socket.inet_aton(str(found[0][4][0])), b""
    user = _counted(proxy.login[0])[1:] if proxy.login else b""
    await stream.send(b"\4\1" + struct.pack("!H", url.port) + address + user + b"\0" + name)
    if (await read_exactly(stream, 8))[1] != 0x5A:
        raise PassingFault("the SOCKS proxy cannot connect")

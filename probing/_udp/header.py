"""The fixed header at the start of every datagram. docs/protocol.md is the specification."""

import struct
from typing import NamedTuple

#: The first byte of every datagram. Those of any other version are ignored.
VERSION = 1
#: The length on the wire of a token, a nonce and a cookie.
TOKEN_BYTES = 8
#: The kinds of datagram, as the header's second byte gives them.
PROBE, PING, PONG = 1, 2, 3

_HEADER = struct.Struct("!BB8sHI")
HEADER_BYTES = _HEADER.size
#: A ping or pong goes on with the dialler's nonce and the listener's cookie.
PING_BYTES = HEADER_BYTES + 2 * TOKEN_BYTES


class Header(NamedTuple):
    kind: int
    token: bytes
    round: int
    sequence: int  # the last four bytes of a probe's header, which the pacer fills in
    nonce: bytes = b""
    cookie: bytes = b""

    def encode(self) -> bytes:
        return (
            _HEADER.pack(VERSION, self.kind, self.token, self.round, self.sequence) + self.nonce + self.cookie
        )


def parse_header(data: bytes) -> Header | None:
    """None for anything that is not ours."""
    if len(data) < HEADER_BYTES:
        return None
    version, kind, token, round_, sequence = _HEADER.unpack_from(data)
    if version != VERSION:
        return None
    if kind == PROBE:
        return Header(kind, token, round_, sequence)
    if kind in (PING, PONG) and len(data) >= PING_BYTES:
        middle = HEADER_BYTES + TOKEN_BYTES
        return Header(kind, token, round_, sequence, data[HEADER_BYTES:middle], data[middle:PING_BYTES])
    return None

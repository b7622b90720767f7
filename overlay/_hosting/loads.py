"""A host's part in a TCP round: plain connections that carry random bytes and are timed by the kernel.

The sender hands the kernel the same pages again and again, and the receiver discards them unread, so Python
neither copies nor encrypts.

Invariants:
- An address gets only the opening until it has answered that, which a peer does only for a token that it expects.
- A load ends at its time or its size, whichever is first, with a reset that drops what is still unsent.

A client that has the turn on both ends of each path sends both a `load` request at once. The round begins at
`start_s`, or in 2 s if that is sooner, and lasts `duration_s`, which is at most 8. A request has 1 to 64 streams,
or 1 or 2 from a guest. Each is one connection, with the fields of `Stream`, to the listener's usual port:

1. The dialler sends 36 bytes with no TLS: `TLLD`, the token and a random nonce of 16 bytes.
2. The listener waits up to 5 s for a request with that token. It then answers with the first 16 bytes of the
   SHA-256 of the token followed by the nonce. The dialler hangs up on any other answer, such as an echo.
3. The sender sends until the round ends or all its bytes are acknowledged, and resets the connection. The
   receiver resets it after more than `bytes`, or 3 s after the round's end. That wait is charged to the client.

A stream is given up if it has not connected within 3 s plus its `start_s`, or by the round's end. The reply has
one map for each stream, in order, with the `bytes` that it moved: payload for a receiver, and IP bytes for a
sender. A sender that connected adds three fields:

- `counters` has 1 to 400 rows of five big-endian doubles, taken 5 to 40 ms apart: the time, the IP bytes
  delivered, the packets retransmitted, the smoothed round trip in seconds, and the congestion window in bytes.
- `least_rtt_s` is the shortest round trip, which is at most 11.
- `window_limited` is the share of its busy time in which the hosts' buffers limited it.
"""

import contextlib
import functools
import hashlib
import math
import os
import secrets
import signal
import socket
import struct
import sys
import time
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import trio

from overlay._wire.frames import Message
from probing._internal import IP_PER_PAYLOAD
from probing._internal.transport import MAX_LOAD_S

#: Only Linux's `TCP_INFO` counts what was delivered out of order.
SUPPORTED = sys.platform == "linux" and hasattr(os, "memfd_create")
#: No TLS record starts with this, so the first byte tells a load from a control connection.
MAGIC = b"TLLD"
#: The wire format's size of a token, a nonce and a proof, none of which may be guessed.
LOAD_TOKEN_BYTES = 16
#: Time for the other end's request to arrive and its connection to be made. It allows for one lost SYN, which
#: is sent again after 1 s (RFC 6298).
CONNECT_S = 3.0

#: The wire format's number of doubles in a row of `counters`.
COUNTER_COLUMNS = 5

#: The most that one system call moves. Less would take more calls on a fast path, and more takes memory.
_PAGES_BYTES = 1 << 20
#: A sender reads its counters this often, or less often in a round that would have more samples than this.
#: More samples would follow a short load more closely, and cost wake-ups and room in the reply.
_SAMPLE_S, MOST_SAMPLES = 0.005, 200
#: From Linux's asm-generic/socket.h, since Python's `socket` does not name it.
_SO_MAX_PACING_RATE = 47
# From struct tcp_info, as of Linux 4.10: snd_mss, unacked, sacked, rtt, snd_cwnd, total_retrans, bytes_acked,
# notsent_bytes, min_rtt, busy_time, rwnd_limited and sndbuf_limited.
_TCP_INFO = struct.Struct("16x I 4x I I 36x I 8x I 16x I 16x Q 16x I I 16x Q Q Q")
#: The headers of IPv4 (20) and of TCP (20) with its timestamp option (12).
_HEADER_BYTES = 52


@dataclass(frozen=True)
class Stream:
    """One connection of a `load` request."""

    #: 16 random bytes from the client, which are the same for both ends.
    token: bytes
    #: Whether this end sends.
    sends: bool
    #: When the sender begins, 0 to 11 s after the round does.
    start_s: float
    #: `bytes` on the wire: the most to move, from 1 to 2**40. A peer cuts it to an equal part of what its rate
    #: limit allows in the round.
    size_bytes: int
    #: The rate to which the sender's kernel paces it, which is optional and at least 1.
    rate_bps: float
    #: `host` and `port` on the wire: the numeric address to dial, which only a member may give. The end that
    #: has none listens.
    address: tuple[str, int] | None

    @classmethod
    def from_message(cls, fields: Message) -> "Stream":
        return cls(
            fields.blob("token", LOAD_TOKEN_BYTES),
            fields.flag("sends"),
            fields.number("start_s", 0, MAX_LOAD_S + CONNECT_S),
            fields.integer("bytes", 1, 1 << 40),
            fields.number("rate_bps", 1, math.inf, default=math.inf),
            (fields.text("host"), fields.integer("port", 1, 65535)) if "host" in fields else None,
        )


class Arrivals:
    """Hands each incoming load connection to the request that has its token. Either may come first."""

    def __init__(self) -> None:
        self._waiting: dict[bytes, trio.MemorySendChannel[trio.socket.SocketType]] = {}
        self._news = trio.Event()

    async def admit(self, sock: trio.socket.SocketType) -> None:
        """The caller bounds the time, and closes `sock` afterwards."""
        opening = await _read_exactly(sock, len(MAGIC) + 2 * LOAD_TOKEN_BYTES)
        token, nonce = opening[len(MAGIC) : -LOAD_TOKEN_BYTES], opening[-LOAD_TOKEN_BYTES:]
        while opening.startswith(MAGIC) and token not in self._waiting:
            await self._news.wait()
        if opening.startswith(MAGIC):
            await sock.send(_proof(token, nonce))
            if claim := self._waiting.pop(token, None):
                claim.send_nowait(sock.dup())

    async def claim(self, token: bytes) -> trio.socket.SocketType:
        self._waiting[token], arrivals = trio.open_memory_channel[trio.socket.SocketType](1)
        self._news.set()
        self._news = trio.Event()
        try:
            return await arrivals.receive()
        finally:
            self._waiting.pop(token, None)
            with contextlib.suppress(trio.WouldBlock):
                arrivals.receive_nowait().close()


async def run_stream(stream: Stream, arrivals: Arrivals, began_s: float, end_s: float) -> dict[str, object]:
    """Times are on the monotonic clock. The reply has `bytes` moved and, from a sender, its counters."""
    reply: dict[str, object] = {"bytes": 0}
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        with trio.move_on_after(min(CONNECT_S + stream.start_s, _until(end_s))) as connecting:
            sock = (
                await _dial(stream, stack)
                if stream.address
                else stack.enter_context(await arrivals.claim(stream.token))
            )
        if connecting.cancelled_caught:
            return reply
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if stream.sends:
            await trio.sleep(_until(min(began_s + stream.start_s, end_s)))
            await _send(sock, stream, end_s, reply)
        else:
            with trio.move_on_after(_until(end_s + CONNECT_S)):
                await _discard(sock, stream.size_bytes, reply)
    return reply


def _until(time_s: float) -> float:
    return max(0.0, time_s - time.monotonic())


def _proof(token: bytes, nonce: bytes) -> bytes:
    return hashlib.sha256(token + nonce).digest()[:LOAD_TOKEN_BYTES]


async def _dial(stream: Stream, stack: contextlib.ExitStack) -> trio.socket.SocketType:
    assert stream.address
    try:
        family, _, _, _, address = socket.getaddrinfo(*stream.address, flags=socket.AI_NUMERICHOST)[0]
    except ValueError:
        raise OSError("not an address") from None
    sock, nonce = stack.enter_context(trio.socket.socket(family)), secrets.token_bytes(LOAD_TOKEN_BYTES)
    await sock.connect(address)
    await sock.send(MAGIC + stream.token + nonce)
    if await _read_exactly(sock, LOAD_TOKEN_BYTES) != _proof(stream.token, nonce):
        raise ConnectionRefusedError
    return sock


async def _read_exactly(sock: trio.socket.SocketType, size_bytes: int) -> bytes:
    data = b""
    while len(data) < size_bytes:
        if not (more := await sock.recv(size_bytes - len(data))):
            raise ConnectionResetError
        data += more
    return data


async def _discard(sock: trio.socket.SocketType, most_bytes: int, reply: dict[str, object]) -> None:
    """With MSG_TRUNC, TCP drops the bytes and leaves the buffer untouched (tcp(7))."""
    unused, total = bytearray(_PAGES_BYTES), 0
    while total <= most_bytes and (count := await sock.recv_into(unused, 0, socket.MSG_TRUNC)):
        reply["bytes"] = total = total + count


async def _send(sock: trio.socket.SocketType, stream: Stream, end_s: float, reply: dict[str, object]) -> None:
    if stream.rate_bps < math.inf:
        rate = min(int(stream.rate_bps / 8 / IP_PER_PAYLOAD), 2**32 - 2)
        sock.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, struct.pack("I", max(rate, 1)))
    payload_bytes, written = int(stream.size_bytes / IP_PER_PAYLOAD), 0
    counters = _Counters(sock)
    step_s = max(_SAMPLE_S, (end_s - time.monotonic()) / MOST_SAMPLES)
    try:
        with _random_pages() as pages:
            while (now_s := time.monotonic()) < end_s:
                if counters.read(now_s, written) and written == payload_bytes:
                    break
                with trio.move_on_after(min(step_s, end_s - now_s)):
                    while written < payload_bytes:
                        written += await _write(sock, pages, written % _PAGES_BYTES, payload_bytes - written)
                    await trio.sleep_forever()
    finally:  # after a reset too, or a guest that hangs up would not pay for the last of what it got
        counters.read(time.monotonic(), written)
        reply |= counters.to_fields()


async def _write(sock: trio.socket.SocketType, pages: int, offset: int, most_bytes: int) -> int:
    """`sendfile` takes no MSG_NOSIGNAL, so a program that does not ignore SIGPIPE has the kernel copy instead."""
    if signal.getsignal(signal.SIGPIPE) != signal.SIG_IGN:
        return await sock.send(memoryview(_random_bytes())[offset : offset + most_bytes], socket.MSG_NOSIGNAL)
    await trio.lowlevel.wait_writable(sock)
    try:
        return os.sendfile(sock.fileno(), pages, offset, min(_PAGES_BYTES - offset, most_bytes))
    except BlockingIOError:
        return 0


@contextlib.contextmanager
def _random_pages() -> Iterator[int]:
    """Random, so that a VPN cannot compress them."""
    pages = os.memfd_create("tightlink-load")
    try:
        os.write(pages, _random_bytes())
        yield pages
    finally:
        os.close(pages)


@functools.cache
def _random_bytes() -> bytes:
    return os.urandom(_PAGES_BYTES)


class _Counters:
    """Rows of the time, IP bytes delivered, packets retransmitted, the smoothed round trip and the window."""

    def __init__(self, sock: trio.socket.SocketType) -> None:
        self._socket = sock
        self._rows = array("d")
        self._last: dict[str, object] = {}
        self._delivered = 0

    def read(self, now_s: float, written: int) -> bool:
        """Returns whether all of the `written` payload has arrived."""
        try:
            info = _TCP_INFO.unpack(
                self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            )
        except struct.error:
            raise OSError("the kernel is too old to count deliveries") from None
        segment_bytes, unacked, sacked, rtt_us, window, resent, acked, unsent, least_us = info[:9]
        busy_us, receiver_us, sender_us = info[9:]
        # The kernel's own count of deliveries is in segments, which are far from full where the MTU is large.
        self._delivered = min(written, max(self._delivered, acked + sacked * segment_bytes))
        packet_bytes = segment_bytes + _HEADER_BYTES
        ip_per_payload = packet_bytes / segment_bytes
        self._rows.extend(
            (now_s, self._delivered * ip_per_payload, resent, rtt_us / 1e6, window * packet_bytes)
        )
        self._last = {
            "bytes": int(max(0, written - unsent) * ip_per_payload) + resent * packet_bytes,
            "least_rtt_s": min(least_us, rtt_us) / 1e6,
            "window_limited": min(1.0, (receiver_us + sender_us) / max(busy_us, 1)),
        }
        return not (unacked or unsent)

    def to_fields(self) -> dict[str, object]:
        return {"counters": struct.pack(f">{len(self._rows)}d", *self._rows), **self._last}

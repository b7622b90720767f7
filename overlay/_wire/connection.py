"""One TLS connection that carries frames.

Messages of the errors raised here leave out the peer's name. Whoever knows it as the user typed it puts it
in front.
"""

import math
from collections.abc import Awaitable, Mapping
from typing import Self, TypeVar

import trio

from _tightlink.errors import PeerError
from _tightlink.text import printable
from overlay._wire.address import Address
from overlay._wire.frames import (
    HEADER_BYTES,
    LARGE_FRAME_BYTES,
    Message,
    body_length,
    decode_body,
    frame_parts,
)
from overlay._wire.tls_stream import TlsStream

#: The version of the wire protocol, which both sides name in the hello.
VERSION = 1
#: The wire format's. Random ids of this size do not collide.
ID_BYTES = 16
#: The most characters in what a host calls itself, which is the most that DNS allows a host's name.
MAX_NAME = 253
#: The wire format's limit on a frame until the hello has said who is there. A name of any kind fits in it.
HELLO_FRAME_BYTES = 4096
#: Long enough for a few retransmissions on a slow path, short enough to name a dead peer within 10 s.
REPLY_TIMEOUT_S = 6.0

_Read = TypeVar("_Read", bytes, int)


class ConnectionLost(PeerError):
    """The connection closed, broke or fell silent."""


class Refused(PeerError):
    """A request was answered with an error. A handler raises this to send that answer."""

    def __init__(self, code: str, reason: str) -> None:
        super().__init__(code, reason)
        self.code = code
        self.reason = reason

    def __str__(self) -> str:
        return self.reason

    def to_reply(self) -> dict[str, object]:
        return {"error": self.code, "reason": self.reason}


class Connection:
    """One task may receive while others send. A cancelled `receive` loses nothing."""

    def __init__(self, stream: TlsStream) -> None:
        self._stream = stream
        self._socket = stream.socket
        self._buffer = bytearray()
        #: A large frame is decrypted straight into a buffer of its size, of which this much is still to come.
        self._unfilled = 0
        self._closed = trio.Event()
        self._send_lock = trio.StrictFIFOLock()
        self._call_lock = trio.StrictFIFOLock()
        self.local_ip: str = self._socket.getsockname()[0]
        self.remote_ip: str = self._socket.getpeername()[0]
        #: Where the other side can be dialled, as a numeric address. None if it dialled us.
        self.address: Address | None = None
        #: The same name's address in the other family, in case UDP gets through only there.
        self.other_address: Address | None = None
        #: Whether both sides hold the key.
        self.member = False
        #: The random number that the other peer goes by until it stops.
        self.peer_id = b""
        #: What the peer that we dialled calls itself, if it says.
        self.peer_name = ""
        self.frame_limit_bytes = HELLO_FRAME_BYTES

    async def send(self, fields: Mapping[str, object]) -> None:
        parts = frame_parts(fields)
        try:
            self._send_lock.acquire_nowait()  # the send itself yields to other tasks
        except trio.WouldBlock:
            await self._send_lock.acquire()
        try:
            await self._stream.send_all(*parts)
        except (OSError, trio.ClosedResourceError) as error:
            raise ConnectionLost("closed the connection") from error
        finally:
            self._send_lock.release()

    async def receive(self, at_least_bytes: int = 1) -> Message:
        """A caller that knows how large the next frame is at least is woken only when that much has come."""
        if self._buffer or self._stream.has_unread:
            await trio.lowlevel.checkpoint()
        else:
            self._buffer += await self._read(self._stream.receive_some(at_least_bytes))
        await self._fill(HEADER_BYTES)
        end = HEADER_BYTES + body_length(bytes(self._buffer[:HEADER_BYTES]), self.frame_limit_bytes)
        # Only a member is believed about a size before it has sent that much.
        if self.member and end > max(LARGE_FRAME_BYTES, len(self._buffer)):
            self._unfilled = end - len(self._buffer)
            self._buffer, head = bytearray(end), self._buffer
            self._buffer[: len(head)] = head
        while self._unfilled:
            self._unfilled -= await self._read(
                self._stream.receive_into(memoryview(self._buffer)[-self._unfilled :])
            )
        await self._fill(end)
        frame, self._buffer = self._buffer, self._buffer[end:]
        return decode_body(memoryview(frame)[HEADER_BYTES:end])

    async def wait_readable(self) -> None:
        """Return when the other side sends more, and raise `ConnectionLost` when it leaves."""
        await self._fill(1)

    async def _fill(self, size: int) -> None:
        while len(self._buffer) < size:
            self._buffer += await self._read(self._stream.receive_some())

    async def _read(self, reading: Awaitable[_Read]) -> _Read:
        try:
            result = await reading
        except (OSError, trio.ClosedResourceError) as error:
            raise ConnectionLost("closed the connection") from error
        if not result:
            raise ConnectionLost("closed the connection")
        return result

    async def call(self, op: str, *, within_s: float = REPLY_TIMEOUT_S, **fields: object) -> Message:
        """Send a request and return its reply, or raise `Refused`."""
        async with self._call_lock:
            try:
                with trio.move_on_after(within_s) as timer:
                    await self.send({"op": op, **fields})
                    reply = await self.receive()
                if timer.cancelled_caught:
                    raise ConnectionLost(f"stopped answering (no reply in {math.ceil(within_s)} s)")
            except BaseException:
                self.close()  # the reply may yet come, and would be taken for the next request's
                raise
        if "error" in reply:
            raise Refused(printable(reply.text("error")), printable(reply.text("reason", default="refused")))
        return reply

    def close(self) -> None:
        """At once: frames say where they end, so TLS's goodbye would add nothing."""
        self._socket.close()
        self._closed.set()

    async def wait_closed(self) -> None:
        """Return once this side has called `close`."""
        await self._closed.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

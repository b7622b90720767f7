"""Loopback HTTP servers that misbehave on request."""

import contextlib
import functools
import random
import re
from dataclasses import dataclass, field

import trio


@functools.cache
def content(size, seed=0):
    return random.Random(seed).randbytes(size)


def flipped(data, *offsets):
    changed = bytearray(data)
    for offset in offsets:
        changed[offset] ^= 0xFF
    return bytes(changed)


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    time: float

    @property
    def span(self):
        match = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("range", ""))
        return match and (int(match[1]), int(match[2] or 1 << 60) + 1)

    @property
    def bulk(self):
        """Not one of the small samples."""
        return not self.span or self.span[1] - self.span[0] > 16384


@dataclass
class Reply:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    framing: str = "length"  # or "chunked", or "close"
    stop_after: int | None = None  # bytes, after which it closes
    stall: bool = False  # or falls silent


class Pipe:
    """A link of a fixed rate that several mirrors may share."""

    def __init__(self, bytes_per_s):
        self.bytes_per_s = bytes_per_s
        self._free_at = 0.0

    async def carry(self, size):
        # Catching up by 50 ms keeps the rate on a busy machine.
        self._free_at = max(self._free_at, trio.current_time() - 0.05) + size / self.bytes_per_s
        await trio.sleep_until(self._free_at)


class MockMirror:
    """`quirk(mirror, request)` returns a Reply, or None to answer as a good server would."""

    def __init__(self, data, quirk=None, pipe=None):
        self.data, self.quirk, self.pipe = data, quirk, pipe
        self.etag = '"1"'
        self.requests = []
        self.sent_bytes = 0
        self.connections = self.most_connections = self.accepted = 0
        self.pipelined = 0
        self.pipelines = True  # or it drops what follows a request in the same read
        self.bytes_per_s_each = None  # a throttle on each connection

    async def start(self, nursery, tls=None):
        (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
        self.origin = f"{'https' if tls else 'http'}://127.0.0.1:{listener.socket.getsockname()[1]}"
        self.url = f"{self.origin}/file.bin"
        await nursery.start(
            trio.serve_listeners, self._serve, [trio.SSLListener(listener, tls) if tls else listener]
        )
        return self

    def ranged(self, start, end):
        size = len(self.data)
        if start >= size:
            return Reply(416, headers={"Content-Range": f"bytes */{size}"})
        end = min(end, size)
        return Reply(206, self.data[start:end], {"Content-Range": f"bytes {start}-{end - 1}/{size}"})

    def normal(self, request):
        if request.method != "GET":
            return Reply(405)
        return self.ranged(*request.span) if request.span else Reply(200, self.data)

    async def _serve(self, stream):
        self.connections += 1
        self.accepted += 1
        self.most_connections = max(self.most_connections, self.connections)
        unread, own = bytearray(), self.bytes_per_s_each and Pipe(self.bytes_per_s_each)
        try:
            with contextlib.suppress(trio.BrokenResourceError):
                while (request := await self._read(stream, unread)) and await self._answer(
                    stream, request, own
                ):
                    if not self.pipelines and isinstance(stream, trio.SocketStream):
                        unread.clear()
                    self.pipelined += bool(unread)
        finally:
            self.connections -= 1

    async def _read(self, stream, unread):
        while b"\r\n\r\n" not in unread:
            if not (more := await stream.receive_some()):
                return None
            unread += more
        data, _, unread[:] = unread.partition(b"\r\n\r\n")
        first, *lines = data.decode().strip().split("\r\n")
        headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}
        self.requests.append(Request(*first.split()[:2], headers, trio.current_time()))
        return self.requests[-1]

    async def _answer(self, stream, request, own):
        pipe = own or self.pipe
        reply = (self.quirk and self.quirk(self, request)) or self.normal(request)
        if reply.status == 0:  # no answer at all
            await stream.receive_some()
            return False
        framing = {
            "length": {"Content-Length": len(reply.body)},
            "chunked": {"Transfer-Encoding": "chunked"},
            "close": {"Connection": "close"},
        }
        headers = {"ETag": self.etag, **framing[reply.framing], **reply.headers}
        lines = [
            f"HTTP/1.1 {reply.status} X",
            *(f"{name}: {value}" for name, value in headers.items() if value is not None),
            "",
            "",
        ]
        await stream.send_all("\r\n".join(lines).encode())
        body, step = reply.body[: reply.stop_after], 8192 if pipe else 1 << 18
        for start in range(0, len(body), step):
            chunk = body[start : start + step]
            if pipe := own or self.pipe:
                await pipe.carry(len(chunk))
            self.sent_bytes += len(chunk)
            await stream.send_all(
                b"%x\r\n%s\r\n" % (len(chunk), chunk) if reply.framing == "chunked" else chunk
            )
        if reply.stall:
            await stream.receive_some()
        if reply.stop_after is not None or reply.stall:
            return False
        if reply.framing == "chunked":
            await stream.send_all(b"0\r\n\r\n")
        return reply.framing != "close"

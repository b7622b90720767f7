"""One HTTP/1.1 connection, on which several requests may be under way at once.

Invariants:
- Answers come in the order of the requests, and one is read to its end before the next begins.
- Each exchange has an h11 state machine of its own, since h11's client side does not pipeline.
- h11 parses heads and chunked bodies. Any other body goes past it, since it would only be copied.
- After any error, or an answer that is left unfinished, the connection is good only for closing.
"""

import contextlib
import http
import re
import ssl
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import h11
import trio

from _tightlink.text import printable
from overlay._download.errors import MirrorFault, PassingFault
from overlay._download.web.fields import strongest_digest
from overlay._download.web.streams import Stream
from overlay._download.web.tcp_info import TcpInfo
from overlay._download.web.urls import Url

#: This much is given to h11 at a time, which holds any usual head and keeps its copies small.
_PARSE_BYTES = 1 << 16
#: The largest head of an answer. It leaves room for long lists of links and cookies, and stops an endless one.
_MAX_HEAD_BYTES = 100 * 1024
_HEAD_END = re.compile(rb"\n\r?\n")
# h11 refuses a space before a field's colon. RFC 9112, section 5.1, has proxies remove it from a response.
_SPACE_BEFORE_COLON = re.compile(rb"(\n[^\s:]+)[ \t]+:")
#: Waking for each packet would take a whole core at 100 Mb/s, so a slow connection is read in batches. The
#: kernel acknowledges meanwhile, and its smallest receive buffer holds a nap's worth at the highest such rate.
_NAP_S = 0.004
#: Only a read of more than this naps. A sample is smaller, and may well be here before a nap is over.
_NAP_BYTES = 20_000
#: The highest rate at which it naps. A nap then leaves 60 KB in the kernel's buffer.
_SLOW_BYTES_PER_S = 15e6
#: That rate is judged over five naps, so that a connection that speeds up soon stops napping.
_RATE_WINDOW_S = 0.02


@contextlib.contextmanager
def as_faults(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except ssl.SSLCertVerificationError as error:
        raise MirrorFault(f"its certificate is not trusted: {printable(error.verify_message)}") from None
    except h11.RemoteProtocolError as error:
        raise PassingFault(printable(error, 150)) from None
    except UnicodeError as error:
        raise MirrorFault(f"bad URL: {printable(error, 150)}") from None
    except OSError as error:
        cause: BaseException = error
        while isinstance(cause.__cause__, BaseExceptionGroup):  # one error for each address that trio tried
            cause = cause.__cause__.exceptions[0]
        text = getattr(cause, "strerror", None) or str(cause) or type(cause).__name__
        raise PassingFault(prefix + printable(text, 150)) from None


class Connection:
    def __init__(self, stream: Stream, timeout_s: float, on_close: Callable[[], None]) -> None:
        self.tcp = TcpInfo(stream.socket)
        self._waited_s = 0.0
        self._waiting_since: float | None = None
        self.closed = False
        self._stream = stream
        self._timeout_s = timeout_s
        self._on_close = on_close
        self._exchanges: deque[h11.Connection] = deque()
        self._unparsed = memoryview(b"")
        self._read_bytes = 0
        self._slow = False
        self._window = (trio.current_time(), 0)

    @property
    def waited_s(self) -> float:
        """How long its reader has waited for the network."""
        return self._waited_s + (
            0 if self._waiting_since is None else trio.current_time() - self._waiting_since
        )

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.tcp.poll()
            self._stream.socket.close()
            self._on_close()

    async def send(self, target: str, headers: Sequence[tuple[str, str]]) -> None:
        exchange = h11.Connection(h11.CLIENT, _MAX_HEAD_BYTES)
        encoded = [(name.encode(), value.encode(errors="surrogateescape")) for name, value in headers]
        try:
            data = exchange.send(h11.Request(method="GET", target=target, headers=encoded))
        except h11.LocalProtocolError:  # its text would quote the header
            raise MirrorFault("its URL or one of its cookies cannot be put in a request") from None
        self._exchanges.append(exchange)
        with as_faults():
            await self._stream.send(data + exchange.send(h11.EndOfMessage()))

    async def receive(self, url: Url) -> "Response":
        exchange = self._exchanges.popleft()
        while True:
            head = await self._read_head()
            exchange.receive_data(_SPACE_BEFORE_COLON.sub(rb"\1:", head))
            if isinstance(event := await self.next_event(exchange), h11.Response):  # not 103 Early Hints
                return Response(self, exchange, event, url)

    async def _read_head(self) -> bytes:
        head, buffer = b"", memoryview(bytearray(_PARSE_BYTES))
        while not (end := _HEAD_END.search(head)):
            if len(head) > _MAX_HEAD_BYTES or not b"HTTP/".startswith(head[:5]):
                raise PassingFault("sends something that is not an HTTP answer")
            if not (size := await self.read_into(buffer)):
                raise PassingFault("closed the connection without an answer")
            head += buffer[:size]
        self._unparsed = memoryview(head[end.end() :] + self._unparsed)
        return head[: end.end()]

    async def next_event(self, exchange: h11.Connection) -> object:
        with as_faults():
            while (event := exchange.next_event()) is h11.NEED_DATA:
                buffer = memoryview(bytearray(_PARSE_BYTES))
                size = await self.read_into(buffer)
                exchange.receive_data(bytes(buffer[:size]))
        return event

    def take_back(self, exchange: h11.Connection) -> None:
        """What h11 was given beyond the part that it parsed."""
        self._unparsed = memoryview(exchange.trailing_data[0] + self._unparsed)

    async def read_into(self, buffer: memoryview, *, bulk: bool = False) -> int:
        """`bulk` says that all of `buffer` is expected, and that no part of it is wanted sooner than the rest."""
        if size := min(len(buffer), len(self._unparsed)):
            buffer[:size], self._unparsed = self._unparsed[:size], self._unparsed[size:]
            await trio.lowlevel.cancel_shielded_checkpoint()
            return size
        await trio.lowlevel.checkpoint()
        with as_faults():
            while (count := self._stream.read_now(buffer)) is None:
                await self._wait(may_nap=bulk and len(buffer) > _NAP_BYTES)
        self._read_bytes += count
        self.tcp.in_order_bytes = max(self.tcp.in_order_bytes, self._read_bytes)
        return count

    async def _wait(self, *, may_nap: bool) -> None:
        now, (since, read_bytes) = trio.current_time(), self._window
        if now - since >= _RATE_WINDOW_S:
            self._slow = self._read_bytes - read_bytes < _SLOW_BYTES_PER_S * (now - since)
            self._window = (now, self._read_bytes)
        self._waiting_since = now
        try:
            if self._slow and may_nap:
                await trio.sleep(_NAP_S)
            with trio.move_on_after(self._timeout_s) as scope:
                await self._stream.wait_readable()
        finally:
            self._waited_s, self._waiting_since = self.waited_s, None
        if scope.cancelled_caught:
            raise PassingFault(f"sent nothing for {self._timeout_s:g} s")


class Response:
    def __init__(
        self, connection: Connection, exchange: h11.Connection, head: h11.Response, url: Url
    ) -> None:
        self.url = url
        #: A proxy may answer 203 in place of 200 (RFC 9110, section 15.3.4).
        self.status = 200 if head.status_code == 203 else head.status_code
        self.fields = [
            (name.decode(), value.decode(errors="surrogateescape")) for name, value in head.headers
        ]
        self.chunked = bool(self.header("transfer-encoding"))
        stated = "0" if self.status in (204, 304) else self.header("content-length")
        self.length = int(stated) if re.fullmatch(r"[0-9]{1,18}", stated) and not self.chunked else None
        self.keeps_alive = (
            head.http_version == b"1.1"
            and "close" not in self.header("connection").lower()
            and (self.chunked or self.length is not None)
        )
        self.finished = self.length == 0
        #: Told of each part of the body, as it is read from the connection.
        self.on_data: Callable[[int], None] | None = None
        self._connection, self._exchange = connection, exchange
        self._position = 0
        self._chunk = self._peeked = memoryview(b"")
        #: The algorithm and hex digest that it states for the file.
        self.digest = strongest_digest(self.header("digest"), self.header("repr-digest"))

    def header(self, name: str) -> str:
        """All fields of this lower-case name, joined by commas."""
        return ", ".join(value for key, value in self.fields if key == name)

    @property
    def media_type(self) -> str:
        return self.header("content-type").partition(";")[0].strip().lower()

    @property
    def status_text(self) -> str:
        try:
            return f"HTTP {self.status} {http.HTTPStatus(self.status).phrase}"
        except ValueError:
            return f"HTTP {self.status}"

    async def peek(self, size: int) -> bytes:
        """The next `size` bytes, or all that are left. They will be read again."""
        data = await self.read(size)
        self._peeked = memoryview(data + self._peeked)
        return data

    async def read(self, size: int) -> bytes:
        """The next `size` bytes, or all that are left."""
        data, buffer = bytearray(), memoryview(bytearray(min(size, _PARSE_BYTES)))
        while len(data) < size and (count := await self.read_into(buffer[: size - len(data)])):
            data += buffer[:count]
        return bytes(data)

    async def read_into(self, buffer: memoryview) -> int:
        """At least one byte, or 0 at the body's end."""
        if size := min(len(buffer), len(self._peeked)):
            buffer[:size], self._peeked = self._peeked[:size], self._peeked[size:] or memoryview(b"")
            return size
        if self.finished:
            return 0
        if self.chunked:
            size = await self._read_chunked(buffer)
        else:
            left = None if self.length is None else self.length - self._position
            size = await self._connection.read_into(buffer[:left], bulk=True)
            if left and not size:
                raise PassingFault(f"closed the connection early, after {self._position:,} bytes")
        self._position += size
        self.finished = not size or self._position == self.length
        if self.on_data:
            self.on_data(size)
        if self.finished:  # the callback's owner holds this response, and the cycle would delay freeing both
            self.on_data = None
        return size

    async def _read_chunked(self, buffer: memoryview) -> int:
        while not self._chunk:
            event = await self._connection.next_event(self._exchange)
            if not isinstance(event, h11.Data):
                self._connection.take_back(self._exchange)
                return 0
            self._chunk = memoryview(event.data)
        size = min(len(buffer), len(self._chunk))
        buffer[:size], self._chunk = self._chunk[:size], self._chunk[size:]
        return size

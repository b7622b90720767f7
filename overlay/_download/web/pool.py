"""The connections of one run, to all of its servers. A later file takes an idle one, and so saves the handshakes.

Invariants:
- No server has more than `most` connections. They are counted where they end, since several mirrors may redirect
  to one server.
- An idle connection has no answer under way. The server may have closed it, which the next request will show.
"""

import contextlib
import ssl
from collections import Counter, defaultdict

import trio

from overlay._download.errors import PassingFault
from overlay._download.web import proxies
from overlay._download.web.connection import Connection, as_faults
from overlay._download.web.streams import Stream, TcpStream, TlsStream, default_tls_context
from overlay._download.web.urls import Origin, Url


class Pool:
    def __init__(self, most: int, timeout_s: float, ssl_context: ssl.SSLContext | None) -> None:
        #: How many connections are kept for later files. A single download keeps its own, and needs none.
        self.most_idle = 0
        self._most, self._timeout_s, self._ssl_context = most, timeout_s, ssl_context
        self._loading = trio.Lock()
        self._open: Counter[Origin] = Counter()
        self._idle: dict[Connection, Origin] = {}  # the oldest first
        self._waiting: defaultdict[Origin, trio.lowlevel.ParkingLot] = defaultdict(trio.lowlevel.ParkingLot)

    def is_waited_for(self, origin: Origin) -> bool:
        return bool(self._waiting.get(origin))

    async def take(self, url: Url) -> tuple[Connection, bool]:
        """A connection to the URL's server, and whether it has been used before."""
        while not (idle := [each for each, origin in self._idle.items() if origin == url.origin]):
            if self._open[url.origin] < self._most:
                return await self._connect(url), False
            await self._waiting[url.origin].park()
        del self._idle[idle[-1]]  # the last to be used has the widest congestion window
        return idle[-1], True

    def give_back(self, connection: Connection, origin: Origin) -> None:
        self._idle[connection] = origin
        self._close_beyond(self.most_idle)
        self._wake(origin)

    def close(self) -> None:
        self._close_beyond(0)

    def _close_beyond(self, count: int) -> None:
        while len(self._idle) > count:
            del self._idle[oldest := next(iter(self._idle))]
            oldest.close()

    def _wake(self, origin: Origin) -> None:
        if waiting := self._waiting.pop(origin, None):
            waiting.unpark_all()

    async def _connect(self, url: Url) -> Connection:
        def free_place() -> None:
            self._open[url.origin] -= 1
            self._wake(url.origin)

        proxy = proxies.proxy_for(url)
        self._open[url.origin] += 1
        with contextlib.ExitStack() as undo, trio.move_on_after(self._timeout_s):
            undo.callback(free_place)
            first = proxy or url
            with as_faults("cannot connect to the proxy: " if proxy else "cannot connect: "):
                stream: Stream = TcpStream(await trio.open_tcp_stream(first.host, first.port))
            undo.callback(stream.socket.close)
            with as_faults("cannot connect: "):
                if proxy and proxy.scheme == "https":
                    stream = await self._start_tls(stream, proxy.host)
                if proxy and not proxies.forwards(proxy, url):
                    await proxies.open_tunnel(stream, proxy, url)
                if url.scheme == "https":
                    stream = await self._start_tls(stream, url.host)
            undo.pop_all()
            return Connection(stream, self._timeout_s, free_place)
        raise PassingFault(f"sent nothing for {self._timeout_s:g} s")

    async def _start_tls(self, stream: Stream, host: str) -> TlsStream:
        async with self._loading:
            if self._ssl_context is None:
                self._ssl_context = await trio.to_thread.run_sync(default_tls_context)
        secured = TlsStream(stream, self._ssl_context, host)
        await secured.shake_hands()
        return secured

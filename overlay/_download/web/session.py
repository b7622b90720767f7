"""What all requests of one download have in common."""

import contextlib
import ssl
from collections import defaultdict
from collections.abc import Iterable, Mapping

import trio

from _tightlink.errors import UsageError
from overlay._download.errors import PassingFault
from overlay._download.web import proxies
from overlay._download.web.connection import Connection, as_faults
from overlay._download.web.credentials import Credentials
from overlay._download.web.streams import Stream, TcpStream, TlsStream, default_tls_context
from overlay._download.web.urls import Origin, Url

DEFAULT_CONNECTIONS = 8
DEFAULT_TIMEOUT_S = 20.0


class Session:
    """`named` are the URLs that the user gave, whose servers may have `headers`."""

    def __init__(
        self,
        named: Iterable[str],
        *,
        headers: Mapping[str, str] | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        ssl_context: ssl.SSLContext | None = None,
        connections: int = DEFAULT_CONNECTIONS,
    ) -> None:
        if not timeout_s > 0:
            raise UsageError(f"the timeout must be above 0, not {timeout_s}")
        origins = []
        for url in named:
            with contextlib.suppress(ValueError):  # its own mirror will say so
                origins.append(Url.parse(url).origin)
        self.credentials = Credentials(headers, origins)
        self.timeout_s = timeout_s
        self.connections = connections  # to one server
        self.connections_in_all: int | None = None  # if a Metalink limits them
        #: A checksum will catch whatever the mirrors get wrong.
        self.verifiable = False
        self.paused_until: dict[str, float] = {}
        self._ssl_context = ssl_context
        self._loading = trio.Lock()
        # Counted where the connections end, since several mirrors may redirect to one server.
        self._slots: defaultdict[Origin, trio.Semaphore] = defaultdict(lambda: trio.Semaphore(connections))

    def is_waited_for(self, origin: Origin) -> bool:
        return bool(self._slots[origin].statistics().tasks_waiting)

    async def connect(self, url: Url, proxy: Url | None) -> Connection:
        slots = self._slots[url.origin]
        await slots.acquire()
        with contextlib.ExitStack() as undo, trio.move_on_after(self.timeout_s):
            undo.callback(slots.release)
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
            return Connection(stream, self.timeout_s, slots.release)
        raise PassingFault(f"sent nothing for {self.timeout_s:g} s")

    async def _tls_context(self) -> ssl.SSLContext:
        async with self._loading:
            if self._ssl_context is None:
                self._ssl_context = await trio.to_thread.run_sync(default_tls_context)
        return self._ssl_context

    async def _start_tls(self, stream: Stream, host: str) -> TlsStream:
        secured = TlsStream(stream, await self._tls_context(), host)
        await secured.shake_hands()
        return secured

"""Requests for one URL over one connection at a time: redirects, pipelining, and what a status means.

The address to which a URL redirects is remembered, which saves a round trip for each range. Such addresses are
often signed and expire, so when one is refused the first URL is asked again.
"""

import contextlib
import functools
import hashlib
import math
from collections import deque
from collections.abc import Callable, Sequence

import trio

from overlay._download.errors import MirrorFault, PassingFault
from overlay._download.web import proxies
from overlay._download.web.connection import Connection, Response
from overlay._download.web.fields import retry_after_s
from overlay._download.web.session import Session
from overlay._download.web.urls import Url

#: The bytes to ask for: from a start to an end, or to the file's end; None asks with no Range at all.
Span = tuple[int, int | None] | None

#: Python's urllib has the same limit. A longer chain is nearly always a loop.
_MAX_REDIRECTS = 10
#: A mirror that asks for a longer wait is dropped, since waiting would look like a hang.
_MAX_RETRY_AFTER_S = 300.0
#: The statuses that name another URL to fetch (RFC 9110, section 15.4).
_REDIRECTS = (301, 302, 303, 307, 308)
_EXPIRED = (400, 401, 403, 404, 410)  # how stores refuse a signed address that has run out
_PASSING = (408, 425, 429, 500, 502, 503, 504, 509, *range(520, 531))  # 52x: a CDN cannot reach its origin
_DRAIN_BYTES = 1 << 14  # a redirect's body up to this size is read, to keep the connection
#: With no answer after this time plus four times its latency, the server has dropped a request sent ahead.
_PIPELINED_WAIT_S = 1.0


class Resource:
    """A URL, and what its clients have learnt of its server."""

    def __init__(self, url: str, session: Session) -> None:
        self.session = session
        self.typed = url
        self.location: Url | None = None  # where its redirects last led
        #: The answers to the last request that began at the typed URL, redirects first.
        self.trail: list[Response] = []
        self.pipelines = True
        self.asked = False
        self.latency_s = math.inf  # the shortest time from a request to its answer
        self.received_bytes = 0
        self.on_data: Callable[[int], None] | None = None
        self.connections: list[Connection] = []

    @property
    def waited_s(self) -> float:
        return sum(connection.waited_s for connection in self.connections)

    def count(self, size: int) -> None:
        self.received_bytes += size
        if self.on_data:
            self.on_data(size)


class Client:
    def __init__(self, resource: Resource) -> None:
        self.response: Response | None = None  # the last, while its connection is open
        self._resource = resource
        self._session = resource.session
        self._connection: Connection | None = None
        self._ahead: deque[Span] = deque()

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = self.response = None
        self._ahead.clear()

    @property
    def _reusable(self) -> bool:
        return bool(self.response and self.response.finished and self.response.keeps_alive)

    def rest(self) -> None:
        """Keep the connection only if it is ready for a new request, and nobody waits for its place."""
        if self._ahead or not self._reusable or self.is_waited_for:
            self.release()

    def release(self) -> None:
        """Leave the connection to the pool if it is ready for a new request, and close it if not."""
        if self._connection and self.response and self._reusable and not self._ahead:
            self._session.pool.give_back(self._connection, self.response.url.origin)
            self._connection = None
        self.close()

    @property
    def is_waited_for(self) -> bool:
        return bool(self.response and self._session.pool.is_waited_for(self.response.url.origin))

    @property
    def has_sent_ahead(self) -> bool:
        return bool(self._ahead)

    @property
    def can_send_ahead(self) -> bool:
        last = self.response
        return bool(self._resource.pipelines and last and last.status == 206 and last.keeps_alive)

    async def send_ahead(self, spans: Sequence[Span]) -> None:
        """Ask now for what the next calls of `get` will want, if the server may take that."""
        for span in spans[len(self._ahead) :] if self.can_send_ahead else ():
            assert self.response
            self._ahead.append(span)
            try:
                await self._send(self.response.url, span)
            except PassingFault:  # what it has sent already can still be read
                return

    async def get(self, span: Span) -> Response:
        """An answer with status 200, 206 or 416."""
        resource = self._resource
        resource.asked = True
        try:
            response = await self._answer_sent_ahead(span) or await self._follow(span)
            if response.status not in (200, 206, 416):
                await self._release_after(response)
                raise _refusal(response)
        except BaseException as error:
            self.close()
            if isinstance(error, MirrorFault) and error.status is None:
                resource.location = None
            raise
        response.on_data = None if response.finished else resource.count
        return response

    async def _release_after(self, refusal: Response) -> None:
        """In a run of many files, one that is missing need not cost a connection."""
        if self._session.pool.most_idle and refusal.status == 404 and (refusal.length or 0) <= _DRAIN_BYTES:
            with trio.move_on_after(_PIPELINED_WAIT_S), contextlib.suppress(PassingFault):
                await refusal.read(_DRAIN_BYTES)
                self.release()

    async def _answer_sent_ahead(self, span: Span) -> Response | None:
        if not self._ahead:
            return None
        if self._ahead.popleft() == span and self._reusable:
            assert self.response
            with trio.move_on_after(_PIPELINED_WAIT_S + 4 * self._resource.latency_s):
                try:
                    response = await self._receive(self.response.url)
                    if response.status in (200, 206) or response.status in _PASSING:
                        return response
                    self.close()  # a redirect or an expired address, which a fresh request will deal with
                    return None
                except PassingFault:
                    pass
            self._resource.pipelines = False
        self.close()
        return None

    @functools.cached_property
    def _typed(self) -> Url:
        try:
            return Url.parse(self._resource.typed)
        except ValueError:
            raise MirrorFault("bad URL: its host is not a valid name") from None

    async def _follow(self, span: Span) -> Response:
        resource, typed = self._resource, self._typed
        url = remembered = resource.location or typed
        trail: list[Response] = []
        for _ in range(_MAX_REDIRECTS + 1):
            sent = self._session.credentials.headers_for(url, typed).get("authorization")
            response = await self._exchange(url, span)
            if remembered == typed:
                resource.trail = trail = [*trail, response]
            if response.status == 401 and self._session.credentials.can_answer(url, typed, sent):
                pass
            elif remembered != typed and response.status in _EXPIRED:
                url = remembered = typed
                resource.location = None
            elif response.status in _REDIRECTS and response.header("location"):
                url = url.join(next(value for name, value in response.fields if name == "location"))
                await _drop_own_digest(response)
                checked = self._session.verifiable or any(s.url.scheme == "https" and s.digest for s in trail)
                if (typed.scheme, url.scheme) == ("https", "http") and not checked:
                    raise MirrorFault(
                        "redirects from HTTPS to plain HTTP, which is safe only with a checksum"
                    )
            else:
                if response.status in (200, 206, 416):
                    resource.location = url
                return response
            if response.length is not None and response.length <= _DRAIN_BYTES:
                await response.read(_DRAIN_BYTES)
        raise MirrorFault(f"redirects more than {_MAX_REDIRECTS} times")

    async def _exchange(self, url: Url, span: Span) -> Response:
        reused = self._reusable and self.response is not None and self.response.url.origin == url.origin
        if not reused:
            self.release()
            self._connection, reused = await self._session.pool.take(url)
            if self._connection not in self._resource.connections:
                self._resource.connections.append(self._connection)
        started = trio.current_time()
        # The connection's own timeout is for each read, which a head sent a byte at a time would never reach.
        with trio.move_on_after(self._session.timeout_s):
            try:
                await self._send(url, span)
                response = await self._receive(url)
            except PassingFault:
                if not reused:
                    raise
                self.close()  # the server closed it while it was idle, as it may
                return await self._exchange(url, span)
            self._resource.latency_s = min(self._resource.latency_s, trio.current_time() - started)
            return response
        raise PassingFault(f"sent nothing for {self._session.timeout_s:g} s")

    async def _send(self, url: Url, span: Span) -> None:
        assert self._connection
        headers = {
            "host": url.authority,
            "user-agent": "tightlink",
            "accept": "*/*",
            "accept-encoding": "identity",
        }
        headers |= self._session.headers_for(url, self._typed)
        if span is not None:
            # No If-Range: some servers answer it with 200 whatever it says, and comparing tells as much.
            headers["range"] = f"bytes={span[0]}-{'' if span[1] is None else span[1] - 1}"
        target, proxy = url.target, proxies.proxy_for(url)
        if proxy and proxies.forwards(proxy, url):
            target = str(url)
            if proxy.login:
                headers["proxy-authorization"] = proxies.basic(proxy.login)
        await self._connection.send(target, [(name.title(), value) for name, value in headers.items()])

    async def _receive(self, url: Url) -> Response:
        assert self._connection
        self.response = await self._connection.receive(url)
        self._session.credentials.keep_cookies(self.response)
        return self.response


async def _drop_own_digest(redirect: Response) -> None:
    """A redirect's digest is of the file by RFC 6249, but of the redirect's own body by RFC 9530."""
    if redirect.digest:
        algorithm, stated = redirect.digest
        body = await redirect.read(_DRAIN_BYTES)
        if not redirect.finished or hashlib.new(algorithm, body, usedforsecurity=False).hexdigest() == stated:
            redirect.digest = None


def _refusal(response: Response) -> MirrorFault:
    if response.status not in _PASSING:
        return MirrorFault(response.status_text, response.status)
    wait_s = retry_after_s(response.header("retry-after"), response.header("date"))
    if wait_s is not None and wait_s > _MAX_RETRY_AFTER_S:
        return MirrorFault(f"{response.status_text}, and asks for a wait of {wait_s:.0f} s")
    return PassingFault(response.status_text, response.status, wait_s)

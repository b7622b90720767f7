"""One mirror: its HTTP connection, its redirects, and the checks on what it answers."""

import contextlib
import email.utils
import math
import re
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass
from urllib.parse import urlsplit

import httpx2
import trio

from _tightlink.errors import UsageError
from _tightlink.text import printable
from overlay._download.errors import MirrorFault, NoRanges, PassingFault
from overlay._download.sources import without_credentials

_MAX_REDIRECTS = 10
_MAX_TRIES = 4  # in a row, with no progress between them
_FIRST_RETRY_S = 0.25
_MAX_RETRY_AFTER_S = 300.0  # a longer wait would look like a hang
_MAX_EARLY_BYTES = 4 << 20  # caches round a range down to their slice, commonly 1 MiB
_PROGRESS_BYTES = 1 << 16  # this much between two faults shows that the mirror still works
_CONTENT_RANGE = re.compile(r"bytes[ =]\s*([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})", re.IGNORECASE)


class Web:
    """What the mirrors of one download have in common."""

    def __init__(self, timeout_s: float, ssl_context: ssl.SSLContext | None, verifiable: bool) -> None:
        if not timeout_s > 0:
            raise UsageError(f"the timeout must be above 0, not {timeout_s}")
        self.timeout_s = timeout_s
        self.verifiable = verifiable  # a checksum will catch whatever the mirrors get wrong
        self.paused_until: dict[str, float] = {}
        self.ssl_context = ssl_context or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._has_authorities = ssl_context is not None
        self._loading = trio.Lock()

    async def prepare_tls(self) -> None:
        """Reading the system's certificates takes tens of milliseconds, so it waits for the first use."""
        async with self._loading:
            if not self._has_authorities:
                await trio.to_thread.run_sync(self.ssl_context.load_default_certs)
                self._has_authorities = True


@dataclass(frozen=True)
class Sample:
    """A few small parts of a mirror's copy. Mirrors with equal samples are taken to hold the same file."""

    size_bytes: int | None
    head: bytes
    others: bytes | None  # None if the mirror could send only the start

    @property
    def complete(self) -> bool:
        return len(self.head) == self.size_bytes


@dataclass(frozen=True)
class Part:
    """A checked answer to a range request. `chunks` start at the offset asked for, but may end early."""

    size_bytes: int
    headers: httpx2.Headers
    chunks: AsyncGenerator[bytes, None]


class Mirror:
    def __init__(self, url: str, web: Web) -> None:
        self.url = without_credentials(url)
        self.web = web
        self.host = urlsplit(url).netloc.rpartition("@")[2].lower()
        self.sample: Sample | None = None
        self.validator = ""  # ETag and Last-Modified when the sample was taken
        self.ranges = True
        self.failure: str | None = None
        self.trouble: str | None = None  # the last fault, even if it passed
        self.asked = False
        self.active = False
        self.received_bytes = 0
        self.latency_s = math.inf  # the shortest time from a request to its answer
        self.socket: trio.socket.SocketType | None = None  # of the last answer
        self._typed = url
        self._location: httpx2.URL | None = None
        self._client: httpx2.AsyncClient | None = None
        self._tries = 0
        self._gained_bytes = 0  # since the last fault; only of ranges, since a whole file starts again
        self._retry_at = -math.inf

    @property
    def ready_at(self) -> float:
        return max(self._retry_at, self.web.paused_until.get(self.host, -math.inf))

    @property
    def connected(self) -> bool:
        return self._client is not None

    def note(self, fault: MirrorFault) -> None:
        """Decide whether, and when, to try again."""
        self.trouble = str(fault)
        if isinstance(fault, NoRanges):
            self.ranges = False
            return
        if self._gained_bytes >= _PROGRESS_BYTES:
            self._tries = 0
        self._tries += 1
        self._gained_bytes = 0
        if not isinstance(fault, PassingFault) or self._tries >= _MAX_TRIES:
            self.failure = str(fault)
            return
        self._retry_at = trio.current_time() + _FIRST_RETRY_S * 2 ** (self._tries - 1)
        if fault.wait_s is not None:
            self.web.paused_until[self.host] = max(self.ready_at, trio.current_time() + fault.wait_s)

    async def hang_up(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with trio.CancelScope(shield=True, deadline=trio.current_time() + 1):
                await client.aclose()

    @contextlib.asynccontextmanager
    async def get(self, span: tuple[int, int] | None = None) -> AsyncIterator[httpx2.Response]:
        """An answer with status 200, 206 or 416. Network errors, in the body too, become faults."""
        headers = {"Accept-Encoding": "identity", "User-Agent": "tightlink"}
        if span is not None:
            headers["Range"] = f"bytes={span[0]}-{span[1] - 1}"
        await trio.sleep_until(self.ready_at)
        self.asked = True
        try:
            response = await self._follow(headers)
            try:
                _check_status(response)
                yield response
            finally:
                with trio.CancelScope(shield=True, deadline=trio.current_time() + 1):
                    await response.aclose()
        except (httpx2.HTTPError, httpx2.InvalidURL, ssl.SSLError, UnicodeError) as error:
            self._location = None
            raise _explain(error, self.web.timeout_s) from None

    async def _follow(self, headers: dict[str, str]) -> httpx2.Response:
        # httpx2 can follow redirects, but it reads their bodies into memory and forgets where they led.
        typed = httpx2.URL(self._typed)
        remembered, self._location = self._location, None
        url = remembered or typed
        for _ in range(_MAX_REDIRECTS + 1):
            response = await self._send(url, typed, headers)
            if response.status_code in (200, 206, 416):
                self._location = None if url == typed else url
                return response
            expired = remembered is not None and response.status_code in (400, 401, 403, 404, 410)
            if not (expired or response.has_redirect_location):
                return response
            await response.aclose()
            if expired:  # a signed address; the mirror will give a fresh one
                url, remembered = typed, None
                continue
            url = url.join(response.headers["Location"])
            if url.scheme not in ("http", "https") or not 0 < (url.port or 1) < 65536:
                raise MirrorFault("redirects to something that is not an HTTP or HTTPS URL")
            if (typed.scheme, url.scheme) == ("https", "http") and not self.web.verifiable:
                raise MirrorFault("redirects from HTTPS to plain HTTP, which is safe only with a checksum")
        raise MirrorFault(f"redirects more than {_MAX_REDIRECTS} times")

    async def _send(self, url: httpx2.URL, typed: httpx2.URL, headers: dict[str, str]) -> httpx2.Response:
        if url.scheme == "https":
            await self.web.prepare_tls()
        if self._client is None:
            try:
                self._client = httpx2.AsyncClient(verify=self.web.ssl_context, timeout=self.web.timeout_s)
            except ImportError as error:
                raise MirrorFault(f"cannot use the proxy in the environment: {printable(error)}") from None
            except (ValueError, httpx2.InvalidURL):  # its text may quote the password
                raise MirrorFault(
                    "cannot use the proxy in the environment: a *_proxy variable is malformed, "
                    "or has an unknown scheme"
                ) from None
        same_place = (url.host, url.port) == (typed.host, typed.port) and url.scheme in (
            typed.scheme,
            "https",
        )
        auth = (typed.username, typed.password) if typed.userinfo and same_place else None
        request = self._client.build_request("GET", url.copy_with(userinfo=b""), headers=headers)
        started = trio.current_time()
        # The client's timeout is for each read, which headers sent a byte at a time would never reach.
        with trio.move_on_after(self.web.timeout_s):
            response = await self._client.send(request, auth=auth, stream=True)
            self.latency_s = min(self.latency_s, trio.current_time() - started)
            self.socket = response.extensions["network_stream"].get_extra_info("socket")
            return response
        raise httpx2.ReadTimeout("")

    @contextlib.asynccontextmanager
    async def get_range(self, start: int, end: int) -> AsyncIterator[Part]:
        # No If-Range: some servers answer it with 200 whatever it says, and comparing here tells as much.
        async with self.get((start, end)) as response, self.part_of(response, start, end) as part:
            yield part

    @contextlib.asynccontextmanager
    async def part_of(self, response: httpx2.Response, start: int, end: int) -> AsyncIterator[Part]:
        if response.status_code == 416:
            raise MirrorFault("its copy of the file changed size")
        if response.status_code == 200:
            raise NoRanges("ignores Range")
        if encoding_of(response):
            raise NoRanges("compresses ranges")
        match = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", "").strip())
        if not match:
            raise NoRanges("does not say which range it sends")
        first, last, size = map(int, match.groups())
        length = last + 1 - first
        if not start - _MAX_EARLY_BYTES <= first <= start <= last < size:
            raise NoRanges("answers with a different range")
        if length_of(response) not in (None, length):
            raise NoRanges("sends more or less than the range that it names")
        async with contextlib.aclosing(self._chunks(response, length, start - first, end - first)) as chunks:
            yield Part(size, response.headers, chunks)

    async def _chunks(
        self, response: httpx2.Response, length: int, low: int, high: int
    ) -> AsyncGenerator[bytes, None]:
        """Bytes `low` to `high` of a body of `length`."""
        position = 0
        async with contextlib.aclosing(self.body(response)) as body:
            async for chunk in body:
                if position + len(chunk) > length:
                    raise NoRanges("sends more than the range that it names")
                if wanted := chunk[max(0, low - position) : high - position]:
                    self._gained_bytes += len(wanted)
                    yield wanted
                position += len(chunk)
                if high <= position < length:
                    return
        if position < length:
            raise PassingFault("closed the connection early")

    async def body(self, response: httpx2.Response) -> AsyncGenerator[bytes, None]:
        async with contextlib.aclosing(response.aiter_raw()) as raw:
            async for chunk in raw:
                self.received_bytes += len(chunk)
                yield chunk

    def check_unchanged(self, part: Part, size_bytes: int) -> None:
        if part.size_bytes != size_bytes:
            raise MirrorFault("its copy of the file changed size")
        if not self.web.verifiable and validator_of(part.headers) != self.validator:
            raise MirrorFault("its copy of the file changed during the download (new ETag or Last-Modified)")


def validator_of(headers: httpx2.Headers) -> str:
    return f"{headers.get('ETag', '')} {headers.get('Last-Modified', '')}".strip()


def encoding_of(response: httpx2.Response) -> str:
    encoding: str = response.headers.get("Content-Encoding", "").strip().lower()
    return "" if encoding in ("identity", "none") else encoding


def length_of(response: httpx2.Response) -> int | None:
    text = response.headers.get("Content-Length", "")
    return int(text) if re.fullmatch(r"[0-9]{1,18}", text) else None


def _check_status(response: httpx2.Response) -> None:
    status = response.status_code
    if status in (200, 206, 416):
        return
    reason = f"HTTP {status} {httpx2.codes.get_reason_phrase(status)}".strip()
    if status not in (408, 429, 500, 502, 503, 504):
        raise MirrorFault(reason)
    wait_s = _retry_after_s(response.headers.get("Retry-After", "").strip())
    if wait_s is not None and wait_s > _MAX_RETRY_AFTER_S:
        raise MirrorFault(f"{reason}, and asks for a wait of {wait_s:.0f} s")
    raise PassingFault(reason, wait_s)


def _retry_after_s(text: str) -> float | None:
    """Seconds or a date (RFC 9110, section 10.2.3)."""
    if re.fullmatch(r"[0-9]{1,18}(\.[0-9]+)?", text):
        return float(text)
    try:
        date = email.utils.parsedate_tz(text)
        return max(0.0, email.utils.mktime_tz(date) - time.time()) if date else None
    except (ValueError, OverflowError):
        return None


def _explain(error: Exception, timeout_s: float) -> MirrorFault:
    if isinstance(error, httpx2.TimeoutException):
        return PassingFault(f"sent nothing for {timeout_s:g} s")
    cause: BaseException = error
    for _ in range(10):  # httpx2, httpcore2 and trio each wrap the system's error, which says the most
        deeper = cause.exceptions[0] if isinstance(cause, BaseExceptionGroup) else cause.__cause__
        cause = deeper or (cause if isinstance(cause, OSError) else cause.__context__) or cause
    if isinstance(cause, ssl.SSLCertVerificationError):
        return MirrorFault(f"its certificate is not trusted: {printable(cause.verify_message)}")
    text = printable(getattr(cause, "strerror", None) or str(cause) or type(cause).__name__, 150)
    if isinstance(error, httpx2.InvalidURL | httpx2.UnsupportedProtocol | UnicodeError):
        return MirrorFault(f"bad URL: {text}")
    return PassingFault(f"cannot connect: {text}" if isinstance(error, httpx2.ConnectError) else text)

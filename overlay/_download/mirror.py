"""One mirror: what is known of it, its connections, and when to try it again after a fault.

A fault that may pass, such as a dropped connection, a timeout or a 5xx, is retried with growing pauses. A
`Retry-After` pauses every mirror on that host, while the others go on. Any other fault ends the mirror's part.

Invariants:
- `failure` is final for ranges. Only a mirror that `may_send_whole` gets one plain request afterwards.
- A client is lent to one task, or idle with no answer under way, or holds the `opening`.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from urllib.parse import urlsplit

import trio

from overlay._download.errors import Changed, MirrorFault, NoRanges, PassingFault
from overlay._download.sources import Checksum, without_credentials
from overlay._download.web.client import Client, Resource, Span
from overlay._download.web.connection import Response
from overlay._download.web.session import Session

#: About TCP's first flight, and enough for a small file to need nothing more.
HEAD_BYTES = 16384

#: A mirror that is not needed, or has never answered, fails after this many faults with no progress between them.
_MAX_TRIES = 4
#: A mirror that is needed may fail for this many timeouts: 40 s by default, which outlasts a server's restart.
_PATIENCE_TIMEOUTS = 2
#: The first pause after a fault. It doubles each time, so a lone fault costs little and a sick server is spared.
_FIRST_RETRY_S = 0.25
#: The pauses stop growing here, so that a server that has restarted is soon in use again.
_LONGEST_RETRY_S = 4.0
#: This much between two faults, which is more than an error page, shows that the mirror still works.
_PROGRESS_BYTES = 1 << 16
#: A refused connection may have met a passing fault, so the lower limit lasts only this long, and twice as long each
#: further time.
_LIMIT_S = 15.0


@dataclass(frozen=True)
class Sample:
    """A few small parts of a mirror's copy. Mirrors with equal samples are taken to hold the same file."""

    size_bytes: int | None
    head: bytes
    others: bytes | None  # None if the mirror could send only the start

    @property
    def complete(self) -> bool:
        return len(self.head) == self.size_bytes


class Mirror(Resource):
    def __init__(self, url: str, session: Session, most_connections: int | None = None) -> None:
        super().__init__(url, session)
        self.url = without_credentials(url)
        self.host = urlsplit(url).netloc.rpartition("@")[2].lower()
        self.sample: Sample | None = None
        #: ETag and Last-Modified: of its first answer, and then of other back ends with the same file.
        self.validators: list[str] = []
        self.validating = trio.Lock()
        self.sampling = trio.Lock()
        #: The answer to a request for the whole file, of which only the start has been looked at.
        self.opening: Client | None = None
        self.ranges = True
        #: Why its answers may be of different versions, if they may.
        self.changed: str | None = None
        #: It may be the URL of another file, so it is used only if a mirror that is not in doubt agrees with it.
        self.in_doubt = False
        self.may_send_whole = False
        #: It has turned a request away, so it gets few and long ones.
        self.limits_requests = False
        self.failure: str | None = None
        self.trouble: str | None = None  # the last fault, even if it passed
        self.working = 0  # the number of tasks that fetch from it
        #: Whether the download could finish without it, by a means that it has not tried yet.
        self.has_stand_in: Callable[[], bool] = lambda: False
        self._most_connections = min(most_connections or session.connections, session.connections)
        #: A passing limit on its connections: how many, until when, and how long the next such limit will last.
        self._limit = (self._most_connections, -math.inf, _LIMIT_S)
        self._idle: list[Client] = []
        self._tries = 0
        self._failing_since = 0.0
        self._gained_bytes = 0  # since the last fault; only of ranges, since a whole file starts again
        self._retry_at = -math.inf

    @property
    def ready_at(self) -> float:
        return max(self._retry_at, self.session.paused_until.get(self.host, -math.inf))

    @property
    def most_connections(self) -> int:
        most, until, _ = self._limit
        return most if trio.current_time() < until else self._most_connections

    @property
    def digest(self) -> Checksum | None:
        """What its server, or one that redirected there, says that the file's checksum is."""
        steps = [step for step in self.trail if step.status < 400 and not step.header("content-encoding")]
        return next((Checksum(*step.digest) for step in steps if step.digest), None)

    def gain(self, size_bytes: int = _PROGRESS_BYTES) -> None:
        self._gained_bytes += size_bytes

    def note(self, fault: MirrorFault) -> None:
        """Decide whether, and when, to try again."""
        self.trouble, now = str(fault), trio.current_time()
        if isinstance(fault, NoRanges):
            self.ranges = False
            self.changed = self.changed or (str(fault) if isinstance(fault, Changed) else None)
            return
        if self._gained_bytes >= _PROGRESS_BYTES or not self._tries:
            self._tries, self._failing_since = 0, now
        self._tries += 1
        self._gained_bytes = 0
        self.limits_requests |= fault.status is not None
        # A server that has never answered is more likely mistyped than restarting.
        needed = self.latency_s < math.inf and not self.has_stand_in()
        patient = needed and now - self._failing_since < _PATIENCE_TIMEOUTS * self.session.timeout_s
        if not isinstance(fault, PassingFault) or (self._tries >= _MAX_TRIES and not patient):
            self.failure = str(fault)
            self.may_send_whole = self.ranges and fault.status is not None
            return
        self._retry_at = now + min(_FIRST_RETRY_S * 2 ** min(self._tries - 1, 30), _LONGEST_RETRY_S)
        self._pause(fault)

    def note_refused_connection(self, fault: MirrorFault, others: int) -> None:
        """A fault on one of several connections says only that it takes no more than the `others`."""
        now, (_, until, length_s) = trio.current_time(), self._limit
        if not isinstance(fault, PassingFault):
            self._most_connections = others
        self._limit = (others, until, length_s) if now < until else (others, now + length_s, 2 * length_s)
        self.limits_requests |= fault.status is not None
        self._pause(fault)

    def _pause(self, fault: MirrorFault) -> None:
        if isinstance(fault, PassingFault) and fault.wait_s is not None:
            self.session.paused_until[self.host] = max(self.ready_at, trio.current_time() + fault.wait_s)

    @contextlib.contextmanager
    def client(self, *, opening: bool = False) -> Iterator[Client]:
        """Lend a client. With `opening`, it is the one that holds the opening answer, if there is one."""
        if opening and self.opening:
            client, self.opening = self.opening, None
        else:
            client = self._idle.pop() if self._idle else Client(self)
        try:
            yield client
        except BaseException:
            client.close()
            raise
        if client is not self.opening:
            client.rest()
            if client.response:
                self._idle.append(client)

    async def get(self, client: Client, span: Span) -> Response:
        if not client.has_sent_ahead and self.ready_at > trio.current_time():
            await trio.sleep_until(self.ready_at)
        return await client.get(span)

    async def open(self) -> Response:
        """Ask for the whole file, so that a link that works once has done its job. Raises MirrorFault."""
        if self.opening is None:
            with self.client() as client:
                await (await self._ask_for_all(client)).peek(HEAD_BYTES + 1)
                self.opening = client
        assert self.opening.response
        return self.opening.response

    async def _ask_for_all(self, client: Client) -> Response:
        # Asking for a range shows whether there are any. But some servers refuse that, each with its own status.
        if self._tries < 2 or self._tries % 2:
            try:
                return await self.get(client, (0, None))
            except MirrorFault as fault:
                if fault.status is None or isinstance(fault, PassingFault):
                    raise
        response = await self.get(client, None)
        if self._tries < 2 or "bytes" not in response.header("accept-ranges"):
            self.ranges = False
        return response

    def drop_opening(self) -> None:
        with self.client(opening=True):
            pass

    def hang_up(self) -> None:
        self.drop_opening()
        while self._idle:
            self._idle.pop().release()

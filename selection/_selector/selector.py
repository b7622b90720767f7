"""`Selector` and `Request`, which are all that a client sees of this package.

They check the client's arguments, keep track of its connections, and pass its byte counts on. A selector has no
thread of its own, so each call also does a little of the fitting that is waiting.

Invariants:
- Every public call takes one lock, does a bounded amount of work, and waits for nothing else.
- A request that has been named a source is counted on that source's links until its block is left.
"""

import contextlib
import math
import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from types import TracebackType
from typing import Self

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing._internal import SELF, check_count, check_number
from selection._selector.beliefs import Beliefs
from selection._selector.lineup import Lineup
from selection._selector.ranking import Ranking
from selection._selector.requests import Requests
from selection._selector.sources import Source, occupy
from selection._selector.timing import SLICE_S, Connection, Timing
from selection._servers import ServerChoice
from selection._topology import Topology

#: With no `k`, no more connections than this are asked for, which is what aria2 allows too.
MOST_OPEN = 16
#: A chosen source that sends nothing for this long has failed, since TCP has by then sent a lost SYN twice more. One
#: that has failed already is given a quarter of this time, plus some round trips.
_SILENT_S = 4.0
#: A thread that was on the processor for this share of a request was itself the limit. It is under 1 because even a
#: thread that never waits is sometimes descheduled.
_BUSY = 0.9
#: A source's requests make no more than one round in this time, so that thousands a second cost no more than dozens.
_ROUND_GAP_S = 0.05


class Selector:
    """Chooses among `sources` from the client's own transfers.

    A source is any string but "" and "self", such as a mirror's URL. The selector has no sockets, threads or event
    loop, never waits, and may be called from any thread. Use `request` for one request at a time, or `choice` and
    `received` for long connections, but not both ways on one selector.

    `known` is a topology to start from, such as an earlier run's. `k` is the number of sources in `choice`; by
    default it is the fewest that reach the best total, and at most 16. For tests, `seed` fixes the order of trials
    and `clock` is a function that gives seconds. A clock that steps back counts as standing still.

    >>> selector = Selector(["https://a.example/", "https://b.example/"])
    >>> with selector.request() as request:
    ...     request.received(65536)  # for each chunk that arrives from request.source
    """

    def __init__(
        self,
        sources: Iterable[str],
        *,
        known: Topology | None = None,
        k: int | None = None,
        clock: Callable[[], float] = time.monotonic,
        seed: int | None = None,
    ) -> None:
        if not (names := check_sources(sources)):
            raise UsageError("a selector needs at least one source")
        self._start(names, known, k, clock, seed)

    def _start(
        self,
        names: list[str],
        known: Topology | None,
        k: int | None,
        clock: Callable[[], float],
        seed: int | None,
        *,
        method: str = "transfer",
        up: bool = False,
    ) -> None:
        check_count("k", k)
        if known is not None and not isinstance(known, Topology):
            raise UsageError(
                f"known must be a Topology, not a {type(known).__name__}; use Topology.load for a file"
            )
        self._lock = threading.Lock()
        #: A thread's time on the processor can be compared only with a real clock. With any other it is always 0.
        self._busy_clock = (
            time.thread_time if clock in (time.monotonic, time.perf_counter, time.time) else float
        )
        self._beliefs = Beliefs(names, known, clock, method=method, up=up)
        self._timing = Timing(self._beliefs.now_s)
        self._ranking = Ranking(self._beliefs, random.Random(seed))
        self._requests = Requests(self._beliefs, self._ranking)
        self._requests.rank()
        self._lasting: dict[Source, Connection] = {}
        self._lineup = Lineup(self._beliefs, k, k or MOST_OPEN, self._steady_slices)
        self._lineup.order = self._ranking.lot
        self._choice: ServerChoice | None = None
        self._chosen_s = -math.inf

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self._beliefs.sources)} sources>"

    def request(self, among: Iterable[str] | None = None, size: int | None = None) -> "Request":
        """Name the source for one more request, given those that are open. Use the result in a `with` block.

        `among` lists the sources that have the piece. `size` is its bytes, so that a short request can go to a near
        source and a long one to a fast source; without it, the usual size so far is assumed.

        An exception that leaves the block counts against the source, and a cancellation does not. A source that fails
        is left alone for 1 s, and for twice as long after each further failure in a row, up to a minute. If every
        candidate is failing, the one whose wait ends first is named.
        """
        size_bits = None if size is None else 8 * check_number("size", size)
        names = None if among is None else check_sources(among, "among")
        with self._lock:
            sources = self._beliefs.sources
            if not (sources if names is None else names):
                raise UsageError("there is no source to choose from")
            candidates = None if names is None else dict.fromkeys(map(self._source, names))
            now_s = self._beliefs.tick()
            source, rate_bps = self._requests.pick(candidates, size_bits)
            return Request(self, source, rate_bps, now_s)

    def received(self, source: str, n_bytes: int) -> None:
        """Report payload that has arrived on a long connection, several times a second."""
        n_bytes = _check_bytes(n_bytes)
        with self._lock:
            sender, now_s = self._source(source), self._beliefs.tick()
            if (connection := self._lasting.get(sender)) is None:
                if not n_bytes:
                    return
                connection = self._lasting[sender] = Connection(sender.flow, now_s, lasting=True)
                self._timing.open[connection] = None
                sender.succeed()
            if n_bytes:
                connection.add(now_s, n_bytes)
            if now_s > self._timing.sliced_s + 2 * SLICE_S:  # reading `choice` does it sooner
                self._think()

    @property
    def choice(self) -> ServerChoice:
        """The sources to have long connections to now, which at times include some on trial.

        Read it several times a second. A chosen source that sends nothing for 4 s has failed, and is replaced.
        """
        with self._lock:
            now_s = self._beliefs.tick()
            if self._think() or self._choice is None or now_s > self._chosen_s + 2 * SLICE_S:
                self._note_silence(now_s)
                self._lineup.update(self._ready(now_s))
                self._choice, self._chosen_s = self._lineup.choice(), now_s
            return self._choice

    @property
    def topology(self) -> Topology:
        """A copy of what is known now, with the evidence. Save it, and pass it as `known` to the next run."""
        with self._lock:
            self._beliefs.absorb()
            return self._beliefs.topology()

    def add(self, source: str) -> None:
        """One more source to choose from."""
        (name,) = check_sources([source])
        with self._lock:
            self._beliefs.add(name)
            self._beliefs.absorb(0)
            self._requests.rank(at_once=True)
            self._choice = None

    def remove(self, source: str) -> None:
        """Forget a source, if it is one. Its open requests may finish."""
        with self._lock:
            if gone := self._beliefs.sources.get(source):
                self._hang_up(gone)
                self._beliefs.remove(source)
                self._requests.rank(at_once=True)
                self._choice = None

    def _source(self, name: str) -> Source:
        try:
            return self._beliefs.sources[name]
        except (KeyError, TypeError):
            raise UsageError(f"{printable(repr(name), 80)} is not one of the sources; add it first") from None

    def _ready(self, now_s: float) -> list[Source]:
        """Those that are not backing off or, if all are, the one whose wait ends first."""
        sources = self._beliefs.sources.values()
        return [s for s in sources if s.retry_s <= now_s] or sorted(sources, key=lambda s: s.retry_s)[:1]

    def _think(self, *, rank_now: bool = False) -> bool:
        """Cut a slice if one is due, and fit a little. Returns whether there was a new round."""
        now_s, span = self._beliefs.now_s, None
        if now_s > self._timing.sliced_s + SLICE_S and (span := self._timing.slice(now_s)):
            self._beliefs.note(span)
            for source, connection in list(self._lasting.items()):
                if connection.times_s[-1] < now_s - 4 * SLICE_S:
                    self._hang_up(source)
        if self._beliefs.busy:
            self._beliefs.absorb()
        self._requests.rank(at_once=rank_now)
        return span is not None

    def _steady_slices(self, source: Source) -> int:
        return self._lasting[source].steady_slices if source in self._lasting else 0

    def _hang_up(self, source: Source) -> None:
        if connection := self._lasting.pop(source, None):
            self._timing.close(connection)
            source.idle_s = connection.times_s[-1]

    def _note_silence(self, now_s: float) -> None:
        """Fail each chosen source that has gone silent. If all have, the client may only be idle, so no back-off
        grows.
        """
        heard_s = {s: c.times_s[-1] for s, c in self._lasting.items()}
        for source, opened_s in self._lineup.open.items():
            suspect = source.failure and source.rate_bps
            silent_s = _SILENT_S / 4 + 8 * source.overhead_s if suspect else _SILENT_S
            if now_s > max(opened_s, source.idle_s, heard_s.get(source, opened_s)) + silent_s:
                source.failures *= any(time_s > now_s - _SILENT_S / 2 for time_s in heard_s.values())
                source.fail("sends nothing", now_s)
                source.trials *= bool(source.rate_bps)

    def _finish(self, request: "Request", failure: str | None, cancelled: bool) -> None:
        source, connection, now_s = request._source, request._connection, self._beliefs.tick()
        occupy(request._rooms, request._rate_bps, -1)
        self._ranking.open -= 1
        if failure is not None:
            source.fail(failure, now_s)
        elif not cancelled:
            source.succeed()
            source.idle, source.idle_s = source.idle + 1, now_s
            self._ranking.left = source
            self._ranking.note_size(connection.total_bytes)
        self._timing.close(connection)
        new = len(source.overheads_s) < 2
        if self._beliefs.sources.get(source.name) is source and (failure is None or connection.totals[1:]):
            self._learn(request, now_s)
        self._think(rank_now=new)

    def _learn(self, request: "Request", now_s: float) -> None:
        """Take a source's overhead from a request that has ended, and give its round to the fit."""
        source, connection = request._source, request._connection
        due = now_s > source.seen_s + _ROUND_GAP_S
        span = self._timing.of_request(connection) if due else None
        sample = span.samples[source.flow] if span else None
        rate_bps = connection.slice_bps if connection.steady_slices else source.rate_bps
        if sample and (sample.shortfall or sample.delivered_bps > rate_bps):
            rate_bps = sample.delivered_bps / sample.connections
        if connection.held_until_s < connection.began_s:
            overhead_s = connection.overhead_s(now_s, rate_bps, warm=request._warm)
            source.note_overhead(overhead_s, warm=request._warm)
            if not connection.totals:  # it brought nothing, so it was all overhead however it ended
                source.overhead_s = max(source.overhead_s, (now_s - connection.began_s) / 2)
                source.trials += 1
        if span:
            self._beliefs.note(span)


class Request:
    """One request, from `Selector.request`. Leaving its `with` block ends it."""

    def __init__(self, selector: Selector, source: Source, rate_bps: float, now_s: float) -> None:
        #: Where to send it.
        self.source = source.name
        self._selector, self._source, self._rate_bps = selector, source, rate_bps
        self._connection = Connection(source.flow, now_s)
        self._rooms = (source.line, source.site, *source.links)
        source.idle *= source.is_warm(now_s)
        self._warm = source.idle > 0
        source.idle -= self._warm
        # A new connection may be slow by chance, so one low rate is excused. A second in a row counts.
        source.excused = not (source.excused or (self._warm and source is selector._ranking.left))
        self._connection.excused_bps = source.rate_bps * source.excused
        selector._ranking.left = None
        self._thread, self._busy_s = threading.get_ident(), selector._busy_clock()
        self._ended = False
        occupy(self._rooms, rate_bps, 1)
        selector._ranking.open += 1
        selector._timing.open[self._connection] = None

    def __repr__(self) -> str:
        return f"<Request to {printable(self.source)}>"

    def received(self, n_bytes: int) -> None:
        """Report a chunk of payload as soon as it arrives.

        One count at the end works too, but then round trips cannot be told from rates.
        """
        n_bytes = _check_bytes(n_bytes)
        selector = self._selector
        with selector._lock:
            if n_bytes and not self._ended:
                now_s = selector._beliefs.tick()
                self._connection.add(now_s, n_bytes)
                if now_s > selector._timing.sliced_s + SLICE_S:
                    selector._think()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Wrap a wait of the client's own, such as for a full disk queue, so that the source is not taken for slow."""
        self._connection.held_until_s = math.inf
        try:
            yield
        finally:
            with self._selector._lock:  # what piled up meanwhile is then read at once
                self._connection.held_until_s = self._selector._beliefs.tick() + SLICE_S

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        failed = isinstance(error, Exception) and type(error).__name__ != "CancelledError"
        failure = printable(f"{type(error).__name__}: {error}".removesuffix(": "), 200) if failed else None
        busy_s = self._selector._busy_clock() - self._busy_s if threading.get_ident() == self._thread else 0.0
        with self._selector._lock:
            if not self._ended:
                self._ended, connection = True, self._connection
                if connection.times_s and busy_s > _BUSY * (connection.times_s[-1] - connection.began_s) > 0:
                    connection.held_until_s = math.inf
                self._selector._finish(self, failure, error is not None)


def _check_bytes(n_bytes: int) -> int:
    if type(n_bytes) is int and 0 <= n_bytes < 2**63:
        return n_bytes
    if check_number("n_bytes", n_bytes) >= 2**63:
        raise UsageError("n_bytes must be a count of bytes that have arrived, and this is far too many")
    return int(n_bytes)


def check_sources(sources: Iterable[str], what: str = "sources") -> list[str]:
    """Each of these names once."""
    if isinstance(sources, str | bytes) or not isinstance(sources, Iterable):
        raise UsageError(f"{what} must be a list of names, not {printable(repr(sources), 60)}")
    names = list(sources)
    for name in names:
        if not isinstance(name, str) or not name or name == SELF:
            raise UsageError(f'a source is any text but "" and "{SELF}", not {printable(repr(name), 60)}')
    return list(dict.fromkeys(names))

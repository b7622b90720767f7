"""The servers of a run of many files: which to ask for the next file, and what has been learnt of each.

The pool's connections last, and together they keep each path full, so one `Selector` sees each server as one long
transfer and says which to be using. Among those the least busy gets the next file, until all are full. Asking the
selector about every request would make it fit a hundred rounds a second, which takes more time than it saves.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

import trio

from overlay._download.errors import MirrorFault
from overlay._download.mirror import Mirror
from overlay._download.results import MirrorState, MirrorStatus
from selection import Selector, Topology

#: Beyond this many, a server is left out of the selector unless there is a choice to make. A list may have thousands.
_MOST_WATCHED = 64
#: Requests that keep one server's path full. More would only queue, so with no `k` they go to servers not chosen.
_FULL_REQUESTS = 4
#: After a fault a server rests, for twice as long each time. So one that lacks a single file loses little, and a
#: dead one costs little.
_FIRST_REST_S, _LONGEST_REST_S = (0.25, 30.0)


@dataclass
class _Server:
    requests: int = 0  # that are open
    received_bytes: int = 0
    latency_s: float = math.inf
    problem: str | None = None
    #: It could not be reached for all of one file's tries, so the next files do not wait for it again.
    down_until: float = -math.inf
    rest_s: float = 0.0
    rest_until: float = -math.inf
    #: Whether the selector knows it.
    watched: bool = False

    def fail(self, problem: str) -> None:
        """One that fails at once is always the least busy, so it must rest, and longer each time."""
        self.problem, now = problem, trio.current_time()
        if now >= self.rest_until:
            self.rest_s = min(max(2 * self.rest_s, _FIRST_REST_S), _LONGEST_REST_S)
            self.rest_until = now + self.rest_s


class Servers:
    def __init__(self, k: int | None, known: Topology | None) -> None:
        self._k, self._known = k, known
        self._selector: Selector | None = None  # made with the first server
        self._servers: dict[str, _Server] = {}

    @property
    def topology(self) -> Topology:
        if self._selector:
            return self._selector.topology
        return self._known.copy() if self._known else Topology()

    def _watch(self, name: str) -> None:
        if self._selector:
            self._selector.add(name)
        else:
            self._selector = Selector([name], known=self._known, k=self._k, clock=trio.current_time)
        self._servers[name].watched = True

    def introduce(self, mirrors: Sequence[Mirror]) -> None:
        """Tell a file's mirrors what earlier files have shown of their servers."""
        for mirror in mirrors:
            if (name := _name(mirror)) not in self._servers:
                self._servers[name] = _Server()
            server = self._servers[name]
            if not server.watched and (len(mirrors) > 1 or len(self._servers) <= _MOST_WATCHED):
                self._watch(name)
            mirror.latency_s = server.latency_s  # one that has answered before is waited for when it restarts
            if trio.current_time() < server.down_until:
                mirror.failure = server.problem

    @contextlib.contextmanager
    def request(self, mirrors: Sequence[Mirror]) -> Iterator[Mirror]:
        """The one of `mirrors` to ask now. A fault that leaves the block sends its server to the back of the line."""
        mirror = self._best(mirrors)
        server = self._count_bytes(mirror)
        server.requests += 1
        try:
            yield mirror
        except MirrorFault as fault:
            server.fail(str(fault))
            raise
        else:
            server.rest_s = 0.0
        finally:
            server.requests -= 1
            server.latency_s = min(server.latency_s, mirror.latency_s)

    def _best(self, mirrors: Sequence[Mirror]) -> Mirror:
        now = trio.current_time()
        chosen = self._selector.choice.chosen if self._selector and len(mirrors) > 1 else []

        def rank(mirror: Mirror) -> tuple[bool, bool, int]:
            server = self._servers[name := _name(mirror)]
            resting = max(server.rest_until, mirror.ready_at) > now
            wanted = name in chosen and (self._k is not None or server.requests < _FULL_REQUESTS)
            return resting, not wanted, server.requests

        return min(mirrors, key=rank)

    def _count_bytes(self, mirror: Mirror) -> _Server:
        server = self._servers[name := _name(mirror)]

        def count(size: int) -> None:
            server.received_bytes += size
            if self._selector and server.watched:
                self._selector.received(name, size)

        mirror.on_data = count
        return server

    @contextlib.contextmanager
    def transfer(self, mirrors: Sequence[Mirror]) -> Iterator[None]:
        """A file is fetched from all of `mirrors` at once, or with retries."""
        untried = [mirror for mirror in mirrors if not mirror.failure]
        for mirror in untried:
            self._count_bytes(mirror)
        try:
            yield
        finally:
            for mirror in untried:
                if mirror.failure and not mirror.trail:
                    server = self._servers[_name(mirror)]
                    server.problem = mirror.failure
                    server.down_until = trio.current_time() + mirror.session.timeout_s

    def counts(self) -> dict[str, int]:
        return {name: server.received_bytes for name, server in self._servers.items()}

    def statuses(self, since_s: float, counts: dict[str, int]) -> tuple[MirrorStatus, ...]:
        """The rates are those since the time when the servers had sent `counts`."""
        now, statuses = trio.current_time(), []
        for name, server in self._servers.items():
            new_bytes = server.received_bytes - counts.get(name, 0)
            working: MirrorState = "active" if server.requests or new_bytes else "idle"
            state: MirrorState = "paused" if now < server.down_until else working
            rate_bps = 8 * new_bytes / max(now - since_s, 1e-3)
            statuses.append(MirrorStatus(name, state, server.received_bytes, rate_bps, server.problem))
        return tuple(statuses)


def _name(mirror: Mirror) -> str:
    return f"{urlsplit(mirror.url).scheme}://{mirror.host}/"

"""Which mirrors are open at each moment of a download.

The selector of `selection` decides. This module tells it how many bytes have come from each mirror, and opens the
mirrors that it asks for.

With `k` and more than k mirrors, the download starts with a trial, whose bytes are part of the file. Each mirror
stays open until its rate stops rising and then gives way to an untried one, and any set that could beat the best k
runs until that is settled. A download that ends during the trial may thus have used more than k mirrors. Afterwards
k are open, and the selector goes on replacing one that slows or dies. An untried mirror is then opened only while
enough of the file is left to pay for trying it. A known topology replaces the trial for the mirrors that it covers,
even if it names other files on them, or peers on the same hosts.
"""

import dataclasses
import math
from collections.abc import Sequence
from urllib.parse import urlsplit

import trio

from _tightlink.tasks import gather, open_nursery
from overlay._download.errors import MirrorFault
from overlay._download.mirror import Mirror
from overlay._download.workers import Workers, arrived_bytes
from probing._internal import SELF, Flow, renamed
from selection import Topology, pick_servers
from selection._internal import DrivenSelector

#: The mirrors in use when there is no `k`. More would seldom add rate, and each costs a server a connection.
DEFAULT_K = 16
#: The mirrors open at once in a trial. More would get through a list sooner, but each would have less of the line on
#: which to show its rate.
TRIAL_WIDTH = 12
#: This many at a time get through a long list in seconds, without a burst of hundreds of handshakes.
PINGS_AT_ONCE = 24
#: The longest trial. A longer one would try more mirrors, but the user asked for only k to be open.
TRIAL_S = 10.0
#: A trial also ends once this share of the missing bytes is in, or the choice would come too late to be of use.
_TRIAL_SHARE = 2 / 3

#: The time between readings, which gives the selector ten in each of its slices of time.
TICK_S = 0.025
#: Mirrors have this long to get their extra connections before any is judged.
_CONNECTIONS_S = 2.0
#: A mirror that has not sent one byte in this time is too far or too busy to be among the best.
_PING_S = 2.0
#: A reader that waits for its socket less than this share of the time is itself the limit.
_WAITING = 0.3
#: A mirror keeps its place through a pause this short, which covers the first two retries after a fault.
_SHORT_PAUSE_S = 0.6


class Steering:
    def __init__(self, mirrors: Sequence[Mirror], k: int | None, known: Topology | None) -> None:
        most = mirrors[0].session.connections_in_all or len(mirrors) + DEFAULT_K
        self.k = k and min(k, most)
        self.width = min(DEFAULT_K if k is None else max(TRIAL_WIDTH, k), most)
        self.kept: list[Mirror] = []
        self.in_trial = False
        self._known = _rename(known, mirrors) if known else Topology()
        self._mirrors = {mirror.url: mirror for mirror in mirrors}
        self._meter = MirrorMeter(mirrors, self._known, self.k or self.width, self.width)
        self._learnt: Topology | None = None
        self._tried = k is None or len(mirrors) <= k

    @property
    def topology(self) -> Topology:
        """What has been learnt. Read it when the download is over."""
        self._learnt = self._learnt or self._meter.selector.settle()
        return self._learnt

    def ranked(self) -> list[Mirror]:
        """The mirrors in the order to try them: the known best, the unknown, the known rest."""
        best = pick_servers(self._known, self.k or self.width, among=self._mirrors).chosen
        rest = sorted(self._mirrors, key=lambda url: self._known.path(url, SELF) is not None)
        return [self._mirrors[url] for url in dict.fromkeys([*best, *rest])]

    async def run(self, workers: Workers) -> None:
        """Returns only when no mirror is left."""
        try:
            async with open_nursery() as nursery:
                if len(self._mirrors) > 2 * self.width:
                    nursery.start_soon(self._ping_if_long, workers)
                await self._steer(workers)
                nursery.cancel_scope.cancel()
        finally:
            if self.in_trial:  # a download that ends here still names its best
                self.kept = [self._mirrors[url] for url in self._meter.selector.leaders]
            self.in_trial, workers.adapting = False, True

    async def _steer(self, workers: Workers) -> None:
        selector, began_s, first_bytes = self._meter.selector, trio.current_time(), workers.left_bytes()
        while usable := workers.usable():
            self._meter.read()
            elapsed_s, left_bytes = trio.current_time() - began_s, workers.left_bytes()
            horizon_s = (
                elapsed_s * left_bytes / max(first_bytes - left_bytes, 1) if elapsed_s > 1 else TRIAL_S
            )
            wanted = selector.steer(ready_urls(usable), horizon_s)
            if not self._tried:
                over = elapsed_s > TRIAL_S or left_bytes < (1 - _TRIAL_SHARE) * first_bytes
                self.in_trial = selector.in_trial and not over
                connecting = len(usable) <= self.width and not workers.settled and elapsed_s < _CONNECTIONS_S
                if connecting and len(self.kept) > len(wanted) and not over:
                    wanted, self.in_trial = [mirror.url for mirror in self.kept if mirror in usable], True
                workers.adapting = connecting or not self.in_trial
                if not self.in_trial:
                    self._tried = True
                    selector.narrow(self.k or self.width)
                    wanted = selector.leaders or wanted[: self.k]
            self.kept = [self._mirrors[url] for url in wanted]
            workers.use(self.kept)
            await trio.sleep(TICK_S)

    async def _ping_if_long(self, workers: Workers) -> None:
        """A download that is over within a second has no use for the rest of a long list."""
        await trio.sleep(1)
        await ping([mirror for mirror in workers.usable() if not mirror.asked])


class MirrorMeter:
    """Tells a selector what has reached this host from each mirror."""

    def __init__(self, mirrors: Sequence[Mirror], known: Topology | None, k: int | None, width: int) -> None:
        self.selector = DrivenSelector([m.url for m in mirrors], known, k, width, trio.current_time)
        self._mirrors = mirrors
        self._counted: dict[Mirror, int] = {}
        self._waited: dict[Mirror, tuple[float, float]] = {}

    def read(self) -> None:
        now_s = trio.current_time()
        self.selector.note_round_trips({m.url: m.latency_s for m in self._mirrors if m.latency_s < math.inf})
        for mirror in self._mirrors:
            if not mirror.working:
                self._counted.pop(mirror, None)
                self._waited.pop(mirror, None)
                continue
            total = arrived_bytes(mirror)
            counted = self._counted.get(mirror, total)
            self._counted[mirror] = max(counted, total)
            if total > counted:
                self.selector.received(mirror.url, total - counted)
            since_s, waited_s = self._waited.setdefault(mirror, (now_s, mirror.waited_s))
            if now_s > since_s + 10 * TICK_S:
                if total > counted and mirror.waited_s - waited_s < _WAITING * (now_s - since_s):
                    self.selector.note_held(mirror.url)
                self._waited[mirror] = now_s, mirror.waited_s


async def ping(mirrors: Sequence[Mirror]) -> None:
    """Ask each mirror for one byte, which shows whether it has the file and how far away it is."""
    places = trio.CapacityLimiter(PINGS_AT_ONCE)

    async def ask(mirror: Mirror) -> None:
        async with places:
            try:
                with trio.move_on_after(_PING_S), mirror.client() as client:
                    if not mirror.asked:
                        await mirror.get(client, (0, 1))
                    client.close()
            except MirrorFault as fault:
                mirror.note(fault)

    await gather(ask, mirrors)


def ready_urls(mirrors: Sequence[Mirror]) -> list[str]:
    """The mirrors that may be asked now, or very soon."""
    soon = trio.current_time() + _SHORT_PAUSE_S
    return [mirror.url for mirror in mirrors if mirror.ready_at <= soon]


def _place(name: str) -> tuple[str | None, str | None]:
    """The host and, if `name` is a URL, its host and port."""
    try:
        parts = urlsplit(name if "://" in name else f"//{name}")
        return parts.hostname, f"{parts.hostname}:{parts.port}" if parts.scheme else None
    except ValueError:
        return None, None


def _rename(known: Topology, mirrors: Sequence[Mirror]) -> Topology:
    """What `known` says of the mirrors, under their URLs. It may name other files on them, or their peers."""
    sources = {path.source: _place(path.source) for path in known.paths if path.target == SELF}
    by_host = {host: source for source, (host, _) in sources.items()}
    by_server = {server: source for source, (_, server) in sources.items() if server}
    urls: dict[str, list[str]] = {}
    for mirror in mirrors:
        host, server = _place(mirror.url)
        source = mirror.url if mirror.url in sources else by_server.get(server or "")
        if source is None and host in by_host and sources[by_host[host]][1] is None:
            source = by_host[host]
        if source is not None:
            urls.setdefault(source, []).append(mirror.url)
    names: dict[Flow, Flow | None] = dict.fromkeys(known.flows)
    names |= {(source, SELF): (each[0], SELF) for source, each in urls.items()}
    ours = Topology()
    for path in known.paths:
        for url in urls.get(path.source, []) if path.target == SELF and path.rate_bps() else []:
            ours.add_path(dataclasses.replace(path, source=url))
    for link in known.bottlenecks:
        flows = frozenset(
            (url, SELF) for s, target in link.flows if target == SELF for url in urls.get(s, [])
        )
        if len(flows) > 1:
            ours.add_bottleneck(dataclasses.replace(link, flows=flows))
    ours._model.rounds = renamed(known._model.rounds, names)
    return ours

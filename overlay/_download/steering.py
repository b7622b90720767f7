"""Which mirrors are open when: a short trial, then the best k, chosen again when one slows or dies."""

import dataclasses
import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Sequence
from urllib.parse import urlsplit

import trio

from overlay._download.mirror import Mirror
from overlay._download.stopwatch import Stopwatch
from overlay._download.workers import Workers
from probing._internal import SELF
from selection import Path, Topology, pick_servers
from selection._internal import Round, Trial, own_path

# The limits that docs/download.md promises.
DEFAULT_K = 16
TRIAL_WIDTH = 12
_TRIAL_S = 10.0
_TRIAL_ROUNDS = 16
_TRIAL_SHARE = 2 / 3  # of the bytes to fetch

_CONNECTIONS_S = 2.0  # for the mirrors to get their connections, before any is judged
_SCREENINGS = 3  # rounds that only weed out a list longer than the trial is wide
_SETTLE_S = 0.12  # a queue of 100 ms goes on delivering a closed connection's packets for that long
_MEASURE_S = 0.2  # the shortest time over which sums of TCP rates were steady to 5% on the testbed
_ROUND_TRIPS = 4  # each of those two lasts at least this many, for slow start's sake
_TICK_S = 0.05
_WINDOW_S = 2.0  # a mirror is slow if it was so for this long: several retransmission timeouts
_SLOW_TOTAL = 0.75
_SLOW_MIRROR = 0.25  # lower, since TCP splits a shared link unevenly
_FORGIVE_S = 60.0


class Steering:
    def __init__(self, mirrors: Sequence[Mirror], k: int | None, known: Topology | None) -> None:
        most = mirrors[0].session.connections_in_all or len(mirrors) + DEFAULT_K
        self.k = k and min(k, most)
        self.width = min(DEFAULT_K if k is None else max(TRIAL_WIDTH, k), most)
        self.kept: list[Mirror] = []
        self.in_trial = False
        self.topology = _rename(known, mirrors) if known else Topology()
        self._mirrors = {mirror.url: mirror for mirror in mirrors}
        self._slowed: dict[str, tuple[float, float]] = {}  # rate, and until when it counts
        self._tried = False

    def ranked(self) -> list[Mirror]:
        """The mirrors in the order to try them: the known best, the unknown, the known rest."""
        best = pick_servers(self.topology, self.k or self.width, among=self._mirrors).chosen
        rest = sorted(self._mirrors, key=lambda url: self.topology.path(url, SELF) is not None)
        return [self._mirrors[url] for url in dict.fromkeys([*best, *rest])]

    async def run(self, workers: Workers) -> None:
        """Returns only when no mirror is left."""
        if self.k is not None and not self._tried:
            self._tried = True
            best = self._choose(workers.usable())
            contenders = [m for m in workers.usable() if m in best or not self.topology.path(m.url, SELF)]
            if min(len(contenders), self.width) > self.k:
                await self.trial(workers, contenders)
        await self._keep(workers)

    async def trial(self, workers: Workers, contenders: list[Mirror]) -> None:
        trial, left_bytes = Trial(self.k), workers.left_bytes()
        self.in_trial = True
        try:
            with trio.move_on_after(_TRIAL_S):
                await self._hold(trial, workers, contenders, lambda: 1 - workers.left_bytes() / left_bytes)
        finally:  # even a download that ends here reports what it learnt
            learnt = trial.topology(time.time())
            self.topology.remove_flows(learnt.flows)
            self.topology.merge(learnt)
            self.kept = self._choose(_ready(workers)) if trial.rounds else []
            self.in_trial, workers.adapting = False, True

    async def _hold(
        self, trial: Trial, workers: Workers, waiting: list[Mirror], share_done: Callable[[], float]
    ) -> None:
        field: list[Mirror] = []
        misses: Counter[str] = Counter()
        screenings = 0
        for _ in range(_TRIAL_ROUNDS):
            ready = _ready(workers)
            field = [mirror for mirror in field if mirror in ready and misses[mirror.url] < 2]
            if not trial.rounds:
                line = field + [mirror for mirror in waiting if mirror in ready]
                field, waiting = line[: self.width], line[self.width :]
            names = trial.next_round([mirror.url for mirror in field]) if field else None
            if not names or share_done() >= _TRIAL_SHARE:
                return
            rates = await self._observe(workers, [self._mirrors[name] for name in names])
            for name in set(names) - rates.keys():  # one lost SYN is forgiven, of a mirror that has answered
                misses[name] += 1 if self._mirrors[name].sample else 2
            if waiting and not trial.rounds and screenings < _SCREENINGS and share_done() < _TRIAL_SHARE / 3:
                screenings += 1
                self._record_alone(rates)
                field.sort(key=lambda mirror: -rates.get(mirror.url, 0.0))
                del field[max(self.width // 2, self.width - len(waiting)) :]
            elif rates:
                await trio.to_thread.run_sync(trial.add, rates)

    async def _observe(self, workers: Workers, mirrors: list[Mirror]) -> dict[str, float]:
        """The steady rates of those of `mirrors` that send."""
        workers.use(mirrors)
        with trio.move_on_after(_CONNECTIONS_S if workers.adapting else 0):
            while not workers.settled:  # noqa: ASYNC110
                await trio.sleep(_TICK_S)
        workers.adapting = False
        latencies = [mirror.latency_s for mirror in mirrors if mirror.latency_s < math.inf]
        round_trip_s = min(statistics.median(latencies or [0.0]), 0.25)
        starting = Stopwatch(mirrors)
        await trio.sleep(max(_SETTLE_S, _ROUND_TRIPS * round_trip_s))
        with trio.move_on_after(_SETTLE_S + _ROUND_TRIPS * round_trip_s):
            while not all(starting.rates_bps().values()):  # noqa: ASYNC110
                await trio.sleep(_TICK_S)
        watch = Stopwatch(mirrors)
        await trio.sleep(max(_MEASURE_S, _ROUND_TRIPS * round_trip_s))
        return {name: rate for name, rate in watch.rates_bps().items() if rate}

    def _record_alone(self, rates_bps: Round) -> None:
        """Rates seen in company, with no trial to say who held whom back, are lower bounds."""
        for name, rate in rates_bps.items():
            self.topology.add_path(own_path(name, rate, True, time.time()))

    async def _keep(self, workers: Workers) -> None:
        considered: list[Mirror] | None = None
        watch = Stopwatch([])
        try:
            while workers.usable():
                ready = _ready(workers)
                if due := trio.current_time() - watch.started_s >= _WINDOW_S:
                    self._review(watch.rates_bps())
                if due or ready != considered:
                    kept = self._choose(ready)
                    if due or considered is None or set(kept) != set(self.kept):
                        self.kept = kept
                        workers.use(kept)
                        watch = Stopwatch(kept)
                    considered = ready
                await trio.sleep(_TICK_S)
        finally:
            self._record_new(watch.rates_bps())

    def _record_new(self, rates_bps: Round) -> None:
        self._record_alone({n: r for n, r in rates_bps.items() if self.topology.path(n, SELF) is None})

    def _review(self, rates_bps: Round) -> None:
        """Mark down the mirror that falls shortest, and it alone: the others may only share its link."""
        self._record_new(rates_bps)
        now = trio.current_time()
        self._slowed = {
            name: (max(rate, rates_bps.get(name, 0.0)), now + _FORGIVE_S if name in rates_bps else until)
            for name, (rate, until) in self._slowed.items()
            if until > now
        }
        predicted = self._believed().predict([(name, SELF) for name in rates_bps])
        shares = {name: rates_bps[name] / rate for (name, _), rate in predicted.items() if rate}
        if shares:
            worst = min(shares, key=lambda name: shares[name])
            if shares[worst] < _SLOW_MIRROR or sum(rates_bps.values()) < _SLOW_TOTAL * sum(
                predicted.values()
            ):
                self._slowed[worst] = (rates_bps[worst], now + _FORGIVE_S)

    def _believed(self) -> Topology:
        topology = self.topology.copy()
        for name, (rate, _) in self._slowed.items():
            topology.add_path(Path(name, SELF, available_bps=rate))
        return topology

    def _choose(self, ready: Sequence[Mirror]) -> list[Mirror]:
        k = self.k or self.width
        if len(ready) <= k:
            return list(ready)
        topology = self._believed()
        rates = {path.source: rate for path in topology.paths if (rate := path.rate_bps()) is not None}
        # An untried mirror is worth a try in place of one that is well below the rest. It counts for less
        # after a trial, which knows who shares what, so that it only replaces one that has all but failed.
        usual = [rate for path in self.topology.paths if (rate := path.rate_bps())]
        guess_bps = statistics.median(usual or [1.0]) / (2 if self.k is None else 8)
        for mirror in ready:
            if mirror.url not in rates:
                topology.add_path(Path(mirror.url, SELF, available_bps=guess_bps))
        # With no k a mirror that adds nothing costs nothing, but one that has stopped must make way.
        order = sorted(ready, key=lambda mirror: (mirror.url in self._slowed, mirror not in self.kept))
        chosen = pick_servers(topology, k, among=[mirror.url for mirror in order]).chosen
        return [self._mirrors[url] for url in chosen]


def _ready(workers: Workers) -> list[Mirror]:
    """Not those told to wait, though a quick retry keeps a mirror its place."""
    soon = trio.current_time() + 0.6
    return [mirror for mirror in workers.usable() if mirror.ready_at <= soon]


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
    renamed = Topology()
    for path in known.paths:
        for url in urls.get(path.source, []) if path.target == SELF and path.rate_bps() else []:
            renamed.add_path(dataclasses.replace(path, source=url))
    for link in known.bottlenecks:
        flows = frozenset(
            (url, SELF) for s, target in link.flows if target == SELF for url in urls.get(s, [])
        )
        if len(flows) > 1:
            renamed.add_bottleneck(dataclasses.replace(link, flows=flows))
    return renamed

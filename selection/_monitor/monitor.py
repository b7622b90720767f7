"""The monitor as the application sees it: a selector that can also probe.

One trio task runs the loop, which takes in the application's reports, lets `Background` probe, and publishes the
result. The application may read and report from any thread meanwhile.

Invariants:
- `choice` and `changes` read only the last published `Change`, which is replaced whole.
- Probes and the application's own transfers go into one fit, under the selector's lock.
"""

import math
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol

import trio

from _tightlink.errors import UsageError
from _tightlink.tasks import open_nursery
from probing import Network
from probing._internal import IP_PER_PAYLOAD, NEAR, SELF, By, Flow, check_number
from probing._internal.core import Round, Sample
from selection._inquiry.best import as_downloads
from selection._monitor.allowance import Allowance
from selection._monitor.background import Background, Visiting
from selection._monitor.chooser import Chooser
from selection._monitor.traffic import OwnTraffic
from selection._monitor.visit import Visit
from selection._selector import Selector
from selection._servers import ServerChoice, pick_servers
from selection._survey import FRESH_S, check_names, flows_of, take_fresh
from selection._topology import Topology

#: The loop wakes this often. It is short beside the seconds between checks, and long enough to cost little when idle.
_TICK_S = 0.25
#: Reports become a round this often, which is how often the application is asked to make them.
_NOTE_S = 1.0
_RATES: tuple[By, ...] = ("available", "throughput")


class Clock(Protocol):
    """A `Network` is one, so a simulator can run the monitor in virtual time."""

    def now(self) -> float: ...

    async def sleep(self, duration_s: float) -> None: ...


class _RealClock:
    def now(self) -> float:
        return time.monotonic()  # not trio's, which other threads cannot read

    async def sleep(self, duration_s: float) -> None:
        await trio.sleep(duration_s)


@dataclass(frozen=True)
class Change:
    """How things stand, and how the choice differs from the one that this reader was last given."""

    choice: ServerChoice
    #: Peers to start using, and to stop using. Both are empty if only rates or failures have changed.
    added: tuple[str, ...]
    dropped: tuple[str, ...]
    #: Peers that do not answer are in its `failures`.
    topology: Topology


class Monitor(Selector):
    """A `Selector` that also probes, so that its choice follows the network. `Peer.monitor` opens one.

    Its properties and methods never wait, but for `changes`, and may be used from any thread.
    """

    def __init__(
        self,
        visit: Visiting,
        clock: Clock,
        peers: Iterable[str],
        k: int | None,
        budget_bps: float | None,
        seed: int | None,
        direction: str = "down",
        check_peers: Callable[[Iterable[str]], list[str]] = check_names,
        by: By = "throughput",
        known: Topology | None = None,
    ) -> None:
        if by not in ("throughput", "available"):
            raise UsageError('a monitor\'s by must be "throughput" or "available"')
        if budget_bps is not None and not check_number("budget_bps", budget_bps):
            raise UsageError("budget_bps must be more than 0")
        names, fresh = check_peers(peers), Topology()
        flows = flows_of(names, direction)
        fresh._model, placed = take_fresh(known.copy() if known else Topology(), flows, time.time() - FRESH_S)
        self._start(names, fresh, k, clock.now, seed, up=direction == "up")
        self._clock, self._check_peers, self._direction, self._k = clock, check_peers, direction, k
        self._by: By = by
        self._traffic, self._allowance = OwnTraffic(clock.now), Allowance(budget_bps, clock.now)
        self._background = Background(visit, self._visit, clock.now, self._traffic, self._allowance, k, by)
        self._background.seen_s = dict.fromkeys(sorted(placed), clock.now())
        self._chooser = Chooser(k, by, seed)
        self._surveyed = self._closed = False
        self._noted_s = clock.now()
        self._latest = Change(ServerChoice([], 0.0, {}, False, ""), (), (), Topology())
        self._published: object = None
        self._news = trio.Event()
        self._publish()

    @property
    def choice(self) -> ServerChoice:
        """The servers to use now. It is empty while none answers."""
        return self._latest.choice

    @property
    def topology(self) -> Topology:
        """A copy of what is known now. Its rates include what the application itself is using.

        Its `probe_bytes` is what the monitor has cost so far.
        """
        return self._known()

    def changes(self) -> AsyncIterator[Change]:
        """The present state at once, and then each new one, until the monitor closes.

        A state is new if the choice, the shared links or the failures differ, or if a rate has moved by a tenth.
        Nothing is queued. A reader that falls behind gets the latest state, as one change.
        """
        return _Changes(self)

    def report(self, peer: str, rate_bps: float) -> None:
        """Tell it the rate at which payload is arriving from `peer`, or going "up" to it, about once a second.

        Without this, or `received`, the application's own traffic looks like anybody else's, and drives the choice
        away. Each report stands for three seconds. A peer that runs no tightlink can be chosen while it is reported.
        Peers that the monitor does not watch are ignored.
        """
        rate_bps = check_number("rate_bps", rate_bps)
        if source := self._beliefs.sources.get(peer):
            self._traffic.report(source.flow, rate_bps)

    def add(self, peer: str) -> None:
        """Watch one more peer. It is surveyed in the background."""
        super().add(self._check_peers([peer])[0])

    def remove(self, peer: str) -> None:
        """Stop watching a peer, if it is watched. A change follows."""
        super().remove(peer)

    def _visit(self, network: Network) -> Visit:
        return Visit(network, self._beliefs, self._lock, self._traffic)

    def _flows(self, peers: Iterable[str] | None = None) -> list[Flow]:
        return flows_of(list(self._beliefs.sources) if peers is None else peers, self._direction)

    def _known(self) -> Topology:
        """Without the peers that are gone, and those that neither answer probes nor have sent the client anything."""
        topology, flows = super().topology, self._flows()
        silent = {
            flow: why for flow, why in dict(self._background.failures).items() if not self._is_heard(flow)
        }
        topology.remove_flows([*silent, *set(topology.flows).difference(flows)])
        topology.failures = {flow[flow[0] == SELF]: why for flow, why in silent.items() if flow in flows}
        topology.probe_bytes = self._background.probe_bytes
        return topology

    def _is_heard(self, flow: Flow) -> bool:
        """One that has never answered a probe is known by its traffic alone, for as long as that is fresh."""
        with self._lock:
            source = self._beliefs.sources.get(flow[flow[0] == SELF])
            heard = source is not None and bool(self._beliefs.fit.log.of(flow, "tcp")) and not source.failure
            lasts_s = _NOTE_S * 3 if flow in self._background.seen_s else FRESH_S
            return heard and source is not None and self._beliefs.tick() < source.seen_s + lasts_s

    async def _begin(self) -> None:
        await self._background.survey(self._flows(), self._publish)
        self._surveyed, self._chooser.chosen = True, []
        self._publish()

    async def _run(self, nursery: trio.Nursery) -> None:
        background, chooser = self._background, self._chooser
        if not self._surveyed:
            await self._begin()
        while True:
            await self._clock.sleep(_TICK_S)
            flows = self._flows()
            for flow in {*background.seen_s, *background.failures}.difference(flows):
                background.forget(flow)
                self._traffic.forget(flow)
            self._note_traffic(flows)
            background.retry(nursery)
            await background.survey(flows)
            self._publish()
            chosen, challenger = self._flows(chooser.chosen), self._flows(chooser.challenger)
            self._publish(measured=await background.check(self._latest.topology, chosen, challenger))

    def _note_traffic(self, flows: list[Flow]) -> None:
        """Reports are rounds too: lower bounds where probes can tell the rest, and otherwise all that is known."""
        if (now_s := self._clock.now()) < self._noted_s + _NOTE_S:
            return
        self._noted_s, beliefs = now_s, self._beliefs
        with self._lock:
            beliefs.tick()
            for source in beliefs.sources.values():  # what `received` and `request` have counted
                latest = next(beliefs.fit.log.samples(source.flow, "tcp"), None)
                if latest and latest.method == "transfer" and source.seen_s > beliefs.now_s - _NOTE_S:
                    self._traffic.report(
                        source.flow, latest.samples[source.flow].delivered_bps / IP_PER_PAYLOAD
                    )
            rates_bps = {flow: rate_bps for flow in flows if (rate_bps := self._traffic.rate_bps(flow))}
            unprobed = {
                f: Sample(r, background=f not in self._background.failures) for f, r in rates_bps.items()
            }
            beliefs.add_round(Round("tcp", 0.0, _NOTE_S, unprobed, "report"))
            known = self._latest.topology
            expected_bps = known.predict([flow for flow in rates_bps if known.path(*flow)], "available")
            if any(rates_bps[flow] > (1 + NEAR) * rate_bps for flow, rate_bps in expected_bps.items()):
                carried = {
                    f: Sample(rates_bps[f], rates_bps[f]) for f in expected_bps if unprobed[f].background
                }
                beliefs.add_round(Round("udp", 0.0, _NOTE_S, carried, "report"))
            beliefs.absorb()

    def _publish(self, *, measured: bool = False) -> None:
        """A reader hears of a new choice, a new failure, a new link, or a rate that has moved by a tenth."""
        state = self._beliefs.version, tuple(self._background.failures), self._surveyed
        if state == self._published and not measured and not self._background.failures:
            return
        self._published, topology = state, self._known()
        rated = [path for path in topology.paths if path.rate_bps() is not None]
        servers = as_downloads(rated, topology.bottlenecks)
        self._chooser.update(servers, measured=measured or not self._surveyed)
        choice = pick_servers(
            servers, len(self._chooser.chosen) or None, by=self._by, among=self._chooser.chosen
        )
        if not self._surveyed:  # any peer is better than none
            spare = [
                name for name in self._beliefs.sources if name not in (*choice.chosen, *topology.failures)
            ]
            spare = spare[: max(0, (self._k or 1) - len(choice.chosen))]
            rates_bps = {**choice.rates_bps, **dict.fromkeys(spare, 0.0)}
            choice = replace(choice, chosen=choice.chosen + spare, rates_bps=rates_bps, lower_bound=True)
        before = self._latest.choice
        moved = set(choice.chosen) != set(before.chosen) or choice.lower_bound != before.lower_bound
        if moved or _differ(topology, self._latest.topology):
            self._allowance.fit(topology)
            self._latest = Change(choice, (), (), topology)
            self._news.set()
            self._news = trio.Event()


def _differ(new: Topology, old: Topology) -> bool:
    ours, theirs = (
        {path.flow: path for path in each.paths} | {link.flows: link for link in each.bottlenecks}
        for each in (new, old)
    )
    if ours.keys() != theirs.keys() or new.failures != old.failures:
        return True
    pairs = ((ours[key].rate_bps(by), theirs[key].rate_bps(by)) for key in ours for by in _RATES)
    return not all(math.isclose(one or 0.0, other or 0.0, rel_tol=NEAR) for one, other in pairs)


class _Changes:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._given: Change | None = None

    def __aiter__(self) -> "_Changes":
        return self

    async def __anext__(self) -> Change:
        monitor = self._monitor
        await trio.lowlevel.checkpoint()
        while monitor._latest is self._given and not monitor._closed:
            await monitor._news.wait()
        if monitor._closed:
            raise StopAsyncIteration
        before = self._given.choice.chosen if self._given else []
        self._given = latest = monitor._latest
        return replace(
            latest,
            added=tuple(peer for peer in latest.choice.chosen if peer not in before),
            dropped=tuple(peer for peer in before if peer not in latest.choice.chosen),
            topology=latest.topology.copy(),
        )


def open_monitor(
    network: Network,
    peers: Iterable[str],
    *,
    k: int | None = None,
    direction: str = "down",
    by: By = "throughput",
    budget_bps: float | None = None,
    known: Topology | None = None,
    seed: int | None = None,
    wait: bool = True,
) -> AbstractAsyncContextManager[Monitor]:
    """`Peer.monitor` on any network, by that network's clock: on the simulator it runs in virtual time.

    Without `k`, it chooses the fewest peers that reach 95% of the best total. What `known` holds from the last five
    minutes is not measured again. `budget_bps` is a long-run average: up to 30 s of it is saved for when something
    changes, one probe may overdraw it, and each peer's first survey is outside it. A peer that fails is replaced at
    once, and is tried again after 2, 4, 8 and then every 15 s.
    """
    return run_monitor(
        lambda: nullcontext(network),
        peers,
        k=k,
        direction=direction,
        by=by,
        budget_bps=budget_bps,
        known=known,
        seed=seed,
        wait=wait,
        clock=network,
    )


@asynccontextmanager
async def run_monitor(
    visit: Visiting,
    peers: Iterable[str],
    *,
    k: int | None,
    direction: str,
    by: By,
    budget_bps: float | None,
    known: Topology | None,
    seed: int | None,
    wait: bool = True,
    clock: Clock | None = None,
    check_peers: Callable[[Iterable[str]], list[str]] = check_names,
) -> AsyncIterator[Monitor]:
    """Survey `peers`, choose among them, and keep both fresh for the length of the block."""
    monitor = Monitor(
        visit, clock or _RealClock(), peers, k, budget_bps, seed, direction, check_peers, by, known
    )
    try:
        if wait:
            await monitor._begin()
        async with open_nursery() as nursery:
            nursery.start_soon(monitor._run, nursery)
            yield monitor
            nursery.cancel_scope.cancel()
    finally:
        monitor._closed = True
        monitor._news.set()

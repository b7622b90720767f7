"""Rounds of trains across simulated links.

A round has three steps: the senders time their packets, the links carry them, and the receivers stamp them. Each
link is computed once, after those that feed it. Where flows feed each other's links in a circle there is no such
order, and the links are swept until nothing changes.
"""

import graphlib
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import trio

from probing._errors import HostError
from probing._link import Link
from probing._network import MAX_ROUND_PACKETS, MAX_ROUND_S, Arrivals, Floats, Ints, Route, Train
from probing._sim.hosts import HostClock, send_times, stall_sending, stamp_times
from probing._sim.links import SimLink
from probing._sim.stalls import StallTimeline

Edge = tuple[str, str]
#: A train on a link: the train's index, the links that it has crossed before, and the link's hop, which counts wires.
_User = tuple[int, int, int]

#: This stands for every host, since no node can have an empty name.
_ANY_HOST = ""
#: The round trip through two hosts' own stacks.
_MIN_RTT_S = 200e-6
#: Ethernet's, for a path that has only ideal wires.
_DEFAULT_MTU_BYTES = 1500
#: A clock that nobody described is out by up to this, so that no method can lean on clocks that agree.
_MAX_OFFSET_S = 100.0
#: The most sweeps over links that feed each other in a circle. Each settles a further stretch of time.
_MAX_SWEEPS = 200


class Simulator:
    """A `Network` in virtual time. The same seed and the same calls give the same results.

    `route(source, target)` lists the nodes of a path, both ends included; with no path it gives none or
    raises `LookupError`. A step that is not in `links` is a wire of no delay and endless capacity, which
    still counts as a hop. `congestion_controls` names what a host's TCP runs, if not CUBIC.

    A host that is not in `hosts` gets a clock with a random offset. Like a real peer, a host refuses tiny
    packets and oversized rounds. Packets above a link's MTU vanish, and `route` reports a path's smallest.

    A round costs the time of its trains and one round trip, which is twice the forward path's delay. The
    first use of a path costs one more. Rounds that tasks start together run one after another.
    """

    def __init__(
        self,
        links: Mapping[Edge, Link],
        route: Callable[[str, str], Sequence[str]],
        *,
        seed: int = 0,
        hosts: Mapping[str, HostClock] | None = None,
        congestion_controls: Mapping[str, str] | None = None,
    ) -> None:
        self.rounds = 0
        self.sent_bytes = 0
        self._links = dict(links)
        self._find_route = route
        self._seed = seed
        self._rng = np.random.default_rng(seed)
        self._clocks = dict(hosts or {})
        self._congestion_controls = dict(congestion_controls or {})
        self._running: dict[Edge, SimLink] = {}
        self._paths: dict[Edge, list[Edge]] = {}
        self._dead: set[str] = set()
        self._stalls: dict[str, StallTimeline] = {}
        self._link_stalls: StallTimeline | None = None
        self._now_s = 0.0

    @classmethod
    def chain(
        cls, links: Sequence[Link], *, seed: int = 0, hosts: Mapping[str, HostClock] | None = None
    ) -> Self:
        """One path from "source" to "target". The way back is its idle mirror image."""
        nodes = ["source", *(f"r{number}" for number in range(1, len(links))), "target"]
        both = dict(zip(pairwise(nodes), links, strict=True))
        both |= {(v, u): Link(link.capacity_bps, link.delay_s) for (u, v), link in both.items()}
        routes = {("source", "target"): nodes, ("target", "source"): nodes[::-1]}
        return cls(both, lambda source, target: routes[source, target], seed=seed, hosts=hosts)

    def set_link(self, u: str, v: str, link: Link) -> None:
        """Replace the link from `u` to `v`, which empties its queue."""
        self._links[u, v] = link
        self._running.pop((u, v), None)

    def kill(self, host: str) -> None:
        """Make every later call that involves this host raise `HostError`."""
        self._dead.add(host)

    def stall(self, share: float, hosts: Iterable[str] | None = None, *, links: bool = False) -> None:
        """From now on these hosts, or all, stand still for this share of the time, in bursts of 1 to 20 ms.

        With `links` the links do so too, as those of a kernel testbed do on a busy virtual machine.
        """
        for host in [_ANY_HOST] if hosts is None else hosts:
            self._stalls[host] = StallTimeline(share, self._own_rng(host, "stalls"))
        if links:
            self._link_stalls = StallTimeline(share, self._own_rng("link stalls"))

    def now(self) -> float:
        return self._now_s

    async def sleep(self, duration_s: float) -> None:
        await trio.lowlevel.checkpoint()
        self._now_s += max(duration_s, 0.0)

    async def route(self, source: str, target: str) -> Route:
        began_s = self._now_s  # paths that are opened at once cost one round trip between them
        await trio.lowlevel.checkpoint()
        return self._open(source, target, began_s)

    async def probe(self, trains: Sequence[Train]) -> list[Arrivals]:
        await trio.lowlevel.checkpoint()
        if not trains:
            return []
        rtt_s = max(self._open(train.source, train.target).rtt_s for train in trains)
        start_s = self._now_s + rtt_s / 2
        in_step = len({train.source for train in trains}) > 1 or any(train.catch_up for train in trains)
        sent, left, starts_s = self._send(trains, start_s, in_step)
        arrived = self._carry(trains, left)
        for target, members in _group(train.target for train in trains).items():
            times_s = np.concatenate([arrived[i] for i in members])
            times_s = stamp_times(self._clock(target), self._host_stalls(target), times_s, self._rng)
            _share_out(times_s, members, trains, arrived)
        last_sent_s = float(np.concatenate(sent).max(initial=start_s))
        self._now_s = float(np.fmax.reduce(np.concatenate(arrived), initial=last_sent_s + rtt_s / 2))
        self.rounds += 1
        self.sent_bytes += sum(train.total_bytes for train in trains)
        results = []
        for train, sent_s, arrived_s in zip(trains, sent, arrived, strict=True):
            sender, receiver = self._clock(train.source), self._clock(train.target)
            stalls = self._host_stalls(train.target) or self._link_stalls
            late_s = sent_s - train.offset_s - starts_s[train.source]
            results.append(
                Arrivals(
                    train,
                    sender.read(sent_s),
                    receiver.read(arrived_s),
                    precise=sender.precise and receiver.precise,
                    late_s=float(late_s[0]) if in_step and len(train) else 0.0,
                    receiver_stalled=stalls.share if stalls else 0.0,
                )
            )
        return results

    def _open(self, source: str, target: str, began_s: float | None = None) -> Route:
        for host in (source, target):
            if host in self._dead:
                raise HostError(host, "does not answer")
        first_time = (source, target) not in self._paths
        if first_time:
            there = self._edges(source, target)
            if not there:
                raise HostError(target, f"no route from {source}", source)
            self._paths[source, target] = there
        links = [self._links[edge] for edge in self._paths[source, target] if edge in self._links]
        rtt_s = max(2 * sum(link.delay_s for link in links), _MIN_RTT_S)
        if first_time:
            self._now_s = max(self._now_s, (self._now_s if began_s is None else began_s) + rtt_s)
        mtu_bytes = min((link.mtu_bytes for link in links), default=_DEFAULT_MTU_BYTES)
        full_rtt_s = rtt_s + 2 * sum(8 * mtu_bytes / link.capacity_bps for link in links)
        control = self._congestion_controls.get(source, "cubic")
        return Route(rtt_s, mtu_bytes, congestion_control=control, full_rtt_s=full_rtt_s)

    def _edges(self, source: str, target: str) -> list[Edge]:
        try:
            return list(pairwise(self._find_route(source, target)))
        except LookupError:
            return []

    def _own_rng(self, *names: str) -> np.random.Generator:
        return np.random.default_rng([self._seed, *(zlib.crc32(name.encode()) for name in names)])

    def _clock(self, host: str) -> HostClock:
        if host not in self._clocks:
            self._clocks[host] = HostClock(offset_s=self._own_rng(host).uniform(0, _MAX_OFFSET_S))
        return self._clocks[host]

    def _host_stalls(self, host: str) -> StallTimeline | None:
        if host not in self._stalls and _ANY_HOST in self._stalls:
            self.stall(self._stalls[_ANY_HOST].share, [host])
        return self._stalls.get(host)

    def _send(
        self, trains: Sequence[Train], start_s: float, in_step: bool
    ) -> tuple[list[Floats], list[Floats], dict[str, float]]:
        """Each train's send times as reported and as they were, and when each sender meant to start."""
        sent, left = ([train.offset_s for train in trains] for _ in range(2))
        starts_s = {}
        senders = _group(train.source for train in trains)
        for source, members in senders.items():
            clock = self._clock(source)
            offset_s = np.concatenate([trains[i].offset_s for i in members])
            size_bytes = np.concatenate([trains[i].size_bytes for i in members])
            if len(offset_s) > MAX_ROUND_PACKETS or not ((offset_s >= 0) & (offset_s <= MAX_ROUND_S)).all():
                raise HostError(
                    source,
                    f"refuses a round of over {MAX_ROUND_PACKETS} packets, or outside 0 to {MAX_ROUND_S} s",
                )
            if (size_bytes < clock.min_packet_bytes).any():
                raise HostError(source, f"refuses packets under {clock.min_packet_bytes} bytes")
            late_s = self._rng.uniform(0, clock.step_s) if len(senders) > 1 else 0.0
            due_s = offset_s / (1 + clock.skew_ppm * 1e-6)
            starts_s[source] = start_s + late_s
            sent_s = left_s = send_times(clock, due_s, size_bytes, self._rng) + starts_s[source]
            if len(sent_s) and (stalls := self._host_stalls(source)):
                sent_s, left_s = stall_sending(stalls, clock, sent_s, size_bytes, catch_up=in_step)
            _share_out(sent_s, members, trains, sent)
            _share_out(left_s, members, trains, left)
        return sent, left, starts_s

    def _carry(self, trains: Sequence[Train], sent: list[Floats]) -> list[Floats]:
        """Take the trains across their links, one link at a time."""
        # times[i][n] is when train i has crossed n links, wires left out.
        times = [[sent_s] for sent_s in sent]
        users: defaultdict[Edge, list[_User]] = defaultdict(list)
        upstream: dict[Edge, list[Edge]] = {}
        for i, train in enumerate(trains):
            before: list[Edge] = []
            for hop, edge in enumerate(self._paths[train.source, train.target], start=1):
                if edge in self._links:
                    users[edge].append((i, len(times[i]) - 1, hop))
                    times[i].append(times[i][-1] + self._links[edge].delay_s)
                    upstream.setdefault(edge, []).extend(before)
                    before = [edge]
        order, sweeps = _sweep_order(upstream)
        flows: dict[Edge, int] = {}
        flow = [np.full(len(t), flows.setdefault((t.source, t.target), len(flows))) for t in trains]
        for edge in order:
            if edge not in self._running:
                self._running[edge] = SimLink(self._links[edge], self._own_rng(*edge, str(self.rounds)))
        for _ in range(sweeps):
            changed = [self._advance(edge, users[edge], trains, flow, times) for edge in order]
            if not any(changed):
                break
        for edge in order:
            self._running[edge].end_round()
        return [_alive(t, times[i][-1], len(self._paths[t.source, t.target])) for i, t in enumerate(trains)]

    def _advance(
        self,
        edge: Edge,
        users: list[_User],
        trains: Sequence[Train],
        flow: Sequence[Ints],
        times: list[list[Floats]],
    ) -> bool:
        """Take one link's users across it, write the result into `times`, and say whether that changed them."""
        out_s = self._cross(
            edge,
            np.concatenate([_alive(trains[i], times[i][n], hop) for i, n, hop in users]),
            np.concatenate([trains[i].size_bytes for i, _, _ in users]),
            np.concatenate([flow[i] for i, _, _ in users]),
        )
        changed = False
        for i, n, _ in users:
            mine_s, out_s = out_s[: len(trains[i])], out_s[len(trains[i]) :]
            changed = changed or not np.array_equal(mine_s, times[i][n + 1], equal_nan=True)
            times[i][n + 1] = mine_s
        return changed

    def _cross(self, edge: Edge, arrive_s: Floats, *packets: Ints) -> Floats:
        """A link that stalls lives in its core's run time, but for its delay."""
        stalls, delay_s = self._link_stalls, self._links[edge].delay_s
        if not stalls:
            return self._running[edge].carry(arrive_s, *packets)
        out_s = self._running[edge].carry(stalls.to_run_time(arrive_s), *packets)
        return stalls.from_run_time(out_s - delay_s) + delay_s


def _sweep_order(upstream: Mapping[Edge, list[Edge]]) -> tuple[list[Edge], int]:
    """The order in which to compute the links, given those that feed each, and the most sweeps that it needs."""
    try:
        return list(graphlib.TopologicalSorter(upstream).static_order()), 1
    except graphlib.CycleError:
        return list(upstream), _MAX_SWEEPS


def _alive(train: Train, times_s: Floats, hop: int) -> Floats:
    """`times_s`, with NaN for the packets whose limit keeps them off link number `hop`."""
    if train.hop_limit is None:
        return times_s
    return np.where((train.hop_limit == 0) | (train.hop_limit >= hop), times_s, np.nan)


def _group(hosts: Iterable[str]) -> dict[str, list[int]]:
    members: dict[str, list[int]] = {}
    for index, host in enumerate(hosts):
        members.setdefault(host, []).append(index)
    return members


def _share_out(joined: Floats, members: list[int], trains: Sequence[Train], into: list[Floats]) -> None:
    for i in members:
        into[i], joined = joined[: len(trains[i])], joined[len(trains[i]) :]

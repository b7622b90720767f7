"""What a map believes while it is being measured: links, each with every flow that is taken to cross it.

A *cut* is the flows that leave a group of hosts, or that enter it, and is where a link may be. A *line* is a link
that carries all of one host's flows in one direction. Hosts are *kin* while no shared link tells them apart, and kin
that are also near each other are a site.

Invariants:
- No two links have the same flows.
- `kin` is the coarsest partition of the hosts that the senders and the receivers of every shared link respect.
- `fill` never plans more than `ROOM` of a known link, so a load that falls short has met an unknown one.
"""

import math
import random
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from probing._internal import Bottleneck, End, Flow, Flows, Path
from probing._internal.core import Round
from selection._changes import THRESHOLD
from selection._sharing import Limits
from selection._sites import Hosts, overlap

#: A link's rate is known to about 5%, so twice that is left free.
ROOM = 0.9
#: A load has at most this many flows. A link that they cannot fill is missed, but it matters only to a crowd.
_MOST_FLOWS = 6
#: A load's flows are the best of a sample of this many, so that choosing them takes no longer in a larger map.
_CANDIDATES = 64
#: Hosts whose round trips differ by less than this are near each other. The shortest of a few round trips is
#: repeatable to about this.
_APART_S = 0.002

#: The flows that leave a group of hosts (0), or that enter it (1).
Cut = tuple[Hosts, int]


@dataclass(eq=False)
class Link:
    flows: Flows
    #: Its rates, as those of a path.
    rates: Path
    #: The flows that filled it. None did yet, if it comes from an earlier map.
    witnesses: Flows = frozenset()
    #: What one TCP connection got through it, where that is not what UDP found.
    tcp_bps: float | None = None
    rounds: list[Round] = field(default_factory=list)
    #: Its flows are all those from its senders to its receivers, and few of them have been asked.
    presumed: bool = False

    @property
    def rate_bps(self) -> float:
        return self.rates.available_bps or 0.0

    @cached_property
    def sides(self) -> tuple[Hosts, Hosts]:
        return frozenset(flow[0] for flow in self.flows), frozenset(flow[1] for flow in self.flows)

    @property
    def shared(self) -> bool:
        """Whether it has several senders and several receivers, and so is not one host's or one pair's own."""
        return min(map(len, self.sides)) > 1


def same_rate(one_bps: float, other_bps: float) -> bool:
    """Whether two rates differ by less than the accuracy that a map aims for."""
    return math.isclose(one_bps, other_bps, rel_tol=THRESHOLD)


class Chart:
    def __init__(self, hosts: Iterable[str], rng: random.Random) -> None:
        self.hosts, self.rng = list(hosts), rng
        self.links: dict[Flows, Link] = {}
        #: The flows whose hosts cannot reach each other.
        self.blocked: set[Flow] = set()
        #: The most that each host has sent, and received, in one load.
        self.carried_bps: defaultdict[End, float] = defaultdict(float)
        #: What each flow got when it was last loaded alone, and when.
        self.alone: dict[Flow, Round] = {}
        #: For each host, those that no shared link tells from it, itself included.
        self.kin: dict[str, Hosts] = {}
        #: The smaller side of each shared link that parts the hosts in two.
        self.groups: list[Hosts] = []
        #: Each host's round trips to a few others.
        self.trips_s: defaultdict[str, dict[str, float]] = defaultdict(dict)
        self.lines: dict[End, Link] = {}
        self._crossed: defaultdict[Flow, list[Link]] = defaultdict(list)
        self._regroup()

    def flows(self, cut: Cut) -> Flows:
        inside, side = cut
        pairs = ((near, far) for near in inside for far in self.hosts if far not in inside)
        return frozenset((far, near) if side else (near, far) for near, far in pairs)

    def cuts(self) -> Iterator[Cut]:
        """Where a link may be: at each group, each site and each host, the widest first."""
        sites = (kin for kin in self.kin.values() if 1 < len(kin) < len(self.hosts))
        for group in dict.fromkeys([*self.groups, *sites]):
            yield from ((group, 0), (group, 1))
        yield from ((frozenset([host]), side) for side in (0, 1) for host in self.hosts)

    def nearest(self, host: str, others: list[str]) -> list[str]:
        return sorted(self.rng.sample(others, len(others)), key=lambda other: self._distance_s(host, other))

    def sites(self) -> list[Hosts]:
        """The groups of kin, split where their round trips show that they are far apart."""
        sites: dict[str, list[str]] = {}
        for host in self.hosts:
            near = (first for first in sites if first in self.kin[host] and self.are_near(host, first))
            sites.setdefault(next(near, host), []).append(host)
        return list(map(frozenset, sites.values()))

    def are_near(self, host: str, other: str) -> bool:
        return self._distance_s(host, other) < _APART_S

    def _distance_s(self, host: str, other: str) -> float:
        """Hosts at one site differ in their round trips to any other only by the delay of their own lines."""
        ours, theirs = self.trips_s[host], self.trips_s[other]
        gaps_s = [ours[mark] - theirs[mark] for mark in ours if mark in theirs] or [0.0]
        return max(gaps_s) - min(gaps_s)

    def crossed(self, flow: Flow) -> list[Link]:
        return self._crossed.get(flow, [])

    def tightest(self, flow: Flow) -> Link | None:
        return min(self.crossed(flow), key=lambda link: link.rate_bps, default=None)

    def proven_bps(self, end: End) -> float:
        """What a host's line is known to carry."""
        return self.lines[end].rate_bps if end in self.lines else self.carried_bps[end]

    def explaining(self, flows: Collection[Flow], rate_bps: float) -> Link | None:
        """A known link that would hold these flows to this rate."""
        links = (x for x in self.crossed(min(flows)) if x.flows.issuperset(flows))
        return next((link for link in links if same_rate(link.rate_bps, rate_bps)), None)

    def note(self, round_: Round) -> None:
        totals_bps: defaultdict[End, float] = defaultdict(float)
        for flow in round_.subjects:
            for end in enumerate(flow):
                totals_bps[end] += round_.samples[flow].delivered_bps
        for end, total_bps in totals_bps.items():
            self.carried_bps[end] = max(self.carried_bps[end], total_bps)
        if len(round_.subjects) == 1:
            self.alone[min(round_.subjects)] = round_

    def put(self, link: Link) -> None:
        if link.flows in self.links:
            self.remove(self.links[link.flows])
        self.links[link.flows] = link
        for flow in link.flows:
            self._crossed[flow].append(link)
        for side, hosts in enumerate(link.sides):
            if len(hosts) == 1 and len(link.flows) == len(self.hosts) - 1:
                self.lines[side, min(hosts)] = link
        if link.shared:
            self._regroup()

    def remove(self, link: Link) -> None:
        if self.links.get(link.flows) is link:
            del self.links[link.flows]
            for flow in link.flows:
                self._crossed[flow].remove(link)
            self.lines = {end: line for end, line in self.lines.items() if line is not link}
            if link.shared:
                self._regroup()

    def twins(self, link: Link) -> list[Link]:
        """The links that were this one all along: seen from another pair, or taken for one host's own line.

        Routes are shortest paths, so no host both sends and receives through one link.
        """
        others = (
            dict.fromkeys(x for flow in sorted(link.flows) for x in self.crossed(flow)) if link.shared else {}
        )
        return [
            other
            for other in others
            if same_rate(other.rate_bps, link.rate_bps)
            and not (other.shared and (other.sides[0] & link.sides[1] or other.sides[1] & link.sides[0]))
            and (
                overlap(other.flows, link.flows) > 1 - THRESHOLD
                or (other.shared and other.flows < link.flows and other.rate_bps > ROOM * link.rate_bps)
                or (
                    other.witnesses
                    and other.witnesses <= link.flows
                    and (not other.shared or link.witnesses <= other.flows)
                )
            )
        ]

    def lose(self, host: str) -> None:
        links = list(self.links.values())
        self.hosts.remove(host)
        self.links, self.lines, self._crossed = {}, {}, defaultdict(list)
        self._regroup()
        # Of two links that are left with the same flows, the tighter is put last and stays.
        for link in sorted(links, key=lambda link: -link.rate_bps):
            if flows := frozenset(flow for flow in link.flows if host not in flow):
                self.put(Link(flows, link.rates, link.witnesses & flows, link.tcp_bps))

    def fill(self, flows: Flows, wanted_bps: float, besides: Link | None = None) -> dict[Flow, float]:
        """Rates for a few of these flows that add up to this much, or to what the known links have room for."""
        waiting = self.rng.sample(sorted(flows), min(len(flows), _CANDIDATES))
        waiting = [f for f in waiting if f not in self.blocked and f[0] in self.kin and f[1] in self.kin]
        used_bps: defaultdict[Link, float] = defaultdict(float)
        rates_bps: dict[Flow, float] = {}

        def room(flow: Flow) -> tuple[float, float]:
            links = (link for link in self.crossed(flow) if link is not besides)
            room_bps = min([left_bps, *(ROOM * link.rate_bps - used_bps[link] for link in links)])
            return room_bps, min(room_bps, sum(map(self.proven_bps, enumerate(flow))) / 2)

        while (
            waiting
            and len(rates_bps) < _MOST_FLOWS
            and (left_bps := wanted_bps - sum(rates_bps.values())) > 1
        ):
            waiting.remove(flow := max(waiting, key=room))
            if (rate_bps := room(flow)[0]) <= (1 - ROOM) / 2 * sum(rates_bps.values()):
                break
            rates_bps[flow] = rate_bps
            for link in self.crossed(flow):
                used_bps[link] += rate_bps
        return rates_bps

    def overload(self, link: Link, factor: float) -> dict[Flow, float]:
        """Rates that exceed this link and no other, if there are any. Flows that have filled it surely cross it."""
        tries = (self.fill(flows, factor * link.rate_bps, link) for flows in (link.witnesses, link.flows))
        return max(tries, key=lambda rates_bps: round(sum(rates_bps.values()) / link.rate_bps, 1))

    def predict(self, flows: Collection[Flow], alone_bps: Mapping[Flow, float]) -> dict[Flow, float]:
        """Max-min fair rates, none above `alone_bps`."""
        links = dict.fromkeys(link for flow in flows for link in self.crossed(flow))
        records = [Bottleneck(link.flows.intersection(flows), link.rate_bps) for link in links]
        limits = Limits.of(
            {flow: Path(*flow, alone_bps[flow]) for flow in flows}, records, flows, "available"
        )
        return dict(zip(limits.flows, limits.share(range(len(limits.flows))), strict=True))

    def _regroup(self) -> None:
        shared = [link.sides for link in self.links.values() if link.shared]
        alike: defaultdict[tuple[bool, ...], list[str]] = defaultdict(list)
        for host in self.hosts:
            alike[tuple(host in side for sides in shared for side in sides)].append(host)
        self.kin = {host: kin for kin in map(frozenset, alike.values()) for host in sorted(kin)}
        parting = (min(sides, key=len) for sides in shared if sum(map(len, sides)) == len(self.hosts))
        self.groups = sorted(dict.fromkeys(parting), key=len, reverse=True)

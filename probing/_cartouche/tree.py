"""Finding the links that one sender's paths share, by cartouches alone (section 5).

A burst goes to one target, the pivot, with markers to the others (`sentinels`). Those whose markers waited
equally long branch off the pivot's path at the same place (`levels`). Each such place ends a shared link, and
those who leave there form a group, which is split in the same way by a pivot of its own. A chain of cartouches
then measures each link (`rates`), and one that is no slower than the link around it is dropped.

The search keeps three invariants:

- Every target is a pivot once, or waits in exactly one group.
- All that a group's members share with anybody outside it is known: it is the group's `link` and those around it.
- A group's `references` are outside it, and share exactly that link with every member.

So the links found within a group nest in its own, and no two groups need ever be compared.
"""

import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeVar

import numpy as np

from probing._budget import Budget, BudgetError, Meter
from probing._capacity import Capacity
from probing._cartouche.fair_queues import FairQueues
from probing._cartouche.levels import Level, find_levels
from probing._cartouche.rates import AGREE, combine, read_shared
from probing._cartouche.result import Segment
from probing._cartouche.sentinels import Burst, Waits, send_bursts
from probing._errors import HostError
from probing._network import Network, Route
from probing._records import Bottleneck, Path

_T = TypeVar("_T")

METHOD = "cartouche"
#: What a survey may spend for each peer. It needs about an eighth of the bytes, or half behind large buckets.
BUDGET_PER_PEER = Budget(time_s=4.0, size_bytes=2_000_000)

#: The usual burst is 108 kB. It empties a bucket of half that, and tells a link from one around it that is 7% faster.
_MAGNIFIERS = 80
#: A burst is made this much longer, up to the second figure, if it passed too quickly to be timed.
_LONGER, _MOST_MAGNIFIERS = 3, 720
#: A burst is too quick if it passes in less than this time, of which `levels` needs 100 µs to see a link, or if a
#: bucket lets more than this part through, which leaves little of the lead-in to spare.
_SHORTEST_BURST_S, _MOST_IN_BUCKET = 0.003, 1 / 3
#: If less than this part of a burst arrives, a queue overflowed, and the next is this part of what did arrive.
_OVERFLOWED, _FEWEST_MAGNIFIERS = 0.85, 14
#: Tries at a burst's length: the first, two that lengthen it, and two to spare for stalls or an overflow.
_MOST_FITTINGS = 5
#: Bursts in each of a pivot's further rounds. One is sent only while some sentinel's place is in doubt.
_MORE_BURSTS = (1, 2, 2, 2)
#: Bursts that are spent on a capacity whose readings disagree. Each sentinel of a link gets two tries.
_MOST_PATH_READINGS, _MOST_LINK_READINGS = 3, 4
#: Bursts rest for this many times their length, so that a queue with cross traffic drains and a bucket refills.
_REST = 2
#: A second reference stands in when cross traffic delays the first. More would only lengthen the line of markers.
_REFERENCES = 2

#: Sentinels whose idle delays differ by less than this are equally quiet.
_SAME_NOISE_S = 40e-6
#: A link no slower than the one around it is kept only if its cross traffic slowed the bursts to this part.
_SLOWED = 0.9


@dataclass
class CartoucheTree:
    """Capacities only: a cartouche fills no link for long enough to tell what is available."""

    paths: list[Path] = field(default_factory=list)
    links: list[Bottleneck] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: dict[str, HostError] = field(default_factory=dict)
    #: By target, what a shaper let through ahead of its rate.
    bucket_bytes: dict[str, int] = field(default_factory=dict)


@dataclass
class _Group:
    members: list[str]
    link: Segment | None
    references: list[str]


class _Search:
    def __init__(self, meter: Meter, source: str, progress: Callable[[int], object] | None) -> None:
        self._meter, self._source, self._progress = meter, source, progress
        self._routes: dict[str, Route] = {}
        self._paths: dict[str, Capacity] = {}
        self._magnifiers: dict[str, int] = {}
        self._noise_s: dict[str, float] = {}
        self._links: list[Segment] = []
        #: Pivots whose last burst still left some sentinel's place in doubt.
        self._unsure: list[str] = []
        self._fair_queues = FairQueues(meter, source, self._paths, self._links)
        self._found = CartoucheTree()

    async def run(self, targets: Sequence[str]) -> CartoucheTree:
        for target in targets:
            await self._survive(self._connect(target))
        groups = [_Group(list(targets), None, [])]
        try:
            while groups:
                group = groups.pop()
                group.members, group.references = self._alive(group.members), self._alive(group.references)
                if group.members:
                    parts = await self._survive(self._split(group))
                    groups += [group] if parts is None else parts
            for link in self._links:
                await self._survive(self._measure_link(link))
            for suspects in self._fair_queues.suspects:
                if self._found.failures.keys().isdisjoint(suspects.targets):
                    await self._survive(self._fair_queues.test(suspects))
        except BudgetError as error:
            left = len(self._alive(targets)) - len(self._alive(self._paths))
            what = (
                f"{left} peers were not measured, and more"
                if left
                else "some capacities are bounds, and more"
            )
            self._found.warnings.append(f"{error}: {what} links may be shared")
        return self._result()

    async def _survive(self, step: Awaitable[_T]) -> _T | None:
        """None if a target failed. It is given up, so the step can be tried again."""
        try:
            return await step
        except HostError as error:
            peer = error.other if error.host == self._source else error.host
            if peer is None or peer in self._found.failures:
                raise
            self._found.failures[peer] = error
            return None

    def _alive(self, targets: Iterable[str]) -> list[str]:
        return [target for target in targets if target not in self._found.failures]

    async def _connect(self, target: str) -> None:
        self._routes[target] = await self._meter.route(self._source, target)

    # Finding the links

    async def _split(self, group: _Group) -> list[_Group]:
        """Measure one member's path, and sort the rest by where they branch off it."""
        # The member with the most cross traffic of its own is the worst sentinel.
        pivot = max(group.members, key=lambda member: self._noise_s.get(member, 0.0))
        others = [member for member in group.members if member != pivot]
        references = group.references if others else []
        sentinels = [*references, *others]
        waits, levels = await self._place_sentinels(pivot, sentinels, len(references))
        if self._progress:
            self._progress(len(self._paths))
        for sentinel, idle_s in zip(sentinels, np.nan_to_num(waits.idle_s), strict=True):
            self._noise_s[sentinel] = float(idle_s.mean())
        names = [[sentinels[row] for row in level.members] for level in levels]
        groups, link = [], group.link
        for depth, level in enumerate(levels):
            beyond = [pivot, *(name for further in names[depth + 1 :] for name in further)]
            if depth:
                capacity = Capacity(level.burst_bps, lower_bound=True, burst_bps=level.burst_bps)
                link = Segment({*beyond, *names[depth]}, pivot, names[depth], capacity)
                self._links.append(link)
            # Nobody is quieter than no sentinel at all, so those who share nothing need no reference.
            known = [*beyond, *(references if depth == 0 else [])] if link else []
            groups.append(_Group(names[depth], link, sorted(known, key=self._noisiness)[:_REFERENCES]))
            excess_s = {sentinels[row]: each_s for row, each_s in level.excess_s.items()}
            outer_bps = levels[max(depth - 1, 0)].burst_bps
            self._fair_queues.note(
                pivot, excess_s, outer_bps, self._magnifiers[pivot], self._routes[pivot].mtu_bytes
            )
        return groups

    def _noisiness(self, sentinel: str) -> float:
        return self._noise_s.get(sentinel, math.inf)

    async def _place_sentinels(
        self, pivot: str, sentinels: list[str], references: int
    ) -> tuple[Waits, list[Level]]:
        gathered: list[Waits] = []
        readings: list[Capacity] = []
        bursts = [await self._fit_burst(pivot, sentinels)]
        rounds = iter(_MORE_BURSTS)
        while True:
            readings += [burst.reading for burst in bursts if burst.reading]
            self._paths[pivot], sure = combine(readings)
            count = next(rounds, 0)
            # A burst whose sender paused let the queues drain, so it counts only if there is nothing better.
            gathered += [burst.waits for burst in bursts if not burst.paused or not (gathered or count)]
            if gathered:
                waits = reduce(Waits.joined, gathered)
                levels, settled = find_levels(waits, references)
                if not count or (settled and (sure or len(readings) >= _MOST_PATH_READINGS)):
                    self._unsure += [] if settled else [pivot]
                    return waits, levels
            length_s = 8 * bursts[0].size_bytes / self._paths[pivot].burst_bps
            await self._meter.sleep(length_s / 2)  # the round itself waited for the burst to drain
            bursts = await self._send(pivot, sentinels, count, _REST * length_s)

    async def _fit_burst(self, pivot: str, sentinels: list[str]) -> Burst:
        """The first burst of a length that suits the pivot's path."""
        self._magnifiers[pivot], shortened, burst = _MAGNIFIERS, False, None
        for _ in range(_MOST_FITTINGS):
            (burst,) = await self._send(pivot, sentinels, 1, 0.0)
            magnifiers = self._magnifiers[pivot]
            if burst.reading is None or burst.paused:
                continue
            if burst.arrived < _OVERFLOWED * magnifiers and not shortened:
                self._magnifiers[pivot], shortened = (
                    max(int(_OVERFLOWED * burst.arrived), _FEWEST_MAGNIFIERS),
                    True,
                )
            elif (
                _too_short(burst.reading, burst.size_bytes)
                and magnifiers < _MOST_MAGNIFIERS
                and not shortened
            ):
                self._magnifiers[pivot] *= _LONGER
            else:
                break
        if burst is None or burst.reading is None:
            raise HostError(pivot, "almost no probe arrived", self._source)
        return burst

    async def _send(self, pivot: str, sentinels: list[str], count: int, rest_s: float) -> list[Burst]:
        return await send_bursts(
            self._meter,
            self._source,
            pivot,
            sentinels,
            magnifiers=self._magnifiers[pivot],
            mtu_bytes=self._routes[pivot].mtu_bytes,
            count=count,
            rest_s=rest_s,
        )

    async def _measure_link(self, link: Segment) -> None:
        """Markers go to the quietest of those that branch off right after the link."""
        sentinels = [each for each in self._alive(link.sentinels) if each in self._paths]
        if not sentinels or link.pivot in self._found.failures:
            return
        sentinels.sort(
            key=lambda each: (round(self._noisiness(each) / _SAME_NOISE_S), -self._paths[each].burst_bps)
        )
        readings, expected_bps = [], link.capacity.burst_bps
        for attempt in range(_MOST_LINK_READINGS):
            sentinel = sentinels[attempt // 2 % len(sentinels)]
            reading = await read_shared(
                self._meter,
                self._source,
                link.pivot,
                sentinel,
                magnifiers=self._magnifiers[link.pivot],
                mtu_bytes=self._routes[link.pivot].mtu_bytes,
                expected_bps=expected_bps,
                sentinel_bps=self._paths[sentinel].burst_bps,
            )
            readings += [reading] if reading else []
            if readings:
                link.capacity, sure = combine(readings)
                if sure:
                    return

    # The result

    def _result(self) -> CartoucheTree:
        found, source = self._found, self._source
        kept: list[Segment] = []
        for link in self._links:  # the outer ones come first
            outer = next((each for each in reversed(kept) if each.members > link.members), None)
            if len(self._alive(link.members)) > 1 and (
                outer is None or _is_slower(link.capacity, outer.capacity)
            ):
                kept.append(link)
        for link in kept:
            flows = frozenset((source, member) for member in self._alive(link.members))
            capacity = link.capacity
            found.links.append(
                Bottleneck(flows, capacity.rate_bps, lower_bound=capacity.lower_bound, method=METHOD)
            )
        for target in self._alive(self._routes):
            # A later link with cross traffic can make a mode above the path's capacity.
            around = (
                link.capacity for link in kept if target in link.members and not link.capacity.lower_bound
            )
            own = min(
                [self._paths.get(target, Capacity(None)), *around], key=lambda each: each.rate_bps or 0.0
            )
            rtt_s = self._routes[target].rtt_s
            found.bucket_bytes[target] = self._paths.get(target, own).bucket_bytes
            found.paths.append(
                Path(source, target, own.rate_bps, lower_bound=own.lower_bound, rtt_s=rtt_s, method=METHOD)
            )
        if unsure := self._alive(self._unsure):
            found.warnings.append(
                f"timing was too rough to be sure of what {', '.join(unsure)} share with others"
            )
        found.warnings = list(self._meter.stalls.warnings([*found.warnings, *self._fair_queues.warnings()]))
        return found


def _is_slower(inner: Capacity, outer: Capacity) -> bool:
    narrower = (inner.rate_bps or 0.0) < AGREE * (outer.rate_bps or 0.0)
    return narrower or inner.burst_bps < _SLOWED * outer.burst_bps


def _too_short(reading: Capacity, size_bytes: int) -> bool:
    """Whether the path took the burst as fast as it was sent, or spent much of it on a shaper's bucket."""
    brief = 8 * size_bytes / reading.burst_bps < _SHORTEST_BURST_S
    return reading.lower_bound or brief or reading.bucket_bytes > _MOST_IN_BUCKET * size_bytes


async def cartouche_tree(
    network: Network,
    source: str,
    targets: Sequence[str],
    *,
    budget: Budget | None = None,
    progress: Callable[[int], object] | None = None,
) -> CartoucheTree:
    """The shared links of the paths from `source` to `targets`, with their capacities and those of the paths.

    It finds a link if a burst queues there, whether or not the flows could fill it. `progress` is told how many
    peers have been measured. A target that fails goes to the result's `failures`.
    """
    peers = max(len(targets), 2)
    budget = budget or Budget(peers * BUDGET_PER_PEER.time_s, peers * BUDGET_PER_PEER.size_bytes)
    return await _Search(Meter(network, budget), source, progress).run(targets)

"""Noticing the shared links that cartouches cannot measure.

A fair queue lets a marker pass all the magnifiers but the one or two that are already on their way, so the
sentinel waits a little and no more. It waits as little on a FIFO link that is too fast to queue. Only full
packets to both peers at once tell the two apart.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from probing._budget import Meter
from probing._capacity import Capacity
from probing._cartouche.rates import read_together
from probing._cartouche.result import Segment

#: The wait of a marker that overtook, in packets: from this part of one on the link before, to this many on the
#: pivot's whole path. Timing noise reaches the last figure.
_LEAST_PACKETS, _MOST_PACKETS, _NOISE_S = 0.3, 3.0, 40e-6
#: Only the sentinels that waited longest are tested, since each one more thins the burst that they share.
_MOST_SENTINELS = 3
#: Each still gets this many packets, as many as the first burst of `_capacity`, so that it has a rate to read.
_LEAST_TOGETHER_PACKETS = 24
#: Flows sent together that get less than this part of what the tree allows them share a link that it lacks.
#: Cross traffic takes more from a slower burst, so the margin is wide.
_SHORTFALL = 0.75
#: All of this many bursts must fall short, since a stall or a run of cross traffic can spoil one.
_TEST_BURSTS = 2


@dataclass(frozen=True)
class Suspects:
    #: A pivot, and then the sentinels whose markers may have overtaken its magnifiers.
    targets: list[str]
    magnifiers: int
    mtu_bytes: int


class FairQueues:
    """`paths` and `links` are the search's own, and grow as it goes. Outer links come first."""

    def __init__(
        self, meter: Meter, source: str, paths: Mapping[str, Capacity], links: Sequence[Segment]
    ) -> None:
        self._meter, self._source, self._paths, self._links = meter, source, paths, links
        self.suspects: list[Suspects] = []
        self._hidden: list[set[str]] = []

    def note(
        self, pivot: str, excess_s: Mapping[str, float], outer_bps: float, magnifiers: int, mtu_bytes: int
    ) -> None:
        """`excess_s` is how much longer each sentinel waited than in the queues of rate `outer_bps`."""
        least_s = max(_NOISE_S, _LEAST_PACKETS * 8 * mtu_bytes / outer_bps)
        most_s = _MOST_PACKETS * 8 * mtu_bytes / self._paths[pivot].burst_bps
        sentinels = sorted(
            (each for each in excess_s if least_s < excess_s[each] < most_s), key=excess_s.__getitem__
        )
        if sentinels:
            self.suspects.append(Suspects([pivot, *sentinels[-_MOST_SENTINELS:]], magnifiers, mtu_bytes))

    async def test(self, suspects: Suspects) -> None:
        targets = suspects.targets
        if any(group.issuperset(targets) for group in self._hidden):
            return
        packets = max(_LEAST_TOGETHER_PACKETS, suspects.magnifiers // len(targets))
        allowed_bps = self._allowed_bps(targets)
        for _ in range(_TEST_BURSTS):
            got_bps = await read_together(self._meter, self._source, targets, packets, suspects.mtu_bytes)
            if all(rate_bps >= _SHORTFALL * allowed_bps[target] for target, rate_bps in got_bps.items()):
                return
        joined = [group for group in self._hidden if not group.isdisjoint(targets)]
        self._hidden = [
            *(group for group in self._hidden if group not in joined),
            set(targets).union(*joined),
        ]
        # Where that little wait was enough to show the link, the markers then measured the links before it.
        for link in self._links:
            if link.pivot == targets[0] and not set(link.sentinels).isdisjoint(targets):
                link.capacity = replace(link.capacity, rate_bps=sum(got_bps.values()), lower_bound=True)

    def _allowed_bps(self, targets: Sequence[str]) -> dict[str, float]:
        """What each would get of one burst dealt out in turn, if the known links were all."""
        rates_bps = dict.fromkeys(targets, math.inf)
        for link in self._links:
            inside = link.members.intersection(targets)
            for target in inside:
                rates_bps[target] = min(rates_bps[target], link.capacity.burst_bps / len(inside))
        return {target: min(rates_bps[target], self._paths[target].burst_bps) for target in targets}

    def warnings(self) -> list[str]:
        return [
            f"some of {', '.join(sorted(group))} share a link with a fair queue, which hides it and the links "
            "behind it from cartouches; a survey by load can measure them"
            for group in self._hidden
        ]

"""What a transfer's edges carried, as rounds for `Topology.observe`. No I/O here.

Each parent reports its edges at its own times, so the reports are summed over spans that are long beside the time
between them. An edge took what it could in a round only if it had data to carry nearly all the time. Any other was
held back by the scheduler, and its rate is a lower bound. So is the rate of an edge with several connections, which
says little about one. A transfer of any length becomes at most seven rounds.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from probing._internal import Flow
from selection._topology import Topology

#: Five samples of an edge in mid-course, and several round trips under load.
_ROUND_S = 1.0
#: When a transfer outlasts twice this many rounds and one more, neighbours are joined in pairs. So fitting a long
#: transfer costs no more than a short one, and some rounds always remain between the first and the last.
_ROUNDS = 3
#: An edge ran throughout a round if its samples cover this share of it: all but one and a half of the five.
_THROUGHOUT = 0.7
#: It took what it could if it was busy for this share of that time. The kernel counts busy time in coarse ticks.
_SATURATED = 0.9


@dataclass
class _Carried:
    size_bytes: float = 0.0
    #: The time that its samples cover, and the part of it in which it had data to carry.
    span_s: float = 0.0
    busy_s: float = 0.0
    held: bool = False

    def add(self, other: "_Carried") -> None:
        self.size_bytes += other.size_bytes
        self.span_s += other.span_s
        self.busy_s += other.busy_s
        self.held |= other.held

    def saturated(self, round_s: float) -> bool:
        return not self.held and self.busy_s / _SATURATED >= self.span_s >= _THROUGHOUT * round_s

    def rate_bps(self, round_s: float) -> float:
        return 8 * self.size_bytes / (self.span_s if self.saturated(round_s) else max(self.span_s, round_s))


class TransferLog:
    def __init__(self) -> None:
        self._began_at = math.inf
        self._round_s = _ROUND_S
        self._sampled_at: dict[Flow, float] = {}
        self._rounds: defaultdict[int, defaultdict[Flow, _Carried]] = defaultdict(
            functools.partial(defaultdict, _Carried)
        )

    def add(self, flow: Flow, size_bytes: float, busy_s: float, now: float, *, held: bool) -> None:
        """Since its last sample an edge has carried this many IP-layer bytes, and was busy for this long."""
        span_s, self._sampled_at[flow] = now - self._sampled_at.get(flow, now - busy_s), now
        if size_bytes or busy_s:
            self._began_at = min(self._began_at, now)
            while (number := int((now - self._began_at) / self._round_s)) > 2 * _ROUNDS:
                self._join_pairs()
            self._rounds[number][flow].add(_Carried(size_bytes, span_s, busy_s, held))

    def _join_pairs(self) -> None:
        rounds = dict(self._rounds)
        self._rounds.clear()
        self._round_s *= 2
        for number, edges in rounds.items():
            for flow, carried in edges.items():
                self._rounds[number // 2][flow].add(carried)

    def taught(self, known: Topology, names: Mapping[str, str]) -> Topology:
        """A copy of `known` that has observed the transfer. `names` has what it calls each host.

        The first round is mostly slow start and the last is cut short, so all their rates are lower bounds.
        """
        topology, numbers = known.copy(), sorted(self._rounds)
        for number in numbers:
            edges = {(names[u], names[v]): c for (u, v), c in self._rounds[number].items() if c.size_bytes}
            at_an_end = number in (numbers[0], numbers[-1])
            if edges:
                topology.observe(
                    {flow: carried.rate_bps(self._round_s) for flow, carried in edges.items()},
                    held=[flow for flow, c in edges.items() if at_an_end or not c.saturated(self._round_s)],
                    duration_s=self._round_s,
                )
        return topology

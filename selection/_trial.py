"""Which mirrors to open in the next round of a trial, and when it has seen enough. No I/O.

The trial is part of the download, so its cost is the rate that it forgoes. With every mirror open the total
is the highest possible. Then the slowest is paused, and stays so if the others take up its rate, and so on:
that shows who shares with whom while the total stays near its maximum. Only then are small sets tried, to
learn how fast a mirror is without its rivals, and only those that might be the best.
"""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from probing._internal import SELF, Bottleneck, Flow, Path, most_bps, rivals, steady, transfer_path
from selection._servers import pick_servers
from selection._topology import Topology

#: The rate of each mirror that was sending.
Round = Mapping[str, float]

METHOD = "http"

_SAME = 0.95  # totals this close are not worth another round to tell apart
_CONFIRMED = 0.9  # of a prediction, each part of which is the best of several noisy rounds
_UNFAIRNESS = 2.0  # among n connections on a full link, TCP may leave one only 1 / (this * n) of it


class Trial:
    """With no `k` it goes on until each mirror's own rate is known."""

    def __init__(self, k: int | None) -> None:
        self._k = k
        self.rounds: list[Round] = []
        self._learnt = Topology()

    def add(self, rates_bps: Round) -> None:
        """Takes tens of milliseconds, and may run in a thread while others read."""
        learnt = self._learnt.copy()
        learnt.observe({(name, SELF): rate for name, rate in rates_bps.items()}, method=METHOD)
        self.rounds, self._learnt = [*self.rounds, rates_bps], learnt

    def topology(self, measured_at: float | None = None) -> Topology:
        """What was learnt. Where its links still promise more than a round gave, that round is a limit too."""
        topology = self._learnt.copy()
        for rates in filter(self._tried, self.rounds):
            rate, flows = self._most_bps(rates), _flows(rates)
            if len(rates) > 1 and rate < _SAME * _CONFIRMED * sum(topology.predict(flows).values()):
                limit = Bottleneck(
                    frozenset(flows),
                    None,
                    rate,
                    share_bps=rate,
                    sure=False,
                    method=METHOD,
                    measured_at=measured_at or time.time(),
                )
                topology.add_bottleneck(limit)
        return topology

    def _most_bps(self, names: Collection[str]) -> float:
        return most_bps(_flows(names), self._learnt._model.transfers)

    def _rivals(self, name: str) -> int:
        """The fewest mirrors that this one was seen to split a link among. 1 if its own rate is known."""
        model = self._learnt._model
        return rivals(model, (name, SELF)) if model.paths[name, SELF].lower_bound else 1

    def _steady(self) -> list[set[str]]:
        """The mirrors of each round that nothing disturbed."""
        return [{name for name, _ in rates} for rates in steady(self._learnt._model.transfers)]

    def next_round(self, names: Sequence[str]) -> list[str] | None:
        """The mirrors among `names` to open next, or None when it has seen enough."""
        if not self._tried(names) and not any(each >= set(names) for each in self._steady()):
            return list(names)
        names = sorted(set(names).intersection(self._learnt.peers), key=lambda n: (-self._most_bps([n]), n))
        total_bps = self._most_bps(names)
        if fewer := self._pause_one(names, total_bps):
            return fewer
        for wanted in self._doubts(names, total_bps):
            for option in (self._fill(wanted, names), wanted):
                if not self._tried(option):
                    return option
        # Everything rests on the highest total, and a first round that was disturbed can pass for a full link.
        return names if sum(rates.keys() >= set(names) for rates in self.rounds) == 1 else None

    def _tried(self, names: Collection[str]) -> bool:
        """A disturbed round gets one more chance."""
        return sum(rates.keys() == set(names) for rates in self.rounds) > 1 or set(names) in self._steady()

    def _pause_one(self, names: Sequence[str], total_bps: float) -> list[str] | None:
        k = self._k or 1
        base = [rates for rates in self.rounds if sum(rates.get(n, 0.0) for n in names) >= _SAME * total_bps][
            -1
        ]
        kept = [name for name in names if name in base]
        never_paused = [name for name in kept if all(name in rates for rates in self.rounds)]
        enough = sum(sorted(base[name] for name in kept)[-k:]) >= _SAME * total_bps
        if enough or len(self.rounds) > len(names) - k + 1 or not never_paused:
            return None
        kept.remove(min(never_paused, key=lambda name: base[name]))
        return kept

    def _doubts(self, names: Sequence[str], total_bps: float) -> list[list[str]]:
        """The sets that are worth a round, the most promising first."""
        if self._k is None:
            return [[name] for name in names if self._rivals(name) > 1]
        topology = self.topology()
        known = pick_servers(topology, self._k, among=names)
        for name in names:
            if (count := self._rivals(name)) > 1:
                topology.add_path(Path(name, SELF, self._most_bps([name]) * _UNFAIRNESS * count))
        hoped = pick_servers(topology, self._k, among=names)
        doubts = []
        if known.predicted_bps < _SAME * min(hoped.predicted_bps, total_bps):
            doubts.append(hoped.chosen)
        if self._most_bps(known.chosen) < _CONFIRMED * known.predicted_bps:
            doubts.append(known.chosen)
        return doubts

    def _fill(self, wanted: Sequence[str], names: Sequence[str]) -> list[str]:
        """Add mirrors that are in nobody's way: they keep the total up, and are measured for nothing."""
        chosen = list(wanted)
        for name in sorted(names, key=lambda name: self._rivals(name) == 1):
            sharing = {peer for link in self._learnt.bottlenecks_of(name) for peer in link.peers}
            if name not in chosen and sharing.isdisjoint(chosen):
                chosen.append(name)
        return chosen


def own_path(name: str, rate_bps: float, lower_bound: bool, measured_at: float | None) -> Path:
    return replace(transfer_path((name, SELF), rate_bps, lower_bound, METHOD), measured_at=measured_at)


def _flows(names: Collection[str]) -> list[Flow]:
    return [(name, SELF) for name in names]

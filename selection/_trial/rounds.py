"""Which mirrors to open in the next round of a trial, and when it has seen enough. No I/O.

The trial is part of the download, so its cost is the rate that it forgoes. With every mirror open the total
is the highest possible. Then the slowest is paused, and stays so if the others take up its rate, and so on:
that shows who shares with whom while the total stays near its maximum. Only then are small sets tried, to
learn how fast a mirror is without its rivals, and only those that might be the best.
"""

from collections.abc import Collection, Sequence

from probing._internal import SELF
from selection import Bottleneck, Path, Topology, pick_servers
from selection._trial.sharing import Round, Sharing, infer, most_bps, steady

METHOD = "http"

_SAME = 0.95  # totals this close are not worth another round to tell apart
_CONFIRMED = 0.9  # of a prediction, each part of which is the best of several noisy rounds
_UNFAIRNESS = 2.0  # among n connections on a full link, TCP may leave one only 1 / (this * n) of it


class Trial:
    """With no `k` it goes on until each mirror's own rate is known."""

    def __init__(self, k: int | None) -> None:
        self._k = k
        self.rounds: list[Round] = []
        self._sharing = Sharing()

    def add(self, rates_bps: Round) -> None:
        """Takes tens of milliseconds."""
        rounds = [*self.rounds, rates_bps]
        self.rounds, self._sharing = rounds, infer(rounds, self._sharing)

    def topology(self, measured_at: float | None = None) -> Topology:
        topology = Topology()

        def add_link(names: Collection[str], rate: float, sure: bool) -> None:
            flows = frozenset((name, SELF) for name in names)
            topology.add_bottleneck(
                Bottleneck(
                    flows, None, rate, share_bps=rate, sure=sure, method=METHOD, measured_at=measured_at
                )
            )

        for name, rate in self._sharing.rates_bps.items():
            topology.add_path(own_path(name, rate, self._crowd(name) > 1, measured_at))
        for link, rate in self._sharing.links_bps.items():
            # One round can be explained in many ways; a link is sure once it was full with different members.
            full = [rates for rates in self.rounds if most_bps(link, [rates]) >= _CONFIRMED * rate]
            add_link(link, rate, sure=len({link.intersection(rates) for rates in full}) > 1)
        # Where the links found still promise more than a round gave, that round is a limit in itself.
        for rates in filter(self._tried, self.rounds):
            promised_bps = sum(topology.predict([(name, SELF) for name in rates]).values())
            if (
                len(rates) > 1
                and (seen_bps := most_bps(rates, self.rounds)) < _SAME * _CONFIRMED * promised_bps
            ):
                add_link(rates, seen_bps, sure=False)
        return topology

    def _crowd(self, name: str) -> int:
        """The fewest mirrors that this one was seen to split a link among. 1 if its own rate is known."""
        if name in self._sharing.limited:
            return 1
        links = [link for link in self._sharing.links_bps if name in link]
        rounds = [rates for rates in self.rounds if name in rates]
        return min(max((len(link & rates.keys()) for link in links), default=1) for rates in rounds)

    def next_round(self, names: Sequence[str]) -> list[str] | None:
        """The mirrors among `names` to open next, or None when it has seen enough."""
        if not self._tried(names) and not any(rates.keys() >= set(names) for rates in steady(self.rounds)):
            return list(names)
        names = sorted(
            set(names) & self._sharing.rates_bps.keys(), key=lambda n: (-self._sharing.rates_bps[n], n)
        )
        total_bps = most_bps(names, self.rounds)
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
        same = [rates for rates in self.rounds if rates.keys() == set(names)]
        return len(same) > 1 or (bool(same) and same[0] in steady(self.rounds))

    def _pause_one(self, names: Sequence[str], total_bps: float) -> list[str] | None:
        k = self._k or 1
        base = [rates for rates in self.rounds if most_bps(names, [rates]) >= _SAME * total_bps][-1]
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
            return [[name] for name in names if self._crowd(name) > 1]
        topology = self.topology()
        known = pick_servers(topology, self._k, among=names)
        for name in names:
            if (crowd := self._crowd(name)) > 1:
                topology.add_path(Path(name, SELF, self._sharing.rates_bps[name] * _UNFAIRNESS * crowd))
        hoped = pick_servers(topology, self._k, among=names)
        doubts = []
        if known.predicted_bps < _SAME * min(hoped.predicted_bps, total_bps):
            doubts.append(hoped.chosen)
        if most_bps(known.chosen, self.rounds) < _CONFIRMED * known.predicted_bps:
            doubts.append(known.chosen)
        return doubts

    def _fill(self, wanted: Sequence[str], names: Sequence[str]) -> list[str]:
        """Add mirrors that are in nobody's way: they keep the total up, and are measured for nothing."""
        chosen = list(wanted)
        for name in sorted(names, key=lambda name: self._crowd(name) == 1):
            rivals = {other for link in self._sharing.links_bps if name in link for other in link}
            if name not in chosen and rivals.isdisjoint(chosen):
                chosen.append(name)
        return chosen


def own_path(name: str, rate_bps: float, lower_bound: bool, measured_at: float | None) -> Path:
    """TCP takes what it can win, which says nothing of capacity."""
    return Path(
        name,
        SELF,
        None,
        rate_bps,
        share_bps=rate_bps,
        lower_bound=lower_bound,
        method=METHOD,
        measured_at=measured_at,
    )

"""Which TCP flows share a link, from their rates as different sets of them run. No I/O.

A probe knows what it offered, so one round shows its shortfall. TCP does not, and it splits a link between
connections unevenly and unsteadily. But it keeps the link full. So any set of flows might be behind one link,
whose rate is then the most that the set ever got together, and the sign of a real link is a sum that stays put
while its parts move. A flow's own limit is a set of one. The search looks for the nested sets that make the
rounds most likely.
"""

import math
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from probing._records import Bottleneck, Flow, Path
from probing._sharing.model import Model, Rates

#: The search takes tens of milliseconds for a dozen flows, and grows with the cube of their number.
_MOST_FLOWS = 24
#: A long transfer goes on adding rounds, and old ones describe a network that may have changed.
_MOST_ROUNDS = 64
#: A link was full in a round that came within this part of its rate, which is the best of several noisy rounds.
_FULL = 0.9

# Spreads over a fifth of a second, as seen on the kernel testbed with BBR and Reno senders.
_SUM_SPREAD = 0.05  # of a full link's sum, as a share of its rate
_SPLIT_SPREAD = 0.6  # of the logarithm of one connection's part of that sum
_DISTURBED = 0.88  # a round below this share of what its flows can get was held back by something else

# Scores are natural logarithms of likelihood.
_FULL_LINK = math.log(_SPLIT_SPREAD / _SUM_SPREAD)  # a full link pins one number that would be loose
_OWN_PRICE = 0.5  # every flow has some limit of its own
_LINK_PRICE = 2.5  # while a given set shares a link about one time in twelve
_UNEXPLAINED = 2.5  # and as rarely does a flow cross no full link at all
_WORST_SPLIT = 3.0  # TCP does starve a connection now and then

_Family = frozenset[int]  # of sets of flows, as bit masks


def fit_transfers(model: Model, method: str) -> None:
    """Bring the model's records of this `method` in line with its `transfers`. A probed path gains a throughput."""
    del model.transfers[:-_MOST_ROUNDS]
    rounds, now = model.transfers, time.time()
    flows = list(dict.fromkeys(flow for rates in rounds for flow in rates))
    bits = {flow: 1 << index for index, flow in enumerate(flows)}
    earlier = [key for key, link in model.links.items() if link.method == method and key <= bits.keys()]
    for members in earlier:
        del model.links[members]
    earlier += [frozenset([f]) for f in flows if f in model.paths and not model.paths[f].lower_bound]
    rates_bps: dict[frozenset[Flow], float] = {}
    if 0 < len(flows) <= _MOST_FLOWS:
        fit = _Fit([[rates.get(flow, 0.0) for flow in flows] for rates in steady(rounds)])
        starts = (frozenset(bits.values()), frozenset(sum(map(bits.__getitem__, key)) for key in earlier))
        family: _Family = max(map(fit.climb, starts), key=fit.score)
        for link in sorted(family):
            rates_bps[frozenset(flow for flow in flows if link & bits[flow])] = fit.rate(link)
    for members, rate in rates_bps.items():
        if len(members) > 1 and members not in model.links:
            # One round can be explained in many ways; a link is sure once it was full with different members.
            full = {
                members.intersection(each) for each in rounds if most_bps(members, [each]) >= _FULL * rate
            }
            sure = len(full) > 1
            model.put(
                Bottleneck(members, None, rate, share_bps=rate, sure=sure, method=method, measured_at=now)
            )
    for flow in flows:
        path, rate = model.paths.get(flow), most_bps([flow], rounds)
        at_least = frozenset([flow]) not in rates_bps and (
            len(flows) > _MOST_FLOWS or rivals(model, flow) > 1
        )
        if path is None or path.method == method or path.rate_bps() is None:
            model.put(transfer_path(flow, rate, at_least, method))
        elif not at_least:
            model.put(replace(path, throughput_bps=rate, throughput_low_bps=None, throughput_high_bps=None))


def transfer_path(flow: Flow, rate_bps: float, lower_bound: bool, method: str) -> Path:
    """TCP takes what it can win, which says nothing of capacity."""
    now = time.time()
    return Path(
        *flow, None, rate_bps, share_bps=rate_bps, lower_bound=lower_bound, method=method, measured_at=now
    )


def rivals(model: Model, flow: Flow) -> int:
    """The fewest flows, itself included, that this one was seen to split a link among."""
    links = model.around([flow])
    rounds = [rates for rates in model.transfers if flow in rates]
    return min(max((len(link & rates.keys()) for link in links), default=1) for rates in rounds)


def steady(rounds: Sequence[Rates]) -> list[Rates]:
    """Without the rounds whose flows got much more together at another time."""
    return [rates for rates in rounds if sum(rates.values()) >= _DISTURBED * most_bps(rates, rounds)]


def most_bps(flows: Collection[Flow], rounds: Sequence[Rates]) -> float:
    """The most that these flows got together. With nobody else in the way they get at least that."""
    return max(math.fsum(rates.get(flow, 0.0) for flow in flows) for rates in rounds)


class _Fit:
    """Most families differ from the last in one branch, so everything is remembered."""

    def __init__(self, rounds: list[list[float]]) -> None:
        self._rounds = rounds
        self._singles = [1 << index for index in range(len(rounds[0]))]
        self._sending = [sum(1 << index for index, rate in enumerate(rates) if rate) for rates in rounds]
        self._known_sums: dict[int, list[float]] = {}
        self._known_splits: dict[tuple[int, int, int], float] = {}
        self._known_branches: dict[tuple[int, _Family], tuple[float, list[int]]] = {}

    def _sums(self, link: int) -> list[float]:
        if link not in self._known_sums:
            members = [index for index, single in enumerate(self._singles) if link & single]
            self._known_sums[link] = [sum(rates[index] for index in members) for rates in self._rounds]
        return self._known_sums[link]

    def rate(self, link: int) -> float:
        return max(self._sums(link))

    def _unevenness(self, number: int, link: int, held: int) -> float:
        """Those that a link holds back should get about the same, and no other behind it should get more."""
        if (number, link, held) not in self._known_splits:
            share = self._sums(held)[number] / held.bit_count()
            self._known_splits[number, link, held] = sum(
                min(_WORST_SPLIT, (math.log(rate / share) / _SPLIT_SPREAD) ** 2 / 2)
                for single, rate in zip(self._singles, self._rounds[number], strict=True)
                if single & held or (single & link and rate > share)
            )
        return self._known_splits[number, link, held]

    def _branch(self, link: int, inside: _Family) -> tuple[float, list[int]]:
        """The score of a link and those inside it, and the flows whose rates they explain in each round."""
        if (link, inside) not in self._known_branches:
            score, explained = self._forest(inside)
            # The round that sets the link's rate fits by construction, so it earns nothing.
            score -= _FULL_LINK + (_OWN_PRICE if link.bit_count() == 1 else _LINK_PRICE)
            rate = self.rate(link)
            for number, total in enumerate(self._sums(link)):
                if not (held := link & self._sending[number] & ~explained[number]):
                    continue
                gain = _FULL_LINK - ((1 - total / rate) / _SUM_SPREAD) ** 2 / 2
                if gain > -_UNEXPLAINED:
                    gain += _UNEXPLAINED * held.bit_count() - self._unevenness(number, link, held)
                    if gain > 0:
                        score += gain
                        explained[number] |= held
            self._known_branches[link, inside] = score, explained
        return self._known_branches[link, inside]

    def _forest(self, family: _Family) -> tuple[float, list[int]]:
        score, explained, covered = 0.0, [0] * len(self._rounds), 0
        for link in sorted(family, reverse=True):  # a set's mask is larger than its subsets'
            if not link & covered:
                covered |= link
                gain, more = self._branch(link, frozenset(o for o in family if o & link and o != link))
                score += gain
                explained = list(map(int.__or__, explained, more))
        return score, explained

    def score(self, family: _Family) -> float:
        return self._forest(family)[0]

    def _neighbours(self, family: _Family) -> Iterator[_Family]:
        """Add, drop, grow or shrink one set, with and without the own limits that it stands in for."""
        parts = sorted({*self._singles, *family})
        for new in sorted({sum(self._singles), *(a | b for a in parts for b in parts)} - family):
            yield _with(family, new)
            yield _with(family - {single for single in self._singles if single & new}, new)
        for old in sorted(family):
            rest = family - {old}
            yield rest
            for part in parts if old.bit_count() > 1 else ():
                if not part & old:
                    yield _with(rest, old | part)
                    yield _with(rest - {part}, old | part)
                elif part < old:
                    yield _with(rest, old ^ part)
                    yield _with(_with(rest, old ^ part), part)

    def climb(self, family: _Family) -> _Family:
        while True:
            best = max(dict.fromkeys(self._neighbours(family)), key=self.score)
            if self.score(best) <= self.score(family) + 1e-9:
                return family
            family = best


def _with(family: _Family, new: int) -> _Family:
    """Sets that straddle `new` give way to it."""
    return frozenset([new, *(link if link & new in (0, link, new) else link & ~new for link in family)])

"""Which mirrors share a link, inferred from their rates as different sets of them send. No I/O.

TCP splits a link between connections unevenly and unsteadily, but it keeps the link full. So any set of
mirrors might be behind one link, whose rate is then the most that the set ever gave together, and the sign
of a real link is a sum that stays put while its parts move. A mirror's own limit is a set of one. The search
looks for the nested sets that make the rounds most likely.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

Round = Mapping[str, float]  # the rate of each mirror that was sending

# Spreads over a fifth of a second, as seen on the kernel testbed with BBR and Reno senders.
_SUM_SPREAD = 0.05  # of a full link's sum, as a share of its rate
_SPLIT_SPREAD = 0.6  # of the logarithm of one connection's part of that sum
_DISTURBED = 0.88  # a round below this share of what its mirrors can give was held back by something else

# Scores are natural logarithms of likelihood.
_FULL_LINK = math.log(_SPLIT_SPREAD / _SUM_SPREAD)  # a full link pins one number that would be loose
_OWN_PRICE = 0.5  # every mirror has some limit of its own
_LINK_PRICE = 2.5  # while a given set shares a link about one time in twelve
_UNEXPLAINED = 2.5  # and as rarely does a mirror cross no full link at all
_WORST_SPLIT = 3.0  # TCP does starve a connection now and then

_Family = frozenset[int]  # of sets of mirrors, as bit masks


@dataclass(frozen=True)
class Sharing:
    #: The most that each mirror gave.
    rates_bps: Mapping[str, float] = field(default_factory=dict)
    #: Nested or disjoint sets of two or more, each with the most that it gave together.
    links_bps: Mapping[frozenset[str], float] = field(default_factory=dict)
    #: The mirrors that seem to have reached a limit of their own.
    limited: frozenset[str] = frozenset()


def steady(rounds: Sequence[Round]) -> list[Round]:
    """Without the rounds whose mirrors gave much more together at another time."""
    return [rates for rates in rounds if sum(rates.values()) >= _DISTURBED * most_bps(rates, rounds)]


def most_bps(names: Collection[str], rounds: Sequence[Round]) -> float:
    """The most that these mirrors gave together. With nobody else in the way they give at least that."""
    return max(sum(rates.get(name, 0.0) for name in names) for rates in rounds)


def infer(rounds: Sequence[Round], earlier: Sharing) -> Sharing:
    """`earlier`, from the same rounds but the last, is one of the places where the search starts."""
    names = list(dict.fromkeys(name for rates in rounds for name in rates))
    bits = {name: 1 << index for index, name in enumerate(names)}
    fit = _Fit([[rates.get(name, 0.0) for name in names] for rates in steady(rounds)])
    before = [*earlier.links_bps, *([name] for name in earlier.limited)]
    starts = (frozenset(bits.values()), frozenset(sum(bits[name] for name in link) for link in before))
    family = max(map(fit.climb, starts), key=fit.score)
    sets = {frozenset(name for name in names if link & bits[name]): fit.rate(link) for link in sorted(family)}
    return Sharing(
        {name: most_bps([name], rounds) for name in names},
        {link: rate for link, rate in sets.items() if len(link) > 1},
        frozenset(name for link in sets if len(link) == 1 for name in link),
    )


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
        """The score of a link and those inside it, and the mirrors whose rates they explain in each round."""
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

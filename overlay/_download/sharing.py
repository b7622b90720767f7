"""Which mirrors share a link, inferred from their rates as different sets of them send. No I/O.

TCP splits a link between connections unevenly and unsteadily, but it keeps the link full. So only sums
count here. Any set of mirrors might be behind one link, whose rate is then the most that the set ever
gave together. The sets worth keeping are those that explain why some round's total was no higher.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

Round = Mapping[str, float]  # the rate of each mirror that was sending

# A link must explain this much of the highest total. Sums over a fifth of a second vary by about as much.
_WORTH = 0.05
# A link this close to its rate counts as full.
FULL = 0.92


@dataclass(frozen=True)
class Sharing:
    #: The most that each mirror gave.
    rates_bps: dict[str, float]
    #: Nested or disjoint sets, each with the most that it gave together.
    links_bps: dict[frozenset[str], float]
    #: Mirrors that always crossed a full link along with others, so may be faster alone; with the fewest
    #: mirrors that they were seen to split a link among.
    crowded: dict[str, int]


def infer(rounds: Sequence[Round]) -> Sharing:
    names = list(dict.fromkeys(name for rates in rounds for name in rates))
    fit = _Fit([[rates.get(name) for name in names] for rates in rounds])
    links = {
        frozenset(name for index, name in enumerate(names) if link >> index & 1): fit.rate(link)
        for link in fit.search()
    }
    # No link may be seen to hold everyone back, yet one might have done so in the best round.
    suspects = {frozenset(names): max((sum(rates.values()) for rates in rounds), default=0.0), **links}
    crowded = {}
    for name in names:
        crowds = [_crowd(name, rates, suspects) for rates in rounds if name in rates]
        if min(crowds) > 1:
            crowded[name] = min(crowds)
    return Sharing({name: fit.rate(1 << index) for index, name in enumerate(names)}, links, crowded)


def _crowd(name: str, rates: Round, links: Mapping[frozenset[str], float]) -> int:
    full = [
        link
        for link, rate in links.items()
        if name in link and sum(rates.get(other, 0.0) for other in link) >= FULL * rate
    ]
    return max((len(link & rates.keys()) for link in full), default=1)


class _Fit:
    """Sets of mirrors are bit masks, and a family of sets is a tuple of them."""

    def __init__(self, rounds: list[list[float | None]]) -> None:
        self._rounds = rounds
        self._singles = [1 << index for index in range(len(rounds[0]) if rounds else 0)]
        self._rates: dict[int, float] = {}
        self._open = {
            single: [0.0 if rates[index] is None else self.rate(single) for rates in rounds]
            for index, single in enumerate(self._singles)
        }
        self._price = _WORTH * self.rate(sum(self._singles))

    def rate(self, link: int) -> float:
        if link not in self._rates:
            members = [index for index in range(len(self._singles)) if link >> index & 1]
            sums = (sum(rates[index] or 0.0 for index in members) for rates in self._rounds)
            self._rates[link] = max(sums, default=0.0)
        return self._rates[link]

    def _cost(self, family: tuple[int, ...]) -> float:
        """The totals that the family predicts, summed. None is below the total seen, so less is better."""
        tops = dict(self._open)
        for link in sorted(family, key=int.bit_count):
            inside = [tops.pop(top) for top in list(tops) if top & link]
            rate = self.rate(link)
            tops[link] = [total if total < rate else rate for total in map(sum, zip(*inside, strict=True))]
        return sum(map(sum, tops.values())) + self._price * len(family)

    def _neighbours(self, family: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        parts = [*self._singles, *family]
        unions = {a | b for a in parts for b in parts} | {sum(self._singles)}
        for new in sorted(unions - set(parts)):
            yield _with(family, new)
        for old in family:
            rest = tuple(link for link in family if link != old)
            yield rest
            for part in parts:
                if (new := old ^ part if part & old == part else old | part).bit_count() > 1:
                    yield _with(rest, new)

    def search(self) -> tuple[int, ...]:
        """Steepest descent: add, drop, grow or shrink one link at a time."""
        family: tuple[int, ...] = ()
        while len(self._singles) > 1:
            best = min(self._neighbours(family), key=self._cost, default=family)
            if self._cost(best) >= self._cost(family) * (1 - 1e-9):
                break
            family = best
        return family


def _with(family: tuple[int, ...], new: int) -> tuple[int, ...]:
    """`new`, and the links of `family` that nest with it."""
    return (*(link for link in family if link != new and link & new in (0, link, new)), new)

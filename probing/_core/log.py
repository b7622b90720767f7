"""The recent rounds, by the flows that they are evidence of.

A monitor or a selector makes rounds for as long as it runs, so most have to be forgotten. Age alone is a poor guide:
the one round in which two mirrors ran together may be the only evidence of their link. So the log first forgets the
rounds whose set of flows has been seen twice since.

Invariants:
- Rounds are numbered in the order of their times, which never decrease.
- Each flow keeps a bounded number of rounds of each kind, and a round stays while any of its subjects keeps it.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import count, islice

from probing._core.rounds import Kind, Round
from probing._records import Flow

#: Enough rounds to outvote a few disturbed ones on either side of a change of level.
ROUNDS_A_FLOW = 16


class Log:
    def __init__(self) -> None:
        self.rounds: dict[int, Round] = {}
        self.latest_s = 0.0
        self._kept: dict[tuple[Flow, Kind], list[int]] = {}
        self._keepers: Counter[int] = Counter()
        self._numbers = count()

    def add(self, round_: Round) -> int:
        """Returns its number. A round from a clock that has stepped back is taken to be the latest."""
        if round_.at_s < self.latest_s:
            round_ = replace(round_, at_s=self.latest_s)
        number, self.latest_s = next(self._numbers), round_.at_s
        self.rounds[number], self._keepers[number] = round_, len(round_.subjects)
        for flow in sorted(round_.subjects):
            kept = self._kept.setdefault((flow, round_.kind), [])
            kept.append(number)
            if len(kept) > ROUNDS_A_FLOW:
                self._release(kept.pop(self._least_useful(kept)))
        return number

    def of(self, flow: Flow, kind: Kind) -> list[int]:
        """The rounds that are evidence of this flow, the oldest first."""
        return self._kept.get((flow, kind), [])

    def samples(self, flow: Flow, kind: Kind) -> Iterator[Round]:
        """The same rounds themselves, the newest first."""
        return (self.rounds[number] for number in reversed(self.of(flow, kind)))

    def touching(self, flows: Collection[Flow], kind: Kind, most: int) -> list[int]:
        """The newest rounds that are evidence of any of these flows, the oldest first."""
        if len(flows) <= most:
            return sorted({number for flow in flows for number in self.of(flow, kind)})[-most:]
        newest = reversed(self.rounds.items())
        found = (n for n, each in newest if each.kind == kind and not each.subjects.isdisjoint(flows))
        return list(islice(found, most))[::-1]

    def forget(self, flow: Flow) -> None:
        """Its samples stay in the rounds that others keep, where they loaded the links."""
        for key in [key for key in self._kept if key[0] == flow]:
            for number in self._kept.pop(key):
                self._release(number)

    def _least_useful(self, kept: list[int]) -> int:
        """The oldest whose set of flows has been seen twice since. The newer half always stays."""
        sets = [frozenset(self.rounds[number].samples) for number in kept]
        return next((i for i in range(len(kept) // 2) if sets[i + 1 :].count(sets[i]) > 1), 0)

    def _release(self, number: int) -> None:
        self._keepers[number] -= 1
        if not self._keepers[number]:
            del self._keepers[number], self.rounds[number]

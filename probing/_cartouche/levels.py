"""From the sentinels' waits to the order in which they branch off the pivot's path.

Sentinels that branch off at one place stood in the same queues, so their markers waited equally long in every
burst, whatever cross traffic did to it. One that goes on through a further queue waited longer every time, and the
more so the later in the burst. A sentinel's own links can only add to a wait, and only now and then.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from probing._cartouche.sentinels import Waits
from probing._network import Floats

#: A further link shows if it adds this part to a burst's time, and at least this long. Where links store and
#: forward, any shared link adds a packet's time, which is 1.2% of the usual burst.
_LEAST_PART, _LEAST_S = 0.02, 100e-6
#: The share of a sentinel's markers that waited longer than a level's. Above the first it is surely beyond that
#: level, below the second surely on it, and when no more bursts are to be had the third decides.
_SURELY_BEYOND, _SURELY_ON, _LIKELY_BEYOND = 0.9, 0.5, 0.72
#: One burst can be spoilt by a stall or a run of cross traffic, so a link takes two, and this many markers.
_LEAST_BURSTS, _LEAST_MARKERS = 2, 3
#: A sentinel's own links are taken to add what they added to this share of its idle markers, at most.
_OWN_QUANTILE = 0.75
#: From a burst's first markers to its last, a queue grows by over half of its mean length.
_LEAST_GROWTH = 0.25
#: Waits within this factor may be in one queue.
_ALIKE = 0.85


@dataclass
class Level:
    """The sentinels that branch off at one place, by their rows."""

    members: list[int]
    #: The least wait of any of them in each column, which is that of the shared queues.
    waited_s: Floats
    #: By how much each member waited longer than the level before, or on the first level than that level.
    excess_s: dict[int, float] = field(default_factory=dict)
    #: The rate at which the magnifiers came through the shared queues.
    burst_bps: float = math.inf


class _Rows:
    """The waits, each as if its marker had been first in line, and what else can have gone into them."""

    def __init__(self, waits: Waits) -> None:
        self._waits = waits
        usual_s = np.array([_quantile(row) for row in waits.waited_s])
        queued_share = np.mean(usual_s >= _ALIKE * usual_s[:, None], axis=1, keepdims=True)
        in_line_s = waits.behind_markers * queued_share * np.maximum(waits.waited_s, 0)
        self.waited_s = waits.waited_s - in_line_s
        # A sentinel's own links add cross traffic, and the markers of its neighbours.
        idle_s = np.array([[_quantile(row, _OWN_QUANTILE)] for row in waits.idle_s])
        self._own_s = np.fmax(waits.first_floor_s - in_line_s, idle_s)

    def excess_s(self, row: int, level: Level) -> Floats:
        """How much longer than the level it waited, beyond what its own links and the floor explain."""
        longer_s = self.waited_s[row] - level.waited_s - self._own_s[row]
        above_floor_s = self._waits.waited_s[row] - np.nan_to_num(self._waits.floor_s[row])
        return np.asarray(np.minimum(longer_s, above_floor_s))

    def margin_s(self, row: int, level: Level) -> Floats:
        return np.asarray(np.maximum(_LEAST_S, _LEAST_PART * (level.waited_s + self._waits.sent_s[row])))

    def is_beyond(self, row: int, level: Level) -> tuple[bool, bool]:
        """The answer, and whether it is sure."""
        margin_s, bursts = self.margin_s(row, level), self._waits.bursts
        longer = int(np.sum(self.excess_s(row, level) > margin_s))
        # Where it was the quicker by far, it is the level's markers that met cross traffic.
        telling = int(np.sum(self.waited_s[row] - level.waited_s > -margin_s))
        share = longer / max(telling, 1)
        if share >= _LIKELY_BEYOND and longer >= _LEAST_MARKERS and self._grows(row, level):
            return True, share >= _SURELY_BEYOND and bursts >= _LEAST_BURSTS
        return False, share <= _SURELY_ON and (telling - longer >= _LEAST_MARKERS or bursts >= _LEAST_BURSTS)

    def has_reached(self, row: int, before: Level, level: Level) -> bool:
        """Whether it waited about as long as a level's members, though its own links might have explained that."""
        halfway_s = (before.waited_s + level.waited_s) / 2
        return _quantile(self.waited_s[row] - halfway_s, 1 - _SURELY_BEYOND) > 0 and self._grows(row, before)

    def _grows(self, row: int, level: Level) -> bool:
        """Markers that come close together all meet the same cross packet, so their agreeing proves little."""

        def growth_s(values_s: Floats) -> Floats:
            by_burst_s = values_s.reshape(self._waits.bursts, -1)
            return np.asarray(by_burst_s[:, -1] - by_burst_s[:, 0])

        longer_s = self.waited_s[row] - level.waited_s
        spread_s = growth_s(level.waited_s + self._waits.sent_s[row])
        if _quantile(spread_s) > _quantile(longer_s) and _quantile(spread_s) > _quantile(
            self._waits.idle_s[row], 1
        ):
            return True
        grown_s = growth_s(longer_s) - np.fmax(growth_s(self._waits.floor_s[row]) - spread_s, 0)
        return _quantile(grown_s) > _LEAST_GROWTH * _quantile(longer_s)


def find_levels(waits: Waits, references: int) -> tuple[list[Level], bool]:
    """The levels from the sender outwards, and whether more bursts would be of no use.

    The first `references` rows are known to be on the first level. With none, that level is of those who share no
    queue with the pivot, and may be empty. A sentinel whose markers were all lost stays on it.
    """
    levels, settled = [Level([], np.zeros(len(waits.ahead_bytes)))], True
    if not len(waits.waited_s):
        return levels, settled
    rows = _Rows(waits)
    if references:
        levels[0].waited_s = np.fmin.reduce(rows.waited_s[:references])
    others = range(references, len(waits.waited_s))
    for row in sorted(others, key=lambda row: _quantile(rows.waited_s[row], 1 - _LIKELY_BEYOND)):
        beyond, sure = rows.is_beyond(row, levels[-1])
        settled &= sure
        if beyond:
            levels.append(Level([], rows.waited_s[row]))
        levels[-1].members.append(row)
        levels[-1].waited_s = np.fmin(levels[-1].waited_s, rows.waited_s[row])
    for before, level in pairwise(levels):
        moved = [row for row in before.members if rows.has_reached(row, before, level)]
        if before is levels[0] or len(moved) < len(before.members):
            before.members = [row for row in before.members if row not in moved]
            level.members += moved
    for before, level in pairwise([levels[0], *levels]):
        took_s = np.maximum(level.waited_s + np.median(waits.sent_s, axis=0), _LEAST_S)
        level.burst_bps = _quantile(8 * waits.ahead_bytes / took_s) or math.inf
        level.excess_s = {row: _quantile(rows.excess_s(row, before)) for row in level.members}
    return levels, settled


def _quantile(values: Floats, share: float = 0.5) -> float:
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if len(known) else 0.0

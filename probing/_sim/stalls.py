"""Seeded stalls: the bursts of time that a hypervisor or a busy neighbour takes from a core."""

import numpy as np

from _tightlink.errors import UsageError
from probing._network import Floats

#: Lengths are spread evenly over the logarithm of this range, which is that of a scheduler's time slices.
_SHORTEST_S, _LONGEST_S = 0.001, 0.020
#: Stalls are drawn in lots of one size, so that they do not depend on what was asked before.
_LOT = 1024


class StallTimeline:
    """When one core stands still. *Run time* is the time on a clock that stands still with it. NaN stays NaN."""

    def __init__(self, share: float, rng: np.random.Generator) -> None:
        if not 0 < share < 1:
            raise UsageError(f"the share of time that is stalled must lie between 0 and 1, not {share}")
        self.share = share
        self._rng = rng
        # One stall of no length before time begins, so that every moment follows a stall.
        self._start_s = self._end_s = self._lost_s = np.zeros(1)

    def between(self, first_s: float, last_s: float) -> list[tuple[float, float]]:
        """The start and the end of each stall that overlaps this time."""
        self._draw(last_s)
        chosen = slice(np.searchsorted(self._end_s, first_s, "right"), np.searchsorted(self._start_s, last_s))
        return list(zip(self._start_s[chosen].tolist(), self._end_s[chosen].tolist(), strict=True))

    def resume(self, time_s: Floats) -> Floats:
        """The first moment, from each of these on, at which the core runs."""
        self._draw(float(np.fmax.reduce(time_s, initial=0.0)))
        return np.maximum(time_s, self._end_s[np.searchsorted(self._start_s, time_s, "right") - 1])

    def to_run_time(self, time_s: Floats) -> Floats:
        resumed_s = self.resume(time_s)
        return resumed_s - self._lost_s[np.searchsorted(self._start_s, time_s, "right") - 1]

    def from_run_time(self, run_s: Floats) -> Floats:
        while self._end_s[-1] - self._lost_s[-1] <= np.fmax.reduce(run_s, initial=0.0):
            self._draw(float(self._end_s[-1]))
        return run_s + self._lost_s[np.searchsorted(self._end_s - self._lost_s, run_s + 1e-9, "right") - 1]

    def _draw(self, until_s: float) -> None:
        while self._end_s[-1] <= until_s:
            length_s = _SHORTEST_S * (_LONGEST_S / _SHORTEST_S) ** self._rng.random(_LOT)
            calm_s = np.roll(length_s, 1) * (1 / self.share - 1) * self._rng.uniform(0, 2, _LOT)
            end_s = self._end_s[-1] + np.cumsum(calm_s + length_s)
            self._start_s = np.append(self._start_s, end_s - length_s)
            self._end_s = np.append(self._end_s, end_s)
            self._lost_s = np.append(self._lost_s, self._lost_s[-1] + np.cumsum(length_s))

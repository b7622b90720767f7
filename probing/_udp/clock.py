"""Kernel timestamps are on the wall clock, which may be stepped at any moment. This puts them on a steady one."""

import time
from collections.abc import Callable

#: Two readings of the clocks disagree by less than this unless the wall clock was stepped.
_TOLERANCE_NS = 20_000


class SteadyClock:
    """Slewing moves both clocks alike, so their difference changes only at a step."""

    def __init__(
        self, wall_ns: Callable[[], int] = time.time_ns, steady_ns: Callable[[], int] = time.monotonic_ns
    ) -> None:
        self._wall_ns = wall_ns
        self._steady_ns = steady_ns
        self._offsets_ns = [self._calibrate()]

    def _calibrate(self) -> int:
        """Wall minus steady, from the best of a few readings."""
        self._low_ns, self._high_ns = min((self._bracket() for _ in range(3)), key=lambda b: b[1] - b[0])
        return (self._low_ns + self._high_ns) // 2

    def _bracket(self) -> tuple[int, int]:
        """Bounds on wall minus steady. They are wide when the thread is put off between the readings."""
        before, wall, after = self._steady_ns(), self._wall_ns(), self._steady_ns()
        return wall - after, wall - before

    def convert(self, stamps_ns: list[int]) -> list[float]:
        """Steady seconds for the timestamps of datagrams that have just been read."""
        low_ns, high_ns = self._bracket()
        if low_ns > self._high_ns + _TOLERANCE_NS or high_ns < self._low_ns - _TOLERANCE_NS:
            self._offsets_ns = [self._offsets_ns[-1], self._calibrate()]
        if len(self._offsets_ns) == 1:
            return [(stamp - self._offsets_ns[0]) / 1e9 for stamp in stamps_ns]
        # Stamped before the step or after it? Take the reading that is most recent without being in the future.
        now_ns = self._steady_ns() + _TOLERANCE_NS
        readings = ([stamp - offset for offset in self._offsets_ns] for stamp in stamps_ns)
        return [max((t for t in pair if t <= now_ns), default=now_ns) / 1e9 for pair in readings]

    def drained(self) -> None:
        """The socket is empty, so nothing stamped before the last step is left."""
        del self._offsets_ns[:-1]

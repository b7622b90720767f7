"""A machine's own evidence that it stalls. `probing._stalls` makes use of it."""

import math
import os
import time

import trio

#: The event loop rounds a sleep up to a millisecond, and a virtual core can take as long again to wake.
_PROMPT_S = 0.002
#: Sleep older than this counts ever less. It spans a few rounds, since one has too few wake-ups to go by.
_MEMORY_S = 0.5
#: A sleep ends in the middle of a stall, on average, and sees only the rest of it.
_UNSEEN = 2.0
#: A core is watched for longer than the calm between two stalls lasts. A few cores stand for all.
_WATCH_S, _WATCHED_CORES = 0.15, 4
#: Longer than any interrupt.
_HELD_S = 0.0005


class Wakeups:
    """Sleeps that end late. They cost nothing to watch, since a receiver sleeps between batches anyway."""

    def __init__(self) -> None:
        self._slept_s = self._late_s = 0.0

    @property
    def stalled(self) -> float:
        """The share of its time that this process has lately lost."""
        return min(1.0, _UNSEEN * self._late_s / max(self._slept_s, _MEMORY_S / 5))

    async def sleep(self, duration_s: float) -> None:
        began_s, worked_s = time.monotonic(), time.process_time()
        await trio.sleep(duration_s)
        slept_s = time.monotonic() - began_s
        # The program's own work holds the loop up too, but the kernel goes on stamping packets through that.
        self.note(slept_s, slept_s - duration_s - (time.process_time() - worked_s))

    def note(self, slept_s: float, late_s: float) -> None:
        kept = math.exp(-slept_s / _MEMORY_S)
        self._slept_s = kept * self._slept_s + slept_s
        self._late_s = kept * self._late_s + (late_s if late_s > _PROMPT_S else 0.0)


def cores_stalled() -> float:
    """The share of the time that a busy thread is kept off this machine's cores. It blocks, and needs Linux."""
    allowed = os.sched_getaffinity(0)
    cores, lost_s = sorted(allowed)[:_WATCHED_CORES], 0.0
    try:
        for core in cores:
            os.sched_setaffinity(0, {core})
            began_s = last_s = time.monotonic()
            while last_s < began_s + _WATCH_S:
                gap_s = time.monotonic() - last_s
                lost_s += gap_s if gap_s > _HELD_S else 0.0
                last_s += gap_s
    finally:
        os.sched_setaffinity(0, allowed)
    return min(1.0, lost_s / (_WATCH_S * len(cores)))

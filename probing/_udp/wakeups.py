"""A receiver's own evidence that it stalls: sleeps that end late, though its process was not at work meanwhile.

It costs nothing, since the reader sleeps between batches anyway. `probing._stalls` makes use of the result.
"""

import math
import time

import trio

#: The event loop rounds a sleep up to a millisecond, and a virtual core can take as long again to wake.
_PROMPT_S = 0.002
#: Sleep older than this counts ever less. It spans a few rounds, since one has too few wake-ups to go by.
_MEMORY_S = 0.5
#: A sleep ends in the middle of a stall, on average, and sees only the rest of it.
_UNSEEN = 2.0


class Wakeups:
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

"""Long work on the disk, kept off the event loop.

A thread cannot be cancelled, and shows no progress. So such work is written as a generator, which is run in a thread
for a short slice at a time. Between slices it can be cancelled, and its progress can be reported.
"""

import contextlib
import time
from collections.abc import Callable, Generator

import trio

#: Blocking work, which yields wherever it may be paused.
Steps = Generator[None, None, None]

#: One visit to a thread. Long beside the visit's cost, and short enough that cancelling is prompt.
_SLICE_S = 0.02


async def run_steps(steps: Steps, after_each_slice: Callable[[], object] = lambda: None) -> None:
    def run_slice() -> bool:
        until = time.monotonic() + _SLICE_S
        return any(time.monotonic() > until for _ in steps)

    with contextlib.closing(steps):
        more = True
        while more:
            more = await trio.to_thread.run_sync(run_slice)
            after_each_slice()

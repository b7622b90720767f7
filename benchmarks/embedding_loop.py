"""How long the library holds its host program's event loop."""

import gc
import inspect
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial

import trio

from overlay import open_peer

_BEAT_S = 0.001
_MONITOR_S = 6.0


@dataclass
class Holds:
    #: The longest step of any task, and the places between which it ran.
    step_s: float = 0.0
    place: str = ""
    #: The longest that a task which sleeps 1 ms at a time was kept waiting beyond that.
    late_s: float = 0.0
    #: The most processor time that the loop's thread used in one such wait.
    busy_s: float = 0.0


class _Stopwatch(trio.abc.Instrument):
    def __init__(self, holds: Holds) -> None:
        self._holds = holds
        self._began_s = time.perf_counter()
        self._from = ""

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._from, self._began_s = _place(task), time.perf_counter()

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        if (step_s := time.perf_counter() - self._began_s) > self._holds.step_s:
            self._holds.step_s, self._holds.place = step_s, f"{self._from} to {_place(task)}"


def _place(task: trio.lowlevel.Task) -> str:
    """The innermost of the project's frames."""
    place = task.name
    if inspect.getcoroutinestate(task.coro) == inspect.CORO_CLOSED:
        return "its end"
    for frame, line in task.iter_await_frames():
        module = frame.f_globals["__name__"]
        if module.startswith(("overlay.", "probing.", "selection.")):
            place = f"{module}:{line}"
    return place


async def _watch(work: Callable[[], Awaitable[object]]) -> Holds:
    holds = Holds()

    async def beat() -> None:
        while True:
            before_s, used_s = time.perf_counter(), time.thread_time()
            await trio.sleep(_BEAT_S)
            holds.late_s = max(holds.late_s, time.perf_counter() - before_s - _BEAT_S)
            holds.busy_s = max(holds.busy_s, time.thread_time() - used_s)

    stopwatch = _Stopwatch(holds)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(beat)
        trio.lowlevel.add_instrument(stopwatch)
        await trio.lowlevel.checkpoint()
        await work()
        await trio.lowlevel.checkpoint()
        trio.lowlevel.remove_instrument(stopwatch)
        nursery.cancel_scope.cancel()
    return holds


async def measure_holds(key_file: str, peers: Sequence[str]) -> dict[str, Holds]:
    gc.collect()  # what the imports left behind is not the probing's
    async with open_peer(key_file=key_file) as me:

        async def monitor() -> None:
            async with me.monitor(peers, k=3):
                await trio.sleep(_MONITOR_S)

        return {
            "nothing, for comparison": await _watch(partial(trio.sleep, 2)),
            "`measure`": await _watch(lambda: me.measure(peers[0])),
            "`survey`": await _watch(lambda: me.survey(peers)),
            "`plan_tree`": await _watch(lambda: me.plan_tree(peers)),
            "`monitor`": await _watch(monitor),
        }

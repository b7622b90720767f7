"""What a `Selector`'s calls cost its client: their times, its memory, and its start.

The network is a plain formula here, so that it costs next to nothing. Times are this thread's on the
processor where the longest call is sought, since the machine's own stalls would otherwise be all that showed.
"""

import argparse
import gc
import heapq
import random
import statistics
import subprocess
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, TypeVar

from benchmarks import report
from benchmarks.selector_model import World, file_sizes, stream
from tightlink import Selector, Topology

_T = TypeVar("_T")
_SLOTS, _CHUNK_BYTES = 8, 65536
_START = """
import time
began_s = time.perf_counter()
import tightlink
tightlink.Selector([f"m{n}" for n in range(300)])
print(time.perf_counter() - began_s)
"""


class Stopwatch:
    def __init__(self) -> None:
        self.times_s: dict[str, list[float]] = defaultdict(list)
        self.most_s: dict[str, float] = defaultdict(float)

    def __call__(self, name: str, call: Callable[..., _T], *args: Any) -> _T:
        busy_s, began_s = time.thread_time(), time.perf_counter()
        result = call(*args)
        elapsed_s, busy_s = time.perf_counter() - began_s, time.thread_time() - busy_s
        self.times_s[name].append(elapsed_s)
        self.most_s[name] = max(self.most_s[name], busy_s)
        return result


def _untimed(_name: str, call: Callable[..., _T], *args: Any) -> _T:
    return call(*args)


def requests(
    world: World, selector: Selector, sizes: Iterator[int], timed: Callable[..., Any] = _untimed
) -> Iterator[None]:
    """Yields as each request ends. Those at one site share its link evenly, with some noise."""
    rng, busy = random.Random(0), Counter[str]()

    def slot() -> Iterator[float | None]:
        for size_bytes in sizes:
            request = timed("`request`", selector.request)
            mirror, site = request.source, world.site[request.source]
            busy.update((mirror, site))
            yield world.rtt_s[mirror]
            for start in range(0, size_bytes, _CHUNK_BYTES):
                chunk_bytes = min(_CHUNK_BYTES, size_bytes - start)
                rate_bps = min(world.rates_bps[link] / busy[link] for link in (mirror, site))
                yield 8 * chunk_bytes / rate_bps * rng.uniform(0.9, 1.1)
                timed("`Request.received`", request.received, chunk_bytes)
            busy.subtract((mirror, site))
            timed("The end of a request", request.__exit__, None, None, None)
            yield None

    waiting = [(world.now_s, place, slot()) for place in range(_SLOTS)]
    while True:
        world.now_s, place, steps = waiting[0]
        if (wait_s := next(steps)) is None:
            yield
        heapq.heapreplace(waiting, (world.now_s + (wait_s or 0.0), place, steps))


class _TimedConnections:
    def __init__(self, selector: Selector, timed: Stopwatch) -> None:
        self._selector, self._timed = selector, timed

    @property
    def choice(self) -> Any:
        return self._timed("`choice`", getattr, self._selector, "choice")

    def received(self, source: str, n_bytes: int) -> None:
        self._timed("`Selector.received`", self._selector.received, source, n_bytes)


def calls(_: argparse.Namespace) -> str:
    world, timed = World.random(0, 60, 5), Stopwatch()
    selector = Selector(world.mirrors, clock=world.clock, seed=0)
    gc.disable()  # a collection is the whole program's, whichever call it falls in
    for mirror in world.mirrors:  # the dearest case is that in which every source is known
        with selector.request(among=[mirror]) as request:
            world.now_s += 3 * world.rtt_s[mirror]
            for _chunk in range(16):
                world.now_s += 8 * _CHUNK_BYTES / world.total_bps([mirror])
                request.received(_CHUNK_BYTES)
    run = requests(world, selector, iter(file_sizes(0)), timed)
    for number, _end in enumerate(islice(run, 3000)):
        if number % 300 == 0:
            timed("`topology`", getattr, selector, "topology")
    known: Topology = selector.topology
    for mirror in world.mirrors[:30]:
        timed("`remove`", selector.remove, mirror)
        timed("`add`", selector.add, mirror)
    for k in (3, None):
        selector = timed("Making one from a saved topology", _resumed, world, known, k)
        stream(world, _TimedConnections(selector, timed), 30)
    gc.enable()
    rows = [
        [name, f"{len(times_s):,}", f"{statistics.median(times_s) * 1e6:,.1f} µs", f"{most_s * 1e3:.1f} ms"]
        for (name, times_s), most_s in zip(timed.times_s.items(), timed.most_s.values(), strict=True)
    ]
    return report.table(["Call", "Calls", "Median", "Longest"], rows)


def _resumed(world: World, known: Topology, k: int | None) -> Selector:
    return Selector(world.mirrors, known=known, k=k, clock=world.clock, seed=0)


def memory(args: argparse.Namespace) -> str:
    """The log keeps so many rounds for each source, so memory grows until every source has been used that often."""
    world, rows = World.random(0), []
    before = sys.getallocatedblocks()
    selector = Selector(world.mirrors, clock=world.clock, seed=0)
    run = requests(world, selector, iter(file_sizes(0, low=2_000, high=100_000)))
    for done, _end in zip(count(1), islice(run, args.requests)):
        if done % (args.requests // 5) == 0:
            gc.collect()
            blocks = sys.getallocatedblocks() - before
            rows.append([f"{done:,}", f"{blocks:,}", len(selector.topology.paths)])
    return report.table(["Requests", "Blocks of memory held", "Sources tried"], rows)


def start(_: argparse.Namespace) -> str:
    times_s = [float(subprocess.check_output([sys.executable, "-c", _START])) for _run in range(11)]
    return (
        f"`import tightlink` and a `Selector` of 300 sources take {statistics.median(times_s):.3f} s in the median "
        f"of {len(times_s)} runs, and {max(times_s):.3f} s at most."
    )

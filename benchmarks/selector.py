"""`Selector` in other people's clients, beside what those clients do now."""

import argparse
import itertools
import math
import random
import shutil
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import report, selector_costs, selector_kernel
from benchmarks.selector_model import Chooser, Reads, World, fetch, file_sizes, rate_bps
from benchmarks.selector_rivals import LeastBusy, MovingAverage
from tightlink import Selector, Topology

_SLOTS, _FILES = 4, 150
#: When the network changes, and for how long the client is watched after that.
_CHANGE_S, _AFTER_S = 30.0, 40.0
#: A rate is read over this long, so that one file's round trips do not decide it.
_WINDOW_S = 3.0
#: From when to when the best site has a tenth of its rate.
_CHANGES = {
    "Falls to a tenth": (_CHANGE_S, math.inf),
    "Recovers after 15 s at a tenth": (_CHANGE_S - 15, _CHANGE_S),
    "Recovers, never having been seen fast": (0.0, _CHANGE_S),
}

_Policy = Callable[[World], Chooser]


class Rates(NamedTuple):
    """Of one network, in bits of payload a second."""

    told: float
    least_busy: float
    average: tuple[float, float]
    ours: tuple[float, float]


def race(
    make: Callable[[], World], seed: int, sizes: Sequence[int], slots: int = _SLOTS, **how: Any
) -> Rates:
    """Each policy has a new copy of the network. Those that learn run twice, and keep what they have learnt."""

    def run(world: World, chooser: Chooser) -> float:
        began_s = world.now_s
        return rate_bps(fetch(world, chooser, sizes, slots, seed, **how), began_s)

    def ours(world: World) -> Iterable[float]:
        known = None
        for _ in range(2):
            selector = Selector(world.mirrors, known=known, clock=world.clock, seed=seed)
            yield run(world, selector)
            known = Topology.loads(selector.topology.dumps())

    told, spread, theirs = make(), make(), make()
    average = MovingAverage(theirs.mirrors, theirs.clock)
    first_bps, second_bps = ours(make())
    return Rates(
        run(told, LeastBusy(told.best(slots), told.clock)),
        run(spread, LeastBusy(spread.mirrors, spread.clock)),
        (run(theirs, average), run(theirs, average)),
        (first_bps, second_bps),
    )


def _races(
    seeds: Iterable[int], make: Callable[[int], World], files: int = _FILES, sizes: Any = (), **how: Any
) -> list[Rates]:
    return [race(lambda: make(seed), seed, list(file_sizes(seed, files, *sizes)), **how) for seed in seeds]  # noqa: B023


def _spread(values: Iterable[float]) -> str:
    ratios = list(values)
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f})"


def _comparison(title: str, cases: Iterable[tuple[str, list[Rates]]]) -> str:
    rows = [
        [
            name,
            _spread(each.ours[0] / each.least_busy for each in races),
            *(_spread(each.ours[run] / each.average[run] for each in races) for run in range(2)),
            *(_spread(each.ours[run] / each.told for each in races) for run in range(2)),
        ]
        for name, races in cases
    ]
    rivals = ["First run ÷ least busy", "First ÷ moving average", "Second ÷ moving average"]
    return report.table([title, *rivals, "First ÷ told", "Second ÷ told"], rows)


def _seeds(args: argparse.Namespace, part: int = 1) -> range:
    return range(args.first_seed, args.first_seed + max(1, args.seeds // part))


def networks(args: argparse.Namespace) -> str:
    return _comparison("Networks", [(str(args.seeds), _races(_seeds(args), World.random))])


def sources(args: argparse.Namespace) -> str:
    def case(sites: int, each: int) -> tuple[str, list[Rates]]:
        races = _races(_seeds(args, 4), lambda seed: World.random(seed, sites, each))
        return f"{sites * each} at {sites} sites", races

    return _comparison("Mirrors", itertools.starmap(case, [(5, 2), (20, 5), (60, 5)]))


def _unreliable(seed: int, chance: float) -> World:
    """The best two mirrors, and five others, refuse requests."""
    world = World.random(seed)
    world.failing = dict.fromkeys([*world.best(2), *random.Random(seed).sample(world.mirrors, 5)], chance)
    return world


def clients(args: argparse.Namespace) -> str:
    seeds = _seeds(args, 4)
    cases = {
        "Seven mirrors refuse every request": _races(seeds, lambda seed: _unreliable(seed, 1.0)),
        "Seven refuse a third of them": _races(seeds, lambda seed: _unreliable(seed, 1 / 3)),
        "The client's line is 30 Mb/s": _races(seeds, lambda seed: World.random(seed, line_bps=30e6), 50),
        "One pool of connections": _races(seeds, World.random, pooled=True),
        "One request at a time": _races(seeds, World.random, 50, slots=1),
        "Twelve requests at a time": _races(seeds, World.random, slots=12),
        "1,000 files of 10 to 200 KB": _races(seeds, World.random, 1000, (10_000, 200_000)),
        "20 files": _races(seeds, World.random, 20),
    }
    return _comparison("Case", cases.items())


def starlink(args: argparse.Namespace) -> str:
    if args.starlink is None:
        return "Not run: it needs `--starlink PATH`."
    try:  # Mahimahi's format: a chance to send 1,500 bytes at each listed millisecond
        packets = Counter(int(ms) // 100 for ms in args.starlink.read_text().split())
        rates_bps = [max(packets[tenth], 1) * 12_000 * 10.0 for tenth in range(max(packets))]
    except (OSError, ValueError) as error:
        raise SystemExit(f"{args.starlink} is no Mahimahi trace: {error}") from None

    def make(seed: int, link: str | None) -> World:
        world, offset = World.random(seed), random.Random(seed).randrange(len(rates_bps))
        name = link or world.site[world.best(1)[0]]
        world.events = lambda w: w.rates_bps.update(
            {name: rates_bps[(offset + int(10 * w.now_s)) % len(rates_bps)]}
        )
        return world

    cases = {
        "The client's line": _races(_seeds(args, 4), lambda seed: make(seed, "line"), 75),
        "The best site's link": _races(_seeds(args, 4), lambda seed: make(seed, None)),
    }
    return _comparison("The trace is", cases.items())


def _after_change(seed: int, slow_s: tuple[float, float], policy: _Policy) -> tuple[float, float]:
    """The time to be back within 10% of a client that is told the new best set, and the share of its bytes."""

    def run(world: World, chooser: Chooser, until_s: float) -> Reads:
        return fetch(world, chooser, file_sizes(seed), _SLOTS, seed, until_s)

    world, told = World.random(seed), World.random(seed)
    site = world.site[world.best(1)[0]]
    fast_bps = world.rates_bps[site]

    def rates_bps(now_s: float) -> dict[str, float]:
        return {site: fast_bps / (10 if slow_s[0] <= now_s < slow_s[1] else 1)}

    world.events = lambda w: w.rates_bps.update(rates_bps(w.now_s))
    told.rates_bps |= rates_bps(_CHANGE_S)
    best_bps = rate_bps(run(told, LeastBusy(told.best(_SLOTS), told.clock), 20.0), 3.0)
    reads = [read for read in run(world, policy(world), _CHANGE_S + _AFTER_S) if read[0] > _CHANGE_S]
    ends_s = (_CHANGE_S + _WINDOW_S + tick / 2 for tick in range(int(2 * (_AFTER_S - _WINDOW_S))))
    back = (end_s for end_s in ends_s if rate_bps(reads, end_s - _WINDOW_S, end_s) >= 0.9 * best_bps)
    return next(back, math.inf) - _CHANGE_S, rate_bps(reads, _CHANGE_S) / best_bps


def changes(args: argparse.Namespace) -> str:
    policies: dict[str, _Policy] = {
        "`Selector`": lambda world: Selector(world.mirrors, clock=world.clock, seed=0),
        "Moving average": lambda world: MovingAverage(world.mirrors, world.clock),
    }
    rows = []
    for (change, slow_s), (name, policy) in itertools.product(_CHANGES.items(), policies.items()):
        times_s, shares = zip(*(_after_change(seed, slow_s, policy) for seed in _seeds(args)), strict=True)
        median_s = statistics.median(times_s)
        median = f"{median_s:.1f} s" if median_s < math.inf else f"over {_AFTER_S:g} s"
        rows.append([change, name, median, f"{times_s.count(math.inf)} of {len(times_s)}", _spread(shares)])
    header = ["The best site", "Policy", "Back within 10%, median", f"Not in {_AFTER_S:g} s"]
    return report.table([*header, f"Rate in those {_AFTER_S:g} s ÷ told"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="networks; the long tables use a quarter")
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--starlink", type=Path, metavar="PATH", help="a trace in Mahimahi's format")
    parser.add_argument("--runs", type=int, default=3, help="networks on the kernel")
    parser.add_argument("--nginx", default=shutil.which("nginx") or "/usr/sbin/nginx")
    parser.add_argument("--requests", type=int, default=100_000, help="for the test of memory")
    timed = [selector_kernel.kernel, selector_kernel.torrent, selector_costs.calls, selector_costs.start]
    parts: list[report.Part] = [networks, changes, sources, clients, starlink, selector_costs.memory, *timed]
    named = {part.__name__: part for part in parts}
    report.main("selector.md", named, parser, timed=[part.__name__ for part in timed])

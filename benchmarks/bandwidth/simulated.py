"""The parts that need what the kernel testbed lacks: bad clocks, and hundreds of paths."""

import argparse
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import trio

from benchmarks.bandwidth.kinds import KINDS, path_of_kind
from benchmarks.bandwidth.score import SUMMARY, Run, quantile, summary
from benchmarks.report import table
from overlay.testbed import CrossTraffic, Link, scenarios
from probing import Budget, HostClock, Simulator, measure_path

DEFAULT, QUICK = Budget(), Budget(time_s=1.0, size_bytes=600_000)
_FAR_RTT_S = 0.3


def _measure(
    links: Sequence[Link], seed: int, budget: Budget = DEFAULT, clock: HostClock | None = None
) -> Run:
    network = Simulator.chain(links, seed=seed, hosts={"target": clock or HostClock()})
    return Run(links, trio.run(partial(measure_path, network, "source", "target", budget=budget)))


def hosts(args: argparse.Namespace) -> str:
    paths = (
        [scenarios.kang_loguinov(case).path_links("source", "target") for case in args.cases] * 4 * args.runs
    )
    plain = [_measure(links, seed) for seed, links in enumerate(paths)]
    rows = [["Perfect clocks", *summary(plain)]]
    for name, clock in (
        ("500 µs interrupt moderation", HostClock(moderation_s=500e-6)),
        ("100 ppm skew", HostClock(skew_ppm=100)),
    ):
        runs = [_measure(links, seed, clock=clock) for seed, links in enumerate(paths)]
        rows.append([name, *summary(runs)])
    far = [
        _measure([replace(link, delay_s=_FAR_RTT_S / 2 / len(links)) for link in links], seed)
        for seed, links in enumerate(paths)
    ]
    rows.append(["300 ms round trip", *summary(far)])
    return table(["Table I with", *SUMMARY], rows)


def kinds(args: argparse.Namespace) -> str:
    seeds = range(1000, 1000 + 40 * args.runs)
    rows = [[kind, *summary([_measure(path_of_kind(kind, seed), seed) for seed in seeds])] for kind in KINDS]
    return table(["Link", *SUMMARY], rows)


def _random_path(seed: int, low_bps: float = 10e6, high_bps: float = 100e6) -> list[Link]:
    rng = random.Random(seed)
    narrow_bps = low_bps * (high_bps / low_bps) ** rng.random()
    links = []
    for rate_bps in [narrow_bps, *(narrow_bps * rng.uniform(1.1, 4) for _ in range(rng.randrange(5)))]:
        cross = CrossTraffic(
            rate_bps * rng.uniform(0.01, 0.7),
            rng.choice(["poisson", "pareto", "cbr"]),
            rng.choice([600, 1500]),
        )
        links.append(Link(rate_bps, rng.uniform(0, 0.004), cross=cross if rng.random() < 0.8 else None))
    rng.shuffle(links)
    return links


def _changed(seed: int, change: Callable[[Link], Link]) -> list[Link]:
    """A random path with a change to its narrow link."""
    links = _random_path(seed)
    narrow = min(links, key=lambda link: link.capacity_bps)
    return [change(link) if link is narrow else link for link in links]


def random_paths(args: argparse.Namespace) -> str:
    kinds: dict[str, tuple[Callable[[int], list[Link]], Budget]] = {
        "10 to 100 Mb/s": (_random_path, DEFAULT),
        "The same, quick": (_random_path, QUICK),
        "1 to 10 Mb/s": (partial(_random_path, low_bps=1e6, high_bps=10e6), DEFAULT),
        "100 Mb/s to 1 Gb/s": (partial(_random_path, low_bps=100e6, high_bps=1e9), DEFAULT),
        "128 KB bucket": (partial(_changed, change=partial(replace, bucket_bytes=131_072)), DEFAULT),
        "20-packet queue": (partial(_changed, change=partial(replace, queue_bytes=30_000)), DEFAULT),
        "1% loss, 1% reordering": (
            partial(_changed, change=partial(replace, loss=0.01, reorder=0.01)),
            DEFAULT,
        ),
    }
    if args.trace:
        trace = tuple((float(time_s), int(size)) for time_s, size in np.loadtxt(args.trace))
        traced = [Link(50e6, cross=CrossTraffic(20e6, "trace", trace=trace))]
        kinds[f"{args.trace.name}, 20 of 50 Mb/s"] = (lambda seed: traced, DEFAULT)
    rows = []
    for name, (make, budget) in kinds.items():
        runs = [_measure(make(seed), seed, budget) for seed in range(1000, 1000 + 20 * args.runs)]
        narrow = [f"{quantile((run.narrow_error for run in runs), share):.1%}" for share in (0.5, 0.9)]
        rows.append([name, *summary(runs), " / ".join(narrow)])
    return table(["Paths", *SUMMARY, "Capacity error, median / 90th"], rows)

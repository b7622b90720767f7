"""The parts of `benchmarks.papers` that follow Harfoush et al."""

import argparse
import json
from collections import Counter

import numpy as np

from benchmarks.report import table
from overlay.testbed import open_testbed, scenarios, unavailable_reason
from probing import CrossTraffic, HostClock, Link, Simulator, Train, measure_segment

#: By Lemma 3, no cartouche of our sizes queues at a link that is faster than one before it by more than this.
MOST_SPEED_UP = 6.6
# The paper gives only the two bottlenecks: 50 Mb/s within links 1 to 10, and 1 Mb/s within 11 to 20.
TWENTY_MBPS = (100, 155, 100, 80, 50, 100, 155, 75, 100, 90, 100, 45, 10, 100, 1, 10, 45, 100, 10, 100)
SIXTEEN_FLOWS = CrossTraffic(16 * 32e3, "pareto", size_bytes=512, sources=16, shape=1.2, on_s=0.5, off_s=0.5)


async def as_printed_mbps(network: Simulator, dimension: int) -> float:
    """The fullest 1 Mb/s bin of 1,000 cartouches with 40-byte markers, whose other packets leave after link 10."""
    sizes, limits = np.tile([1500, 40], dimension + 1), np.full(2 * dimension + 2, 10)
    limits[[1, -1]] = 0
    offset_s = np.repeat(np.arange(1000) * 0.006, len(sizes)).astype(np.float64)
    (got,) = await network.probe(
        [Train("source", "target", offset_s, np.tile(sizes, 1000), np.tile(limits, 1000))]
    )
    gaps_s = np.diff(got.arrived_s.reshape(1000, -1)[:, [1, -1]])
    return float(np.bincount(np.round(8e-6 * dimension * 1540 / gaps_s[gaps_s > 0]).astype(int)).argmax())


async def twenty_links(args: argparse.Namespace) -> str:
    """Figure 5. Each cell counts the runs that match it."""
    links = [Link(mbps * 1e6, 0.002, cross=SIXTEEN_FLOWS) for mbps in TWENTY_MBPS]
    rows = []
    for dimension, paper_mbps in ((1, 38.5), (2, 50.0), (3, 50.0)):
        right = 0
        for seed in range(args.runs):
            network = Simulator.chain(links, seed=seed, hosts={"source": HostClock(min_packet_bytes=40)})
            right += abs(await as_printed_mbps(network, dimension) - paper_mbps) < 1
        rows.append((f"As printed, r = {dimension}", paper_mbps, f"{right} of {args.runs}"))
    right = 0
    for seed in range(args.runs):
        found = await measure_segment(Simulator.chain(links, seed=seed), "source", "target", 1, 10)
        right += not found.lower_bound and abs((found.capacity_bps or 0) - 50e6) < 1e6
    rows.append(("`segment`", 50.0, f"{right} of {args.runs}"))
    return table(["Cartouche", "Expected (Mb/s)", "Runs within 1 Mb/s"], rows)


def random_links(rng: np.random.Generator, max_load: float) -> list[Link]:
    """Three to six links of 10 to 100 Mb/s, each with Poisson traffic up to `max_load`."""
    capacities = 10 ** rng.uniform(7, 8, rng.integers(3, 7))
    return [
        Link(bps, cross=CrossTraffic(bps * rng.uniform(0, max_load)) if max_load else None)
        for bps in capacities.tolist()
    ]


def outcome(capacity_bps: float | None, lower_bound: bool, truth_bps: float) -> str:
    if capacity_bps is None:
        return "no answer"
    if lower_bound:
        return "true bound" if capacity_bps < 1.1 * truth_bps else "wrong"
    return "within 10%" if abs(capacity_bps / truth_bps - 1) <= 0.1 else "wrong"


async def paced(args: argparse.Namespace) -> str:
    """Only subpaths that are faster than a link before them, since no other needs pacing."""
    outcomes = ["within 10%", "true bound", "no answer", "wrong"]
    rows = []
    for max_load in (0.0, 0.4):
        rng = np.random.default_rng(1)
        counts: dict[bool, Counter[str]] = {True: Counter(), False: Counter()}
        done = 0
        while done < 20 * args.runs:
            links = random_links(rng, max_load)
            first, last = sorted(rng.integers(2, len(links) + 1, 2).tolist())
            truth_bps = min(link.capacity_bps for link in links[first - 1 : last])
            if truth_bps > min(link.capacity_bps for link in links[: first - 1]):
                done += 1
                found = await measure_segment(
                    Simulator.chain(links, seed=done), "source", "target", first, last
                )
                speed_up = links[first - 1].capacity_bps / min(
                    link.capacity_bps for link in links[: first - 1]
                )
                counts[speed_up <= MOST_SPEED_UP][
                    outcome(found.capacity_bps, found.lower_bound, truth_bps)
                ] += 1
        for holds, count in counts.items():
            load = f"up to {max_load:.0%}" if max_load else "none"
            rows.append((load, "holds" if holds else "fails", *(count[name] for name in outcomes)))
    return table(["Cross traffic", "Lemma 3", *(name.capitalize() for name in outcomes)], rows)


def prefix_kernel(args: argparse.Namespace) -> str:
    """`tightlink segment` on shaped chains, for a prefix that stops short of the last link."""
    if reason := unavailable_reason():
        return f"Not run: {reason}."
    rows, good = [], 0
    for seed in range(args.chains):
        rng = np.random.default_rng(seed)
        links = random_links(rng, 0.4)
        last = int(rng.integers(1, len(links)))
        with open_testbed(scenarios.chain(links), seed=seed) as bed:
            bed.serve("target")
            done = bed.tightlink("source", "segment", "target", "--links", f"1:{last}", "--json")
        if not done.stdout:
            raise SystemExit(done.stderr)
        found = json.loads(done.stdout)
        truth_bps = min(link.capacity_bps for link in links[:last])
        result = outcome(found["capacity_bps"], found["lower_bound"], truth_bps)
        good += result == "within 10%"
        rows.append(
            (
                " ".join(f"{link.capacity_bps / 1e6:.0f}" for link in links),
                f"1:{last}",
                f"{truth_bps / 1e6:.1f}",
                f"{(found['capacity_bps'] or 0) / 1e6:.1f}",
                "; ".join([result, *found["warnings"]]),
                f"{found['elapsed_s']:.1f} s, {found['probe_bytes'] / 1e6:.1f} MB",
            )
        )
    header = ["Links (Mb/s)", "Prefix", "Truth", "Found", "Result", "Cost"]
    return f"{table(header, rows)}\n\nWithin 10% in {good} of {args.chains}."

"""The parts of `benchmarks.papers` that follow Harfoush et al."""

import argparse
import json
import math
from collections import Counter

import numpy as np

from benchmarks.report import table, verdict
from overlay.testbed import open_testbed, scenarios, unavailable_reason
from probing._budget import Budget, Meter
from probing._cartouche import measure_segment
from probing._cartouche.modes import clean_mode, plain_mode
from probing._cartouche.shapes import Cartouche, Ends, largest_paced, send
from probing._link import CrossTraffic, Link
from probing._sim import HostClock, Simulator

# The paper gives only the two bottlenecks: 50 Mb/s within links 1 to 10, and 1 Mb/s within 11 to 20.
TWENTY_MBPS = (100, 155, 100, 80, 50, 100, 155, 75, 100, 90, 100, 45, 10, 100, 1, 10, 45, 100, 10, 100)
SIXTEEN_FLOWS = CrossTraffic(16 * 32e3, "pareto", size_bytes=512, sources=16, shape=1.2, on_s=0.5, off_s=0.5)


async def twenty_links(args: argparse.Namespace) -> str:
    """Figure 5: 1,000 cartouches as printed, with 40-byte markers. Each cell counts the runs that match it."""
    links = [Link(mbps * 1e6, 0.002, cross=SIXTEEN_FLOWS) for mbps in TWENTY_MBPS]
    rows = []
    for dimension, paper_mbps in ((1, 38.5), (2, 50.0), (3, 50.0)):
        shape, ends = Cartouche(dimension, 1500, 40), Ends("source", "target", 10)
        matches = np.zeros(2, dtype=int)
        for seed in range(args.runs):
            network = Simulator.chain(links, seed=seed, hosts={"source": HostClock(min_packet_bytes=40)})
            meter = Meter(network, Budget(math.inf, 10**9))
            (markers,) = await send(meter, ends, [shape], repeats=1000, period_s=0.006, max_bytes=math.inf)
            gaps_s = np.diff(markers.arrived_s)
            modes = plain_mode(gaps_s[gaps_s > 0]), clean_mode(markers)
            matches += [
                mode is not None and abs(shape.gap_bits / mode.gap_s / 1e6 - paper_mbps) < 1 for mode in modes
            ]
        counts = [f"{count} of {args.runs}" for count in matches]
        rows.append((f"r = {dimension}", paper_mbps, *counts, verdict(matches[1] == args.runs)))
    right = 0
    for seed in range(args.runs):
        found = await measure_segment(Simulator.chain(links, seed=seed), "source", "target", 1, 10)
        right += not found.lower_bound and abs((found.capacity_bps or 0) - 50e6) < 1e6
    rows.append(("as `segment` chooses", 50.0, "", f"{right} of {args.runs}", verdict(right == args.runs)))
    return table(["Cartouche", "Expected (Mb/s)", "Plain mode", "Mode of the least delayed", "Target"], rows)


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


def conditions(links: list[Link], first: int, last: int) -> str:
    """Which of the paper's conditions hold for the true capacities."""
    bps = [link.capacity_bps for link in links]
    shape = largest_paced(1500, first, bps[first - 1] / min(bps[: first - 1]))
    if shape is None:
        return "Lemma 3 fails"
    ceiling_bps = min(bps[last:], default=math.inf) * shape.gap_bits / (8 * shape.marker_bytes)
    return "both hold" if min(bps[first - 1 : last]) <= ceiling_bps else "Corollary 1 fails"


async def paced(args: argparse.Namespace) -> str:
    """Only subpaths that are faster than a link before them, since no other needs pacing."""
    outcomes = ["within 10%", "true bound", "no answer", "wrong"]
    rows = []
    for max_load in (0.0, 0.4):
        rng = np.random.default_rng(1)
        counts: dict[str, Counter[str]] = {
            name: Counter() for name in ("both hold", "Corollary 1 fails", "Lemma 3 fails")
        }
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
                counts[conditions(links, first, last)][
                    outcome(found.capacity_bps, found.lower_bound, truth_bps)
                ] += 1
        for name, count in counts.items():
            met = count["within 10%"] == count.total() if name == "both hold" else not count["wrong"]
            rows.append(
                (
                    f"up to {max_load:.0%}" if max_load else "none",
                    name,
                    *(count[o] for o in outcomes),
                    verdict(met),
                )
            )
    return table(["Cross traffic", "Conditions", *(name.capitalize() for name in outcomes), "Target"], rows)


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
    return f"{table(header, rows)}\n\nWithin 10% in {good} of {args.chains}: {verdict(good == args.chains)}."

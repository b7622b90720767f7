"""The papers' results beside ours: `python -m benchmarks.papers`. Only `prefix-kernel` needs namespaces."""

import argparse
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import trio

from benchmarks import papers_cartouche
from benchmarks.report import Part, main, table, verdict
from overlay.testbed import scenarios
from probing import response
from probing._budget import Meter
from probing._estimate import PathEstimate
from probing._link import CrossTraffic, Link
from probing._papers import BUDGETS, METHODS
from probing._papers.gap_model import find_turning_point, igi_bps, ptr_bps
from probing._papers.trains import Prober
from probing._sim import HostClock, Simulator
from probing._sim.traffic import TrafficSource

Pattern = Literal["cbr", "poisson"]

# Liu et al., Table 1: the exponents of packet size and of train length.
LIU_EXPONENTS = {"CBR": (1.103, 0.993), "PCS": (0.562, 0.534), "PUS": (0.524, 0.539), "POF": (0.413, 0.338)}
# Kang and Loguinov, in percent, for cases 1 to 6.
TABLE_II_AVAILABLE = (3.49, 2.35, 0.88, 5.05, 5.51, 9.74)
TABLE_II_CAPACITY = (6.04, 2.52, 1.31, 3.51, 6.38, 3.51)
TABLE_V_AVAILABLE = (3.71, 3.83, 1.55, 0.19, 5.81, 5.56)


def loaded(capacity_mbps: float, cross_mbps: float, pattern: Pattern = "cbr") -> Link:
    cross = CrossTraffic(cross_mbps * 1e6, pattern) if cross_mbps else None
    return Link(capacity_mbps * 1e6, 0.002, queue_bytes=10**8, cross=cross)


async def turning_points(links: Sequence[Link], runs: int) -> np.ndarray[Any, Any]:
    """IGI's and PTR's estimates and the number of phases, given the capacity as the paper's simulations are."""
    capacity_bps = min(link.capacity_bps for link in links)
    rows = []
    for seed in range(runs):
        meter = Meter(Simulator.chain(links, seed=seed), BUDGETS["igi"])
        point = await find_turning_point(
            Prober(meter, "source", "target", 1500, capacity_bps, capacity_bps, 0)
        )
        rows.append((igi_bps(point, capacity_bps), ptr_bps(point, capacity_bps), point.phases))
    return np.array(rows)


async def igi_figures(args: argparse.Namespace) -> str:
    figures = [
        *((22, load, [loaded(10, 3), loaded(100, 0), loaded(100, load)]) for load in (5, 35, 65, 85, 95)),
        *((23, load, [loaded(10, 3), loaded(30, 0), loaded(20, load)]) for load in (0, 5, 10, 13, 16, 19)),
        *((24, load, [loaded(20, load), loaded(30, 0), loaded(10, 3)]) for load in (1, 5, 10, 13, 16, 19)),
    ]
    rows = []
    for figure, load, links in figures:
        igi, ptr, _ = np.median(await turning_points(links, args.runs), axis=0) / 1e6
        truth = min(link.available_bps for link in links) / 1e6
        rows.append((figure, load, *(f"{mbps:.1f}" for mbps in (10 - igi, truth, igi, ptr))))
    return table(["Figure", "Other link's load", "IGI's competing traffic", "Available", "IGI", "PTR"], rows)


async def igi_phases(args: argparse.Namespace) -> str:
    rows = []
    for load in (0, 1, 2, 3, 5, 7):
        phases = (await turning_points([loaded(10, load, "poisson")], 10 * args.runs))[:, 2]
        within = float(np.mean((phases >= 4) & (phases <= 6)))
        rows.append((f"{load / 10:.0%}", f"{np.median(phases):.0f}", f"{within:.0%}", verdict(within >= 0.9)))
    return table(["Load", "Median phases", "Runs with 4 to 6", "The paper's 90%"], rows)


def liu_hops() -> dict[str, response.Hop]:
    """Section 5.2.1: 3 Mb/s on a 10 Mb/s link."""
    rng = np.random.default_rng(0)
    cross = CrossTraffic(3e6, size_bytes=750, sources=1)
    poisson_s, _ = TrafficSource(cross, rng).window(0, 20)
    on_off_s, _ = TrafficSource(replace(cross, pattern="pareto"), rng).window(0, 60)
    return {
        "CBR": response.Hop(10e6, [0], 750, 0.002),
        "PCS": response.Hop(10e6, poisson_s, 750),
        "PUS": response.Hop(10e6, poisson_s, rng.integers(1, 1501, len(poisson_s))),
        "POF": response.Hop(10e6, on_off_s, 750),
    }


def nbr_exponents(hop: response.Hop) -> tuple[float, float]:
    """Fit equation 65 over the paper's 7,680 constructions. A long train holds the residuals of all shorter ones."""
    available_bps = hop.capacity_bps - hop.cross_bps
    start_s = (np.arange(2000) + 0.5) * hop.period_s / 2000
    samples = []
    for size in range(50, 1501, 50):
        residual_s = response.intrusion_residual(
            hop, start_s, available_bps, size_bytes=size, count=512
        ).mean(axis=0)
        for count in range(2, 513, 2):
            output_bps = 8 * size / (8 * size / available_bps + residual_s[count - 1] / (count - 1))
            curve = response.ResponseCurve(np.array([available_bps]), np.array([output_bps]), size, count)
            samples.append((size, count, response.nbr(curve, hop.capacity_bps, hop.cross_bps)))
    logs = np.log([sample for sample in samples if 1e-9 < sample[2] < np.inf])
    fit = np.linalg.lstsq(np.c_[-logs[:, :2], np.ones(len(logs))], logs[:, 2], rcond=None)[0]
    return fit[0], fit[1]


def liu(_: argparse.Namespace) -> str:
    rows = []
    for name, hop in liu_hops().items():
        ours, theirs = nbr_exponents(hop), LIU_EXPONENTS[name]
        met = bool(np.allclose(ours, theirs, rtol=0, atol=0.1))
        rows.append((name, theirs[0], f"{ours[0]:.3f}", theirs[1], f"{ours[1]:.3f}", verdict(met)))
    return table(["Traffic", "α₁, paper", "α₁, ours", "α₂, paper", "α₂, ours", "Within 0.1"], rows)


async def prc_mt_case(case: int, pattern: Pattern, moderation_s: float, runs: int) -> tuple[str, str, str]:
    """The median errors of the available bandwidth and of the tight link's capacity, and the median cost."""
    scenario = scenarios.kang_loguinov(case, pattern=pattern, delays=True)
    tight = min(scenario.path_links("source", "target"), key=lambda link: link.available_bps)
    found: list[PathEstimate] = []
    costs = []
    for seed in range(runs):
        network = scenario.simulator(seed, hosts={"target": HostClock(moderation_s=moderation_s)})
        meter = Meter(network, BUDGETS["prc-mt"])
        found.append(await METHODS["prc-mt"](network, "source", "target", meter))
        costs.append((meter.elapsed_s, meter.spent_bytes / 1e6))
    # No answer counts as an error of 100%.
    available = np.median([abs((one.available_bps or 0) / tight.available_bps - 1) for one in found])
    capacity = np.median([abs((one.tight_capacity_bps or 0) / tight.capacity_bps - 1) for one in found])
    return f"{available:.1%}", f"{capacity:.1%}", "{:.0f} s, {:.0f} MB".format(*np.median(costs, axis=0))


async def table_ii(args: argparse.Namespace) -> str:
    rows = []
    for case, (available, capacity) in enumerate(
        zip(TABLE_II_AVAILABLE, TABLE_II_CAPACITY, strict=True), start=1
    ):
        cbr = await prc_mt_case(case, "cbr", 0, args.runs)
        poisson = await prc_mt_case(case, "poisson", 0, args.runs)
        rows.append(
            (case, f"{available}%", cbr[0], poisson[0], f"{capacity}%", cbr[1], poisson[1], poisson[2])
        )
    errors = [f"{error}, {source}" for error in ("e_A", "e_C") for source in ("paper", "CBR", "Poisson")]
    return table(["Case", *errors, "Cost, Poisson"], rows)


async def table_v(args: argparse.Namespace) -> str:
    rows = []
    for case, available in enumerate(TABLE_V_AVAILABLE, start=1):
        cbr = await prc_mt_case(case, "cbr", 500e-6, args.runs)
        poisson = await prc_mt_case(case, "poisson", 500e-6, args.runs)
        rows.append((case, f"{available}%", cbr[0], poisson[0]))
    return table(["Case", "e_A, paper", "e_A, CBR", "e_A, Poisson"], rows)


def simulated(part: Callable[[argparse.Namespace], Coroutine[Any, Any, str]]) -> Part:
    return lambda args: trio.run(part, args)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=9, help="seeds for each row (default: 9)")
    parser.add_argument("--chains", type=int, default=8, help="random chains on the kernel (default: 8)")
    parts = {
        "igi-figures": simulated(igi_figures),
        "igi-phases": simulated(igi_phases),
        "liu": liu,
        "table-ii": simulated(table_ii),
        "table-v": simulated(table_v),
        "twenty-links": simulated(papers_cartouche.twenty_links),
        "paced": simulated(papers_cartouche.paced),
        "prefix-kernel": papers_cartouche.prefix_kernel,
    }
    main("papers.md", parts, parser, timed=["prefix-kernel"])

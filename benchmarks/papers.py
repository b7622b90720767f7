"""The papers' results beside ours: `python -m benchmarks.papers`. Only `prefix-kernel` needs namespaces."""

import argparse
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Literal

import numpy as np
import trio

from benchmarks import papers_cartouche
from benchmarks.report import Part, main, table
from overlay.testbed import scenarios
from probing import (
    Arrivals,
    CrossTraffic,
    HostClock,
    Link,
    PathEstimate,
    Simulator,
    Train,
    measure_path,
    response,
)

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


class PhaseCounter(Simulator):
    """Counts IGI's trains, which alone have packets of 700 bytes."""

    phases = 0

    async def probe(self, trains: Sequence[Train]) -> list[Arrivals]:
        self.phases += sum(bool((train.size_bytes == 700).all()) for train in trains)
        return await super().probe(trains)


async def turning_points(links: Sequence[Link], runs: int) -> np.ndarray[Any, Any]:
    """For each run: IGI's competing traffic, IGI's and PTR's available bandwidth, and the number of phases."""
    rows = []
    for seed in range(runs):
        networks = {method: PhaseCounter.chain(links, seed=seed) for method in ("igi", "ptr")}
        igi, ptr = [
            await measure_path(net, "source", "target", method=name) for name, net in networks.items()
        ]
        competing_bps = (igi.capacity_bps or 0) - (igi.available_bps or 0)
        rows.append((competing_bps, igi.available_bps or 0, ptr.available_bps or 0, networks["igi"].phases))
    return np.array(rows)


async def igi_figures(args: argparse.Namespace) -> str:
    figures = [
        *((22, load, [loaded(10, 3), loaded(100, 0), loaded(100, load)]) for load in (5, 35, 65, 85, 95)),
        *((23, load, [loaded(10, 3), loaded(30, 0), loaded(20, load)]) for load in (0, 5, 10, 13, 16, 19)),
        *((24, load, [loaded(20, load), loaded(30, 0), loaded(10, 3)]) for load in (1, 5, 10, 13, 16, 19)),
    ]
    rows = []
    for figure, load, links in figures:
        competing, igi, ptr, _ = np.median(await turning_points(links, args.runs), axis=0) / 1e6
        truth = min(link.available_bps for link in links) / 1e6
        rows.append(
            (figure, load, *(f"{mbps:.1f}" for mbps in (competing + igi, competing, truth, igi, ptr)))
        )
    return table(
        [
            "Figure",
            "Other link's load",
            "Capacity read",
            "IGI's competing traffic",
            "Available",
            "IGI",
            "PTR",
        ],
        rows,
    )


async def igi_phases(args: argparse.Namespace) -> str:
    rows = []
    for load in (0, 1, 2, 3, 4, 5, 7):
        phases = (await turning_points([loaded(10, load, "poisson")], 10 * args.runs))[:, 3]
        within = float(np.mean((phases >= 4) & (phases <= 6)))
        rows.append((f"{load / 10:.0%}", f"{np.median(phases):.0f}", f"{within:.0%}"))
    return table(["Load", "Median phases", "Runs with 4 to 6"], rows)


def liu_hops() -> dict[str, response.Hop]:
    """Section 5.2.1: 3 Mb/s on a 10 Mb/s link."""
    rng = np.random.default_rng(0)
    poisson_s = rng.exponential(0.002, 10_000).cumsum()
    # One source, on for 10 ms and off for 5 on average, which sends evenly in its on-time.
    on_s, off_s = (mean_s * 0.9 / 1.9 * (1 + rng.pareto(1.9, 4000)) for mean_s in (0.010, 0.005))
    on_time_s = np.linspace(0, on_s.sum(), round((on_s.sum() + off_s.sum()) / 0.002), endpoint=False)
    on_off_s = on_time_s + np.append(0, off_s.cumsum())[np.searchsorted(on_s.cumsum(), on_time_s)]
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
        rows.append((name, theirs[0], f"{ours[0]:.3f}", theirs[1], f"{ours[1]:.3f}"))
    return table(["Traffic", "α₁, paper", "α₁, ours", "α₂, paper", "α₂, ours"], rows)


async def prc_mt_case(
    case: int, pattern: Pattern, moderation_s: float, runs: int
) -> tuple[str, str, str, str]:
    """The median errors of the available bandwidth and of the tight link's capacity, the warnings, the cost."""
    scenario = scenarios.kang_loguinov(case, pattern=pattern, delays=True)
    tight = min(scenario.path_links("source", "target"), key=lambda link: link.available_bps)
    found: list[PathEstimate] = []
    for seed in range(runs):
        network = scenario.simulator(seed, hosts={"target": HostClock(moderation_s=moderation_s)})
        found.append(await measure_path(network, "source", "target", method="prc-mt"))
    # No answer counts as an error of 100%.
    available = np.median([abs((one.available_bps or 0) / tight.available_bps - 1) for one in found])
    capacity = np.median([abs((one.tight_capacity_bps or 0) / tight.capacity_bps - 1) for one in found])
    cost = "{:.0f} s, {:.0f} MB".format(
        *np.median([(one.elapsed_s, one.probe_bytes / 1e6) for one in found], axis=0)
    )
    return (
        f"{available:.1%}",
        f"{capacity:.1%}",
        f"{sum(bool(one.warnings) for one in found)} of {runs}",
        cost,
    )


async def table_ii(args: argparse.Namespace) -> str:
    rows = []
    for case, (available, capacity) in enumerate(
        zip(TABLE_II_AVAILABLE, TABLE_II_CAPACITY, strict=True), start=1
    ):
        cbr = await prc_mt_case(case, "cbr", 0, args.runs)
        poisson = await prc_mt_case(case, "poisson", 0, args.runs)
        rows.append((case, f"{available}%", cbr[0], poisson[0], f"{capacity}%", cbr[1], *poisson[1:]))
    errors = [f"{error}, {source}" for error in ("e_A", "e_C") for source in ("paper", "CBR", "Poisson")]
    return table(["Case", *errors, "Warned, Poisson", "Cost, Poisson"], rows)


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

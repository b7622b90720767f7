"""How well, and how cheaply, surveys find shared links: `python -m benchmarks.sharing`.

`trees`, `methods` and `cost` run the installed command on the kernel testbed. The others use the simulator.
"""

import argparse
import json
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass

import trio

from benchmarks import cartouche_score, report, sharing_simulated
from benchmarks.sharing_score import HEADER, Score, true_topology
from overlay.testbed import Scenario, Testbed, open_testbed, scenarios
from selection import Bottleneck, Path, Topology

DIRECTIONS = ("down", "up")


@dataclass(frozen=True)
class Run:
    topology: Topology
    #: The whole command, with the start of Python.
    command_s: float


def run_topology(bed: Testbed, hub: str, peers: Sequence[str], direction: str, *options: str) -> Run:
    started_s = time.monotonic()
    answer = json.loads(
        bed.tightlink(hub, "topology", *peers, "--direction", direction, *options, "--json").stdout
    )
    command_s = time.monotonic() - started_s
    links = [Bottleneck(**{**link, "flows": map(tuple, link["flows"])}) for link in answer["bottlenecks"]]
    topology = Topology([Path(**path) for path in answer["paths"]], links)
    topology.probe_bytes, topology.elapsed_s = answer["probe_bytes"], answer["elapsed_s"]
    return Run(topology, command_s)


def survey_both_ways(scenario: Scenario, seed: int, *options: str) -> dict[str, Run]:
    hub, *peers = scenario.hosts
    with open_testbed(scenario, seed=seed) as bed:
        bed.serve_all(peers)
        return {direction: run_topology(bed, hub, peers, direction, *options) for direction in DIRECTIONS}


def trees(args: argparse.Namespace) -> str:
    scores = {direction: Score() for direction in (*DIRECTIONS, "both")}
    for seed in range(args.seed, args.seed + (args.runs or 20)):
        scenario = scenarios.random_tree(seed)
        for direction, run in survey_both_ways(scenario, seed, "--by", "available").items():
            for name in (direction, "both"):
                scores[name].add(run.topology, true_topology(scenario, direction))
    return report.table(["Direction", *HEADER], ([name, *score.cells()] for name, score in scores.items()))


def methods(args: argparse.Namespace) -> str:
    tallies = {method: cartouche_score.Tally() for method in ("cartouche", "auto", "load")}
    costs: dict[str, list[tuple[float, float]]] = {method: [] for method in tallies}
    for seed in range(args.seed, args.seed + (args.runs or 20)):
        scenario = scenarios.random_tree(seed, fair_share=0)
        hub, *peers = scenario.hosts
        with open_testbed(scenario, seed=seed) as bed:
            bed.serve_all(peers)
            for method, tally in tallies.items():
                run = run_topology(bed, hub, peers, "up", "--method", method, "--by", "available")
                tally.add(run.topology.bottlenecks, scenario)
                costs[method].append((run.topology.probe_bytes / len(peers) / 1e6, run.command_s))
    rows = [
        [
            f"`{method}`",
            *tally.cells(),
            *(f"{statistics.mean(each):.2f}" for each in zip(*costs[method], strict=True)),
        ]
        for method, tally in tallies.items()
    ]
    return report.table(["Method", *cartouche_score.HEADER, "MB a peer, mean", "Whole command, s"], rows)


def cost(args: argparse.Namespace) -> str:
    seeds = range(args.seed, args.seed + (args.runs or 3))
    dozens = [
        run for seed in seeds for run in survey_both_ways(scenarios.random_tree(seed, 12), seed).values()
    ]
    pairs = []
    for seed in seeds:
        scenario = scenarios.random_tree(seed, 6)
        hub, *peers = scenario.hosts
        with open_testbed(scenario, seed=seed) as bed:
            bed.serve_all(peers)
            for index in (0, 2, 4):
                pairs.append(
                    run_topology(bed, hub, peers[index : index + 2], DIRECTIONS[(seed + index // 2) % 2])
                )

    figures = {
        "12 peers, whole command (s)": [run.command_s for run in dozens],
        "12 peers, MB a peer": [run.topology.probe_bytes / 12e6 for run in dozens],
        "One pair, connecting and probing (s)": [run.topology.elapsed_s for run in pairs],
    }
    rows = [[name, f"{statistics.median(each):.2f}", f"{max(each):.2f}"] for name, each in figures.items()]
    return report.table(["", "Median", "Worst"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="networks or repeats in each part (default: the part's own)")
    parser.add_argument("--seed", type=int, default=3000, help="of the first random network")
    parser.add_argument("--peers", type=int, nargs="+", default=[20, 50, 100], help="in the large trees")
    parts: dict[str, report.Part] = {
        "trees": trees,
        "methods": methods,
        "cost": cost,
        "simulated": lambda args: trio.run(sharing_simulated.accuracy, args.seed, args.runs or 60),
        "awkward": lambda args: trio.run(sharing_simulated.awkward, args.seed, args.runs or 10),
        "placement": lambda args: trio.run(
            sharing_simulated.placement, args.seed, args.runs or 8, args.peers
        ),
        "growth": lambda args: trio.run(
            sharing_simulated.growth, args.seed, args.runs or 3, args.peers, False
        ),
        "dense": lambda args: trio.run(sharing_simulated.growth, args.seed, args.runs or 1, args.peers, True),
        "thousand": lambda args: trio.run(sharing_simulated.thousand, args.seed, args.runs or 3),
    }
    report.main("sharing.md", parts, parser, timed=["trees", "methods", "cost"])


if __name__ == "__main__":
    main()

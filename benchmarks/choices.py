"""How good the chosen servers and trees are, what they cost, and how long choosing takes.

python -m benchmarks.choices --zoo DIR
"""

import argparse
import itertools
import math
import platform
import random
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path as FilePath
from typing import Any

import networkx as nx
import trio

from benchmarks import report
from overlay.testbed import CrossTraffic, Link, Scenario, scenarios
from selection import Bottleneck, Flow, Path, Topology, pick_servers, pick_tree, plan_tree, survey

SERVERS, K, RECEIVERS = 12, 3, 6
RIVALS = ("greedy", "lowest latency", "random")
#: Light in fibre, over a route half as long again as the great circle.
METRES_PER_S = 2e8 / 1.5


def backbones(args: argparse.Namespace) -> Iterator[tuple[str, Any]]:
    files = sorted(args.zoo.glob("*.graphml")) if args.zoo else []
    if not files:
        raise SystemExit(
            "this part needs --zoo DIR, a folder of GraphML files from the Internet Topology Zoo"
        )
    for file in files:
        yield file.stem, nx.read_graphml(file)


def on_backbone(backbone: Any, peers: int, metro: bool, rng: random.Random) -> Scenario:
    """Hosts on access links in a few of the backbone's cities. With `metro`, a city's peers share a link."""

    def link(capacity_bps: float, delay_s: float) -> Link:
        cross = CrossTraffic(capacity_bps * rng.uniform(0.01, 0.3)) if capacity_bps <= 400e6 else None
        return Link(capacity_bps, delay_s, cross=cross)

    scenario = Scenario()
    for host in ["self", *(f"p{number + 1}" for number in range(peers))]:
        scenario.add_host(host)
    for u, v, capacity_bps in backbone.edges(data="LinkSpeedRaw", default=1e9):
        delay_s = distance_m(backbone.nodes[u], backbone.nodes[v]) / METRES_PER_S
        scenario.add_link(u, v, link(capacity_bps, delay_s), link(capacity_bps, delay_s))
    # Behind a thin link of its own, "self" would get the same from every choice.
    well_served = [
        u for u in backbone if max(r for *_, r in backbone.edges(u, "LinkSpeedRaw", default=1e9)) >= 1e9
    ]
    scenario.add_link(
        "self", rng.choice(well_served), link(rng.uniform(40e6, 100e6), 0.001), link(300e6, 0.001)
    )
    cities = rng.sample(sorted(backbone), min(len(backbone), peers // 2))
    if metro:
        for city in cities:
            up, down = (link(rng.uniform(20e6, 100e6), 0.001) for _ in range(2))
            scenario.add_link(f"metro {city}", city, up, down)
        cities = [f"metro {city}" for city in cities]
    for peer in scenario.hosts[1:]:
        delay_s = rng.uniform(0.001, 0.005)
        up, down = link(rng.uniform(10e6, 100e6), delay_s), link(rng.uniform(40e6, 200e6), delay_s)
        scenario.add_link(peer, rng.choice(cities), up, down)
    return scenario


def distance_m(a: dict[str, float], b: dict[str, float]) -> float:
    if "Latitude" not in a or "Latitude" not in b:
        return 100e3
    (lat_a, lon_a), (lat_b, lon_b) = (
        (math.radians(n["Latitude"]), math.radians(n["Longitude"])) for n in (a, b)
    )
    cosine = math.sin(lat_a) * math.sin(lat_b) + math.cos(lat_a) * math.cos(lat_b) * math.cos(lon_a - lon_b)
    return 6371e3 * math.acos(min(1.0, cosine))


def rival_costs(truth: Topology, rng: random.Random) -> list[dict[Flow, float]]:
    """What each rival would rank paths by. They know each path exactly, but not what paths share."""
    return [
        {path.flow: -(path.rate_bps() or 0.0) for path in truth.paths},
        {path.flow: path.rtt_s or 0.0 for path in truth.paths},
        {path.flow: rng.random() for path in truth.paths},
    ]


def score_servers(backbone: Any, metro: bool, seed: str) -> list[float]:
    rng = random.Random(seed)
    scenario = on_backbone(backbone, SERVERS, metro, rng)
    flows = [(peer, "self") for peer in scenario.hosts[1:]]
    truth = scenario.truth(flows)
    seen = trio.run(survey, scenario.simulator(rng.getrandbits(32)), scenario.hosts[1:])
    choices = [[(peer, "self") for peer in pick_servers(seen, K).chosen]]
    choices += [sorted(flows, key=cost.__getitem__)[:K] for cost in rival_costs(truth, rng)]
    best_bps = max(sum(truth.predict(choice).values()) for choice in itertools.combinations(flows, K))
    return [sum(truth.predict(choice).values()) / best_bps for choice in choices]


def slowest_bps(scenario: Scenario, edges: Sequence[Flow]) -> float:
    rates_bps = pick_tree(scenario.truth(edges)).predicted_bps
    return min(rates_bps.get(peer, 0.0) for peer in scenario.hosts[1:])


def spanning_tree(cost: dict[Flow, float]) -> list[Flow]:
    """Prim's algorithm, from "self"."""
    edges: list[Flow] = []
    inside = {"self"}
    while options := [flow for flow in cost if flow[0] in inside and flow[1] not in inside]:
        edges.append(min(options, key=cost.__getitem__))
        inside.add(edges[-1][1])
    return edges


def all_flows(hosts: Sequence[str]) -> list[Flow]:
    return [(a, b) for a in hosts for b in hosts[1:] if a != b]


def score_tree(backbone: Any, metro: bool, seed: str) -> list[float]:
    rng = random.Random(seed)
    scenario = on_backbone(backbone, RECEIVERS, metro, rng)
    truth = scenario.truth(all_flows(scenario.hosts))
    seen = trio.run(plan_tree, scenario.simulator(rng.getrandbits(32)), scenario.hosts[1:])
    trees = [pick_tree(seen).edges, *map(spanning_tree, rival_costs(truth, rng))]
    best_bps = min(pick_tree(truth, tolerance=0).predicted_bps.values())  # exhaustive at this size
    return [slowest_bps(scenario, edges) / best_bps for edges in trees]


def compare(args: argparse.Namespace, score: Callable[[Any, bool, str], list[float]]) -> str:
    rows = []
    for metro, (name, backbone) in itertools.product((False, True), backbones(args)):
        runs = [score(backbone, metro, f"{name} {args.seed + run}") for run in range(args.runs)]
        columns = list(zip(*runs, strict=True))
        cells = [f"{statistics.mean(column):.1%} ({min(column):.0%})" for column in columns]
        rows.append([name + " + metro" * metro, *cells])
    heading = f"Mean (and worst) of {args.runs} networks a row."
    return f"{heading}\n\n{report.table(['Backbone', 'tightlink', *RIVALS], rows)}"


def planning(args: argparse.Namespace) -> str:
    rows = []
    for count in (20, 50, 100, 200):
        scenario = scenarios.random_sites(args.seed, count, count // 5).renamed({"source": "self"})
        simulator = scenario.simulator(args.seed)
        seen = trio.run(plan_tree, simulator, scenario.hosts[1:])
        best_bps = min(pick_tree(scenario.truth(all_flows(scenario.hosts))).predicted_bps.values())
        rows.append(
            [
                count,
                simulator.rounds,
                f"{len(seen.paths):,} of {count * (count + 1):,}",
                f"{len(seen.paths) / (count * math.log2(count)):.2f}",
                f"{seen.probe_bytes / count / 1e6:.1f}",
                f"{seen.elapsed_s:.1f}",
                f"{slowest_bps(scenario, pick_tree(seen).edges) / best_bps:.0%}",
            ]
        )
    header = [
        "Peers",
        "Probe sets",
        "Paths probed",
        "Paths / n log₂ n",
        "MB a peer",
        "Seconds",
        "Slowest receiver",
    ]
    return report.table(header, rows)


def many_servers(rng: random.Random) -> Topology:
    """1,000 servers under links that nest four wide."""
    paths = [Path(f"s{number}", "self", rng.uniform(10e6, 100e6)) for number in range(1000)]
    links = [
        Bottleneck(
            frozenset(path.flow for path in paths[start : start + size]), rng.uniform(40e6, 80e6) * size**0.4
        )
        for size in (4, 16, 64, 256)
        for start in range(0, len(paths), size)
    ]
    return Topology(paths, links)


def timing(args: argparse.Namespace) -> str:
    def seconds(pick: Callable[..., object], *arguments: object) -> float:
        began_s = time.perf_counter()
        pick(*arguments)
        return time.perf_counter() - began_s

    def every_path(seed: int) -> Topology:
        scenario = scenarios.random_sites(seed, 200, 40).renamed({"source": "self"})
        return scenario.truth(all_flows(scenario.hosts))

    seeds = range(args.seed, args.seed + min(args.runs, 3))
    jobs = [
        ("10 of 1,000 servers", [seconds(pick_servers, many_servers(random.Random(s)), 10) for s in seeds]),
        ("A tree over 200 peers", [seconds(pick_tree, every_path(seed)) for seed in seeds]),
    ]
    rows = [
        [job, f"{1e3 * statistics.median(times_s):,.0f} ms", f"{1e3 * max(times_s):,.0f} ms"]
        for job, times_s in jobs
    ]
    heading = f"{len(seeds)} networks each, Python {platform.python_version()} on {platform.machine()}."
    return f"{heading}\n\n{report.table(['Choice', 'Median', 'Slowest'], rows)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--zoo", type=FilePath, help="a folder of GraphML files from the Internet Topology Zoo"
    )
    parser.add_argument("--runs", type=int, default=10, help="networks for each row")
    parser.add_argument("--seed", type=int, default=0)
    parts: dict[str, report.Part] = {
        "servers": lambda args: compare(args, score_servers),
        "trees": lambda args: compare(args, score_tree),
        "planning": planning,
        "timing": timing,
    }
    report.main("choices.md", parts, parser, timed=["timing"])

"""How right a map is, what it costs as the hosts grow, and how often it shows a change that did not happen.

python -m benchmarks.map --zoo DIR
"""

import argparse
import itertools
import random
from functools import partial
from pathlib import Path as FilePath

import trio

from benchmarks import report
from benchmarks.choices import backbones, on_backbone
from overlay.testbed import Link, Scenario, open_testbed, scenarios
from selection import Topology, map_hosts

TOLERANCE = 0.15
SETS, MOST_IN_A_SET = 200, 8


def simulated(scenario: Scenario, seed: int, known: Topology | None = None) -> Topology:
    network = scenario.simulator(seed)
    return trio.run(partial(map_hosts, network, scenario.hosts, known=known, max_age_s=0, seed=seed))


def scores(scenario: Scenario, found: Topology) -> list[str]:
    """The parts that are within the tolerance: of the pairs alone, and of the totals and flows of random sets."""
    flows = list(itertools.permutations(scenario.hosts, 2))
    truth, rng = scenario.truth(flows), random.Random(0)

    def right(got_bps: float, true_bps: float) -> bool:
        return abs(got_bps / true_bps - 1) <= TOLERANCE

    paths = [(found.path(*path.flow), path.rate_bps() or 1.0) for path in truth.paths]
    pairs = [right((path and path.rate_bps()) or 0.0, true_bps) for path, true_bps in paths]
    totals, each = [], []
    for _ in range(SETS):
        chosen = rng.sample(flows, rng.randint(2, MOST_IN_A_SET))
        got_bps, true_bps = found.predict(chosen, "available"), truth.predict(chosen, "available")
        totals.append(right(sum(got_bps.values()), sum(true_bps.values())))
        each += [right(got_bps.get(flow, 0.0), true_bps[flow]) for flow in chosen]
    return [f"{sum(part) / len(part):.0%}" for part in (pairs, totals, each)]


def cost(found: Topology) -> list[str]:
    return [f"{found.probe_bytes / 1e6:,.0f} MB", f"{found.elapsed_s:.0f} s"]


def zoo(args: argparse.Namespace) -> str:
    rows = []
    for (name, backbone), metro in itertools.product(list(backbones(args)), (False, True)):
        first_bytes = 0
        for count in args.hosts:
            scenario = on_backbone(backbone, count - 1, metro, random.Random(args.seed)).renamed(
                {"self": "p0"}
            )
            found = simulated(scenario, args.seed)
            first_bytes = first_bytes or found.probe_bytes
            times = f"{found.probe_bytes / first_bytes:.1f}"
            rows.append(
                [name, "yes" if metro else "no", count, *scores(scenario, found), *cost(found), times]
            )
    header = ["Backbone", "City links", "Hosts", "Pairs", "Sets' totals", "Sets' flows", "Probes", "Time"]
    return report.table([*header, "Times the first's bytes"], rows)


def changes(args: argparse.Namespace) -> str:
    """Twenty maps of one network, each compared with the one before, and then one with a slower uplink."""
    rows = []
    for seed, renewed in itertools.product(range(args.seed, args.seed + 3), (False, True)):
        scenario = scenarios.fleet(seed, busy=0.3)
        maps = [simulated(scenario, 0)]
        for turn in range(1, 20):
            maps.append(simulated(scenario, turn, maps[-1] if renewed else None))
        false = sum(len(new.changes_since(old)) for old, new in itertools.pairwise(maps))
        uplink = scenario.link("s2", "core")
        scenario.add_link(
            "s2", "core", uplink and Link(0.4 * uplink.available_bps), scenario.link("core", "s2")
        )
        told = simulated(scenario, 20, maps[-1] if renewed else None).changes_since(maps[-1])
        mean = f"{sum(each.probe_bytes for each in maps[1:]) / 19e6:.0f} MB"
        rows.append(
            [seed, "refreshed" if renewed else "afresh", mean, false, ", ".join(c.name for c in told)]
        )
    return report.table(
        ["Network", "Maps", "Probes a map", "False changes", "Told of a slower s2 uplink"], rows
    )


def kernel(args: argparse.Namespace) -> str:
    rows = []
    for sites, each in ((3, 3), (2, 4), (6, 5)):
        scenario = scenarios.fleet(args.seed, sites, each)
        with open_testbed(scenario) as bed:
            bed.serve_all(scenario.hosts)
            saved = bed.folder / "map.json"
            bed.tightlink(scenario.hosts[0], "map", *scenario.hosts, "--save", saved, timeout=None)
            found = Topology.load(saved)
        rows.append([sites * each, sites, *scores(scenario, found), *cost(found)])
    return report.table(["Hosts", "Sites", "Pairs", "Sets' totals", "Sets' flows", "Probes", "Time"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--zoo", type=FilePath, help="a folder of GraphML files from the Internet Topology Zoo"
    )
    parser.add_argument("--hosts", type=int, nargs="+", default=[20, 100], help="on each backbone")
    parser.add_argument("--seed", type=int, default=0)
    report.main("map.md", {"zoo": zoo, "changes": changes, "kernel": kernel}, parser, timed=["kernel"])


if __name__ == "__main__":
    main()

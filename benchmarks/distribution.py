"""`tightlink send` on the kernel testbed: python -m benchmarks.distribution"""

import argparse
import dataclasses
import itertools
import os
import re
import shutil
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from benchmarks import distribution_files, distribution_processor, processes, report
from benchmarks.distribution_runs import Peers, Run, make_file, right_copies, send, serving
from benchmarks.distribution_swarm import time_swarm
from overlay.testbed import Link, Scenario, Testbed, open_testbed, scenarios
from selection import Flow, Topology, plan_distribution

#: IP-layer bytes for each byte of a file, in full TCP segments with timestamps.
_IP_OVERHEAD = 1500 / 1448
#: A swarm that takes this many times as long as `send` is stopped.
_SWARM_LIMIT = 2.0

_T = TypeVar("_T")


def true_map(scenario: Scenario) -> Topology:
    scenario = scenario.renamed({"source": "self"})
    return scenario.truth((u, v) for u, v in itertools.permutations(scenario.hosts, 2) if v != "self")


def _wrong_map(scenario: Scenario) -> Topology:
    """Each receiver has the next one's place."""
    receivers, wrong = scenario.hosts[1:], Topology()
    wrong.merge(true_map(scenario), rename=dict(zip(receivers, receivers[1:] + receivers[:1], strict=True)))
    return wrong


def _bound_bps(scenario: Scenario, rates_bps: Mapping[Flow, float]) -> float:
    """With these links at these rates, and no competing TCP on them."""
    scenario = scenario.renamed({})
    for (u, v), rate_bps in rates_bps.items():
        edge = scenario.graph.edges[u, v]
        edge["link"] = dataclasses.replace(edge["link"], tcp=None, capacity_bps=rate_bps)
    return plan_distribution(true_map(scenario), by="available").upper_bound_bps


def _links(scenario: Scenario) -> dict[Flow, Link]:
    return {(u, v): edge["link"] for u, v, edge in scenario.graph.edges(data=True) if edge["link"]}


def upper_bound_bps(scenario: Scenario, share_beside_tcp: float = 1.0) -> float:
    """Competing TCP gives way, so no less than the whole of its link bounds what can be had there."""
    crowded = {hop: link for hop, link in _links(scenario).items() if link.tcp}
    return _bound_bps(scenario, {hop: share_beside_tcp * link.capacity_bps for hop, link in crowded.items()})


def _tcp_bound_bps(bed: Testbed) -> float:
    """Each link with loss or competing TCP counts as what plain TCP gets there, from every host that could send."""
    scenario, rates_bps = bed.scenario, {}
    flows = [(u, v) for u, v in itertools.permutations(scenario.hosts, 2) if v != "source"]
    for hop, link in _links(scenario).items():
        if link.tcp or link.loss:
            crossing = [flow for flow in flows if hop in itertools.pairwise(scenario.route(*flow))]
            rates_bps[hop] = min(link.capacity_bps, sum(bed.tcp_rates(crossing).values()))
    return _bound_bps(scenario, rates_bps)


def _copies(bed: Testbed, size_bytes: int, action: Callable[[], _T]) -> tuple[_T, list[float]]:
    """Also how many times the file's size went meanwhile into each site whose link carries nothing else."""
    links = {hop: link for hop, link in _links(bed.scenario).items() if not (link.cross or link.tcp)}
    sites = [site for near, site in links if near == "core" and site.startswith("site")]
    before = [bed.counters("core", site) for site in sites]
    result = action()
    carried = (bed.counters("core", site) - then for site, then in zip(sites, before, strict=True))
    return result, [each.sent_bytes / (size_bytes * _IP_OVERHEAD) for each in carried]


def _deliver(bed: Testbed, file: Path, known: Topology | None = None) -> Run:
    receivers, saved = bed.scenario.hosts[1:], bed.folder / "map.json"
    if known:
        known.save(saved)
    with serving(bed, joined=False):
        run = send(bed, file, *receivers, *(("--load", str(saved)) if known else ()))
    if run.status or right_copies(bed, file, receivers) < len(receivers):
        raise SystemExit(f"send failed: {run.stderr}")
    for host in receivers:
        shutil.rmtree(bed.folder / host)
    return run


def _race(seed: int, args: argparse.Namespace) -> dict[str, list[float]]:
    """One network's figures, by the name of their line."""
    scenario = scenarios.internet_receivers(seed, scale=args.scale)
    bound_bps = upper_bound_bps(scenario)
    size_bytes = int(upper_bound_bps(scenario, share_beside_tcp=0.5) * args.seconds / 8 / _IP_OVERHEAD)
    least_s = 8 * size_bytes * _IP_OVERHEAD / bound_bps
    with open_testbed(scenario, seed=seed) as bed:
        file = make_file(bed, "payload", size_bytes)
        run, ours = _copies(bed, size_bytes, lambda: _deliver(bed, file))
        swarm_s, theirs = _copies(bed, size_bytes, lambda: time_swarm(bed, file, _SWARM_LIMIT * run.whole_s))
        figures = {
            "Speed, over the swarm's": [min(swarm_s / run.whole_s, _SWARM_LIMIT)],
            "Share of the upper bound": [least_s / run.whole_s],
            "The same, without start-up": [least_s / run.result["transfer_s"]],
            "Copies into a site": ours,
            "The swarm's copies": theirs,
            "Share of the machine's processors in use": [run.load],
        }
        if args.maps:
            for name, known in (("the true", true_map), ("a wrong", _wrong_map)):
                whole_s = _deliver(bed, file, known(scenario)).whole_s
                figures[f"Share of the upper bound, with {name} map"] = [least_s / whole_s]
            figures["Share of TCP's bound"] = [least_s / run.whole_s * bound_bps / _tcp_bound_bps(bed)]
    cells = (f"{name}: {' '.join(f'{value:.2f}' for value in values)}" for name, values in figures.items())
    print(f"Seed {seed}", *cells, sep=" | ", file=sys.stderr, flush=True)
    return figures


def rates(args: argparse.Namespace) -> str:
    races = [_race(seed, args) for seed in range(args.seed, args.seed + args.runs)]
    groups = {name: [value for race in races for value in race[name]] for name in races[0]}
    rows = [
        [name, *(f"{of(values):.2f}" for of in (statistics.median, min, max))]
        for name, values in groups.items()
        if values
    ]
    return report.table([f"{args.runs} networks", "Median", "Least", "Most"], rows)


def _relay_network() -> Scenario:
    """Only "relay" can feed the others at full rate, and it runs ahead of them, so its disk is read late."""
    scenario = Scenario()
    for host, down_mbps, up_mbps in [
        ("source", 60, 60),
        *((f"p{n}", 40, 45) for n in (1, 2, 3)),
        ("relay", 200, 200),
    ]:
        scenario.add_host(host)
        scenario.add_link(host, "core", Link(up_mbps * 1e6), Link(down_mbps * 1e6))
    return scenario


def _failure(fault: str, size_bytes: int) -> list[object]:
    with open_testbed(_relay_network()) as bed:
        folder, survivors = bed.folder / "relay", ["p1", "p2", "p3"]
        folder.mkdir()
        if fault == "full disk":
            bed.run(
                "relay", ["mount", "-t", "tmpfs", "-o", f"size={2 * size_bytes}", "disk", folder], check=True
            )
        file = make_file(bed, "payload", size_bytes)
        struck: list[float] = []

        def meddle(sizes: dict[str, int]) -> None:
            if struck or max(sizes[host] for host in survivors) < size_bytes * 0.45:
                return
            struck.append(time.monotonic())
            if fault == "kill -9":
                peers["relay"].kill()
            elif fault == "partition":
                bed.cut("relay")
            elif fault == "full disk":
                bed.run(
                    "relay",
                    ["dd", "if=/dev/zero", f"of={folder}/rest", "bs=1M", f"count={2 * size_bytes >> 20}"],
                )
            else:
                with open(next(folder.glob(".tightlink-*.part")), "r+b") as part:
                    for offset in range(0, part.seek(0, os.SEEK_END), 1 << 14):
                        os.pwrite(part.fileno(), b"bit rot", offset)

        with serving(bed) as peers:
            run = send(bed, file, meddle=meddle)
        right, name = right_copies(bed, file, survivors), f"{bed.address('relay')}:27182"
    pause_s = max(
        after - before for host in survivors for before, after in itertools.pairwise(run.growth[host])
    )
    passed_on = sum(size for parent, _, size in run.result["edge_bytes"] if parent == name)
    reason = re.sub(r"[\d.]+:27182", "PEER", run.result["failed"].get(name, "nothing"))
    return [
        fault,
        f"{passed_on / 1e6:.1f}",
        f"{right} of {len(survivors)}",
        f"{pause_s:.1f}",
        reason,
        run.status,
    ]


def failures(args: argparse.Namespace) -> str:
    header = ["Fault", "Relayed before, MB", "Right copies", "Longest pause, s", "Said of the relay", "Exit"]
    return report.table(header, [_failure(fault, int(args.megabytes * 1e6)) for fault in args.faults])


def crowd(args: argparse.Namespace) -> str:
    scenario = scenarios.random_sites(args.seed, receivers=args.crowd, sites=4)
    receivers = scenario.hosts[1:]
    rows = []
    with open_testbed(scenario) as bed, serving(bed) as peers:
        time.sleep(3)
        before = [processes.cpu_s(peer.pid) for peer in peers.values()]
        time.sleep(6)
        idle = (
            max(processes.cpu_s(peer.pid) - used for peer, used in zip(peers.values(), before, strict=True))
            / 6
        )
        file = make_file(bed, "payload", int(args.megabytes * 1e6))
        rows.append(_memory_row(bed, file, peers, send(bed, file)))
    chain = Scenario()
    for host in ["source", *receivers[:3]]:
        chain.add_host(host)
        chain.add_link(host, "core")
    with open_testbed(chain) as bed, serving(bed) as peers:
        if shutil.disk_usage(bed.folder).free < args.megabytes * 50e6:
            raise SystemExit(f"too little room in {bed.folder}")
        file = make_file(bed, "payload", int(args.megabytes * 10e6))
        rows.append(_memory_row(bed, file, peers, send(bed, file)))
    header = ["File, MB", "Right copies", "Whole command, s", "Largest peer, MB"]
    return f"{report.table(header, rows)}\n\nIdle, the busiest of the {args.crowd} members used {idle:.2%} of a core."


def _memory_row(bed: Testbed, file: Path, peers: Peers, run: Run) -> list[object]:
    right, peak_mb = (
        right_copies(bed, file, list(peers)),
        max(processes.memory_mb(peer.pid, peak=True) for peer in peers.values()),
    )
    size_mb = file.stat().st_size / 1e6
    return [f"{size_mb:g}", f"{right} of {len(peers)}", f"{run.whole_s:.1f}", f"{peak_mb:.0f}"]


if __name__ == "__main__":
    faults = ["kill -9", "partition", "full disk", "corrupt chunk"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="networks")
    parser.add_argument("--seconds", type=float, default=10, help="that each file takes at the upper bound")
    parser.add_argument(
        "--maps",
        action="store_true",
        help="also send with the true map and a wrong one, and measure what plain TCP gets over the links",
    )
    parser.add_argument("--scale", type=float, default=1.0, help="of the networks' rates")
    parser.add_argument("--seed", type=int, default=1, help="of the first network")
    parser.add_argument("--megabytes", type=float, default=20, help="for all parts but the rates")
    parser.add_argument("--faults", nargs="+", choices=faults, default=faults)
    parser.add_argument("--crowd", type=int, default=30, help="peer processes")
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--against", default="ffa32fd", help="the commit whose processor time is compared")
    parser.add_argument("--pairs", type=int, default=4, help="networks for that")
    distribution_processor.compile_sources(distribution_processor.HERE)
    parts = {
        "rates": rates,
        "processor": distribution_processor.processor,
        "failures": failures,
        "crowd": crowd,
        "folders": distribution_files.folders,
        "kills": distribution_files.kills,
    }
    report.main("distribution.md", parts, parser)

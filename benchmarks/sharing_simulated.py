"""The simulator's parts of the sharing benchmark."""

import itertools
import math
import random
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from benchmarks import report
from benchmarks.sharing_score import HEADER, Score, true_topology
from overlay.testbed import CrossTraffic, Link, Scenario, scenarios
from selection import Topology, pick_servers, survey

Change = Callable[[Link, random.Random], Link]


def _tenth(link: Link, _: random.Random) -> Link:
    cross = link.cross and replace(link.cross, rate_bps=link.cross.rate_bps / 10)
    return replace(link, capacity_bps=link.capacity_bps / 10, cross=cross)


CHANGES: dict[str, Change] = {
    "Up to 10 ms of delay a link": lambda link, rng: replace(link, delay_s=rng.uniform(0, 0.01)),
    "A tenth of the rates": _tenth,
    "Queues of 20 packets": lambda link, _: replace(link, queue_bytes=30_000),
    "Pareto cross traffic": lambda link, _: replace(
        link, cross=link.cross and replace(link.cross, pattern="pareto")
    ),
    "0.5% loss on every link": lambda link, _: replace(link, loss=0.005),
    "Buckets of 16 to 128 KB on one link in four": lambda link, rng: replace(
        link, bucket_bytes=rng.choice([16_000, 64_000, 128_000]) * (rng.random() < 0.25)
    ),
}


def changed_tree(seed: int, change: Change | None) -> Scenario:
    """A random tree with every link changed or, with no `change`, behind one more link that all peers share."""
    tree, scenario, rng = scenarios.random_tree(seed), Scenario(), random.Random(seed)
    for host in tree.hosts:
        scenario.add_host(host)
    for u, v in sorted(edge for edge in tree.graph.edges if edge[0] < edge[1]):
        links = [
            link and (change(link, rng) if change else link) for link in (tree.link(u, v), tree.link(v, u))
        ]
        if change is None and u == "hub":
            capacity_bps, load = rng.uniform(90e6, 200e6), rng.uniform(0, 0.4) * (rng.random() < 0.5)
            cross = CrossTraffic(load * capacity_bps) if load else None
            links = [Link(capacity_bps, fair=rng.random() < 0.25, cross=cross)] * 2
        scenario.add_link(u, v, links[0], links[1])
    return scenario


async def _row(networks: Sequence[Scenario], directions: Sequence[str]) -> list[str]:
    score, megabytes = Score(), []
    for seed, scenario in enumerate(networks):
        hub, *peers = scenario.hosts
        for direction in directions:
            topology = await survey(
                scenario.simulator(seed, me=hub), peers, direction=direction, by="available"
            )
            score.add(topology, true_topology(scenario, direction))
            megabytes.append(topology.probe_bytes / len(peers) / 1e6)
    return [*score.cells(), f"{statistics.median(megabytes):.1f} / {max(megabytes):.1f}"]


async def accuracy(first_seed: int, runs: int) -> str:
    networks = [scenarios.random_tree(first_seed + index) for index in range(runs)]
    rows = [[direction, *await _row(networks, [direction])] for direction in ("down", "up")]
    return report.table([f"{runs} trees", *HEADER, "MB a peer, median / most"], rows)


async def awkward(first_seed: int, runs: int) -> str:
    rows = []
    for name, change in {"Behind a common link of 90 to 200 Mb/s": None, **CHANGES}.items():
        networks = [changed_tree(first_seed + index, change) for index in range(runs)]
        rows.append([name, *await _row(networks, ["down", "up"])])
    return report.table([f"{runs} trees, both directions", *HEADER, "MB a peer, median / most"], rows)


async def placement(seed: int, newcomers: int, counts: Sequence[int]) -> str:
    rows, per_log_n = [], []
    for count in counts:
        scenario = scenarios.random_tree(seed, count, balanced=True)
        truth, peers = true_topology(scenario, "down"), scenario.hosts[1:]
        rounds, found, links = [], 0, 0
        for peer in peers[:newcomers]:
            known = Topology(
                (replace(path, method="survey", measured_at=time.time()) for path in truth.paths),
                (replace(link, measured_at=time.time()) for link in truth.bottlenecks),
            )
            known.remove_peer(peer)
            network = scenario.simulator(seed, me="hub")
            topology = await survey(network, peers, known=known, by="available")
            rounds.append(network.rounds)
            true = {link.flows for link in truth.bottlenecks if peer in link.peers}
            found += len(true.intersection(link.flows for link in topology.bottlenecks))
            links += len(true)
        per_log_n.append(statistics.mean(rounds) / math.log2(count))
        rows.append([count, f"{statistics.mean(rounds):.0f}", f"{per_log_n[-1]:.1f}", f"{found} of {links}"])
    return report.table(["Peers", "Rounds, mean", "Rounds / log₂ n", "Its links, exactly right"], rows)


def _distant(scenario: Scenario, seed: int) -> Scenario:
    """Each peer's own link gets the delay that makes its round trip 10 to 100 ms."""
    rng, (_, *peers) = random.Random(seed), scenario.hosts
    for peer in peers:
        (router,), delay_s = scenario.graph[peer], rng.uniform(0.005, 0.05)
        down, up = (
            link and replace(link, delay_s=delay_s)
            for link in (scenario.link(router, peer), scenario.link(peer, router))
        )
        scenario.add_link(router, peer, down, up)
    return scenario


async def growth(first_seed: int, runs: int, counts: Sequence[int], balanced: bool) -> str:
    rows = []
    for count in counts:
        score, costs = Score(), []
        for seed in range(first_seed, first_seed + runs):
            scenario = _distant(scenarios.random_tree(seed, count, balanced=balanced), seed)
            network = scenario.simulator(seed, me="hub")
            topology = await survey(network, scenario.hosts[1:], by="available")
            score.add(topology, true_topology(scenario, "down"))
            costs.append((network.rounds, topology.elapsed_s, topology.probe_bytes / count / 1e6))
        rounds, elapsed_s, megabytes = map(statistics.mean, zip(*costs, strict=True))
        rows.append([count, f"{rounds:.0f}", f"{elapsed_s:.0f}", f"{megabytes:.1f}", *score.cells()[:3]])
    return report.table(["Peers", "Rounds", "Virtual seconds", "MB a peer", *HEADER[:3]], rows)


def _sites(seed: int, count: int) -> Scenario:
    """Ten peers to a site, behind the hub's own link."""
    rng, scenario = random.Random(f"sites {seed}"), Scenario()
    scenario.add_host("hub")
    scenario.add_link("hub", "core", Link(500e6))
    for site in range(count // 10):
        scenario.add_link("core", f"site{site}", Link(rng.randint(15, 90) * 1e6))
    for number in rng.sample(range(count), count):
        scenario.add_host(f"p{number}")
        scenario.add_link(f"site{number // 10}", f"p{number}", Link(rng.randint(5, 80) * 1e6))
    return scenario


async def thousand(first_seed: int, runs: int) -> str:
    rows = []
    shapes: dict[str, Callable[[int, int], Scenario]] = {
        "100 sites": _sites,
        "Random tree": scenarios.random_tree,
    }
    for shape, seed in itertools.product(shapes, range(first_seed, first_seed + runs)):
        scenario = _distant(shapes[shape](seed, 1000), seed)
        topology = await survey(scenario.simulator(seed, me="hub"), scenario.hosts[1:], k=5)
        truth = true_topology(scenario, "down")
        got_bps = sum(truth.predict((peer, "self") for peer in pick_servers(topology, 5).chosen).values())
        share, measured = got_bps / pick_servers(truth, 5).predicted_bps, 1000 - len(topology.unmeasured)
        rows.append(
            [
                f"{shape}, {seed}",
                f"{share:.1%}",
                f"{topology.elapsed_s:.1f}",
                measured,
                f"{topology.probe_bytes / 1e6:.0f}",
            ]
        )
    return report.table(
        ["Network", "Share of the best five", "Virtual seconds", "Peers measured", "MB"], rows
    )

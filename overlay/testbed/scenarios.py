"""Ready-made networks. The random ones are the same for the same arguments.

The host that a network is seen from is `scenario.hosts[0]`.

Only the `internet` ones have delay unasked, which on the kernel needs a C compiler.
"""

import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Literal

from _tightlink.errors import UsageError
from overlay.testbed._internet import internet_receivers, internet_servers
from overlay.testbed._scenario import Scenario
from probing import CrossTraffic, Link

__all__ = [
    "chain",
    "download",
    "fleet",
    "internet_receivers",
    "internet_servers",
    "kang_loguinov",
    "overlay",
    "random_mirrors",
    "random_sites",
    "random_tree",
]

#: Table I of Kang and Loguinov: (capacity, available bandwidth) of four links in Mb/s, for cases 1 to 6.
_TABLE_I = {
    1: ((75, 31.8), (90, 51.6), (90, 42.1), (60, 40.7)),
    2: ((75, 41.3), (90, 70.7), (90, 46.7), (60, 26.4)),
    3: ((60, 35.8), (90, 70.7), (90, 23.4), (75, 18.1)),
    4: ((60, 21.6), (90, 65.9), (90, 42.1), (75, 36.7)),
    5: ((60, 50.2), (90, 61.1), (90, 41.9), (75, 50.8)),
    6: ((75, 28.9), (90, 37.8), (90, 13.8), (60, 31.2)),
}


def _with_hosts(*names: str) -> Scenario:
    scenario = Scenario()
    for name in names:
        scenario.add_host(name)
    return scenario


def download(scale: float = 1.0) -> Scenario:
    """Servers "A" and "B" share 30 Mb/s to "client", and "C" has its own 20 (Harfoush et al., Figure 1)."""
    scenario = _with_hosts("client", "A", "B", "C")
    scenario.add_link("client", "core")
    scenario.add_link("core", "shared", Link(30e6 * scale))
    scenario.add_link("shared", "A")
    scenario.add_link("shared", "B")
    scenario.add_link("core", "C", Link(20e6 * scale))
    return scenario


def overlay(scale: float = 1.0) -> Scenario:
    """Source "A" has a 30 Mb/s uplink, "B" has 100 both ways, and "C" has a 20 downlink."""
    scenario = _with_hosts("A", "B", "C")
    fast = Link(100e6 * scale)
    scenario.add_link("A", "core", Link(30e6 * scale), fast)
    scenario.add_link("B", "core", fast)
    scenario.add_link("C", "core", fast, Link(20e6 * scale))
    return scenario


def chain(links: Sequence[Link | None]) -> Scenario:
    """One path from "source" through "r1", "r2"... to "target". The way back is the same, but idle."""
    if not links:
        raise UsageError("a chain needs at least one link")
    scenario = _with_hosts("source", "target")
    nodes = ["source", *(f"r{index}" for index in range(1, len(links))), "target"]
    for (u, v), link in zip(pairwise(nodes), links, strict=True):
        scenario.add_link(u, v, link, link and replace(link, cross=None, tcp=None, loss=0.0, reorder=0.0))
    return scenario


def kang_loguinov(
    case: int, *, pattern: Literal["poisson", "cbr", "pareto"] = "poisson", delays: bool = False
) -> Scenario:
    """Case 1 to 6 of Kang and Loguinov's Table I: a `chain` of four loaded links between two wires.

    With `delays` it has the paper's 40 ms links and 100 Mb/s, 10 ms access links.
    """
    if case not in _TABLE_I:
        raise UsageError(f"Table I has cases 1 to 6, not {case!r}")
    access = Link(100e6, 0.010) if delays else None
    core = [
        Link(capacity * 1e6, 0.040 if delays else 0.0, cross=CrossTraffic((capacity - free) * 1e6, pattern))
        for capacity, free in _TABLE_I[case]
    ]
    return chain([access, *core, access])


def random_tree(
    seed: int,
    peers: int | None = None,
    *,
    balanced: bool = False,
    max_load: float = 0.4,
    fair_share: float = 0.25,
    delay_s: float = 0.0,
) -> Scenario:
    """A "hub" and peers "p1", "p2"... (6 to 12 by default) behind nested links of 10 to 100 Mb/s.

    Each direction of a link has its own rate. Half of them carry Poisson traffic, up to `max_load` of
    their capacity, and `fair_share` of the links are fair-queued. Each link delays by up to `delay_s`.
    A `balanced` tree is binary, with rates that fall towards the leaves so that most links can bind.
    """
    rng = random.Random(f"tree {seed}")
    names = [f"p{index + 1}" for index in range(rng.randint(6, 12) if peers is None else peers)]
    scenario = _with_hosts("hub", *names)
    scenario.add_link("hub", "r0")
    levels = max(1, (len(names) - 1).bit_length())

    def join(u: str, v: str, depth: int, low_mbps: float, high_mbps: float) -> None:
        if balanced:
            high_mbps = 100 * 0.1 ** (depth / levels)
            low_mbps = 100 * 0.1 ** ((depth + 1) / levels)
        fair, own_delay_s = rng.random() < fair_share, rng.uniform(0, delay_s)

        def one_way() -> Link:
            capacity_bps = round(rng.uniform(low_mbps, high_mbps)) * 1e6
            load = rng.uniform(0, max_load) * (rng.random() < 0.5)
            cross = CrossTraffic(load * capacity_bps) if load else None
            return Link(capacity_bps, own_delay_s, fair=fair, cross=cross)

        scenario.add_link(u, v, one_way(), one_way())

    def grow(router: str, below: list[str], depth: int) -> None:
        branches = min(len(below), 2 if balanced else rng.randint(2, 4))
        cuts = (
            [len(below) // 2] if balanced else sorted(rng.sample(range(1, len(below)), max(0, branches - 1)))
        )
        for start, end in pairwise([0, *cuts, len(below)]):
            if end - start == 1:
                join(router, below[start], depth, 10, 100)
            elif end > start:
                child = f"r{len(scenario.graph) - len(names) - 1}"
                join(router, child, depth, 20, 100)
                grow(child, below[start:end], depth + 1)

    grow("r0", rng.sample(names, len(names)), 0)  # shuffled, so that names say nothing of places
    return scenario


def random_sites(
    seed: int, receivers: int | None = None, sites: int | None = None, *, delay_s: float = 0.0
) -> Scenario:
    """A "source" and receivers "p1", "p2"... (6 to 12 by default) at 2 to 4 sites behind thin links.

    The source's uplink is 40 to 80 Mb/s, a site's link 20 to 50 each way, and a receiver's own link 60 to
    100. With `sites=0` no link is shared: each receiver has its own 20 to 50 Mb/s to the core.
    Links to the core delay by up to `delay_s`.
    """
    rng = random.Random(f"sites {seed}")
    names = [f"p{index + 1}" for index in range(rng.randint(6, 12) if receivers is None else receivers)]
    sites = min(len(names), rng.randint(2, 4) if sites is None else sites)
    scenario = _with_hosts("source", *names)

    def join(u: str, v: str, low_mbps: int, high_mbps: int) -> None:
        own_delay_s = rng.uniform(0, delay_s if v == "core" else 0.0)
        scenario.add_link(u, v, *(Link(rng.randint(low_mbps, high_mbps) * 1e6, own_delay_s) for _ in "ud"))

    join("source", "core", 40, 80)
    for site in range(sites):
        join(f"site{site + 1}", "core", 20, 50)
    for index, name in enumerate(rng.sample(names, len(names))):
        if sites:
            join(name, f"site{1 + (index if index < sites else rng.randrange(sites))}", 60, 100)
        else:
            join(name, "core", 20, 50)
    return scenario


def fleet(seed: int, sites: int = 3, each: int = 3, *, busy: float = 0.0) -> Scenario:
    """Hosts "s1-1", "s1-2"... at sites "s1", "s2"..., for a map of every pair.

    A site has 10 to 30 Mb/s up and 35 to 60 down. A host's own link is 60 to 100 or, for one in four, 5 to 9.
    Cross traffic takes up to the part `busy` of each link.
    """
    rng, scenario = random.Random(f"fleet {seed}"), Scenario()

    def link(mbps: int) -> Link:
        cross_bps = rng.uniform(0, busy) * mbps * 1e6
        return Link(mbps * 1e6, cross=CrossTraffic(cross_bps) if cross_bps else None)

    for site in (f"s{number + 1}" for number in range(sites)):
        scenario.add_link(site, "core", link(rng.randint(10, 30)), link(rng.randint(35, 60)))
        for host in (f"{site}-{number + 1}" for number in range(each)):
            scenario.add_host(host)
            mbps = rng.randint(5, 9) if rng.random() < 0.25 else rng.randint(60, 100)
            scenario.add_link(host, site, link(mbps), link(mbps))
    return scenario


def random_mirrors(seed: int, mirrors: int = 8, *, fastest_share: bool | None = None) -> Scenario:
    """A "client" and mirrors "m1", "m2"..., alone or in groups of two or three behind one link.

    With `fastest_share` (by default in two networks of three) the three fastest are such a group.
    """
    rng = random.Random(f"mirrors {seed}")
    names = [f"m{index + 1}" for index in range(mirrors)]
    scenario = _with_hosts("client", *names)
    scenario.add_link("client", "core", Link(rng.randint(150, 300) * 1e6))
    trap = rng.random() < 2 / 3 if fastest_share is None else fastest_share
    left = rng.sample(names, len(names))
    while left:
        size, rate_mbps = (3, rng.randint(45, 60)) if trap else (rng.choice((1, 1, 2, 3)), rng.randint(8, 40))
        group, left = left[:size], left[size:]
        router = f"r{len(scenario.graph) - mirrors - 1}"
        scenario.add_link(router, "core", Link(rate_mbps * 1e6))
        for name in group:
            scenario.add_link(name, router, Link(rng.randint(45 if trap else 15, 100) * 1e6))
        trap = False
    return scenario

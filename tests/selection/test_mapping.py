"""Measuring a map, on the simulator."""

import itertools
import random
from dataclasses import replace

import networkx as nx
import pytest

from overlay.testbed import Link, Scenario, scenarios
from probing import Route
from probing._internal.core import Round, Sample
from selection import Path, Topology, UsageError, map_hosts
from selection._map.chart import Chart
from selection._map.chart import Link as ChartLink
from selection._map.question import Mapper


def pairs(scenario):
    return list(itertools.permutations(scenario.hosts, 2))


async def mapped(scenario, seed=0, **how):
    return await map_hosts(scenario.simulator(seed), scenario.hosts, seed=seed, **how)


def wrong(scenario, found):
    truth = scenario.truth(pairs(scenario))
    return [
        flow
        for flow in truth.flows
        if found.predict([flow]).get(flow) != pytest.approx(truth.predict([flow])[flow], rel=0.15)
    ]


def attach(scenario, router, mbps, count, delay_s=0.0):
    for number in range(count):
        scenario.add_host(host := f"{router}-{number}")
        scenario.add_link(host, router, Link(mbps * 1e6, delay_s))


@pytest.mark.parametrize(
    ("seed", "sites", "each"), [(1, 3, 3), (2, 2, 4), (3, 5, 1), (4, 1, 4), (5, 2, 1), (6, 6, 4)]
)
@pytest.mark.slow
async def test_every_pair_is_right_and_every_link_is_real(seed, sites, each):
    scenario = scenarios.fleet(seed, sites, each)
    found, truth = await mapped(scenario), scenario.truth(pairs(scenario))
    assert wrong(scenario, found) == [] == found.warnings
    assert {x.flows for x in found.bottlenecks if len(x.flows) > 1} <= {x.flows for x in truth.bottlenecks}
    assert found.sites == truth.sites
    graph = found.to_networkx()
    for flow in found.flows[:20]:
        assert nx.maximum_flow_value(graph, *flow) == pytest.approx(found.predict([flow])[flow])


@pytest.mark.slow
async def test_the_cost_grows_with_the_hosts_and_most_pairs_are_inferred():
    few, many = [await mapped(scenarios.fleet(1, sites, 4), by="available") for sites in (3, 12)]
    assert many.probe_bytes < 6 * few.probe_bytes
    assert 0 < sum(not path.inferred for path in many.paths) < len(many.paths) / 8


async def test_a_link_that_no_one_host_can_fill_is_found():
    scenario = Scenario()
    attach(scenario, "slow", 8, 4)
    attach(scenario, "core", 80, 3)
    scenario.add_link("slow", "core", Link(15e6))
    found = await mapped(scenario)
    flows = [(f"slow-{number}", f"core-{number}") for number in range(3)]
    assert sum(found.predict(flows).values()) == pytest.approx(15e6, rel=0.1)


async def test_a_fair_queue_delays_no_sentinel_and_is_still_one_link():
    scenario = scenarios.fleet(1)
    for site in ("s1", "s2", "s3"):
        scenario.add_link(site, "core", replace(scenario.link(site, "core"), fair=True), Link(200e6))
    found = await mapped(scenario)
    assert wrong(scenario, found) == []
    assert found.links["s1 uplink"].flows == scenario.truth(pairs(scenario)).links["s1 uplink"].flows


async def test_a_ring_between_sites():
    scenario, rng = Scenario(), random.Random(1)
    for number, mbps in enumerate([20, 900, 900, 35, 900, 900]):
        attach(scenario, f"r{number}", 60 + 5 * number, 2, 0.001)
        scenario.add_link(f"r{number}", f"r{(number + 1) % 6}", Link(mbps * 1e6, rng.uniform(0.003, 0.01)))
    found, truth = await mapped(scenario, by="available"), scenario.truth(pairs(scenario))
    assert wrong(scenario, found) == []
    for _ in range(30):
        flows = rng.sample(truth.flows, 5)
        assert found.predict(flows) == pytest.approx(truth.predict(flows), rel=0.15)


@pytest.mark.parametrize(
    ("got_mbps", "held", "believed_bps"),
    [([8, 7], False, 8e6), ([8, 29], False, None), ([8], True, None), ([60, 50], False, 50e6)],
)
def test_tcp_overrules_udp_only_if_it_differs_twice(got_mbps, held, believed_bps):
    chart, flow = Chart("ab", random.Random(0)), ("a", "b")
    chart.put(link := ChartLink(frozenset([flow]), Path(*flow, 30e6, 30e6), frozenset([flow])))
    task = Mapper(chart, {flow: Route(0.01, 1500, tcp_loads=True)})._by_tcp(link)
    next(task)
    with pytest.raises(StopIteration):
        for mbps in got_mbps:
            task.send([Round("tcp", 0, 1, {flow: Sample(mbps * 1e6, held=held)})])
    assert link.tcp_bps == believed_bps


@pytest.mark.parametrize("after_rounds", [0, 8])
async def test_a_dead_host_is_named_and_the_rest_are_mapped(after_rounds):
    scenario = scenarios.fleet(1)
    network = scenario.simulator()
    probe = network.probe

    async def probe_until_it_dies(trains):
        if network.rounds >= after_rounds:
            network.kill("s2-2")
        return await probe(trains)

    network.probe = probe_until_it_dies
    if not after_rounds:
        network.kill("s2-2")
    found = await map_hosts(network, scenario.hosts)
    assert list(found.failures) == ["s2-2"] and len(found.paths) == 8 * 7
    scenario.graph.remove_node("s2-2")
    assert wrong(scenario, found) == []


async def test_a_refresh_is_cheap_and_tells_one_change_as_one():
    scenario = scenarios.fleet(1)
    first = Topology.loads((await mapped(scenario)).dumps())
    assert (await mapped(scenario, known=first)).probe_bytes == 0
    second = await mapped(scenario, 1, known=first, max_age_s=0)
    assert second.changes_since(first) == [] and second.probe_bytes < first.probe_bytes / 2
    assert second.links.keys() == first.links.keys()
    for mbps, kind in ((8, "slower"), (25, "faster")):
        scenario.add_link("s2", "core", Link(mbps * 1e6), scenario.link("core", "s2"))
        first, second = second, await mapped(scenario, 2, known=second, max_age_s=0)
        (change,) = second.changes_since(first)
        assert (change.name, change.kind) == ("s2 uplink", kind)
        assert change.after_bps == pytest.approx(mbps * 1e6, rel=0.05)


async def test_a_map_that_is_wrong_is_mended_by_its_checks():
    scenario = scenarios.fleet(1, 2, 3)
    known = await mapped(scenario)
    known.remove_bottleneck(known.links["s1 uplink"])
    assert wrong(scenario, await mapped(scenario, known=known, max_age_s=0)) == []


@pytest.mark.slow
async def test_cross_traffic_is_no_change():
    scenario = scenarios.fleet(2, busy=0.3)
    maps = [await mapped(scenario, seed) for seed in range(4)]
    assert [new.changes_since(old) for old, new in itertools.pairwise(maps)] == [[]] * 3


async def test_a_budget_is_kept_and_promises_no_more_than_was_seen():
    scenario = scenarios.fleet(1)
    found, truth = await mapped(scenario, max_bytes=3e6), scenario.truth(pairs(scenario))
    assert found.probe_bytes <= 3e6 and "budget" in found.warnings[0]
    assert all((path.rate_bps() or 0) < 1.15 * truth.path(*path.flow).rate_bps() for path in found.paths)


async def test_links_too_fast_to_fill_are_at_least():
    scenario = Scenario()
    attach(scenario, "rack", 10_000, 3)
    found = await mapped(scenario, by="available")
    assert all(path.lower_bound and path.rate_bps() > 200e6 for path in found.paths)


@pytest.mark.parametrize("hosts", ["ab", ["a"], ["a", "a"], ["a", ""]])
async def test_a_map_needs_two_hosts(hosts):
    with pytest.raises(UsageError):
        await map_hosts(scenarios.fleet(1).simulator(), hosts)

import json
from dataclasses import replace

import pytest

from _tightlink.errors import UsageError
from overlay.testbed import CrossTraffic, Link, Scenario, open_testbed, scenarios
from selection import Topology, survey

BOTH_WAYS = pytest.mark.parametrize("direction", ["down", "up"])


def tree(*branches):
    """A branch is (name, link) for a peer, or (link, branch, ...). A link may be a rate in Mb/s."""
    scenario = Scenario()
    scenario.add_host("self")
    scenario.add_link("self", "core")

    def grow(router, branch):
        peer = isinstance(branch[0], str)
        node, link = branch if peer else (f"r{len(scenario.graph)}", branch[0])
        if peer:
            scenario.add_host(node)
        scenario.add_link(router, node, link if isinstance(link, Link) else Link(link * 1e6))
        for child in () if peer else branch[1:]:
            grow(node, child)

    for branch in branches:
        grow("core", branch)
    return scenario


def nested():
    return tree((80, (30, ("a", 25), ("b", 20)), ("c", 45), ("d", 35)), ("e", 50))


def links(topology):
    return {"".join(link.peers): link.available_bps / 1e6 for link in topology.bottlenecks}


def about(**rates):
    return pytest.approx(rates, rel=0.1)


@BOTH_WAYS
@pytest.mark.parametrize(("by", "peer_bytes"), [("available", 2e6), ("throughput", 4e6)])
async def test_nested_links(direction, by, peer_bytes):
    topology = await survey(nested().simulator(1), list("abcde"), direction=direction, by=by)
    assert links(topology) == about(ab=30, abcd=80)
    assert all(link.sure for link in topology.bottlenecks)
    assert 0 < topology.probe_bytes < 5 * peer_bytes


@BOTH_WAYS
@pytest.mark.parametrize(
    "link",
    [
        Link(50e6),
        Link(50e6, fair=True),
        Link(50e6, queue_bytes=15_000),
        Link(50e6, bucket_bytes=16_000),
        Link(50e6, delay_s=0.05),
    ],
    ids=["fifo", "fair", "short", "bucket", "far"],
)
@pytest.mark.slow
async def test_a_link_that_binds_only_for_three(link, direction):
    scenario = tree((link, ("a", 24), ("b", 22), ("c", 20)), ("d", 22))
    assert links(await survey(scenario.simulator(2), list("abcd"), direction=direction)) == about(abc=50)


@BOTH_WAYS
async def test_a_fair_queue_keeps_its_small_members(direction):
    scenario = tree((Link(60e6, fair=True), ("a", 90), ("b", 90), ("c", 12)), ("d", 12))
    assert links(await survey(scenario.simulator(3), list("abcd"), direction=direction)) == about(abc=60)


@BOTH_WAYS
async def test_capacity_and_available_bandwidth_of_a_shared_link(direction):
    scenario = tree((Link(80e6, cross=CrossTraffic(30e6)), ("a", 40), ("b", 40)))
    (link,) = (await survey(scenario.simulator(4), ["a", "b"], direction=direction)).bottlenecks
    assert link.capacity_bps == pytest.approx(80e6, rel=0.1)
    assert link.available_bps == pytest.approx(50e6, rel=0.15)


@BOTH_WAYS
async def test_twin_links_are_not_taken_for_one(direction):
    scenario = tree((30, ("a", 22), ("b", 22)), (30, ("c", 22), ("d", 22)))
    assert links(await survey(scenario.simulator(5), list("abcd"), direction=direction)) == about(
        ab=30, cd=30
    )


@BOTH_WAYS
async def test_a_link_that_cannot_bind_is_not_reported(direction):
    busy = Link(30e6, cross=CrossTraffic(10e6))
    topology = await survey(
        tree((100, ("a", busy), ("b", busy))).simulator(6), ["a", "b"], direction=direction
    )
    assert not topology.bottlenecks
    assert all(
        path.available_low_bps <= path.available_bps <= path.available_high_bps for path in topology.paths
    )


async def test_cartouches_alone_give_capacities_even_of_a_link_that_cannot_bind():
    network = tree((80, (30, ("a", 12), ("b", 10)), ("c", 20)), ("d", 35), ("e", 35)).simulator(1)
    network.kill("e")
    topology = await survey(network, list("abcde"), direction="up", method="cartouche")
    assert {"".join(b.peers): b.capacity_bps / 1e6 for b in topology.bottlenecks} == about(ab=30, abc=80)
    assert (list(topology.failures), topology.probe_bytes) == (["e"], network.sent_bytes)


@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("budget", [{"max_bytes": 100}, {"max_bytes": 3e6}, {"max_time_s": 0.5}])
async def test_a_budget_is_kept_and_running_out_is_told(budget, k):
    scenario = scenarios.random_tree(1, 8)
    peers, network = scenario.hosts[1:], scenario.simulator(me="hub")
    cut_short = Topology.loads((await survey(network, peers, k=k, **budget)).dumps())
    assert "ran out of budget" in cut_short.warnings[0]
    assert network.sent_bytes <= budget.get("max_bytes", 1e9)
    assert network.now() <= 1.1 * budget.get("max_time_s", 100)
    assert set(cut_short.peers) == set(peers) and not cut_short.failures
    assert (await survey(network, peers, k=k)).warnings == []


async def test_running_out_before_the_throughputs_is_told():
    scenario = scenarios.random_tree(1, 4)
    peers = scenario.hosts[1:]
    links_only = await survey(scenario.simulator(me="hub"), peers, by="available", max_bytes=1e9)
    cut_short = await survey(scenario.simulator(me="hub"), peers, max_bytes=1.1 * links_only.probe_bytes)
    assert ["throughput" in warning for warning in cut_short.warnings] == [True]


async def test_fresh_knowledge_costs_nothing():
    network = nested().simulator(7)
    known = await survey(network, list("abcde"))
    rounds = network.rounds
    again = await survey(network, list("abcd"), known=known)
    assert (network.rounds, again.probe_bytes, links(again)) == (rounds, 0, links(known))
    assert "e" in known.peers
    assert "e" not in again.peers


@BOTH_WAYS
async def test_a_new_peer_is_placed_without_measuring_the_others(direction):
    network = tree((80, (30, ("a", 25), ("b", 20), ("n", 15)), ("c", 45), ("d", 35)), ("e", 50)).simulator(8)
    known = await survey(network, list("abcde"), direction=direction)
    topology = await survey(network, list("abcden"), direction=direction, known=known)
    assert links(topology) == about(abn=30, abcdn=80)
    assert topology.probe_bytes < 0.6 * known.probe_bytes
    assert all(topology.path(*path.flow).measured_at == path.measured_at for path in known.paths)


@pytest.mark.parametrize(("rate_bps", "expected"), [(40e6, {"ab": 40}), (200e6, {})])
async def test_a_stale_link_is_measured_again(rate_bps, expected):
    scenario = tree((30, ("a", 25), ("b", 25)), ("c", 20))
    network = scenario.simulator(9)
    known = await survey(network, list("abc"))
    known.add_bottleneck(replace(known.bottlenecks[0], measured_at=0.0))
    network.set_link(scenario.route("a", "self")[1], "core", Link(rate_bps))
    topology = await survey(network, list("abc"), known=known)
    assert links(topology) == about(**expected)
    assert topology.path("c", "self") == known.path("c", "self")


@BOTH_WAYS
@pytest.mark.parametrize("round_number", [0, 1, 2, 4, 6, 9])
@pytest.mark.slow
async def test_a_peer_that_dies_at_any_time_leaves_the_rest_measured(round_number, direction):
    network = nested().simulator(10)
    probe = network.probe

    async def dying(trains):
        if network.rounds >= round_number:
            network.kill("e")
        return await probe(trains)

    network.probe = dying
    topology = await survey(network, list("eabcd"), direction=direction)
    assert ("e" in topology.failures) != ("e" in topology.peers)
    assert round_number > 2 or "e" in topology.failures
    assert links(topology) == about(ab=30, abcd=80)


@pytest.mark.parametrize(
    "arguments",
    [
        {"peers": "a"},
        {"peers": ["self"]},
        {"peers": ["a"], "direction": "left"},
        {"peers": ["a"], "max_age_s": -1},
        {"peers": ["a"], "method": "ping"},
        {"peers": ["a"], "method": "cartouche", "direction": "down"},
    ],
)
async def test_wrong_arguments(arguments):
    with pytest.raises(UsageError):
        await survey(nested().simulator(0), **arguments)


@pytest.mark.kernel
def test_the_command_finds_the_shared_link_on_the_kernel():
    with open_testbed(scenarios.download(0.3)) as bed:
        bed.serve_all(["A", "B", "C"])
        answer = json.loads(bed.tightlink("client", "topology", "A", "B", "C", "--json", check=True).stdout)
    (link,) = [link for link in answer["bottlenecks"] if link["flows"] == [["A", "self"], ["B", "self"]]]
    assert link["available_bps"] == pytest.approx(9e6, rel=0.4)

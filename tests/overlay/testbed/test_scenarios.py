import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from _tightlink.errors import UsageError
from overlay.testbed import CrossTraffic, Link, Scenario, TcpFlows, open_testbed, scenarios
from overlay.testbed._layout import Layout
from probing._network import Train
from selection import Bottleneck, Topology, pick_servers, pick_tree


def test_the_truth_of_the_download():
    truth = scenarios.download(0.1).truth([(server, "client") for server in "ABC"], rename={"client": "self"})
    (link,) = truth.bottlenecks
    assert link.flows == {("A", "self"), ("B", "self")}
    assert link.capacity_bps == pytest.approx(3e6)
    assert pick_servers(truth, 2).predicted_bps == pytest.approx(5e6)


def test_the_truth_of_the_overlay():
    truth = scenarios.overlay().truth(itertools.permutations(["self", "B", "C"], 2), rename={"A": "self"})
    assert pick_tree(truth).predicted_bps == {"B": 30e6, "C": 20e6}
    assert set(truth.predict([("self", "B"), ("self", "C")]).values()) == {15e6}


@pytest.mark.parametrize(
    ("case", "capacity", "available"),
    [(1, 60, 31.8), (2, 60, 26.4), (3, 60, 18.1), (4, 60, 21.6), (5, 60, 41.9), (6, 60, 13.8)],
)
def test_table_one(case, capacity, available):
    (path,) = scenarios.kang_loguinov(case, delays=True).truth([("source", "target")]).paths
    assert (path.capacity_bps, path.available_bps) == pytest.approx((capacity * 1e6, available * 1e6))
    assert path.rtt_s == pytest.approx(0.36)


def star(trunk, leaves):
    scenario = Scenario()
    scenario.add_host("hub")
    scenario.add_link("hub", "router", trunk)
    for name, link in leaves.items():
        scenario.add_host(name)
        scenario.add_link("router", name, link)
    return scenario, [("hub", name) for name in leaves]


def test_a_link_binds_only_if_its_flows_can_fill_it():
    scenario, flows = star(Link(50e6), dict.fromkeys("abc", Link(20e6)))
    assert not scenario.truth(flows[:2]).bottlenecks
    assert [link.flows for link in scenario.truth(flows).bottlenecks] == [set(flows)]


def test_a_link_can_bind_by_available_bandwidth_and_not_by_capacity():
    scenario, flows = star(Link(50e6, cross=CrossTraffic(20e6)), dict.fromkeys("ab", Link(20e6)))
    assert scenario.truth(flows).bottlenecks[0].available_bps == 30e6
    assert not scenario.truth(flows, by="capacity").bottlenecks


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([scenarios.random_tree, scenarios.random_sites]), st.randoms())
def test_the_links_left_out_of_the_truth_change_no_rate(seed, make, rng):
    scenario = make(seed, 6)
    flows = rng.sample(list(itertools.permutations(scenario.hosts, 2)), 15)
    truth = scenario.truth(flows)
    every = Topology(truth.paths)
    for edge in sorted(
        scenario.graph.edges, key=lambda edge: -(scenario.link(*edge) or Link(0)).available_bps
    ):
        users = frozenset(flow for flow in flows if edge in itertools.pairwise(scenario.route(*flow)))
        if len(users) > 1 and (link := scenario.link(*edge)):
            every.add_bottleneck(Bottleneck(users, link.capacity_bps, link.available_bps))
    for active in (flows, flows[:8], flows[5:9]):
        assert truth.predict(active) == pytest.approx(every.predict(active))


def test_hosts_do_not_forward():
    scenario, _ = star(None, {"a": None, "b": None})
    scenario.add_host("behind")
    scenario.add_link("a", "behind")
    assert scenario.route("behind", "a") == ["behind", "a"]
    with pytest.raises(UsageError, match="no route from behind to b"):
        scenario.route("behind", "b")


def test_renaming_keeps_the_choice_among_equal_routes():
    scenario = Scenario()
    for u, v in [("a", "x"), ("y", "b"), ("a", "y"), ("x", "b")]:
        scenario.add_link(u, v)
    assert scenario.renamed({"a": "self"}).route("b", "self")[:-1] == scenario.route("b", "a")[:-1]


@pytest.mark.parametrize(
    "make",
    [getattr(scenarios, name) for name in scenarios.__all__ if name.startswith(("random", "internet"))],
)
def test_random_networks_depend_on_the_seed_alone(make):
    def links(seed):
        return list(make(seed).graph.edges(data="link"))

    assert links(1) == links(1) != links(2)


@pytest.mark.parametrize("make", [scenarios.internet_servers, scenarios.internet_receivers])
def test_internet_networks_mix_every_kind_within_their_round_trips(make):
    habits, controls = set(), set()
    for seed in range(40):
        scenario = make(seed)
        Layout(scenario, "ipv4")  # the kernel can build it
        first, *others = scenario.hosts
        assert all(
            0.00999 < path.rtt_s < 0.20001 for path in scenario.truth((o, first) for o in others).paths
        )
        controls |= set(map(scenario.congestion_control, scenario.hosts))
        habits |= {
            k for *_, link in scenario.graph.edges(data="link") if link for k, v in vars(link).items() if v
        }
    assert controls == {"cubic", "bbr"}
    assert {"loss", "policer_bps", "codel", "frame_packets", "slot_s", "rate_trace", "tcp", "cross"} <= habits


def test_the_truth_of_policers_frames_and_competing_tcp():
    scenario, flows = star(Link(200e6, policer_bps=30e6), {"a": Link(48e6, frame_packets=1), "b": Link(50e6)})
    truth = scenario.truth(flows)
    assert [path.capacity_bps for path in truth.paths] == pytest.approx([24e6, 30e6])
    assert truth.bottlenecks[0].capacity_bps == 30e6
    scenario.add_link("hub", "router", Link(40e6, tcp=TcpFlows(2)))
    (link,) = scenario.truth(flows).bottlenecks
    assert (link.capacity_bps, link.available_bps) == (40e6, 0)


def test_a_balanced_tree_is_shallow():
    scenario = scenarios.random_tree(0, 200, balanced=True)
    assert {len(scenario.route("hub", peer)) for peer in scenario.hosts[1:]} == {9, 10}


@pytest.mark.parametrize("seed", range(5))
def test_the_fastest_mirrors_share_a_link(seed):
    scenario = scenarios.random_mirrors(seed, fastest_share=True)
    truth = scenario.truth([(mirror, "client") for mirror in scenario.hosts[1:]])
    fastest = [path.flow for path in sorted(truth.paths, key=lambda path: -path.available_bps)[:3]]
    assert sum(truth.predict(fastest).values()) == pytest.approx(truth.path(*fastest[0]).available_bps)


async def test_the_simulator_has_the_scenarios_links():
    train = Train.paced("C", "self", rate_bps=1e9, count=11, size_bytes=1500)
    (arrivals,) = await scenarios.download().simulator(me="client").probe([train])
    assert 10 * 12_000 / (arrivals.arrived_s[-1] - arrivals.arrived_s[0]) == pytest.approx(20e6, rel=0.02)


@pytest.mark.parametrize(
    ("link", "cause"),
    [(Link(1e6, delay_s=-1), "delay_s"), (Link(1e6, fair=True, codel=True), "fair"), (Link(0), "kb/s")],
)
def test_the_kernel_refuses_what_it_cannot_do(link, cause):
    with pytest.raises(UsageError, match=cause), open_testbed(scenarios.chain([link])):
        pass

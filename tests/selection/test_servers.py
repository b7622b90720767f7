import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selection import Bottleneck, Path, Topology, UsageError, pick_servers


def star(rates, links=()):
    return Topology(
        [Path(name, "self", rate) for name, rate in rates.items()],
        [Bottleneck({(name, "self") for name in names}, rate) for names, rate in dict(links).items()],
    )


def total(topology, names):
    return sum(topology.predict((name, "self") for name in names).values())


def best_total(topology, k):
    return max(total(topology, names) for names in itertools.combinations(topology.peers, k))


@st.composite
def networks(draw, nested):
    names = "abcdefgh"[: draw(st.integers(1, 8))]
    links = {}
    if nested:
        groups = list(names)
        while len(groups) > 1 and draw(st.integers(0, 7)):
            joined = groups.pop(draw(st.integers(0, len(groups) - 1)))
            joined += groups.pop(draw(st.integers(0, len(groups) - 1)))
            groups.append(joined)
            links[joined] = draw(st.integers(0, 150))
    else:
        links = draw(st.dictionaries(st.text(names, min_size=2), st.integers(0, 150), max_size=5))
    return star({name: draw(st.integers(0, 100)) for name in names}, links)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(networks(nested=True) | networks(nested=False), st.integers(1, 9))
def test_k_servers_match_brute_force(topology, k):
    choice = pick_servers(topology, k)
    count = min(k, len(topology.peers))
    assert len(set(choice.chosen)) == len(choice.chosen) == count
    assert choice.predicted_bps == pytest.approx(total(topology, choice.chosen))
    assert choice.predicted_bps == pytest.approx(best_total(topology, count))


@settings(derandomize=True, deadline=None)
@given(networks(nested=True))
def test_no_k_gives_the_fewest_that_reach_95_percent(topology):
    best = [best_total(topology, k) for k in range(1, len(topology.peers) + 1)]
    fewest = next(k for k, rate in enumerate(best, 1) if rate >= 0.95 * max(best) - 1e-9)
    choice = pick_servers(topology)
    assert len(choice.chosen) == fewest
    assert choice.predicted_bps == pytest.approx(best[fewest - 1])


def test_the_fastest_two_are_not_the_best_two():
    choice = pick_servers(star({"A": 30e6, "B": 30e6, "C": 20e6}, {"AB": 30e6}), 2)
    assert choice.rates_bps == {"A": 30e6, "C": 20e6}
    assert "A and B, would give only 30.0 Mb/s" in choice.reason


def test_by_capacity_or_by_what_a_new_flow_gets():
    paths = [
        Path("big", "self", 100, 5),
        Path("idle", "self", 20, 20),
        Path("tcp", "self", 90, 0, share_bps=30),
    ]
    assert pick_servers(Topology(paths), 2).chosen == ["tcp", "idle"]
    assert pick_servers(Topology(paths), 2, by="capacity").chosen == ["big", "tcp"]


def test_ties_go_to_the_nearest_or_to_the_callers_order():
    topology = Topology([Path("far", "self", 10, rtt_s=0.2), Path("near", "self", 10, rtt_s=0.01)])
    assert pick_servers(topology, 1).chosen == ["near"]
    assert pick_servers(topology, 1, among=["unheard of", "far", "near"]).chosen == ["far"]


def test_nothing_known_gives_an_empty_choice():
    choice = pick_servers(Topology([Path("a", "self"), Path("self", "b", 10)]), 2)
    assert (choice.chosen, choice.predicted_bps) == ([], 0)


@pytest.mark.slow
def test_links_that_nest_a_thousand_deep():
    names = [chr(0x100 + number) for number in range(1001)]
    topology = star(dict.fromkeys(names, 10), {"".join(names[:n]): 10 + n for n in range(2, 1002)})
    assert pick_servers(topology, 10).predicted_bps == pytest.approx(100)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_too_many_overlapping_links_to_try_every_choice(seed):
    rng = random.Random(seed)
    names = "abcdefghijklmnop"
    links = {"".join(rng.sample(names, 6)): rng.uniform(40, 100) for _ in range(8)}
    topology = star({name: rng.uniform(20, 60) for name in names}, links)
    assert pick_servers(topology, 5).predicted_bps >= 0.93 * best_total(topology, 5)
    assert pick_servers(topology).predicted_bps >= 0.95 * total(topology, names)


@pytest.mark.parametrize("options", [{"k": 0}, {"k": 1.5}, {"k": True}, {"by": "rtt"}, {"among": "ab"}])
def test_bad_arguments(options):
    with pytest.raises(UsageError):
        pick_servers(star({"a": 1}), **options)


@pytest.mark.parametrize(("alone", "each", "other"), [(10e6, 5e6, 6e6), (10e6, 5e6, 3e6), (8e6, 5e6, 6e6)])
def test_a_pair_that_was_seen_to_collide_gives_way_to_one_that_was_never_tried(alone, each, other):
    a, b, c = ((name, "self") for name in "abc")
    seen = Topology()
    for rates in ({a: alone}, {b: alone}, {c: other}, {a: each, b: each}):
        seen.observe(rates)
    assert not any(link.sure for link in seen.bottlenecks if c in link.flows)
    assert seen.shared_bottleneck("a", "b").flows == {a, b}
    assert "c" in pick_servers(seen, 2).chosen
    assert "c" in pick_servers(Topology.loads(seen.dumps()), 2).chosen

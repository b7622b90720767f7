"""New parents for the children of a lost relay."""

from hypothesis import given, settings
from hypothesis import strategies as st

from selection._internal import adopt, ancestors


def test_one_orphan_stands_in_for_the_lost_relay():
    parents = {"top": "self", "lost": "top", "a": "lost", "b": "lost", "c": "lost"}
    hosts = ["top", "a", "b", "c"]
    new = adopt(parents, ["a", "b", "c"], relays=hosts, hungry=hosts, broken=(), max_children=1)
    assert new == {"a": "top", "b": "a", "c": "b"}


@settings(derandomize=True, deadline=None)
@given(st.randoms(), st.integers(2, 12), st.sampled_from([None, 1, 2]))
def test_repair_always_leaves_a_tree_of_living_relays(rng, count, max_children):
    hosts = [f"p{n}" for n in range(count)]
    parents = {host: rng.choice(["self", *hosts[:n]]) for n, host in enumerate(hosts)}
    living = rng.sample(hosts, rng.randrange(1, count))
    orphans = [host for host in living if parents[host] not in ["self", *living] or rng.random() < 0.2]
    broken = {(parents[host], host) for host in orphans}
    parents |= adopt(parents, orphans, relays=living, hungry=living, broken=broken, max_children=max_children)
    for host in living:
        line = [above for above, _ in zip(ancestors(parents, host), range(count + 1), strict=False)]
        assert line[-1] == "self"
        assert set(line[:-1]) <= set(living)

import json
import pathlib
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selection import Bottleneck, FileError, Path, Topology, UsageError, pick_servers, pick_tree

VERSION_1 = pathlib.Path(__file__).with_name("topology-v1.json")  # never edit it: it must open for ever
AWKWARD = ['q"uote\\', "<b>&amp;", "$x^$", "esc\x1b[2J\nline", "link 1", "\ud800"]


def awkward():
    paths = [Path(name, "self", 30e6) for name in AWKWARD]
    return Topology(paths, [Bottleneck({path.flow for path in paths[:3]}, 30e6, sure=False)])


def test_version_1_opens():
    topology = Topology.load(VERSION_1)
    assert topology.path("a.example", "self") == Path(
        "a.example", "self", 30e6, 28e6,
        available_low_bps=27e6, available_high_bps=29e6, rtt_s=0.02, method="auto", measured_at=1790000000,
    )  # fmt: skip
    assert topology.path("[2001:db8::b]:4000", "self").share_bps == 14e6
    assert not topology.shared_bottleneck("a.example", "[2001:db8::b]:4000").sure
    assert topology.failures == {"d.example": "connection refused"}
    assert (topology.probe_bytes, topology.elapsed_s) == (1234567, 2.5)
    choice = pick_servers(topology, 2)
    assert (choice.chosen, choice.predicted_bps, choice.lower_bound) == (
        ["a.example", "c.example"],
        48e6,
        True,
    )


@pytest.mark.parametrize("topology", [Topology(), awkward(), Topology.load(VERSION_1)])
def test_save_and_load(topology, tmp_path):
    topology.save(tmp_path / "t.json")
    assert Topology.load(tmp_path / "t.json").to_dict() == topology.to_dict()
    assert [file.name for file in tmp_path.iterdir()] == ["t.json"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_again_on_windows(encoding):
    data = VERSION_1.read_text().replace("\n", "\r\n").encode(encoding)
    assert Topology.loads(data).to_dict() == Topology.load(VERSION_1).to_dict()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2.*upgrade"),
        ('"version": 1', '"version": "1"', "version"),
        ("tightlink-topology", "other", "not a saved topology"),
        ('"elapsed_s": 2.5\n}', "", "damaged.*line"),
        ("20000000.0", "NaN", 'entry 3 of "paths": available_bps'),
        ("20000000.0", "9" * 5000, "damaged"),
        ("20000000.0", "[" * 100_000, "damaged"),
        ('"source": "c.example",', "", "entry 3.*source"),
        ("1790000000.0", "1790000000000", "measured_at must be in seconds"),
        ('"connection refused"', "7", "failures"),
    ],
    ids=lambda text: text[:20],
)
def test_damage_is_named(old, new, message):
    with pytest.raises(FileError, match=message):
        Topology.loads(VERSION_1.read_text().replace(old, new))


def test_unknown_keys_are_ignored():
    text = VERSION_1.read_text().replace('"method"', '"colour": 1, "method"')
    assert Topology.loads(text).to_dict() == Topology.load(VERSION_1).to_dict()


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.data(), ANY_JSON)
def test_any_value_anywhere_is_refused_or_usable(data, value):
    document = json.loads(VERSION_1.read_text())
    link = document["bottlenecks"][0]
    place = data.draw(
        st.sampled_from([document, document["paths"][0], link, link["flows"], link["flows"][0]])
    )
    place[data.draw(st.sampled_from(list(place) if isinstance(place, dict) else [0, 1]))] = value
    try:
        topology = Topology.loads(json.dumps(document))
    except FileError as error:
        assert str(error).isprintable()
    else:
        json.dumps([topology.to_dict(), pick_servers(topology).to_dict()], allow_nan=False)
        assert topology.to_text() and pick_tree(topology).reason


def test_the_graph_from_one_host_is_a_tree_in_the_direction_of_the_data():
    for flow in (lambda name: (name, "self"), lambda name: ("self", name)):
        links = [Bottleneck(set(map(flow, "ab")), 30), Bottleneck(set(map(flow, "abc")), 50)]
        graph = Topology([Path(*flow(name), 20) for name in "abcd"], links).to_networkx()
        assert nx.is_tree(graph)
        rates = [graph.nodes[node].get("capacity_bps") for node in nx.shortest_path(graph, *flow("a"))]
        assert rates[1:-1] == ([30, 50] if flow("a")[0] == "a" else [50, 30])
        assert graph.edges[flow("d")]["capacity_bps"] == 20


def test_graphml_holds_any_name():
    graph = nx.parse_graphml(awkward().to_graphml())
    labels = {data["label"] for _, data in graph.nodes(data=True) if data["kind"] == "host"}
    assert labels == {*AWKWARD[:3], "esc\\x1b[2J\\nline", "link 1", "\\ud800", "self"}
    assert nx.is_tree(graph)


def test_dot_escapes_names():
    dot = awkward().to_dot()
    assert r'[label="q\"uote\\"]' in dot
    assert '[label="<b>&amp;amp;"]' in dot
    assert all(line.isprintable() for line in dot.split("\n"))


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_shows_names_as_they_are():
    svg = subprocess.run(["dot", "-Tsvg"], input=awkward().to_dot().encode(), capture_output=True, check=True)
    assert set(AWKWARD[:3]) <= set(ElementTree.fromstring(svg.stdout).itertext())


def test_text():
    assert Topology.load(VERSION_1).to_text(["c.example"]).splitlines() == [
        "to self",
        "├─ shared link (unsure)   28.0 Mb/s free of 30.0 Mb/s",
        "│  ├─ a.example           28.0 Mb/s free of 30.0 Mb/s",
        "│  └─ [2001:db8::b]:4000  14.0 Mb/s for a new flow of 30.0 Mb/s",
        "└─ c.example              at least 20.0 Mb/s free  (chosen)",
    ]
    assert all(line.isprintable() for line in awkward().to_text().split("\n"))


def test_text_shows_what_fits_in_no_tree():
    sets = [{("a", "b"), ("c", "d")}, {("a", "b"), ("a", "c")}, {("a", "c"), ("a", "d")}]
    text = Topology([], [Bottleneck(flows, 1e6 * rate) for rate, flows in enumerate(sets, 1)]).to_text()
    assert "shared link of a → b and c → d: 1.00 Mb/s" in text
    assert "shared link of a → c and a → d: 3.00 Mb/s" in text
    assert "contradiction:" in text


@pytest.mark.parametrize("topology", [Topology(), awkward()])
def test_plot(topology, tmp_path):
    pytest.importorskip("matplotlib")
    topology.plot(tmp_path / "t.svg", chosen=AWKWARD[:1])
    topology.plot(tmp_path / "t.PNG")
    assert ElementTree.parse(tmp_path / "t.svg").getroot().tag.endswith("svg")
    assert ("#1f77c4" in (tmp_path / "t.svg").read_text()) == bool(topology.paths)
    assert (tmp_path / "t.PNG").read_bytes().startswith(b"\x89PNG")


def test_plot_marks_a_host_chosen_by_its_own_name(tmp_path):
    pytest.importorskip("matplotlib")
    topology = Topology([Path("10.0.0.1", "self", 30e6)])
    topology.names["10.0.0.1"] = "fra-1"
    topology.plot(tmp_path / "t.svg", chosen=["fra-1"])
    assert "#1f77c4" in (tmp_path / "t.svg").read_text()


def test_plot_says_what_is_wrong(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(UsageError, match=r"tightlink\[plot\]"):
        awkward().plot(tmp_path / "t.svg")
    with pytest.raises(UsageError, match=r"\.svg, \.png"):
        awkward().plot(tmp_path / "t.gif")
    with pytest.raises(FileError, match="cannot write"):
        awkward().plot(tmp_path / "missing" / "t.dot")


def test_importing_selection_loads_no_heavy_library():
    code = "import selection, sys; print({'numpy', 'networkx', 'matplotlib', 'trio'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"

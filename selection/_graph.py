"""Turns a topology into a networkx graph, and into files for other graph tools.

A topology knows only which flows cross each link, and not in what order. So each flow is given a route: in a survey
the order follows from how the links nest, and in a map from the groups of hosts that they lead out of and into.
"""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import networkx as nx

from _tightlink.text import printable
from probing._internal import Bottleneck, Flow, Path, common_end
from probing._internal.core import Model
from selection._sites import Atlas, Hosts, Place
from selection._views import describe_rates, link_label


def to_networkx(
    model: Model, atlas: Atlas, rates_bps: Mapping[Flow, float], flows: Collection[Flow]
) -> "nx.DiGraph[str]":
    """The routes of `flows`. `rates_bps` is what each gets alone."""
    graph: nx.DiGraph[str] = nx.DiGraph()
    drawn = [flow for flow in model.flows if flow in flows]
    graph.add_nodes_from((host for flow in drawn for host in flow), kind="host")
    numbers = (name for number in itertools.count(1) if (name := f"link {number}") not in graph)
    names = {link.flows: name for name, link in atlas.links.items()}
    crossed: dict[Flow, list[tuple[str, Place | None]]] = {flow: [] for flow in drawn}
    for link, node in zip(sorted(model.links.values(), key=_place_on_route), numbers, strict=False):
        for flow in (members := link.flows.intersection(crossed)):
            crossed[flow].append((node, atlas.places.get(link.flows)))
        if members:
            graph.add_node(node, kind="bottleneck", **_attributes(link) | {"name": names[link.flows]})
    junctions = _Junctions(graph, atlas)
    carried: dict[tuple[str, str], list[Flow]] = {}
    for flow, links in crossed.items():
        route = junctions.route(flow, links) if atlas.is_map else [flow[0], *(n for n, _ in links), flow[1]]
        for edge in itertools.pairwise(route):
            carried.setdefault(edge, []).append(flow)
    for edge, users in carried.items():
        path = model.paths.get(users[0]) if len(users) == 1 else None
        capacity = max(rates_bps.get(flow, 0.0) for flow in users)
        graph.add_edge(
            *edge, flows=frozenset(users), capacity=capacity, **(_attributes(path) if path else {})
        )
    return graph


class _Junctions:
    """Each group of a map has one way out and one way in, so that no flow gets round its links."""

    def __init__(self, graph: "nx.DiGraph[str]", atlas: Atlas) -> None:
        self._graph, self._atlas = graph, atlas
        everybody = frozenset(atlas.hosts)
        self._around = {host: [*atlas.around(host), everybody] for host in atlas.hosts}
        self._nodes = {frozenset([host]): host for host in atlas.hosts}
        self._names = (name for n in itertools.count(1) if (name := f"junction {n}") not in graph)

    def route(self, flow: Flow, links: list[tuple[str, Place | None]]) -> list[str]:
        source, target = flow
        at = {place: node for node, place in links}
        route = []
        for group in self._around[source]:
            if target in group:
                route += [node for node, place in links if place is None] or [self._node(group)]
                break
            route += [self._node(group), at.get(Place(group, "up"), "")]
        for group in reversed([group for group in self._around[target] if source not in group]):
            route += [at.get(Place(group, "down"), ""), self._node(group)]
        return list(filter(None, route))

    def _node(self, group: Hosts) -> str:
        if group not in self._nodes:
            self._nodes[group] = next(self._names)
            name = "core" if len(group) == len(self._around) else self._atlas.describe(group)
            self._graph.add_node(self._nodes[group], kind="junction", name=name)
        return self._nodes[group]


def _place_on_route(link: Bottleneck) -> tuple[int, int]:
    """Flows part as they leave their sender, and join as they near their receiver."""
    end = common_end(link.flows)
    if end is None:
        return (1, len(link.flows))
    return (0, -len(link.flows)) if end[0] == 0 else (2, len(link.flows))


def _attributes(record: Path | Bottleneck) -> dict[str, Any]:
    return {k: v for k, v in vars(record).items() if v is not None and k not in ("source", "target")}


def to_graphml(graph: "nx.DiGraph[str]") -> str:
    # XML cannot hold control characters even when escaped, so nodes get plain ids and a printable label.
    for node in graph:
        graph.nodes[node]["label"] = node
    graph = nx.relabel_nodes(graph, _ids(graph))
    for attributes in (*graph.nodes.values(), *graph.edges.values()):
        attributes["flows"] = "; ".join(f"{s} -> {t}" for s, t in sorted(attributes.get("flows", ())))
        for key, value in list(attributes.items()):
            if value == "":
                del attributes[key]
            elif isinstance(value, str):
                attributes[key] = printable(value, len(value))
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *nx.generate_graphml(graph), ""])


def to_dot(graph: "nx.DiGraph[str]", model: Model, names: Mapping[str, str]) -> str:
    ids = _ids(graph)
    links = {link.flows: link for link in model.links.values()}
    lines = ["digraph topology {", "  rankdir=LR;"]
    for node, attributes in graph.nodes(data=True):
        if attributes["kind"] == "host":
            lines.append(f"  {ids[node]} [label={_quoted(names.get(node, node))}];")
        elif attributes["kind"] == "junction":
            lines.append(f"  {ids[node]} [label={_quoted(attributes['name'])}, shape=diamond];")
        else:
            link = links[attributes["flows"]]
            label = _quoted(link_label(link), describe_rates(link))
            lines.append(
                f"  {ids[node]} [label={label}, shape=box, style={'bold' if link.sure else 'dashed'}];"
            )
    for tail, head in graph.edges:
        flows = graph.edges[tail, head]["flows"]
        path = model.paths.get(min(flows)) if len(flows) == 1 else None
        style = f" [label={_quoted(describe_rates(path))}]" if path else ""
        lines.append(f"  {ids[tail]} -> {ids[head]}{style};")
    return "\n".join([*lines, "}", ""])


def _ids(graph: "nx.DiGraph[str]") -> dict[str, str]:
    return {node: f"n{number}" for number, node in enumerate(graph)}


def _quoted(*lines: str) -> str:
    """Graphviz reads backslash sequences and HTML entities in labels."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(printable(line).translate(escapes) for line in lines) + '"'

"""A topology as a networkx graph, and as files for other graph tools."""

import itertools
from typing import Any

import networkx as nx

from _tightlink.text import printable
from probing._internal import Bottleneck, Flow, Model, Path, common_end
from selection._views import describe_rates, link_label


def to_networkx(model: Model) -> "nx.DiGraph[str]":
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from((host for flow in model.flows for host in flow), kind="host")
    names = (name for number in itertools.count(1) if (name := f"link {number}") not in graph)
    routes: dict[Flow, list[str]] = {flow: [] for flow in model.flows}
    for link, name in zip(sorted(model.links.values(), key=_place_on_route), names, strict=False):
        graph.add_node(name, kind="bottleneck", **_attributes(link))
        for flow in link.flows:
            routes[flow].append(name)
    carried: dict[tuple[str, str], list[Flow]] = {}
    for flow, route in routes.items():
        for edge in itertools.pairwise([flow[0], *route, flow[1]]):
            carried.setdefault(edge, []).append(flow)
    for edge, flows in carried.items():
        path = model.paths.get(flows[0]) if len(flows) == 1 else None
        graph.add_edge(*edge, flows=frozenset(flows), **(_attributes(path) if path else {}))
    return graph


def _place_on_route(link: Bottleneck) -> tuple[int, int]:
    """Flows part as they leave their sender, and join as they near their receiver."""
    end = common_end(link.flows)
    if end is None:
        return (1, len(link.flows))
    return (0, -len(link.flows)) if end[0] == 0 else (2, len(link.flows))


def _attributes(record: Path | Bottleneck) -> dict[str, Any]:
    return {k: v for k, v in vars(record).items() if v is not None and k not in ("source", "target")}


def to_graphml(model: Model) -> str:
    # XML cannot hold control characters even when escaped, so nodes get plain ids and a printable label.
    graph = to_networkx(model)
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


def to_dot(model: Model) -> str:
    graph = to_networkx(model)
    ids = _ids(graph)
    links = {link.flows: link for link in model.links.values()}
    lines = ["digraph topology {", "  rankdir=LR;"]
    for node, attributes in graph.nodes(data=True):
        if attributes["kind"] == "host":
            lines.append(f"  {ids[node]} [label={_quoted(node)}];")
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

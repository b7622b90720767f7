"""Chooses the tree along which to send one stream to many peers, and says why.

This module has the public call. `_tree_problem` puts the topology into numbers, and `_tree_search` searches them.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from _tightlink.errors import UsageError
from _tightlink.text import format_rate, printable
from probing._internal import SELF, By, Flow, check_count, check_number
from selection._reasons import explain_doubt, explain_edges
from selection._text import Row, draw_rows, list_names
from selection._topology import Topology
from selection._tree_problem import Problem
from selection._tree_search import best_tree

#: About the error of one good estimate. A smaller gain is not worth a further relay, or a slower sibling.
TOLERANCE = 0.03


@dataclass(frozen=True)
class TreeChoice:
    #: (parent, child). Each parent comes before its children.
    edges: list[Flow]
    #: The rate at which each receiver gets the stream.
    predicted_bps: Mapping[str, float]
    #: Receivers left out, because no known path leads to them from a host with room for another child.
    unreached: list[str]
    #: Why this tree, in a few sentences.
    reason: str

    def to_dict(self) -> dict[str, Any]:
        return {
            "edges": [list(edge) for edge in self.edges],
            "predicted_bps": dict(self.predicted_bps),
            "unreached": list(self.unreached),
            "reason": self.reason,
        }

    def to_text(self) -> str:
        """The tree for a terminal, with each receiver's rate."""
        if not self.edges:
            return ""
        rows = {self.edges[0][0]: Row(printable(self.edges[0][0]))}
        for parent, child in self.edges:
            rows[child] = Row(printable(child), format_rate(self.predicted_bps[child]))
            rows[parent].below.append(rows[child])
        return draw_rows(rows[self.edges[0][0]])


def pick_tree(
    topology: Topology,
    *,
    source: str = SELF,
    max_children: int | None = None,
    by: By = "throughput",
    among: Iterable[str] | None = None,
    leaves: Collection[str] = (),
    tolerance: float = TOLERANCE,
) -> TreeChoice:
    """The tree with the highest rate for the slowest receiver, then for the next slowest, and so on.

    A child gets no more than its parent. Rates within `tolerance` (a fraction) count as equal, and among equal trees
    the shallowest wins. Only flows of known rate become edges. The receivers are `among`, or every host that is not
    listed in `topology.failures`. Hosts in `leaves` get no children.

    The search is exhaustive up to 6 receivers and heuristic above. It can take a second or more for hundreds of
    peers, so in an event loop run it in a thread.
    """
    check_count("max_children", max_children)
    if check_number("tolerance", tolerance) >= 1:
        raise UsageError(f"tolerance is a fraction below 1, not {tolerance}")
    if isinstance(among, str):
        raise UsageError("among must be a list of names, not one name")
    flows = topology.flows
    if among is None:
        among = [host for host in dict.fromkeys(chain.from_iterable(flows)) if host not in topology.failures]
    hosts = {name: number for number, name in enumerate(dict.fromkeys([source, *among]))}
    parents, children = hosts.keys() - set(leaves) | {source}, hosts.keys() - {source}
    limits = topology._limits((flow for flow in flows if flow[0] in parents and flow[1] in children), by)
    problem = Problem(limits, hosts, max_children or len(hosts))
    edges = best_tree(problem, tolerance)
    rates = {limits.flows[e][1]: rate for e, rate in zip(edges, problem.rates(edges), strict=True)}
    unreached = [name for name in hosts if name != source and name not in rates]
    flows_used = [limits.flows[edge] for edge in edges]
    causes = explain_edges(topology, [*(limits.flows[edge] for edge in problem.leaving[0]), *flows_used], by)
    reason = " ".join([_reason(problem, flows_used, rates, unreached), *causes, *explain_doubt(topology)])
    return TreeChoice(flows_used, rates, unreached, reason)


def _reason(problem: Problem, edges: list[Flow], rates: Mapping[str, float], unreached: list[str]) -> str:
    lines = []
    if rates:
        slowest = min(rates, key=rates.__getitem__)
        lines.append(f"The slowest receiver, {printable(slowest)}, gets {format_rate(rates[slowest])}.")
        star = problem.leaving[0]
        relays = list(dict.fromkeys(parent for parent, _ in edges))[1:]
        if not relays:
            lines.append("Relaying over the known paths would gain nothing.")
        elif len(star) == len(rates):
            star_bps = problem.rates(star)
            low, high = format_rate(min(star_bps)), format_rate(max(star_bps))
            spread = f"{low} each" if low == high else f"from {low} to {high}"
            lines.append(f"Without relaying by {list_names(relays)}, receivers would get {spread}.")
    if unreached:
        lines.append(f"No usable path to {list_names(unreached)} is known.")
    return " ".join(lines) or "No receiver is known."

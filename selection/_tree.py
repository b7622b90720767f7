"""Along which tree to send one stream to many peers. docs/methods/selection.md explains the method."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from _tightlink.errors import UsageError
from _tightlink.text import format_rate, printable
from selection._model import SELF, By, Flow
from selection._servers import list_names
from selection._topology import Topology
from selection._tree_search import Problem, best_tree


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


def pick_tree(
    topology: Topology,
    *,
    source: str = SELF,
    max_children: int | None = None,
    by: By = "available",
    among: Iterable[str] | None = None,
) -> TreeChoice:
    """The tree with the highest rate for the slowest receiver, then for the next slowest, and so on.

    A child gets no more than its parent. Rates within 3% count as equal, and among equal trees the
    shallowest wins. Only flows of known rate become edges. The receivers are `among`, or every host
    that is not listed in `topology.failures`.
    """
    check_max_children(max_children)
    if isinstance(among, str):
        raise UsageError("among must be a list of names, not one name")
    flows = topology.flows
    if among is None:
        among = (target for _, target in flows if target not in topology.failures)
    hosts = {name: number for number, name in enumerate(dict.fromkeys([source, *among]))}
    limits = topology._limits((f for f in flows if f[0] in hosts and f[1] in hosts and f[1] != source), by)
    problem = Problem(limits, hosts, max_children or len(hosts))
    edges = best_tree(problem)
    rates = {limits.flows[e][1]: rate for e, rate in zip(edges, problem.rates(edges), strict=True)}
    unreached = [name for name in hosts if name != source and name not in rates]
    flows_used = [limits.flows[edge] for edge in edges]
    return TreeChoice(flows_used, rates, unreached, _reason(problem, flows_used, rates, unreached))


def check_max_children(max_children: int | None) -> None:
    if max_children is not None and (type(max_children) is not int or max_children < 1):
        shown = printable(repr(max_children), 60)
        raise UsageError(f"max_children must be a whole number, 1 or more, not {shown}")


def _reason(problem: Problem, edges: list[Flow], rates: Mapping[str, float], unreached: list[str]) -> str:
    lines = []
    if rates:
        slowest = min(rates, key=rates.__getitem__)
        lines.append(f"The slowest receiver, {printable(slowest)}, gets {format_rate(rates[slowest])}.")
        star = problem.leaving[0]
        relays = list(dict.fromkeys(parent for parent, _ in edges))[1:]
        if not relays:
            lines.append("No known path between receivers would make it faster.")
        elif len(star) == len(rates):
            star_bps = problem.rates(star)
            low, high = format_rate(min(star_bps)), format_rate(max(star_bps))
            spread = f"each {low}" if low == high else f"from {low} to {high}"
            lines.append(f"Without relaying by {list_names(relays)}, receivers would get {spread}.")
    if unreached:
        lines.append(f"No usable path to {list_names(unreached)} is known.")
    return " ".join(lines) or "No receiver is known."

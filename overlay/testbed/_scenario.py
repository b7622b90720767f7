"""One description of a network, for the simulator and the kernel alike.

Both take their routes from here, and so does the truth, so the three cannot disagree about where a packet goes.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Literal

import networkx as nx

from _tightlink.errors import UsageError
from overlay.testbed._truth import true_topology
from probing import Link

if TYPE_CHECKING:
    from probing import HostClock, Simulator
    from selection import Topology

#: Stands for an unshaped wire where a rate is needed: about what a veth pair carries on one core.
WIRE = Link(10e9)


class Scenario:
    """Hosts, routers and the links between them.

    `graph` has an edge for each direction of each link, whose "link" attribute is a `Link`, or None for
    an unshaped wire. Packets take the route with the fewest links, and hosts never forward.
    """

    def __init__(self) -> None:
        self.graph: nx.DiGraph[str] = nx.DiGraph()
        self._next_hops: dict[str, dict[str, str]] = {}

    def add_host(self, name: str, *, congestion_control: str | None = None) -> None:
        """Any node that is not added as a host is a router.

        `congestion_control`, such as "cubic" or "bbr", is what the host's TCP runs. Left out, it is CUBIC on
        the simulator and the machine's default on the kernel.
        """
        if congestion_control is not None and not re.fullmatch(r"\w+", congestion_control):
            raise UsageError(f"{congestion_control!r} is not the name of a congestion control")
        self.graph.add_node(name, host=True, congestion_control=congestion_control)
        self._next_hops.clear()

    def add_link(
        self, u: str, v: str, forward: Link | None = None, backward: Link | Literal["same"] | None = "same"
    ) -> None:
        """Join two nodes, or replace the link between them. `forward` carries packets from u to v."""
        if u == v:
            raise UsageError(f"a link cannot join {u} to itself")
        self.graph.add_edge(u, v, link=forward)
        self.graph.add_edge(v, u, link=forward if backward == "same" else backward)
        self._next_hops.clear()

    @property
    def hosts(self) -> list[str]:
        return [name for name in self.graph if self.is_host(name)]

    def is_host(self, name: str) -> bool:
        return name in self.graph and bool(self.graph.nodes[name].get("host"))

    def congestion_control(self, host: str) -> str | None:
        name: str | None = self.graph.nodes[host].get("congestion_control") if host in self.graph else None
        return name

    def link(self, u: str, v: str) -> Link | None:
        if not self.graph.has_edge(u, v):
            raise UsageError(f"the scenario has no link from {u} to {v}")
        link: Link | None = self.graph.edges[u, v]["link"]
        return link

    def route(self, source: str, target: str) -> list[str]:
        """The nodes that a packet visits, both ends included."""
        next_hop = self._towards(target)
        if source != target and source not in next_hop:
            raise UsageError(f"the scenario has no route from {source} to {target}")
        nodes = [source]
        while nodes[-1] != target:
            nodes.append(next_hop[nodes[-1]])
        return nodes

    def path_links(self, source: str, target: str) -> list[Link]:
        """The links of a route in order, a wire counting as 10 Gb/s."""
        return [self.link(u, v) or WIRE for u, v in pairwise(self.route(source, target))]

    def _towards(self, target: str) -> dict[str, str]:
        """Each node's next hop. It depends on the target alone, as in a kernel's routing table."""
        if target not in self.graph:
            raise UsageError(f"the scenario has no node called {target}")
        if target not in self._next_hops:
            next_hop: dict[str, str] = {}
            order = {node: index for index, node in enumerate(self.graph)}
            frontier = deque([target])
            while frontier:
                node = frontier.popleft()
                # Ties go by the order of the nodes, which unlike that of the edges survives a renaming.
                for before in sorted(self.graph.predecessors(node), key=order.__getitem__):
                    if before != target and before not in next_hop:
                        next_hop[before] = node
                        if not self.is_host(before):
                            frontier.append(before)
            self._next_hops[target] = next_hop
        return self._next_hops[target]

    def renamed(self, names: Mapping[str, str]) -> Scenario:
        """A copy in which some nodes have other names."""
        if len({names.get(node, node) for node in self.graph}) < len(self.graph):
            raise UsageError("two nodes of the scenario would have the same name")
        other = Scenario()
        other.graph = nx.relabel_nodes(self.graph, dict(names))
        return other

    def simulator(
        self, seed: int = 0, *, me: str | None = None, hosts: Mapping[str, HostClock] | None = None
    ) -> Simulator:
        """This network in virtual time. The host `me` is called "self" there."""
        from probing import Simulator

        if me is not None and not self.is_host(me):
            raise UsageError(f"the scenario has no host called {me}")
        names = {me: "self"} if me is not None else {}
        scenario = self.renamed(names)
        links = {(u, v): scenario.link(u, v) or WIRE for u, v in scenario.graph.edges}
        clocks = {names.get(host, host): clock for host, clock in (hosts or {}).items()}
        controls = {host: name for host in scenario.hosts if (name := scenario.congestion_control(host))}
        return Simulator(links, scenario.route, seed=seed, hosts=clocks, congestion_controls=controls)

    def truth(
        self,
        flows: Iterable[tuple[str, str]],
        *,
        rename: Mapping[str, str] | None = None,
        by: Literal["available", "capacity"] = "available",
    ) -> Topology:
        """What a perfect survey of `flows` would find: their paths, and the shared links that can bind.

        A link can bind when its flows, held back by everything else, could together exceed its available
        bandwidth (or, `by` capacity, its capacity). `flows` may use the names from before or after `rename`.
        Capacities are sustained rates, so a policer or Wi-Fi's waits lower them, and a link with competing TCP has
        nothing available. For flows with no end in common, a link that cannot bind may be listed too.
        """
        names = rename or {}
        scenario = self.renamed(names) if names else self
        return true_topology(scenario, [(names.get(s, s), names.get(t, t)) for s, t in flows], by)

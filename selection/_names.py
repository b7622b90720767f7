"""Works out which hosts, flows and links a caller means by the names that it gives to a `Topology`.

Flows call a host by its address, or "self". A caller may use instead the name that the host gave itself, and may give
a lone host where a flow is expected. Two topologies may also call one host by different addresses.

Invariants:
- What the flows call a host always means that host, even if another host has given itself that name.
- A name that two hosts have given themselves means neither.
- Nothing here changes a topology.
"""

import difflib
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing._internal import SELF, Bottleneck, By, Flow, Path, check_flow, renamed
from probing._internal.core import Model, Round
from selection._sites import Atlas


def check_flows(flows: Iterable[str | Flow]) -> list[str | Flow]:
    """The caller's flows and lone hosts, as a list."""
    if isinstance(flows, str):
        raise UsageError(f"expected a list of flows or peers, not the one string {printable(repr(flows))}")
    return [flow if isinstance(flow, str) else check_flow(flow) for flow in flows]


class Resolver:
    """`names` maps each host to what it calls itself, and `failed` are the hosts that could not be measured."""

    def __init__(self, model: Model, names: Mapping[str, str], failed: Collection[str]) -> None:
        self._model, self._names, self._failed = model, names, failed

    def hosts(self) -> set[str]:
        """The hosts at either end of any flow."""
        return {host for flow in self._model.flows for host in flow}

    def host(self, name: str) -> str:
        """What the flows call the host that has this name. An unknown name is returned as it is."""
        called = [host for host, given in self._names.items() if given == name]
        return called[0] if len(called) == 1 and name not in self.hosts() else name

    def resolve(self, flows: list[str | Flow]) -> tuple[list[str | Flow], list[str]]:
        """These flows and lone hosts as the topology calls them, and the names among them that it does not know."""
        if all(flow in self._model.paths for flow in flows):
            return flows, []
        heard = self._heard_of()
        names = dict.fromkeys(name for flow in flows for name in ([flow] if isinstance(flow, str) else flow))
        hosts = {name: name if name in heard else self.host(name) for name in names}
        resolved = [hosts[f] if isinstance(f, str) else (hosts[f[0]], hosts[f[1]]) for f in flows]
        return resolved, [name for name, host in hosts.items() if host not in heard]

    def warning(self, name: str) -> str:
        """What to tell the caller of an unknown name, with the nearest known one in case it was mistyped."""
        near = difflib.get_close_matches(name, [*self._heard_of(), *self._names.values()], 1)
        hint = f"; did you mean {near[0]!r}?" if near else ""
        return f"the topology has no host called {name!r}{hint}"

    def as_flows(self, resolved: list[str | Flow]) -> list[Flow]:
        """A lone host stands for its flow to "self" or, if only the other direction is known, from "self"."""
        held = set(self._model.flows) if any(isinstance(flow, str) for flow in resolved) else set()

        def flow_of(peer: str) -> Flow:
            found = next((flow for flow in ((peer, SELF), (SELF, peer)) if flow in held), None)
            if found is None and any(peer in flow for flow in held):
                raise UsageError(
                    f'{printable(peer)} has no path to or from "self"; give a (source, target) pair'
                )
            return found or (peer, SELF)

        return [flow_of(flow) if isinstance(flow, str) else flow for flow in resolved]

    def links_crossed(
        self, resolved: list[str | Flow], atlas: Callable[[], Atlas], by: By
    ) -> list[Bottleneck]:
        """The links that all of these cross: those on the lone hosts' way out first, and then the tightest first.

        `atlas` is slow to make, so it is called only for a map, where a lone host stands for the links around it.
        """
        hosts = {flow for flow in resolved if isinstance(flow, str)}
        pairs = {flow for flow in resolved if not isinstance(flow, str)}
        links = [link for link in self._model.links.values() if pairs <= link.flows]
        if hosts and SELF not in self.hosts():
            places = atlas().places
            links = [link for link in links if link.flows in places and hosts <= places[link.flows].group]
            outward = [link for link in links if places[link.flows].direction == "up"]
        else:
            outward = [link for link in links if all((host, SELF) in link.flows for host in hosts)]
            links = [x for x in links if x in outward or all((SELF, host) in x.flows for host in hosts)]

        def tightness(link: Bottleneck) -> tuple[bool, float, int]:
            rate = link.rate_bps(by)
            return (link not in outward, math.inf if rate is None else rate, len(link.flows))

        return sorted(links, key=tightness)

    def moved_from(self, other: "Resolver") -> dict[str, str]:
        """For each host that has kept its name and changed its address: what `other` calls it, and what we do.

        It is empty if the renaming would make one host of two.
        """
        ours, theirs = dict(self._by_name()), dict(other._by_name())
        moved = {host: ours[name] for name, host in theirs.items() if ours.get(name, host) != host}
        peers = other.hosts() - {SELF}
        return moved if len({moved.get(host, host) for host in peers}) == len(peers) else {}

    def _by_name(self) -> Iterator[tuple[str, str]]:
        peers = dict.fromkeys(host for flow in self._model.flows for host in flow if host != SELF)
        return ((self._names.get(host, host), host) for host in (*peers, *self._failed))

    def _heard_of(self) -> set[str]:
        return {*self.hosts(), *self._failed, SELF}


def renamed_model(
    model: Model, rename: Mapping[str, str]
) -> tuple[list[Path], list[Bottleneck], list[Round]]:
    """The paths, links and rounds, with hosts renamed. Links lose their own names, which were made from the hosts'."""
    paths, links = list(model.paths.values()), list(model.links.values())
    flows: dict[Flow, Flow] = {}
    if rename:
        flows = {(a, b): check_flow((rename.get(a, a), rename.get(b, b))) for a, b in model.flows}
        paths = [replace(path, source=flows[path.flow][0], target=flows[path.flow][1]) for path in paths]
        links = [replace(link, flows=frozenset(flows[f] for f in link.flows), name="") for link in links]
    return paths, links, list(renamed(model.rounds, flows))

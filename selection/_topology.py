"""`Topology`: everything that is known of the paths between some hosts, and of the links that they share.

This module holds the records and changes them. The class is also the user's way in to work that is done elsewhere:
`_names` works out what a name means, `_sharing` predicts rates, `_sites` finds and names sites and links, `_changes`
compares two topologies, `_format` reads and writes the file, and `_views`, `_matrix`, `_graph`, `_plot` and `_page`
draw.

Invariants:
- There is one path for each flow, and one bottleneck for each set of flows.
- A record that the user sets overrules the rounds behind the old one, so a later fit does not bring that back.
"""

import dataclasses
import importlib.util
import math
import os
import time
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from _tightlink.errors import UsageError
from _tightlink.files import StrPath, read_bytes, write_atomically
from _tightlink.text import printable
from probing._internal import SELF, Bottleneck, By, Flow, Path, check_by, check_flow, check_number
from probing._internal.core import Fit, Model, Round, Sample, write
from selection import _consistency, _format, _views
from selection._changes import THRESHOLD, Comparison, Difference
from selection._consistency import Contradiction
from selection._matrix import to_matrix
from selection._names import Resolver, check_flows, renamed_model
from selection._sharing import Limits
from selection._sites import Atlas, counterparts

if TYPE_CHECKING:
    import networkx as nx


class Topology:
    """Paths, and the bottlenecks that they share.

    It holds one `Path` for each flow and one `Bottleneck` for each set of flows. Adding another replaces the first.
    `==` tells whether two topologies say exactly the same of the network.

    Predictions and choices go `by` "throughput", "available" or "capacity":

    - By throughput, a record that has none counts at its available bandwidth.
    - By available bandwidth, a record counts at the larger of `available_bps` and `share_bps`.
    - Where the rate that is asked for is unknown, another stands in. A flow with no known rate is never chosen.
    - A lower bound counts as the rate, so the prediction is a lower bound too. A bottleneck's lower bound is raised
      to its fastest path.
    - A bottleneck that is not `sure` counts like any other.

    >>> a, b = Path("a", "self", 30e6), Path("b", "self", 30e6)
    >>> topology = Topology([a, b], [Bottleneck(frozenset({a.flow, b.flow}), 30e6)])
    >>> topology.predict([a.flow, b.flow])
    {('a', 'self'): 15000000.0, ('b', 'self'): 15000000.0}
    """

    def __init__(self, paths: Iterable[Path] = (), bottlenecks: Iterable[Bottleneck] = ()) -> None:
        self._model = Model()
        #: The fit that `observe` adds to. Any other change drops it, and the next `observe` makes a new one.
        self._fit: Fit | None = None
        #: What hosts call themselves, where that is not what the flows call them. Queries take either.
        self.names: dict[str, str] = {}
        #: The sites of an earlier topology. A site that is still there keeps its name.
        self._former_sites: Mapping[str, Collection[str]] = {}
        #: Peers that could not be measured, each with the reason.
        self.failures: dict[str, str] = {}
        #: Doubts about the whole, such as that a survey could not try everything.
        self.warnings: list[str] = []
        #: What the measurements cost.
        self.probe_bytes = 0
        self.elapsed_s = 0.0
        for path in paths:
            self.add_path(path)
        for bottleneck in bottlenecks:
            self.add_bottleneck(bottleneck)

    def __repr__(self) -> str:
        return f"<Topology of {len(self._model.paths)} paths and {len(self._model.links)} bottlenecks>"

    def __eq__(self, other: object) -> bool:
        """Whether the two say the same of the network. What they cost, and their warnings, do not count."""
        if not isinstance(other, Topology):
            return NotImplemented
        ours, theirs = ((t._model.paths, t._model.links, t.failures, t.names) for t in (self, other))
        return ours == theirs

    __hash__ = object.__hash__  # programs use topologies as keys, and each is then a key of its own

    # What it holds

    @property
    def paths(self) -> tuple[Path, ...]:
        """What is known of each flow alone."""
        return tuple(self._model.paths.values())

    @property
    def bottlenecks(self) -> tuple[Bottleneck, ...]:
        """The links that hold flows back, each with the flows that cross it."""
        return tuple(self._model.links.values())

    @property
    def links(self) -> dict[str, Bottleneck]:
        """The bottlenecks by name. A name depends on no rate, so a link has the same one in the next map.

        The way out of a host, a site or several sites is called "fra-1 uplink", "fra uplink" or "ams+1 uplink", and
        the way in is its "downlink". Any other link is called after its two sides, as in "ams+2 to sin+1".
        """
        return self._atlas().links

    @property
    def sites(self) -> dict[str, tuple[str, ...]]:
        """The hosts of each site, by its name.

        A site is the hosts that no shared link tells apart, and that are not known to be more than 5 ms from each
        other. It is called by what its hosts' names start with, as in "fra", or else after its first host, as in
        "site 10.0.0.1".
        """
        return self._atlas().sites

    def _atlas(self) -> Atlas:
        return Atlas(self._model, self.names, self._former_sites)

    @property
    def flows(self) -> tuple[Flow, ...]:
        """Every flow that has a path or crosses a bottleneck."""
        return self._model.flows

    @property
    def peers(self) -> tuple[str, ...]:
        """Every host but "self"."""
        return tuple(dict.fromkeys(host for flow in self.flows for host in flow if host != SELF))

    @property
    def unmeasured(self) -> tuple[str, ...]:
        """The peers with no known rate, which are never chosen. Most have a bound, in `available_high_bps`."""
        rated = {host for path in self.paths if path.rate_bps() is not None for host in path.flow}
        return tuple(
            dict.fromkeys(
                host for path in self.paths for host in path.flow if host not in rated and host != SELF
            )
        )

    # Queries

    def path(self, source: str, target: str) -> Path | None:
        """What is known of one flow alone, or None. Unlike other queries, it does not warn of an unknown name."""
        if path := self._model.paths.get((source, target)):
            return path
        resolver = self._resolver()
        return self._model.paths.get((resolver.host(source), resolver.host(target)))

    def bottlenecks_of(self, *flows: str | Flow, by: By = "available") -> list[Bottleneck]:
        """The links that all of these flows cross, the tightest first.

        A peer's name stands for its flow to "self", or else from "self": both directions are tried. In a map
        without "self", it stands for the uplinks and then the downlinks of the host and of its site.
        A name that the topology has never heard of gives a `UserWarning`.
        """
        return self._resolver().links_crossed(self._resolve(flows), self._atlas, by)

    def shared_bottleneck(
        self, first: str | Flow, second: str | Flow, *more: str | Flow, by: By = "available"
    ) -> Bottleneck | None:
        """The tightest link that all of these peers or flows cross, or None if none is known."""
        resolved = self._resolve([first, second, *more])
        return next(iter(self._resolver().links_crossed(resolved, self._atlas, by)), None)

    def predict(self, flows: Iterable[str | Flow], by: By = "throughput") -> dict[Flow, float]:
        """The max-min fair rate of each flow when all run at once. Flows of unknown rate are left out.

        A peer's name stands for its flow to "self", or else from "self".
        """
        limits = self._limits(self._resolver().as_flows(self._resolve(flows)), by)
        return dict(zip(limits.flows, limits.share(range(len(limits.flows))), strict=True))

    def contradictions(self) -> list[Contradiction]:
        """The measurements that cannot all be true.

        There are two kinds: a path that is more than 10% faster than a link that it crosses, and two links at one
        sender or one receiver whose flows overlap without nesting.
        """
        return list(_consistency.contradictions(self._model))

    def changes_since(
        self, older: "Topology", *, threshold: float = THRESHOLD, by: By = "throughput"
    ) -> list[Difference]:
        """What has changed, by cause: hosts that joined or left, and links, hosts or pairs at another rate.

        A rate must have moved by more than `threshold`, as a part of the old one, and by more than the doubt of
        the two measurements. A host that has kept its name is the same host, whatever its address.
        """
        if not isinstance(older, Topology):
            raise UsageError(f"expected a selection.Topology, not a {type(older).__name__}")
        check_by(by)
        old, new = self._in_our_terms(older), self.copy()
        new._keep_names_of(old)
        atlases = old._atlas(), new._atlas()
        comparison = Comparison(old._model, new._model, atlases, check_number("threshold", threshold), by)
        return comparison.differences(self.failures)

    def _in_our_terms(self, other: "Topology") -> "Topology":
        """`other`, with each host that has the same name here called what our flows call it."""
        if not (moved := self._resolver().moved_from(other._resolver())):
            return other
        twin = Topology()
        twin.merge(other, rename=moved)
        return twin

    def _keep_names_of(self, older: "Topology") -> None:
        """Call each site and link what `older` calls it, though hosts have come and gone."""
        atlas, links = older._atlas(), self._model.links
        self._former_sites = atlas.sites
        names = {link.flows: name for name, link in atlas.links.items()}
        common = frozenset(self.flows) & frozenset(older.flows)
        for flows, was in counterparts(links.values(), older.bottlenecks, common).items():
            links[flows] = dataclasses.replace(links[flows], name=names[was.flows])

    def _resolver(self) -> Resolver:
        return Resolver(self._model, self.names, self.failures)

    def _hosts(self) -> set[str]:
        return self._resolver().hosts()

    def _resolve(self, flows: Iterable[str | Flow], *, warn: bool = True) -> list[str | Flow]:
        """These flows and hosts as the records call them. A public method's caller is warned of each unknown name."""
        resolver = self._resolver()
        resolved, unknown = resolver.resolve(check_flows(flows))
        for name in unknown if warn else ():
            warnings.warn(resolver.warning(name), stacklevel=3)
        return resolved

    def _rates_bps(self, by: By = "throughput") -> dict[Flow, float]:
        """What each flow gets alone."""
        limits = self._limits(self.flows, by)
        return dict(zip(limits.flows, limits.alone_bps, strict=True))

    def _limits(self, flows: Iterable[Flow], by: By) -> Limits:
        return Limits.of(self._model.paths, self._model.links.values(), flows, by)

    # Changes

    def add_path(self, path: Path) -> None:
        """Add a path, or replace the one for its flow. The earlier rounds of that flow are dropped."""
        if not isinstance(path, Path):
            raise UsageError(f"expected a selection.Path, not a {type(path).__name__}")
        self._overrule(frozenset([path.flow]))
        self._model.paths[path.flow] = path

    def add_bottleneck(self, bottleneck: Bottleneck) -> None:
        """Add a link, or replace the one with the same flows. The earlier rounds of those flows are dropped."""
        if not isinstance(bottleneck, Bottleneck):
            raise UsageError(f"expected a selection.Bottleneck, not a {type(bottleneck).__name__}")
        self._overrule(bottleneck.flows)
        self._model.links[bottleneck.flows] = bottleneck

    def remove_bottleneck(self, bottleneck: Bottleneck) -> None:
        """Forget the bottleneck with these flows, if there is one."""
        if self._model.links.pop(bottleneck.flows, None):
            self._overrule(bottleneck.flows)

    def _overrule(self, flows: frozenset[Flow]) -> None:
        self._fit = None
        self._model.overrule(flows)

    def remove_flows(self, flows: Iterable[str | Flow]) -> None:
        """Forget these paths, and their place in each bottleneck. Links keep their other flows.

        Names are as for `predict`, but an unknown one gives no warning.
        """
        self._fit = None
        self._model.forget(self._resolver().as_flows(self._resolve(flows, warn=False)))

    def remove_peer(self, peer: str) -> None:
        """Forget every flow to or from `peer`, and its failure."""
        peer = self._resolver().host(peer)
        self.remove_flows(flow for flow in self.flows if peer in flow)
        self.failures.pop(peer, None)
        self.names.pop(peer, None)

    def observe(
        self,
        delivered_bps: Mapping[Flow, float],
        offered_bps: Mapping[Flow, float] | None = None,
        *,
        method: str = "transfer",
        held: Collection[Flow] = (),
        duration_s: float = 1.0,
    ) -> list[Flow]:
        """Record that these flows ran together for `duration_s` and got these rates, and fit everything again.

        Without `offered_bps`, each flow took all that it could, as TCP does. Name in `held` the flows that their own
        program held back, whose rates are only lower bounds. With `offered_bps`, the flows were sent at those rates,
        and the result lists those that fell short for a reason that cannot be told yet.

        The recent rounds of each flow are kept, and saved with the topology. A few rounds at a new rate replace the
        old rate.
        """
        samples, slowed = {}, set(map(check_flow, held))
        for flow, rate_bps in delivered_bps.items():
            offered = math.inf if offered_bps is None else check_number("offered_bps", offered_bps.get(flow))
            if offered:
                rate_bps = check_number("delivered_bps", rate_bps)
                (known,) = self._resolve([check_flow(flow)], warn=False)
                samples[check_flow(known)] = Sample(rate_bps, offered, flow in slowed)
        if not samples:
            return []
        duration_s = check_number("duration_s", duration_s)
        fit = self._fit = self._fit or Fit(self._model)
        fit.add(Round("tcp" if offered_bps is None else "udp", time.time(), duration_s, samples, method))
        fit.refit()
        write(fit, self._model)
        return [] if offered_bps is None else fit.unexplained(max(fit.log.rounds))

    def merge(self, other: "Topology", *, rename: Mapping[str, str] | None = None) -> None:
        """Add what `other` knows. Where both know a path or a link, the newer measurement stays.

        For a view from another host, pass `rename={"self": its name, our name there: "self"}`.
        """
        names = rename or {}
        paths, links, rounds = renamed_model(other._model, names)  # first, so that a bad name changes nothing
        self._merge_records(paths, links, rounds)
        failures = {names.get(peer, peer): reason for peer, reason in other.failures.items()}
        for peer in {host for path in paths for host in path.flow}:
            self.failures.pop(peer, None)
        self.failures.update(failures)
        self.names |= {names.get(host, host): name for host, name in other.names.items()}
        sites = {
            site: [names.get(host, host) for host in hosts] for site, hosts in other._former_sites.items()
        }
        self._former_sites = sites | dict(self._former_sites)
        self.warnings = list(dict.fromkeys([*self.warnings, *other.warnings]))
        self.probe_bytes += other.probe_bytes
        self.elapsed_s += other.elapsed_s

    def _merge_records(self, paths: list[Path], links: list[Bottleneck], rounds: list[Round]) -> None:
        """Take each record that is not older than ours, and the rounds of the paths that were taken."""
        newer = [path for path in paths if not _older(path, self._model.paths.get(path.flow))]
        self._overrule(frozenset(path.flow for path in newer))
        self._model.paths.update((path.flow, path) for path in newer)
        held = self._model.links
        held.update((link.flows, link) for link in links if not _older(link, held.get(link.flows)))
        outdated = {path.flow for path in paths}.difference(path.flow for path in newer)
        self._model.rounds += [each for each in rounds if outdated.isdisjoint(each.subjects)]
        self._model.rounds.sort(key=lambda each: each.at_s)

    def merge_near_equal(self) -> None:
        """Make one link of two whose rates are within 10%, where one is behind the other.

        That is so when their flows nest, and also when they overlap and are seen from one host.
        """
        self._fit = None
        self._model.links = {link.flows: link for link in _consistency.merge_near_equal(self.bottlenecks)}

    def copy(self) -> "Topology":
        """A copy that later changes to either topology do not touch."""
        twin = Topology()
        twin.merge(self)
        return twin

    # Other forms

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON: what `tightlink topology --json` prints."""
        atlas = self._atlas()
        names = {link.flows: name for name, link in atlas.links.items()}
        return {
            "paths": [dict(vars(path)) for path in self.paths],
            "bottlenecks": [
                {**vars(b), "flows": sorted(map(list, b.flows)), "name": names[b.flows]}
                for b in self.bottlenecks
            ],
            "names": dict(self.names),
            "sites": {name: list(hosts) for name, hosts in atlas.sites.items()},
            "failures": dict(self.failures),
            "warnings": list(self.warnings),
            "probe_bytes": int(self.probe_bytes),
            "elapsed_s": float(self.elapsed_s),
        }

    def dumps(self) -> str:
        """What `save` writes."""
        return _format.dumps(self.to_dict(), self._model.rounds)

    def save(self, path: StrPath) -> None:
        """Write versioned JSON. After a crash, `path` holds the old file or the whole new one."""
        write_atomically(path, self.dumps().encode())

    @classmethod
    def loads(cls, data: bytes | str, name: str = "the topology") -> "Topology":
        """Raises `FileError`, and nothing else, for what is not a topology. `name` is for its message."""
        topology = cls()
        vars(topology).update(_format.read(data, name, topology._model))
        return topology

    @classmethod
    def load(cls, path: StrPath) -> "Topology":
        """Raises `FileError` for a file that is missing, damaged, or from a newer release."""
        return cls.loads(read_bytes(path, _format.MAX_FILE_BYTES), os.fspath(path))

    def to_text(self, chosen: Collection[str] = ()) -> str:
        """For the terminal: a tree with the `chosen` peers marked or, for a map, a matrix ordered by site."""
        if (atlas := self._atlas()).is_map:
            return to_matrix(self._model, atlas, self._rates_bps())
        return _views.to_text(self._model, set(map(self._resolver().host, chosen)), self.names)

    def to_html(self) -> str:
        """One page that needs no network: the matrix of rates, the sites and links, and what flows get together."""
        from selection._page import page_data, render

        return render(page_data(self._model, self._atlas(), self.failures, self.warnings))

    # networkx and matplotlib are imported on first use: each takes longer than a small download.

    def to_networkx(self, flows: Iterable[str | Flow] | None = None) -> "nx.DiGraph[str]":
        """Hosts and bottlenecks as nodes, told apart by "kind", and edges in the direction of the data.

        A bottleneck's node has its known fields as attributes. Each edge has the "flows" that take it,
        and the fields of the path where that is one flow. Seen from one host, the graph is a tree.
        A map also has a "junction" for each site, and for each place where sites meet.

        Edges have a "capacity", so that a maximum flow between two hosts is their predicted rate wherever the
        network is a tree. Elsewhere it may take a detour, which giving the `flows` to draw rules out.
        """
        from selection._graph import to_networkx

        rates_bps = self._rates_bps()
        wanted = self.flows if flows is None else self._resolver().as_flows(self._resolve(flows))
        return to_networkx(self._model, self._atlas(), rates_bps, set(self.flows).intersection(wanted))

    def to_graphml(self) -> str:
        """The graph of `to_networkx`, with numbered nodes whose names are in "label"."""
        from selection._graph import to_graphml

        return to_graphml(self.to_networkx())

    def to_dot(self) -> str:
        """The graph of `to_networkx`, for Graphviz."""
        from selection._graph import to_dot

        return to_dot(self.to_networkx(), self._model, self.names)

    def plot(self, path: StrPath, chosen: Collection[str] = ()) -> None:
        """Write a .svg or .png drawing with the `chosen` peers marked, or a .html, .dot or .graphml file.

        Drawings need `tightlink[plot]`. That of a map is its matrix of rates.
        """
        kind = check_plot(path)
        if write_text := {"html": self.to_html, "dot": self.to_dot, "graphml": self.to_graphml}.get(kind):
            data = write_text().encode()
        elif (atlas := self._atlas()).is_map:
            from selection._plot import render_map

            data = render_map(atlas, self._rates_bps(), kind)
        else:
            from selection._plot import render

            hosts = set(map(self._resolver().host, chosen))
            data = render(self._model, self.failures, self.predict, hosts, kind, self.names)
        write_atomically(path, data)


def check_plot(path: StrPath) -> str:
    """The kind of file that `Topology.plot` would write. Lets a caller fail before a long survey."""
    kind = os.path.splitext(path)[1].lower().removeprefix(".")
    if kind not in ("html", "svg", "png", "dot", "graphml"):
        raise UsageError(f"cannot plot to {printable(path)}: name a .html, .svg, .png, .dot or .graphml file")
    if kind in ("svg", "png") and importlib.util.find_spec("matplotlib") is None:
        raise UsageError('pictures need matplotlib: install "tightlink[plot]", or name a .html file')
    return kind


def _older(record: Path | Bottleneck, held: Path | Bottleneck | None) -> bool:
    if held is None or held.measured_at is None or record.measured_at is None:
        return False
    return record.measured_at < held.measured_at

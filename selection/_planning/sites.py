"""Guesses the rate of every edge, and the links that edges share, from the few that the planner has probed.

Hosts are taken to sit at sites, each with one link out and one link in. Two peers are at one site if the path between
them is clearly faster than their paths from and to the source, since it must then avoid a slow link that both are
behind. An untried edge is guessed from the best that its sender has sent and its receiver has received.

Invariant: every path or link that rests on no probe of its own has the method `ASSUMED`.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import product

from probing._internal import Bottleneck, By, Flow, Path, with_throughput
from selection._planning.edges import is_measured
from selection._topology import Topology

#: The `method` of a path or a link that was inferred, and not seen.
ASSUMED = "assumed"

#: One burst is faster than another when it beats it by this factor: three times their usual error.
_FASTER = 1.12
#: A guessed edge must beat a measured one by more than `pick_tree`'s tolerance to be worth a probe.
_DOUBT = 0.95
#: Untried edges between sites join only this many hosts of each: two, so that a chain can pass through.
_GATES = 2

Site = tuple[str, ...]


class Sites:
    """What the speeds of some paths say of who is where. The source is a site of its own."""

    def __init__(
        self,
        source: str,
        peers: list[str],
        leaves: Collection[str],
        known: Topology,
        speeds_bps: Mapping[Flow, float],
        uplink_bps: float,
        loads_bps: Collection[Mapping[Flow, float]] = (),
    ) -> None:
        """`loads_bps` are the rates that whole trees were seen to carry."""
        self._loads_bps = loads_bps
        self._source = source
        self._peers = peers
        self._senders = [source, *(peer for peer in peers if peer not in leaves)]
        self._known = known
        self._speeds_bps = speeds_bps
        self._uplink_bps = max([uplink_bps, *(speeds_bps.get((source, peer), 0.0) for peer in peers)])
        self._downlink_bps = max((speeds_bps.get((peer, source), 0.0) for peer in peers), default=0.0)

        self.sites = self._group()
        self._site = {host: number for number, site in enumerate(self.sites) for host in site}

        # The best that was seen out of and into each host: by (host, whether within its site).
        self._out_bps: defaultdict[tuple[str, bool], float] = defaultdict(float)
        self._in_bps: defaultdict[tuple[str, bool], float] = defaultdict(float)
        local_bps: defaultdict[int, list[float]] = defaultdict(list)
        for (sender, receiver), speed_bps in speeds_bps.items():
            local = self._site[sender] == self._site[receiver]
            self._out_bps[sender, local] = max(self._out_bps[sender, local], speed_bps)
            self._in_bps[receiver, local] = max(self._in_bps[receiver, local], speed_bps)
            if local:
                local_bps[self._site[sender]].append(speed_bps)
        self._out_bps[source, False] = self._uplink_bps
        for number, speeds in local_bps.items():
            for best_bps in (self._out_bps, self._in_bps):
                site_bps = max(best_bps[host, False] for host in self.sites[number])
                for host in self.sites[number]:
                    # A host that is slower to the world than its neighbours has a slow link of its own.
                    slow = 0 < best_bps[host, False] < site_bps / _FASTER
                    guess_bps = best_bps[host, False] if slow else statistics.median(speeds)
                    best_bps[host, True] = max(best_bps[host, True] or guess_bps, best_bps[host, False])
        #: Hosts that failed to reach some other. Two of them are likely to be behind NAT, both.
        self._shy = {host for flow, speed_bps in speeds_bps.items() if not speed_bps for host in flow}

    def _group(self) -> list[Site]:
        """Join hosts along the fastest paths first, so that a doubtful path is judged against whole sites."""
        site: dict[str, Site] = {host: (host,) for host in (self._source, *self._peers)}
        for flow in sorted(self._speeds_bps, key=self._speeds_bps.__getitem__, reverse=True):
            ours, theirs = site[flow[0]], site[flow[1]]
            if self._source not in flow and ours != theirs and self._bypasses(flow, ours, theirs):
                site |= dict.fromkeys(ours + theirs, tuple(sorted(ours + theirs)))
        return list(dict.fromkeys(site.values()))

    def _bypasses(self, flow: Flow, senders: Site, receivers: Site) -> bool:
        """Whether a path avoids a thin link between the source and its ends, which are then both behind it."""
        speeds_bps, source = self._speeds_bps, self._source
        speed_bps = speeds_bps[flow] / _FASTER
        inward_bps = max(speeds_bps.get((source, host), 0.0) for host in receivers) or math.inf
        outward_bps = max(speeds_bps.get((host, source), 0.0) for host in senders) or math.inf
        # To beat the source's own link in one direction proves little: every other host may do so.
        return (
            speed_bps > max(inward_bps, outward_bps)
            or _FASTER * inward_bps < min(speed_bps, self._uplink_bps)
            or _FASTER * outward_bps < min(speed_bps, self._downlink_bps)
        )

    def guess_bps(self, sender: str, receiver: str) -> float:
        """The speed of a path that has not been tried; 0 if it is not worth trying."""
        if sender in self._shy and receiver in self._shy:
            return 0.0
        local = self._site[sender] == self._site[receiver]
        return min(self._out_bps[sender, local] or math.inf, self._in_bps[receiver, local])

    def entrances(self) -> list[str]:
        """Each site's best host to send to, the fastest first."""
        best = [max(site, key=lambda host: self._in_bps[host, False]) for site in self.sites[1:]]
        return sorted(best, key=lambda host: -self._in_bps[host, False])

    def next_tries(self) -> list[Flow]:
        """For each site, a path from the most similar site that has none to it yet: they may be one."""
        tried = {(self._site[sender], self._site[receiver]) for sender, receiver in self._speeds_bps}
        senders = set(self._senders)
        exits = [max(senders.intersection(site), key=self._exit_key, default=None) for site in self.sites[1:]]
        signatures = {peer: self._signature(peer) for peer in self._peers}
        flows = []
        for host in self.entrances():
            site = self._site[host]
            options = [
                other
                for other in exits
                if other and self._site[other] != site and (self._site[other], site) not in tried
                if self.guess_bps(other, host)
            ]
            if options:
                other = min(options, key=lambda other: _distance(signatures[other], signatures[host]))
                flows.append((other, host))
                tried.add((site, self._site[other]))  # the way back can wait for the answer
        return flows

    def _exit_key(self, host: str) -> tuple[float, str]:
        return (self._out_bps[host, False], host)

    def _signature(self, peer: str) -> list[float | None]:
        """Hosts at one site look alike from the source."""
        path = self._known.path(self._source, peer)
        # Round trips within 2 ms of each other tell nothing: a busy host adds as much.
        rtt_s = path.rtt_s + 0.02 if path and path.rtt_s is not None else None
        values = [
            self._speeds_bps.get((self._source, peer)),
            self._speeds_bps.get((peer, self._source)),
            rtt_s,
        ]
        return [math.log(value) if value else None for value in values]

    def model(self, by: By, *, guess: bool) -> Topology:
        """Every edge that a tree could use, and the links that they are thought to share."""
        free = _FreeShare(self._known, self._speeds_bps, self._site, by)
        model = Topology()
        exits, entrances = self._gates(self._out_bps, self._senders), self._gates(self._in_bps, self._peers)
        for sender in self._senders:
            for receiver in self._peers:
                path = self._known.path(sender, receiver)
                if path is None and guess and sender != receiver:
                    local = self._site[sender] == self._site[receiver]
                    if not local and (sender not in exits or receiver not in entrances):
                        continue
                    if speed_bps := _DOUBT * self.guess_bps(sender, receiver):
                        rate_bps = speed_bps * free.of(sender, receiver)
                        model.add_path(Path(sender, receiver, available_bps=rate_bps, method=ASSUMED))
                elif path and path.available_high_bps and not is_measured(path):
                    rate_bps = min(
                        self._speeds_bps[path.flow] * free.of(sender, receiver), path.available_high_bps
                    )
                    rate_bps = max(rate_bps, path.available_bps or 0.0)
                    guessed = replace(path, capacity_bps=None, available_bps=rate_bps, lower_bound=False)
                    model.add_path(with_throughput(replace(guessed, throughput_bps=None)))
                elif path and path.rate_bps() is not None:
                    model.add_path(path)
        for link in self._links(model.flows, by):
            model.add_bottleneck(link)
        return model

    def _gates(self, best_bps: Mapping[tuple[str, bool], float], hosts: Collection[str]) -> set[str]:
        """Of these hosts, each site's best connected."""
        ranked = (
            sorted(site, key=lambda host: (host in self._shy, -best_bps[host, False])) for site in self.sites
        )
        return {host for site in ranked for host in [host for host in site if host in hosts][:_GATES]}

    def _links(self, flows: Iterable[Flow], by: By) -> list[Bottleneck]:
        """The links that the sites suggest, and those that loads have found. A found link replaces an assumed one."""
        cuts = _Cuts(flows)
        links = self._assumed_links(cuts)
        for link in sorted(self._known.bottlenecks, key=lambda link: -(link.rate_bps(by) or 0.0)):
            if link.rate_bps() is not None and self._source not in link.receivers:
                members = self._likely_flows(link, cuts) | link.flows
                links[members] = replace(link, flows=members, sure=False, method=ASSUMED)
                links[link.flows] = link
        return list(links.values())

    def _assumed_links(self, cuts: "_Cuts") -> dict[frozenset[Flow], Bottleneck]:
        """Each host's uplink and each site's two links, taken to be no faster than they were seen to be."""
        rates_bps = {cuts.leaving([host]): self._uplink_of_bps([host]) for host in self._senders}
        for site in map(set, self.sites):
            if len(site) > 1:
                rates_bps[cuts.leaving(site)] = self._uplink_of_bps(site)
                rates_bps[cuts.entering(site)] = max(self._in_bps[host, False] for host in site)
        for members, load_bps in product(list(rates_bps), self._loads_bps):
            carried_bps = sum(rate_bps for flow, rate_bps in load_bps.items() if flow in members)
            rates_bps[members] = max(rates_bps[members], carried_bps)
        return {
            members: Bottleneck(members, None, rate_bps, lower_bound=True, sure=False, method=ASSUMED)
            for members, rate_bps in rates_bps.items()
            if len(members) > 1
        }

    def _likely_flows(self, link: Bottleneck, cuts: "_Cuts") -> frozenset[Flow]:
        """A link that was found has only the flows that were loaded. Others that go the same way would cross it too.

        It is taken for the senders' uplink if they never sent much faster, and otherwise for the receivers' downlink.
        """
        senders, receivers = set(link.senders), set(link.receivers)
        site = set(self.sites[self._site[min(senders)]])
        capacity_bps = _FASTER * (link.rate_bps("capacity") or 0.0)
        if len(senders) == 1 and capacity_bps > self._uplink_of_bps(senders):
            return cuts.leaving(senders)
        if senders <= site and site.isdisjoint(receivers) and capacity_bps > self._uplink_of_bps(site):
            return cuts.leaving(site)
        behind = {host for receiver in receivers for host in self.sites[self._site[receiver]]}
        return cuts.entering(behind if behind.isdisjoint(senders) else receivers - senders)

    def _uplink_of_bps(self, hosts: Collection[str]) -> float:
        """The fastest that was seen to leave one host, or a site. Traffic within a site does not leave it."""
        return max(self._out_bps[host, local] for host in hosts for local in {False, len(hosts) == 1})


class _Cuts:
    """Finds which of some flows leave a group of hosts, and which enter it."""

    def __init__(self, flows: Iterable[Flow]) -> None:
        self._from: defaultdict[str, set[Flow]] = defaultdict(set)
        self._to: defaultdict[str, set[Flow]] = defaultdict(set)
        for flow in flows:
            self._from[flow[0]].add(flow)
            self._to[flow[1]].add(flow)

    def leaving(self, hosts: Collection[str]) -> frozenset[Flow]:
        return frozenset(flow for host in hosts for flow in self._from[host] if flow[1] not in hosts)

    def entering(self, hosts: Collection[str]) -> frozenset[Flow]:
        return frozenset(flow for host in hosts for flow in self._to[host] if flow[0] not in hosts)


def _distance(ours: list[float | None], theirs: list[float | None]) -> float:
    return sum(abs(a - b) for a, b in zip(ours, theirs, strict=True) if a is not None and b is not None)


class _FreeShare:
    """The part of a burst's speed that cross traffic leaves, going by the paths that were measured properly."""

    def __init__(self, known: Topology, speeds_bps: Mapping[Flow, float], site: Mapping[str, int], by: By):
        self._site = site
        self._between: dict[tuple[int, int], float] = {}
        for path in known.paths:
            if is_measured(path) and (rate_bps := path.rate_bps(by)) is not None and speeds_bps[path.flow]:
                pair = (site[path.source], site[path.target])
                share = min(1.0, rate_bps / speeds_bps[path.flow])
                self._between[pair] = max(self._between.get(pair, 0.0), share)
        # One busy path may be busy anywhere. Two from or to one site suggest that the site's link is.
        shares: defaultdict[tuple[int, int], list[float]] = defaultdict(list)
        for pair, share in self._between.items():
            if pair[0] != pair[1]:
                for end in enumerate(pair):
                    shares[end].append(share)
        self._at_end = {end: max(values) for end, values in shares.items() if len(values) > 1}

    def of(self, sender: str, receiver: str) -> float:
        start, end = self._site[sender], self._site[receiver]
        if (start, end) in self._between or start == end:
            return self._between.get((start, end), 1.0)
        return min(self._at_end.get((0, start), 1.0), self._at_end.get((1, end), 1.0))

"""Where hosts and links are, as far as the flows on the links tell, and what they are called.

A link is known only by its flows. One that carries everything that leaves a group of hosts is that group's uplink,
and one that carries everything that enters it is its downlink. A site is the hosts that no shared link tells apart.

Invariants:
- Every host but a survey's "self" is at exactly one site.
- Groups nest, so they form a tree whose leaves are the hosts.
- Names are unique, and depend on no rate. A site or a link that was given a name keeps it.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import takewhile
from typing import Literal, NamedTuple

from probing._internal import SELF, Bottleneck, Flows, common_end
from probing._internal.core import Model

Hosts = frozenset[str]

#: Light in fibre covers 500 km and back in this time, so hosts that are further apart are not at one site.
_SITE_RTT_S = 0.005
#: Two links, or two sites, are the same one if they have more than this part of their members in common. Above a
#: half, no site can match two others.
_SAME = 0.5


class Place(NamedTuple):
    """A link is the way up from a group of hosts, or the way down to it."""

    group: Hosts
    direction: Literal["up", "down"]


class Atlas:
    """`names` are those that hosts gave themselves, and `former` are the sites of an earlier topology."""

    def __init__(self, model: Model, names: Mapping[str, str], former: Mapping[str, Collection[str]]) -> None:
        self._model, self._names = model, names
        flows = model.flows
        self._ends = Counter(end for flow in flows for end in enumerate(flow))
        self.hosts = sorted({host for flow in flows for host in flow}, key=self._order)
        senders = sum(side == 0 for side, _ in self._ends)
        #: It has most ordered pairs of its hosts, where a survey has those of one host.
        self.is_map = senders > 1 and 2 * len(flows) > len(self.hosts) * (len(self.hosts) - 1)
        self.is_map &= len(self.hosts) > 2 or SELF not in self.hosts
        self.sites = self._name_sites(self._find_sites(), former)
        self.site_of = {host: name for name, hosts in self.sites.items() for host in hosts}
        self.groups = {frozenset(hosts) for hosts in self.sites.values()}
        self.places: dict[Flows, Place] = {}
        for link in sorted(model.links.values(), key=lambda link: (len(link.flows), min(link.flows))):
            if self.is_map and (place := self._place(link)):
                self.places[link.flows] = place
                self.groups.add(place.group)
        self.links = self._name_links()

    def label(self, host: str) -> str:
        return self._names.get(host, host)

    def around(self, host: str) -> list[Hosts]:
        """The groups that hold this host, from itself outwards."""
        return sorted({frozenset([host]), *(group for group in self.groups if host in group)}, key=len)

    def describe(self, hosts: Collection[str]) -> str:
        """Such as "fra", "fra+2" for three sites, or "a+1" for two hosts that are not a whole site."""
        sites = [name for name, members in self.sites.items() if not set(members).isdisjoint(hosts)]
        whole = self.is_map and len(hosts) > 1 and sum(len(self.sites[name]) for name in sites) == len(hosts)
        parts = sites if whole else [self.label(host) for host in sorted(hosts, key=self._order)]
        return parts[0] + f"+{len(parts) - 1}" * (len(parts) > 1)

    def _order(self, host: str) -> tuple[bool, list[str], str]:
        """Names come before addresses, and numbers within them count by their value, so h2 comes before h10."""
        parts = re.split(r"(\d+)", self.label(host))
        return not parts[0], [part.zfill(20) if part.isdecimal() else part for part in parts], host

    def _find_sites(self) -> list[list[str]]:
        marks: dict[str, list[tuple[int, int]]] = {
            host: [] for host in self.hosts if self.is_map or host != SELF
        }
        for number, link in enumerate(self._model.links.values()):
            end = common_end(link.flows)
            if len(link.flows) > 1 and not (end and len(link.flows) == self._ends[end]):  # a host's own line
                for side, hosts in enumerate((link.senders, link.receivers)):
                    for host in marks.keys() & hosts:
                        marks[host].append((number, side))
        alike: dict[tuple[tuple[int, int], ...], list[str]] = {}
        for host, found in marks.items():
            alike.setdefault(tuple(found) or (() if self.is_map else ((-1, len(alike)),)), []).append(host)
        sites = [site for hosts in alike.values() for site in self._split_by_distance(hosts)]
        return sorted(sites, key=lambda site: self._order(site[0]))

    def _split_by_distance(self, hosts: list[str]) -> list[list[str]]:
        def nearest_s(host: str, site: list[str]) -> float:
            paths = (self._model.paths.get(flow) for other in site for flow in ((host, other), (other, host)))
            return min((path.rtt_s for path in paths if path and path.rtt_s is not None), default=_SITE_RTT_S)

        sites: list[list[str]] = []
        for host in hosts:
            site = min(sites, key=lambda site: nearest_s(host, site), default=None)
            if site and nearest_s(host, site) <= _SITE_RTT_S:
                site.append(host)
            else:
                sites.append([host])
        return sites

    def _name_sites(
        self, sites: list[list[str]], former: Mapping[str, Collection[str]]
    ) -> dict[str, tuple[str, ...]]:
        present = set(self.hosts)
        stems = [self._stem(site) for site in sites]
        kept = [
            next((name for name, was in former.items() if overlap(present & set(was), set(site)) > _SAME), "")
            for site in sites
        ]
        fresh = [
            stem if stem and stems.count(stem) == 1 else "site " * (len(site) > 1) + self.label(site[0])
            for site, stem in zip(sites, stems, strict=True)
        ]
        return dict(zip(_unique(kept, fresh), map(tuple, sites), strict=True))

    def _stem(self, site: list[str]) -> str:
        """What the names of a site's hosts start with, such as "fra" for fra-1 and fra-2. Addresses have none."""
        columns = zip(*map(self.label, site), strict=False)
        start = "".join(letters[0] for letters in takewhile(lambda x: len(set(x)) == 1, columns))
        stem = re.match(r"[^\W\d].*(?=[-_. ])|[^\W\d]+", start)
        return stem[0] if stem and len(site) > 1 and len(stem[0]) > 1 and ":" not in start else ""

    def _place(self, link: Bottleneck) -> Place | None:
        """Of the two sides of a cut, the link belongs to the smaller."""
        senders, receivers = frozenset(link.senders), frozenset(link.receivers)
        if senders & receivers:
            return None
        sides = sorted([Place(senders, "up"), Place(receivers, "down")], key=lambda place: len(place.group))
        for group, direction in sides:
            side = int(direction == "down")
            inside = sum((a, b) in self._model.paths for a in group for b in group)
            whole = len(link.flows) == sum(self._ends[side, host] for host in group) - inside
            if whole and all(group <= other or other <= group or not group & other for other in self.groups):
                return Place(group, direction)
        return None

    def _name_links(self) -> dict[str, Bottleneck]:
        def fresh(link: Bottleneck) -> str:
            if place := self.places.get(link.flows):
                return f"{self.describe(place.group)} {place.direction}link"
            return f"{self.describe(link.senders)} to {self.describe(link.receivers)}"

        links = sorted(self._model.links.values(), key=lambda link: (-len(link.flows), min(link.flows)))
        return dict(zip(_unique([link.name for link in links], map(fresh, links)), links, strict=True))


def _unique(kept: list[str], fresh: Iterable[str]) -> list[str]:
    """The names that are kept come first, and a fresh one that is taken gets a number."""
    names = [name if kept.index(name) == place else "" for place, name in enumerate(kept)]
    for place, wanted in enumerate(fresh):
        count = 1
        while not names[place]:
            if (name := wanted + f" ({count})" * (count > 1)) not in names:
                names[place] = name
            count += 1
    return names


def overlap(first: Collection[object], second: Collection[object]) -> float:
    """Jaccard's index of two sets."""
    both = len(frozenset(first).intersection(second))
    return both / max(1, len(first) + len(second) - both)


def counterparts(
    links: Iterable[Bottleneck], others: Iterable[Bottleneck], flows: Flows, least: float = _SAME
) -> dict[Flows, Bottleneck]:
    """For each link, the one among `others` that is the same link as far as `flows` tell. No two get the same."""
    seen = {other: other.flows & flows for other in others}
    scores = [
        (score, link, other)
        for link in links
        if (ours := link.flows & flows)
        for other, theirs in seen.items()
        if least * len(ours) < len(theirs) < len(ours) / least and (score := overlap(ours, theirs)) > least
    ]
    found: dict[Flows, Bottleneck] = {}
    for _, link, other in sorted(scores, key=lambda each: -each[0]):
        if link.flows not in found and other in seen:
            del seen[other]
            found[link.flows] = other
    return found

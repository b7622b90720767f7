"""What the monitor believes of the network, with and without the application's own traffic."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from probing._internal import SELF, Bottleneck, Flow, Path
from selection._monitor.traffic import OwnTraffic
from selection._monitor.watch import Range, Watch, with_rate
from selection._topology import Topology

Flows = frozenset[Flow]

#: A path with this part of a link's rate is taken to fill it: on a loaded link either may be 15% out.
_FILLS = 0.8


class State:
    """A `Watch` for each path and each shared link. A dead peer's watches are kept for its return."""

    def __init__(self, traffic: OwnTraffic, now: Callable[[], float]) -> None:
        self.traffic = traffic
        self.now = now
        self.failures: dict[str, str] = {}
        #: Goes up whenever a rate, a link or a failure has changed.
        self.version = 0
        self._watches: dict[Flows, Watch] = {}

    def knows(self, peer: str) -> bool:
        return frozenset([(peer, SELF)]) in self._watches

    def live(self, watch: Watch) -> Flows:
        return frozenset(flow for flow in watch.flows if flow[0] not in self.failures)

    def watches(self, touching: Iterable[Flow] | None = None) -> list[Watch]:
        """Those that can be probed, the paths first, and then the links from the innermost."""
        flows = None if touching is None else set(touching)
        found = [
            watch
            for watch in self._watches.values()
            if (flows is None or not flows.isdisjoint(watch.flows))
            and len(self.live(watch)) >= min(2, len(watch.flows))
        ]
        return sorted(found, key=lambda watch: len(watch.flows))

    def doubt(self, flows: Iterable[Flow]) -> None:
        for watch in self.watches(flows):
            watch.doubted = True

    def around(self, watch: Watch) -> list[Watch]:
        """The links that all of its flows cross."""
        return [link for link in self._watches.values() if watch.flows < link.flows]

    def held_back(self, watch: Watch) -> bool:
        """Whether its rate is really that of a link around it."""
        return any(watch.available_bps > _FILLS * link.available_bps for link in self.around(watch))

    def moved(self, watch: Watch, old_bps: float) -> None:
        """Draw the conclusions from one changed rate, which costs far less than measuring each of them."""
        for other in self.watches(watch.flows):
            if watch.flows < other.flows:
                other.doubted = True
            elif other.flows < watch.flows and (
                watch.available_bps < _FILLS * other.available_bps
                or _FILLS * old_bps < other.available_bps < old_bps / _FILLS
            ):
                other.restart(min(watch.available_bps, other.capacity_bps), other.capacity_bps)

    def neighbours(self, flows: Flows) -> Flows:
        """These flows, and all that share a link with any of them."""
        return flows.union(*(members for members in self._watches if not flows.isdisjoint(members)))

    def with_own(self, flows: Flows, low_bps: float, high_bps: float) -> Range:
        """Probes find what the application leaves over, and it could have its own traffic on top of that.

        A neighbour's traffic may or may not cross the link that held the probes back, which widens the range.
        """
        own = self.traffic
        return Range(low_bps + own.least_bps(flows), high_bps + own.most_bps(self.neighbours(flows)))

    def topology(self) -> Topology:
        return self._build(lambda watch: watch.record)

    def spare(self) -> Topology:
        """The topology that probes should find, with the application's traffic taken off."""

        def left_over(watch: Watch) -> Path | Bottleneck:
            spare_bps = [
                outer.available_bps - own_bps
                for outer in [*self.around(watch), watch]
                if (own_bps := self.traffic.most_bps(outer.flows))
            ]
            if not spare_bps:
                return watch.record
            return with_rate(watch.record, max(0.0, min(watch.available_bps, *spare_bps)), None)

        return self._build(left_over)

    def learn(self, before: Topology, after: Topology) -> None:
        """Take in the paths and links that probing added to `before`, which came from `spare`."""
        known = {*before.paths, *before.bottlenecks}
        for link in after.bottlenecks:
            inbound = all(target == SELF and after.path(source, SELF) for source, target in link.flows)
            if inbound and link not in known and len(link.flows) > 1 and link.rate_bps() is not None:
                new = frozenset(flow for flow in link.flows if before.path(*flow) is None)
                for watch in self.watches(link.flows):  # the same link, before newcomers were found behind it
                    if len(watch.flows) > 1 and self.live(watch) == link.flows - new:
                        del self._watches[watch.flows]
                        link = replace(link, flows=link.flows | watch.flows)
                self._add(link, link.flows)
        for path in after.paths:
            if path.target == SELF and not self.knows(path.source) and path.rate_bps() is not None:
                self._add(path, frozenset([path.flow]))

    def fail(self, peer: str, reason: str) -> None:
        self.version += self.failures.get(peer) != reason
        self.failures[peer] = reason

    def revive(self, peer: str) -> None:
        self.version += self.failures.pop(peer, None) is not None
        self.doubt([(peer, SELF)])

    def forget(self, peer: str) -> None:
        for members in [members for members in self._watches if (peer, SELF) in members]:
            watch, rest = self._watches.pop(members), members - {(peer, SELF)}
            twin = self._watches.get(rest)
            tightest = twin is None or watch.available_bps < twin.available_bps
            if isinstance(watch.record, Bottleneck) and len(rest) > 1 and tightest:
                self._watches[rest] = Watch(replace(watch.record, flows=rest), watch.seen_s)
        self.failures.pop(peer, None)
        self.traffic.forget(peer)
        self.version += 1

    def _add(self, record: Path | Bottleneck, flows: Flows) -> None:
        free_bps = (record.rate_bps() or 0.0) if record.available_bps is None else record.available_bps
        seen = self.with_own(flows, free_bps, free_bps)
        if seen.high_bps > free_bps:
            record = with_rate(record, seen.nearest(record.capacity_bps or 0.0), None)
        self._watches[flows] = Watch(
            replace(record, available_bps=record.available_bps or free_bps), self.now()
        )
        self.version += 1

    def _build(self, record_of: Callable[[Watch], Path | Bottleneck]) -> Topology:
        records = [record_of(watch) for watch in self._watches.values()]
        topology = Topology(
            (record for record in records if isinstance(record, Path)),
            (record for record in records if isinstance(record, Bottleneck)),
        )
        topology.remove_flows((peer, SELF) for peer in self.failures)
        topology.failures = dict(self.failures)
        return topology

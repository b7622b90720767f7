"""What the monitor believes of the network, with and without the application's own traffic."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from probing._internal import Bottleneck, By, Flow, Flows, Model, Path, key_of, with_rate
from selection._monitor.traffic import OwnTraffic
from selection._monitor.watch import Range, Watch
from selection._survey import flows_of, peer_of
from selection._topology import Topology

#: A path with this part of a link's rate is taken to fill it: on a loaded link either may be 15% out.
_FILLS = 0.8


class State:
    """The model, with a `Watch` on each record that has a rate.

    Its rates are those that paths and links would have without the application's own traffic. A dead peer's
    records are kept for its return.
    """

    def __init__(self, direction: str, by: By, now: Callable[[], float]) -> None:
        self.direction = direction
        self.by: By = by
        self.traffic = OwnTraffic(now)
        self.now = now
        self.model = Model()
        self.failures: dict[str, str] = {}
        #: Goes up whenever a rate, a link or a failure has changed.
        self.version = 0
        self._watches: dict[Flows, Watch] = {}

    def flows(self, peers: Iterable[str]) -> list[Flow]:
        return flows_of(peers, self.direction)

    def knows(self, peer: str) -> bool:
        return self.flows([peer])[0] in self.model.paths

    def live(self, watch: Watch) -> Flows:
        """Its flows that can be loaded."""
        rated = (flow for flow in watch.flows if frozenset([flow]) in self._watches)
        return frozenset(flow for flow in rated if peer_of(flow) not in self.failures)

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

    def around(self, flows: Flows) -> list[Watch]:
        return [self._watches[members] for members in self.model.around(flows) if members != flows]

    def held_back(self, watch: Watch) -> bool:
        """Whether its rate is really that of a link around it."""
        return any(watch.available_bps > _FILLS * link.available_bps for link in self.around(watch.flows))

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

    def with_own(self, flows: Flows, low_bps: float, high_bps: float) -> Range:
        """Probes find what the application leaves over, and it could have its own traffic on top of that.

        A neighbour's traffic may or may not cross the link that held the probes back, which widens the range.
        """
        neighbours = flows.union(*(members for members in self.model.links if not flows.isdisjoint(members)))
        return Range(low_bps + self.traffic.least_bps(flows), high_bps + self.traffic.most_bps(neighbours))

    def topology(self) -> Topology:
        return self._alive(self.model.records())

    def spare(self) -> Topology:
        """The topology that probes should find, with the application's traffic taken off."""

        def left_over(record: Path | Bottleneck) -> Path | Bottleneck:
            if (watch := self._watches.get(key_of(record))) is None:
                return record
            spare_bps = [
                outer.available_bps - own_bps
                for outer in [*self.around(watch.flows), watch]
                if (own_bps := self.traffic.most_bps(outer.flows))
            ]
            return with_rate(record, max(0.0, min(watch.available_bps, *spare_bps))) if spare_bps else record

        return self._alive(map(left_over, self.model.records()))

    def learn(self, before: Topology, after: Topology) -> None:
        """Take in the paths and links that probing added to `before`, which came from `spare`."""
        model, ours = self.model, set(self.flows(after.peers)) & after._model.paths.keys()
        dead = set(self.flows(self.failures))
        for link in after.bottlenecks:
            if (
                link.flows <= ours
                and len(link.flows) > 1
                and link.rate_bps()
                and link not in before.bottlenecks
            ):
                # It may be a known link, from before newcomers were found behind it.
                for members in [m for m in model.links if m - dead <= link.flows and len(m - dead) > 1]:
                    if members - dead not in after._model.links or members - dead == link.flows:
                        link = replace(link, flows=link.flows | model.links.pop(members).flows)
                self._add(link)
        for path in after.paths:
            if (
                path.flow in ours
                and key_of(path) not in self._watches
                and (path.rate_bps() is not None or path.available_high_bps)
            ):
                self._add(path)
        self._update_watches()

    def fail(self, peer: str, reason: str) -> None:
        self.version += self.failures.get(peer) != reason
        self.failures[peer] = reason

    def revive(self, peer: str) -> None:
        self.version += self.failures.pop(peer, None) is not None
        self.doubt(self.flows([peer]))

    def forget(self, peer: str) -> None:
        self.model.forget(self.flows([peer]))
        self._update_watches()
        self.failures.pop(peer, None)
        self.traffic.forget(peer)
        self.version += 1

    def _add(self, record: Path | Bottleneck) -> None:
        if (rate_bps := record.rate_bps("available")) is not None:
            free_bps = rate_bps if record.available_bps is None else record.available_bps
            seen = self.with_own(key_of(record), free_bps, free_bps)
            if seen.high_bps > free_bps:
                record = with_rate(record, seen.nearest(record.capacity_bps or 0.0))
            record = replace(record, available_bps=record.available_bps or free_bps)
        self.model.put(record)
        self._watches.pop(key_of(record), None)
        self.version += 1

    def _update_watches(self) -> None:
        keys = [key_of(record) for record in self.model.records() if record.rate_bps() is not None]
        self._watches = {key: self._watches.get(key) or Watch(self.model, key, self.now()) for key in keys}

    def _alive(self, records: Iterable[Path | Bottleneck]) -> Topology:
        topology = Topology()
        for record in records:
            topology._model.put(record)
        topology.remove_flows(self.flows(self.failures))
        topology.failures = dict(self.failures)
        return topology

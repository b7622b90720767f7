"""Keeps one client's sources up to date with the fit of its rounds.

A selector is called from the client's own threads or event loop, so no call may take long. Fitting is therefore done
a little at a time, and its results are copied into each `Source`, where a choice can read them at once.

Invariants:
- Times are on the client's clock, made monotonic. Only rounds carry the calendar's time.
- `absorb` does a bounded amount of work, and what is left waits for the next call.
"""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

from _tightlink.errors import UsageError
from probing._internal import NEAR, SELF, Flow, common_end
from probing._internal.core import Estimate, Fit, Model, Round, estimate, host_of, links_of, path_of, suspects
from selection._selector.sources import Room, Site, Source
from selection._selector.timing import Span
from selection._topology import Topology

#: One call brings this many sources up to date, which takes about 1 ms. With fewer, choices would lag the fit.
_REFRESHED = 20


class Beliefs:
    #: One call does this many units of the fit's work, which take about 2 ms. More would hold up the client.
    WORK = 250

    def __init__(
        self,
        names: Iterable[str],
        known: Topology | None,
        clock: Callable[[], float],
        *,
        method: str,
        up: bool,
    ) -> None:
        self._clock, self._method, self._up = clock, method, up
        read_s = clock() if callable(clock) else None
        if not isinstance(read_s, int | float) or not math.isfinite(read_s):
            raise UsageError("clock must be a function that gives seconds, such as time.monotonic")
        self._read_s = self.began_s = self.now_s = read_s
        self._epoch_s = time.time() - self.now_s
        self._model = known.copy()._model if known else Model()
        self.fit = Fit(self._model)
        self.sources: dict[str, Source] = {}
        #: The tried sources of each host, whose rates are a guess at those of its untried ones.
        self.by_host: dict[str, list[Source]] = {}
        #: The client's own line, while it seems to bind.
        self.line: Room | None = None
        #: Goes up whenever a source's numbers have changed.
        self.version = 0
        self._by_flow: dict[Flow, Source] = {}
        self._outdated: set[Flow] = set()
        self._unwritten: set[Flow] = set()
        self._rooms: dict[frozenset[Flow], Room] = {}
        self._linked: list[Source] = []
        self._sites: list[Site] = []
        for name in names:
            self.add(name)
        self._refresh(len(self._outdated))

    def tick(self) -> float:
        """The time now. A clock that steps back, or gives no number, counts as standing still."""
        read_s = self._clock()
        if math.isfinite(read_s):
            self.now_s += max(0.0, read_s - self._read_s)
            self._read_s = read_s
        return self.now_s

    def add(self, name: str) -> None:
        if name not in self.sources:
            source = self.sources[name] = Source(name, (SELF, name) if self._up else (name, SELF))
            self._by_flow[source.flow] = source
            source.rtt_s = self.fit.kinship.rtt_s.get(source.flow)
            source.overhead_s = source.rtt_s or 0.0
            self._outdated.add(source.flow)
            self.version += 1

    def remove(self, name: str) -> None:
        if source := self.sources.pop(name, None):
            del self._by_flow[source.flow]
            if source in (kin := self.by_host.get(host_of(name), [])):
                kin.remove(source)
            if not kin:
                self.by_host.pop(host_of(name), None)
            self.fit.forget(source.flow)
            self._model.paths.pop(source.flow, None)
            self.version += 1

    def note(self, span: Span) -> None:
        """Add a round of the client's own transfers, unless it would only push better ones out of the log."""
        samples = {
            flow: replace(sample, rtt_s=source.rtt_s) if sample.subject else sample
            for flow, sample in span.samples.items()
            if (source := self._by_flow.get(flow))
        }
        round_ = Round("tcp", 0.0, span.duration_s, samples, self._method)
        if self._is_news(round_):
            return self.add_round(round_)
        for flow in round_.subjects:
            self._by_flow[flow].seen_s = self.now_s

    def _is_news(self, round_: Round) -> bool:
        """Whether a round could change the fit. One that has only lower bounds, all under what is believed, cannot."""
        loads_bps: dict[Room, float] = {}
        for flow, sample in round_.samples.items():
            source = self._by_flow[flow]
            if sample.subject and (not sample.held or sample.delivered_bps >= source.rate_bps):
                return True
            for room in source.links:
                loads_bps[room] = loads_bps.get(room, 0.0) + sample.delivered_bps
        return any(load_bps > room.rate_bps for room, load_bps in loads_bps.items())

    def add_round(self, round_: Round) -> None:
        """Give a round to the fit, as one that has just ended."""
        self.fit.add(replace(round_, at_s=self._epoch_s + self.now_s))

    def absorb(self, work: float = WORK) -> None:
        """Fit some of what is waiting, and bring the sources that it touched up to date."""
        self.fit.refit(work)
        touched, self.fit.limits.touched = self.fit.limits.touched, set()
        self._unwritten |= touched
        self._outdated |= touched
        if self._outdated:
            self._refresh(_REFRESHED if work < math.inf else len(self._outdated))
        if len(self._unwritten) > 2 * _REFRESHED:  # so that `topology` never has many to write
            self._write(sorted(self._unwritten)[:_REFRESHED])

    @property
    def busy(self) -> bool:
        return self.fit.busy or bool(self._outdated)

    def topology(self) -> Topology:
        self._write(sorted(self._unwritten))
        topology = Topology()
        topology._model = Model(self._model.paths.values(), links_of(self.fit))
        topology._model.rounds = [each for each in self.fit.log.rounds.values() if each.at_s]
        topology.failures = {name: source.failure for name, source in self.sources.items() if source.failure}
        return topology

    def _write(self, flows: list[Flow]) -> None:
        self._unwritten.difference_update(flows)
        self._model.paths |= {flow: path_of(self.fit, flow) for flow in flows if self.fit.limits.knows(flow)}

    def _refresh(self, most: int) -> None:
        ours = [self._by_flow[flow] for flow in sorted(self._outdated) if flow in self._by_flow]
        ours.sort(key=lambda source: -source.idle_s)
        self._outdated = {source.flow for source in ours[most:]}
        for source in ours[:most]:
            if found := self._estimate(source.flow):
                if not source.rate_bps:
                    self.by_host.setdefault(host_of(source.name), []).append(source)
                source.seen_s = max(source.seen_s, min(self.now_s, found.latest.at_s - self._epoch_s))
                doubted = found.high_bps > (1 + 2 * NEAR) * found.rate_bps
                source.believe(found, self.now_s, beside_kin=doubted and self._beside_kin(source.flow))
                source.line.rate_bps = self._line_bps(source)
                self._place(source)
        self._refresh_links()
        self.version += 1

    def _beside_kin(self, flow: Flow) -> bool:
        """Whether this flow may have been held back by another of about the same round trip."""
        return any(self.fit.kinship.are_kin(flow, other) for other in suspects(self.fit, flow))

    def _place(self, source: Source) -> None:
        """Put a source at the first site that has about its round trip, and note the most that the site has given."""
        if source.rtt_s is not None and source.site not in self._sites:
            kin = (site for site in self._sites if self.fit.kinship.are_near(site.rtt_s, source.rtt_s))
            source.site = next(kin, None) or Site(0.0, rtt_s=source.rtt_s)
            self._sites += [source.site] * (source.site not in self._sites)
        for round_ in islice(self.fit.log.samples(source.flow, "tcp"), 2):
            there = (each for flow, each in round_.samples.items() if self._site_of(flow) is source.site)
            source.site.rate_bps = max(source.site.rate_bps, sum(each.delivered_bps for each in there))

    def _site_of(self, flow: Flow) -> Site | None:
        return self._by_flow[flow].site if flow in self._by_flow else None

    def _estimate(self, flow: Flow) -> Estimate | None:
        """What one connection gets. If the flow has been probed too, its `Path` weighs the probes against TCP."""
        tcp, udp = estimate(self.fit, flow, "tcp"), estimate(self.fit, flow, "udp")
        if udp is None:
            return tcp
        path = path_of(self.fit, flow)
        rate_bps = path.rate_bps("throughput") or 0.0
        low_bps, high_bps = path.throughput_low_bps or rate_bps, path.throughput_high_bps or udp.high_bps
        return (tcp or udp)._replace(rate_bps=rate_bps, low_bps=low_bps, high_bps=high_bps)

    def _line_bps(self, source: Source) -> float:
        """A second connection adds nothing, unless several have been seen to get a connection's rate each."""
        own = self.fit.limits.own(source.flow, "tcp")
        rounds = (self.fit.log.rounds.get(number) for number in (own.levels.filled if own else ()))
        most = max((each.samples[source.flow].connections for each in rounds if each), default=1.0)
        return source.rate_bps * (1 if most < 1.5 else most + 1)

    def _refresh_links(self) -> None:
        """Give each source the links that the fit has it cross. A link whose flows are unchanged keeps its load."""
        for source in self._linked:
            source.links = []
        rooms, self._rooms, self._linked, self.line = self._rooms, {}, [], None
        for link in sorted(self.fit.limits.links, key=lambda link: link.kind):
            if link.each or link.flows in self._rooms:
                continue
            room = self._rooms[link.flows] = rooms.get(link.flows) or Room(0.0)
            room.rate_bps = link.rate_bps
            members = [self._by_flow[flow] for flow in link.flows if flow in self._by_flow]
            for source in members:
                source.links.append(room)
            self._linked += members
            end = common_end(link.flows)
            if end and len(members) > 1 and link.flows == self.fit.line(end, link.kind):
                room.reach, self.line = 1 - 2 / len(members), room

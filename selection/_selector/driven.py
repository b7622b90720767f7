"""The selector that tightlink's own downloader uses.

The downloader knows more than a client's byte counts: which mirrors are ready, their round trips, and how long the
download has left. `DrivenSelector` lets it pass those to the lineup, and read a final topology at the end.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from selection._selector.lineup import presumed_links
from selection._selector.selector import Selector
from selection._selector.timing import SLICE_S
from selection._servers import pick_servers
from selection._topology import Topology


class DrivenSelector(Selector):
    """Up to `width` sources are open during trials. Those that have not been seen are tried nearest first."""

    def __init__(
        self, names: list[str], known: Topology | None, k: int | None, width: int, clock: Callable[[], float]
    ) -> None:
        self._start(names, known, k, clock, 0, method="http")
        places = {name: place for place, name in enumerate(names)}
        self._lineup.order = lambda s: (math.inf if s.rtt_s is None else s.rtt_s, places[s.name])
        self._lineup.width = width
        self._steered: list[str] | None = None

    @property
    def in_trial(self) -> bool:
        return self._lineup.in_trial

    @property
    def leaders(self) -> list[str]:
        """The best so far, without those on trial."""
        return [source.name for source in self._lineup.leaders]

    def narrow(self, width: int) -> None:
        self._lineup.width = width

    def note_round_trips(self, rtts_s: Mapping[str, float]) -> None:
        for name, rtt_s in rtts_s.items():
            source = self._source(name)
            source.rtt_s = source.overhead_s = self._beliefs.fit.kinship.rtt_s[source.flow] = rtt_s

    def note_held(self, name: str) -> None:
        """The driver itself has just been too slow to take all that this source could send."""
        if connection := self._lasting.get(self._source(name)):
            connection.held_until_s = self._beliefs.now_s

    def steer(self, ready: Sequence[str], horizon_s: float, *, admit: bool = True) -> list[str]:
        """Which of the `ready` sources should be open now. Without `admit`, no unseen one starts a trial."""
        now_s, lineup = self._beliefs.tick(), self._lineup
        if self._think() or self._steered != ready or now_s > self._chosen_s + SLICE_S:
            self._beliefs.absorb(8 * self._beliefs.WORK)
            self._note_silence(now_s)
            sources = [s for s in map(self._source, ready) if admit or s.rate_bps or s in lineup.open]
            lineup.horizon_s = horizon_s
            lineup.update([s for s in sources if s.retry_s <= now_s] or sources)
            self._steered, self._chosen_s = list(ready), now_s
            for source in self._lasting.keys() - lineup.open.keys():
                self._hang_up(source)
        return [source.name for source in lineup.open]

    def settle(self) -> Topology:
        """What is known once every round has been fitted. A connection too short for a slice gives a lower bound."""
        self._beliefs.tick()
        for source, connection in self._lasting.items():
            if not source.rate_bps and (span := self._timing.of_request(connection)):
                self._beliefs.note(span)
        self._beliefs.absorb(math.inf)
        topology = self.topology
        topology.failures = {}
        self._presume_links(topology)
        return topology

    def _presume_links(self, topology: Topology) -> None:
        """Add an unsure link between chosen sources of one round trip, unless a round has shown them to be apart.

        Otherwise the topology would promise a total that was never seen.
        """
        tried = [source for source in self._beliefs.sources.values() if source.rate_bps]
        links = presumed_links(tried)
        while links:
            choice = pick_servers(topology, self._lineup.k)
            chosen = [source for source in tried if source.name in choice.chosen]
            doubted = [link for link in links if len(link.flows.intersection(s.flow for s in chosen)) > 1]
            if not doubted or self._lineup.seen_together(chosen, choice.predicted_bps):
                return
            for link in doubted:
                links.remove(link)
                topology._model.links.setdefault(link.flows, replace(link, sure=False, lower_bound=True))

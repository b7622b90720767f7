"""When to change the choice, and to what."""

import math
import random
from dataclasses import dataclass, replace
from functools import partial

import trio

from probing._internal import NEAR, SELF, Flow, Path
from selection._contenders import as_downloads
from selection._monitor.state import State
from selection._servers import ServerChoice, pick_servers
from selection._survey import flows_of
from selection._topology import Topology

#: A gain must also be this many standard deviations of the rates that it rests on.
_SURE = 2.0
#: A look this recent has seen the change that brought a rival up: two looks and a gauge lie in between.
_FRESH_S = 1.5


@dataclass
class Rival:
    """A better choice, which waits until its rates have been checked."""

    peers: list[str]
    flows: list[Flow]
    since_s: float
    #: Its peers have been loaded together.
    tried: bool


class Chooser:
    """Invariants: `chosen` changes at once only to fill a gap. Any other change is first a `rival`, until it has
    been loaded and each rate that it rests on has been seen since it came up.
    """

    def __init__(self, state: State, k: int | None, seed: int | None) -> None:
        self._state = state
        self._k = k
        self._rng = random.Random(seed)
        self.chosen: list[str] = []
        self._version = -1
        self.rival: Rival | None = None

    @property
    def flows(self) -> list[Flow]:
        return self._state.flows(self.chosen)

    async def update(self) -> None:
        state = self._state
        if self._version != state.version:
            self._version = state.version
            await self._reconsider(_rated(state.topology()))
        if rival := self.rival:
            involved = state.watches([*self.flows, *rival.flows])
            for watch in involved:
                watch.doubted |= watch.seen_s < rival.since_s
            # One move of traffic shows in several rates. Waiting for them all makes it one change of choice.
            if rival.tried and not any(watch.doubted or watch.suspect for watch in involved):
                self.chosen, self.rival = rival.peers, None

    async def describe(self, topology: Topology) -> ServerChoice:
        return await self._pick(_rated(topology), len(self.chosen) or None, self.chosen)

    async def _pick(self, topology: Topology, k: int | None, among: list[str]) -> ServerChoice:
        return await trio.to_thread.run_sync(
            partial(pick_servers, topology, k, by=self._state.by, among=among)
        )

    async def _reconsider(self, topology: Topology) -> None:
        kept = [peer for peer in self.chosen if topology.path(peer, SELF)]
        blurred = Topology(map(self._blur, topology.paths), topology.bottlenecks)
        peers = sorted(path.source for path in topology.paths)
        self._rng.shuffle(peers)
        peers.sort(key=lambda peer: peer not in kept)
        best = (await self._pick(blurred, self._k, peers)).chosen
        if len(kept) < max(len(self.chosen), min(self._k or 1, len(peers))):  # a gap is filled at once
            self.chosen, self.rival = best, None
        elif not self._worth_it(topology, best):
            self.rival = None
        elif not (self.rival and set(self.rival.peers) == set(best)):
            since_s = self.rival.since_s if self.rival else self._state.now() - _FRESH_S
            self.rival = Rival(best, self._state.flows(best), since_s, tried=len(best) == 1)

    def _blur(self, path: Path) -> Path:
        """Handicap outsiders at random. Near-ties then go to whoever is chosen already, or else by lot."""
        handicap = 1.0 if path.source in self.chosen else 1 - NEAR * self._rng.random()
        rates_bps = {name: getattr(path, name) for name in ("available_bps", "share_bps", "throughput_bps")}
        return replace(path, **{name: rate and handicap * rate for name, rate in rates_bps.items()})

    def _worth_it(self, topology: Topology, rival: list[str]) -> bool:
        now_bps, then_bps = (
            sum(topology.predict(flows_of(peers, "down"), self._state.by).values())
            for peers in (self.chosen, rival)
        )
        swapped = self._state.watches(self._state.flows(set(self.chosen) ^ set(rival)))
        error_bps = math.hypot(*(watch.error_bps for watch in swapped if len(watch.flows) == 1))
        if NEAR * now_bps < then_bps - now_bps <= _SURE * error_bps:
            for watch in swapped:
                watch.sharpen()
        return then_bps - now_bps > max(NEAR * now_bps, _SURE * error_bps)


def _rated(topology: Topology) -> Topology:
    """The peers that may be chosen, as servers whichever way their data goes."""
    rated = as_downloads(topology.paths, topology.bottlenecks)
    rated.remove_flows(flows_of(topology.unmeasured, "down"))
    return rated

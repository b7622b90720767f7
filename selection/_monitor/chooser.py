"""Decides when a monitor changes its choice, and to what.

Estimates are noisy and each change costs the application new connections, so the choice changes only for a clear
gain: 10%, and more than the doubt in the rates. Among near-equal peers, one that is chosen already stays. Other
near-ties are broken at random, so that many clients spread out.

Invariant: `chosen` changes at once only to fill a gap. Any other set is first a `challenger`, and takes over if it is
still better once it has been measured again.
"""

import math
import random
from collections.abc import Mapping
from dataclasses import replace

from probing._internal import NEAR, SELF, By, Path
from selection._servers import pick_servers
from selection._topology import Topology

#: A gain must also be this many half-intervals of the rates that it rests on. A 90% half-interval is 1.645 standard
#: errors, so this is about two.
_SURE = 1.2


class Chooser:
    def __init__(self, k: int | None, by: By, seed: int | None) -> None:
        self._k = k
        self._by: By = by
        self._rng = random.Random(seed)
        self._lots: dict[str, float] = {}
        self.chosen: list[str] = []
        self.challenger: list[str] = []

    def update(self, servers: Topology, *, measured: bool = False) -> None:
        """`servers` are those that may be chosen. `measured` says that the challenger was just probed."""
        peers = sorted(path.source for path in servers.paths)
        kept = [peer for peer in self.chosen if peer in peers]
        self._lots = {peer: self._lots.get(peer) or self._rng.random() for peer in peers}
        # Each peer that is not chosen is slowed by a random part of 10%, which stays the same between updates.
        handicaps = {peer: 1.0 if peer in kept else 1 - NEAR * self._lots[peer] for peer in peers}
        blurred = Topology((_scaled(path, handicaps) for path in servers.paths), servers.bottlenecks)
        order = sorted(peers, key=lambda peer: -handicaps[peer])
        best = pick_servers(blurred, self._k, by=self._by, among=order).chosen
        if len(kept) < max(len(self.chosen), min(self._k or 1, len(peers))):
            self.chosen, self.challenger = best, []
        elif not self._is_better(servers, best):
            self.challenger = []
        elif measured:
            self.chosen, self.challenger = best, []
        else:
            self.challenger = best

    def _is_better(self, servers: Topology, challenger: list[str]) -> bool:
        now_bps, then_bps = (
            sum(servers.predict([(peer, SELF) for peer in peers], self._by).values())
            for peers in (self.chosen, challenger)
        )
        swapped = filter(None, (servers.path(peer, SELF) for peer in set(self.chosen) ^ set(challenger)))
        doubt_bps = math.hypot(
            *(
                (path.available_bps or 0.0) - (path.available_low_bps or 0.0)
                for path in swapped
                if path.available_low_bps
            )
        )
        return then_bps - now_bps > max(NEAR * now_bps, _SURE * min(doubt_bps, now_bps))


def _scaled(path: Path, factors: Mapping[str, float]) -> Path:
    rates_bps = {name: getattr(path, name) for name in ("available_bps", "share_bps", "throughput_bps")}
    return replace(path, **{name: rate and factors[path.source] * rate for name, rate in rates_bps.items()})

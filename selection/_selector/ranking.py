"""Orders the sources by what they give, and says what one more request to each would add.

What a request adds is less than what its source gives alone when open requests already use the source's line, a link
that it shares, or its site. A new connection is also charged for its handshake and slow start. A source that has not
been tried is judged by the others on its host, and by how much the tried sources have differed.

Invariants:
- The lists are made again only a few times a second, so a choice that reads their heads takes the same time however
  many sources there are.
- No source adds more than it gives alone, so a search down the ranking can stop early.
"""

import math
import random
from itertools import pairwise

from probing._internal.core import host_of
from selection._selector.beliefs import Beliefs
from selection._selector.sources import NEWEST, SITE_SHARES, Room, Source
from selection._selector.timing import SLICE_S

#: A new connection must earn its slow start back within this time. If it were longer the choice would follow noise,
#: and if shorter a client would stay with a source that is somewhat slower.
_PAYBACK_S = 3.0
#: Any change of source is charged this beside its round trips, so that equal sources on a fast network do not
#: alternate. It is small beside the payback time, so it does not hide a real gain.
_CHANGE_S = 0.1
#: Among sources that would add nothing, this weight on their fair share spreads the requests. It is small so that it
#: only breaks ties.
_SHARE = 0.05
#: A site's link is taken to be this much faster than the most that it has given. At 1 a second source there would
#: hardly ever be used, and far above 1 requests would crowd a full link.
_SITE_SPARE = 1.15
#: An untried source on a known host is discounted by this, because one on a new host has more to reveal. It is near 1
#: so that it only breaks near-ties.
_KNOWN_HOST = 0.9
#: The chance that an untried source is at a site in use is reckoned as if this many more sources had been seen at
#: sites of their own. It keeps the first few sources from deciding that all the others are crowded.
_NEW_SITES = 12
#: A dozen sources can all be middling by chance, so one more is counted that adds this many times the best so far.
#: With less than this, some first runs in the simulator stopped trying too soon and lost to the moving average.
_UNSEEN = 1.2
#: Ranking one source takes about a 300th of this time, which keeps the work under 1% of a processor.
_RANKING_S = SLICE_S / 300


class Ranking:
    def __init__(self, beliefs: Beliefs, rng: random.Random) -> None:
        self._beliefs, self._rng = beliefs, rng
        #: The usual size of a request, and the number that are open.
        self.size_bits, self.open = 8e6, 0
        #: The source of the request that has just ended, whose connection the caller surely holds.
        self.left: Source | None = None
        #: What each source that has been seen gives alone, the best first.
        self.gives_bps: dict[Source, float] = {}
        self.untried: list[Source] = []
        #: What the middling source gives, and the mean time of a first request.
        self.usual_bps = self.usual_s = 0.0
        #: What one more source is expected to add.
        self.new_bps = 0.0
        #: The chance that one more source is at a site that is in use.
        self.crowded = 0.0
        self._sizes = 0
        self._lots: dict[Source, float] = {}
        self._ranked: tuple[int, int, float] = (-1, -1, -math.inf)

    def note_size(self, size_bytes: int) -> None:
        self._sizes += 1
        self.size_bits += (8 * max(size_bytes, 1) - self.size_bits) * max(1 / self._sizes, NEWEST / 3)

    def update(self, *, at_once: bool = False) -> bool:
        """Make the lists again if that is due. Returns whether it was."""
        beliefs, (version, count, ranked_s) = self._beliefs, self._ranked
        sources, size_bits = beliefs.sources.values(), self.size_bits
        wait_s = _RANKING_S * len(sources) if version != beliefs.version else 4 * SLICE_S
        if beliefs.now_s < ranked_s + wait_s and count == len(sources) and not at_once:
            return False
        self._ranked = beliefs.version, len(sources), beliefs.now_s
        ranked = sorted((-s.gives_bps(size_bits), s.name, s) for s in sources if s.rate_bps)
        self.gives_bps = {source: -negated_bps for negated_bps, _, source in ranked}
        self.usual_bps = -ranked[len(ranked) // 2][0] if ranked else 0.0
        times_s = [source.cold_s(size_bits) for _, _, source in ranked[:: len(ranked) // 8 + 1]] or [0.0]
        self.usual_s = sum(min(each_s, 2 * times_s[len(times_s) // 2]) for each_s in times_s) / len(times_s)
        self.crowded = sum(source.site.users > 0 for source in self.gives_bps) / (len(ranked) + _NEW_SITES)
        self.new_bps = self._jackknife_bps()
        untried = sorted((s for s in sources if not s.rate_bps), key=lambda source: source.name)
        self._lots = {source: self._lots.get(source) or self._rng.random() for source in untried}
        self.untried = sorted(untried, key=self.lot)
        return True

    def lot(self, source: Source) -> tuple[float, float]:
        """An untried source's place in the order of trials."""
        return -self.guess(source) / (1 + source.failures), self._lots.get(source, 1.0)

    def guess(self, source: Source) -> float:
        """How an untried source's host compares with the usual one."""
        kin = self._beliefs.by_host.get(host_of(source.name))
        best_bps = max(self.gives_bps.get(other, 0.0) for other in kin) if kin else 0.0
        return _KNOWN_HOST * best_bps / self.usual_bps if best_bps and self.usual_bps else 1.0

    def adds_bps(
        self, source: Source, size_bits: float, rate_bps: float | None = None, *, apart: bool = False
    ) -> float:
        """What one more request to this source would add, if this were its rate or it were `apart` from its site."""
        alone_bps = adds_bps = share_bps = source.gives_bps(size_bits, rate_bps)
        for room in (source.line, *source.links) if rate_bps is None else source.links:
            if room.users:
                adds_bps = min(adds_bps, max(0.0, room.rate_bps - room.load_bps))
                share_bps = min(share_bps, room.rate_bps / (room.users + 1))
        if (site := source.site).users > source.line.users and not apart:
            adds_bps = _at_site_bps(adds_bps, site, site.load_bps)
        adds_bps = min(alone_bps, adds_bps + _SHARE * share_bps)
        warm = source.is_warm(self._beliefs.now_s)
        if warm and source is self.left:
            return adds_bps
        # Another request's connection is this one's too in about half of all clients: those with one pool.
        return adds_bps / (1 + (source.start_s(size_bits) + _CHANGE_S) / (1 + warm) / _PAYBACK_S)

    def _jackknife_bps(self) -> float:
        """About what the loss of one of the sources seen so far would cost."""
        at_site: dict[Room, list[float]] = {}
        for source, gives_bps in self.gives_bps.items():
            at_site.setdefault(source.site, []).append(gives_bps)
        slots = self.open + 1
        offers = [  # what each source adds after the better ones at its site, and what would stand in for it
            (_at_site_bps(own_bps, site, sum(rates_bps[:place])), next_bps * (not place))
            for site, rates_bps in at_site.items()
            for place, (own_bps, next_bps) in enumerate(pairwise([*rates_bps[: slots + 1], 0.0]))
        ]
        offers.sort(reverse=True)
        spare_bps = offers[slots][0] if slots < len(offers) else 0.0
        losses_bps = [max(0.0, own_bps - max(spare_bps, next_bps)) for own_bps, next_bps in offers[:slots]]
        unseen_bps = _UNSEEN * offers[0][0] if offers else 0.0
        return (sum(losses_bps) + unseen_bps) / (len(self.gives_bps) + 1)


def _at_site_bps(rate_bps: float, site: Room, load_bps: float) -> float:
    """What a request of this rate is expected to add at a site that has this load already."""
    return rate_bps - SITE_SHARES * max(0.0, rate_bps - max(0.0, _SITE_SPARE * site.rate_bps - load_bps))

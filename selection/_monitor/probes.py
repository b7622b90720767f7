"""The monitor's probes, from the cheapest to the dearest."""

import math
from collections.abc import Collection, Sequence
from functools import partial

from probing import HostError, Network
from probing._internal import (
    CHECK_FILL,
    OVERLOAD,
    Flow,
    Flows,
    Found,
    LinkFinder,
    Path,
    Prober,
    available_bps,
    close_in,
    duration_s,
    estimate_path,
    offer,
    share_bps,
    slowed_groups,
)
from selection._monitor.state import State
from selection._monitor.watch import GAUGE_PACKETS, Watch
from selection._survey import survey
from selection._topology import Topology

#: A look lasts as long as this many packets take, within the survey's shortest load and twice that.
_LOOK_PACKETS, _LONGEST_LOOK_S = 30, 0.06
#: On a fast path it is cut short, to stay well inside what a peer allows a guest.
_LOOK_BYTES, _SHORTEST_LOOK_S = 1_000_000, 0.005
#: As a part of the capacity. Nearer the knee a look could not see a rise; further off, the kind of queue matters.
_ABOVE_KNEE = 0.4
#: A look that loses less than this may have met no queue at all.
_WHOLE = 0.05
#: A flow of the choice is doubted when it falls short by this part of its rate.
_SHORTFALL = 0.07


class Probes:
    """One visit to the network. `bucket_bytes` is what earlier visits have learnt of shapers."""

    def __init__(self, network: Network, state: State, bucket_bytes: dict[Flow, int]) -> None:
        self._state = state
        self._prober = Prober(network)
        self._prober.bucket_bytes = bucket_bytes
        self.meter = self._prober.meter

    async def connect(self, flows: Collection[Flow]) -> dict[Flow, HostError]:
        await self._prober.connect(sorted(flows))
        return {flow: error for flow, error in self._prober.failures.items() if flow in flows}

    async def look(self, watch: Watch) -> None:
        """One short load above the knee, which shows a rise as well as a fall."""
        flows, capacity_bps = self._state.live(watch), watch.capacity_bps
        spare_bps = max(0.0, watch.available_bps - self._state.traffic.least_bps(flows))
        rate_bps = min(spare_bps + _ABOVE_KNEE * capacity_bps, OVERLOAD * capacity_bps)
        look_s = _look_s(capacity_bps)
        offered, delivered = await self._load(flows, look_s, rate_bps)
        if delivered > (1 - _WHOLE) * offered:
            seen = self._state.with_own(flows, delivered, math.inf)
        else:
            free_bps = available_bps(capacity_bps, offered, delivered)
            seen = self._state.with_own(flows, free_bps, free_bps)
        watch.looked(seen, look_s)

    async def gauge(self, watch: Watch) -> bool:
        """Measure it as the survey did. Returns whether it has changed."""
        flows, capacity_bps = self._state.live(watch), watch.capacity_bps
        if isinstance(watch.record, Path):
            path, _ = await estimate_path(self._prober, watch.record.flow, capacity_bps=capacity_bps)
            capacity_bps, share, low_bps = (
                path.capacity_bps or capacity_bps,
                path.share_bps,
                path.available_bps or 0.0,
            )
            high_bps = math.inf if path.lower_bound else low_bps
        else:

            async def send(rate_bps: float) -> tuple[float, float]:
                """A slow load is as much longer, since it is slow where cross traffic makes the most noise."""
                load_s = duration_s(min(rate_bps, watch.capacity_bps), GAUGE_PACKETS)
                return await self._load(flows, load_s, rate_bps)

            offered, delivered = await send(OVERLOAD * capacity_bps)
            if delivered > (1 - _WHOLE) * OVERLOAD * capacity_bps:  # wider than it seemed
                offered, delivered = await send(2 * delivered)
            share, low_bps, high_bps = None, delivered, math.inf  # if its flows can no longer fill it
            if delivered <= (1 - _WHOLE) * offered:
                capacity_bps = max(capacity_bps, delivered)
                low_bps = high_bps = await close_in(send, capacity_bps, offered, delivered)
                share = share_bps(capacity_bps, low_bps, delivered)
        seen = self._state.with_own(flows, low_bps, high_bps)
        # A share is what one more flow would win from others. Where the traffic is ours, it wins nothing.
        return watch.gauged(seen, capacity_bps, share if seen.high_bps == high_bps else None)

    async def short_together(self, flows: Collection[Flow]) -> list[Flow]:
        """Top the flows up to their predicted rates for a moment. Returns those that fell short."""
        spare = self._state.spare()
        if not (rates_bps := {flow: CHECK_FILL * rate for flow, rate in _top_up(spare, flows).items()}):
            return []
        readings = await self._prober.load(rates_bps, _look_s(sum(rates_bps.values())))
        slowed = (flow for group in slowed_groups(spare._model, readings) for flow in group)
        return [flow for flow in slowed if readings[flow].shortfall > _SHORTFALL]

    async def find_link(self, flows: Collection[Flow]) -> None:
        """Look for a shared link that has only now begun to hold these flows back."""
        before = self._state.spare()
        after = before.copy()
        after._model.forget(set(after.flows).difference(flows))
        if rates_bps := _top_up(before, flows):
            cause = await LinkFinder(self._prober, after._model).check(rates_bps)
            if isinstance(cause, Found):
                self._state.learn(before, Topology(before.paths, [*before.bottlenecks, cause.link]))

    async def place(self, peers: Sequence[str], known: Topology | None, k: int | None) -> dict[str, str]:
        """Survey newcomers, and find their place among the others. Returns the peers that failed."""
        before, run = (
            self._state.spare(),
            partial(survey, self.meter, direction=self._state.direction, k=k, by=self._state.by),
        )
        if known is None:
            after = await run([*before.peers, *peers], known=before, max_age_s=math.inf)
        else:
            after = await run(peers, known=known)
        self._state.learn(before, after)
        return after.failures

    async def _load(self, flows: Flows, load_s: float, rate_bps: float) -> tuple[float, float]:
        """The rates offered and delivered. A link gets no more from any flow than that flow's path can carry."""
        rates_bps = (
            self._state.spare()._model.fill(flows, rate_bps)
            if len(flows) > 1
            else dict.fromkeys(flows, rate_bps)
        )
        return await offer(self._prober, rates_bps, load_s, sum(rates_bps.values()))


def _top_up(spare: Topology, flows: Collection[Flow]) -> dict[Flow, float]:
    """What these flows could get together on top of the application's traffic, where that is worth a load."""
    paths = spare._model.paths
    rates_bps = spare.predict(flows, "available")
    return {
        flow: rate for flow, rate in rates_bps.items() if rate > _WHOLE * (paths[flow].capacity_bps or 0.0)
    }


def _look_s(rate_bps: float) -> float:
    affordable_s = max(8 * _LOOK_BYTES / rate_bps, _SHORTEST_LOOK_S)
    return min(duration_s(rate_bps, _LOOK_PACKETS), _LONGEST_LOOK_S, affordable_s)

"""The monitor's probes, from the cheapest to the dearest."""

import math
from collections.abc import Collection, Sequence

from probing import HostError, Network
from probing._internal import (
    Flow,
    Model,
    Path,
    Prober,
    available_bps,
    close_in,
    delivered_bps,
    deviation,
    duration_s,
    measure_alone,
    offered_bps,
    share_bps,
)
from selection._monitor.state import Flows, State
from selection._monitor.watch import GAUGE_PACKETS, Watch
from selection._survey import check_together, survey
from selection._topology import Topology

#: A look lasts as long as this many packets take, within the survey's shortest load and twice that.
_LOOK_PACKETS, _LONGEST_LOOK_S = 30, 0.06
#: On a fast path it is cut short, to stay well inside what a peer allows a guest.
_LOOK_BYTES, _SHORTEST_LOOK_S = 1_000_000, 0.005
#: As parts of the capacity. Nearer the knee a look could not see a rise; further off, the kind of queue matters.
_ABOVE_KNEE, _OVERLOAD = 0.4, 1.2
#: A load that loses less than this may have met no queue at all.
_WHOLE = 0.05
#: The choice is loaded a little below its prediction, which has errors of its own.
_FILL = 0.95
#: A flow falls short when it does so by this many standard deviations, and by this part of its rate.
_SURPRISE, _SHORTFALL = 2.5, 0.07


class Probes:
    """One visit to the network. `bucket_bytes` is what earlier visits have learnt of shapers."""

    def __init__(self, network: Network, state: State, bucket_bytes: dict[Flow, int]) -> None:
        self._state = state
        self._prober = Prober(network)
        self._prober.bucket_bytes = bucket_bytes
        self.meter = self._prober.meter

    async def connect(self, flows: Collection[Flow]) -> dict[Flow, HostError]:
        return await self._prober.connect(flow for flow in flows if flow not in self._prober.routes)

    async def look(self, watch: Watch) -> None:
        """One short load above the knee, which shows a rise as well as a fall."""
        flows, capacity_bps = self._state.live(watch), watch.capacity_bps
        spare_bps = max(0.0, watch.available_bps - self._state.traffic.least_bps(flows))
        rate_bps = min(spare_bps + _ABOVE_KNEE * capacity_bps, _OVERLOAD * capacity_bps)
        look_s = _look_s(capacity_bps)
        offered, delivered = await self._load(flows, rate_bps, look_s)
        if delivered > (1 - _WHOLE) * offered:
            seen = self._state.with_own(flows, delivered, math.inf)
        else:
            free_bps = available_bps(capacity_bps, offered, delivered)
            seen = self._state.with_own(flows, free_bps, free_bps)
        watch.looked(seen, look_s)

    async def gauge(self, watch: Watch) -> bool:
        """Measure it as the survey did. Returns whether it has changed."""
        flows, capacity_bps = self._state.live(watch), watch.capacity_bps
        load_s = duration_s(capacity_bps, GAUGE_PACKETS)

        async def offer(rate_bps: float) -> tuple[float, float]:
            return await self._load(flows, rate_bps, load_s)

        share = None
        offered, delivered = await offer(_OVERLOAD * capacity_bps)
        if len(flows) > 1 and delivered > (1 - _WHOLE) * _OVERLOAD * capacity_bps:  # wider than it seemed
            offered, delivered = await offer(2 * delivered)
        if delivered <= (1 - _WHOLE) * offered:
            capacity_bps = max(capacity_bps, delivered)
            low_bps = high_bps = await close_in(offer, capacity_bps, offered, delivered)
            share = share_bps(capacity_bps, low_bps, delivered)
        elif isinstance(watch.record, Path):  # its capacity has grown, or a shaper's bucket hid it
            path, _ = await measure_alone(self._prober, watch.record.flow, ())
            capacity_bps, share = path.capacity_bps or capacity_bps, path.share_bps
            low_bps = path.available_bps or 0.0
            high_bps = math.inf if path.lower_bound else low_bps
        else:  # its flows can no longer fill it
            low_bps, high_bps = delivered, math.inf
        seen = self._state.with_own(flows, low_bps, high_bps)
        # A share is what one more flow would win from others. Where the traffic is ours, it wins nothing.
        return watch.gauged(seen, capacity_bps, share if seen.high_bps == high_bps else None)

    async def short_together(self, flows: Collection[Flow]) -> list[Flow]:
        """Top the flows up to their predicted rates for a moment. Returns those that fell short."""
        spare = self._state.spare()
        model = Model(spare.paths)
        rates_bps = {
            flow: _FILL * rate_bps
            for flow, rate_bps in spare.predict(flows, "available").items()
            if rate_bps > _WHOLE * (model.paths[flow].capacity_bps or 0.0)
        }
        if not rates_bps:
            return []
        readings = await self._prober.load(rates_bps, _look_s(sum(rates_bps.values())))
        return [
            flow
            for flow, reading in readings.items()
            if reading.shortfall > _SHORTFALL and deviation(model, flow, reading) > _SURPRISE
        ]

    async def find_link(self, flows: Collection[Flow]) -> None:
        """Look for a shared link that has only now begun to hold these flows back."""
        before = self._state.spare()
        after = before.copy()
        await check_together(self.meter, after, flows)
        self._state.learn(before, after)

    async def place(self, peers: Sequence[str], known: Topology | None) -> dict[str, str]:
        """Survey newcomers, and find their place among the others. Returns the peers that failed."""
        before = self._state.spare()
        if known is None:
            after = await survey(self.meter, [*before.peers, *peers], known=before, max_age_s=math.inf)
        else:
            after = await survey(self.meter, peers, known=known)
        self._state.learn(before, after)
        return after.failures

    async def _load(self, flows: Flows, rate_bps: float, load_s: float) -> tuple[float, float]:
        """The rates offered and delivered. A link gets no more from any flow than that flow's path can carry."""
        rates_bps = dict.fromkeys(flows, rate_bps)
        if len(flows) > 1:
            spare = self._state.spare()
            model = Model(spare.paths, spare.bottlenecks)
            rates_bps = model.fill(flows, rate_bps)
        readings = await self._prober.load(rates_bps, load_s)
        return offered_bps(readings, rates_bps), delivered_bps(readings, rates_bps)


def _look_s(rate_bps: float) -> float:
    affordable_s = max(8 * _LOOK_BYTES / rate_bps, _SHORTEST_LOOK_S)
    return min(duration_s(rate_bps, _LOOK_PACKETS), _LONGEST_LOOK_S, affordable_s)

"""From a load that fell short to the link that is to blame: who is behind it, and how fast it is."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from overlay._survey.model import FILL, NEAR, Model, usable_bps
from overlay._survey.paths import close_in, share_bps
from overlay._survey.prober import Prober, Rates, Readings, duration_s
from probing._joint_rates import available_bps, spacing_capacity_bps
from selection import Bottleneck, Flow

#: Standard deviations that make a flow a suspect. A false suspect costs one round, a missed one a link.
_SUSPECT = 2.5
#: Enough overload for a clear queue: half the load's length, 15 ms or more.
_OVERLOAD = 1.5
#: Idle links and timestamps move a delay by less than this.
_QUEUE_S = 0.0012
#: Packets on a shared link in one round: for its rates, and for the larger change that one more flow makes.
_PACKETS, _TRIAL_PACKETS = 220, 110


@dataclass(frozen=True)
class Crowd:
    """The flows found behind one link."""

    flows: frozenset[Flow]
    fifo: bool
    sure: bool = True


def delivered_bps(readings: Readings, flows: Iterable[Flow]) -> float:
    return sum(readings[flow].delivered_bps for flow in flows)


def offered_bps(readings: Readings, flows: Iterable[Flow]) -> float:
    return sum(readings[flow].offered_bps for flow in flows)


class LinkFinder:
    def __init__(self, prober: Prober, model: Model) -> None:
        self._prober = prober
        self._model = model

    def suspects(self, rates_bps: Rates, readings: Readings, load_s: float) -> list[Flow]:
        """The flows that fell short about as much as the most surprising one, which comes first."""
        surprise = {
            flow: self._model.surprise(flow, readings[flow].offered_bps, readings[flow].shortfall, load_s)
            for flow in rates_bps
        }
        worst = max(surprise, key=surprise.__getitem__)
        if surprise[worst] < _SUSPECT:
            return []
        alike = [flow for flow in rates_bps if readings[flow].shortfall >= 0.45 * readings[worst].shortfall]
        return sorted(alike, key=surprise.__getitem__, reverse=True)

    async def blame(
        self, suspects: list[Flow], rates_bps: Rates, readings: Readings, candidates: Collection[Flow]
    ) -> tuple[Bottleneck, bool] | None:
        """The link that slowed `suspects` in a round, with its members among `candidates`, and whether it is FIFO.

        None if the shortfall does not come again, or was a flow's own path, which is then corrected.
        """
        reach_bps = delivered_bps(readings, suspects)
        load_s = duration_s(reach_bps, _PACKETS if len(suspects) > 1 else _TRIAL_PACKETS)
        alone = self._overload(suspects, reach_bps)
        again = await self._prober.load(alone, load_s, candidates)
        slowed = self.suspects(alone, again, load_s)
        if slowed and len(alone) == 1:
            self._lower_path(slowed[0], again)
            return None
        if not slowed:
            # A fair queue spares the small flows, though they help to fill it.
            if alone.keys() == rates_bps.keys():
                return None
            alone, load_s = dict(rates_bps), duration_s(reach_bps, _TRIAL_PACKETS)
            again = await self._prober.load(alone, load_s, candidates)
            slowed = [flow for flow in self.suspects(alone, again, load_s) if flow in suspects]
            if not slowed:
                return None
        crowd = _queued_together(alone, again) or await self._take_turns(slowed, alone, again, candidates)
        if len(crowd.flows) < 2:
            return None
        return await self._gauge(crowd, alone, again), crowd.fifo

    async def revisit(
        self, link: Bottleneck, candidates: Collection[Flow], *, gauge: bool
    ) -> tuple[Bottleneck, bool] | None:
        """Fill a known link again, to see which `candidates` are behind it too. None if it no longer binds."""
        reach_bps = usable_bps(link)
        load_s = duration_s(reach_bps, _PACKETS)
        known = self._model.fastest_first(link.flows)
        rates_bps = self._overload(known, reach_bps, beyond=[link.flows])
        readings = await self._prober.load(rates_bps, load_s, [*known, *candidates])
        slowed = self.suspects(rates_bps, readings, load_s)
        if not slowed:
            return None
        crowd = _queued_together(rates_bps, readings)
        if crowd is None:
            crowd = await self._take_turns(slowed, rates_bps, readings, candidates, proven=link.flows)
        if not gauge:
            flows = link.flows | crowd.flows.intersection(candidates)
            return replace(link, flows=flows, sure=link.sure and crowd.sure), crowd.fifo
        return await self._gauge(crowd, rates_bps, readings), crowd.fifo

    def _overload(
        self, flows: list[Flow], reach_bps: float, beyond: Iterable[frozenset[Flow]] = ()
    ) -> dict[Flow, float]:
        """Rates that overload a link of `reach_bps`, unequal if they can be, since that shows up a fair queue."""
        rates_bps = self._model.fill(self._model.fastest_first(flows), _OVERLOAD * reach_bps, beyond=beyond)
        least = min(rates_bps, key=rates_bps.__getitem__)
        spare_bps = sum(rates_bps.values()) - 1.2 * reach_bps
        cut_bps = rates_bps[least] - 0.7 * max(rates_bps.values())
        if len(rates_bps) > 1 and 0 < cut_bps < spare_bps:
            rates_bps[least] -= cut_bps
        return rates_bps

    def _lower_path(self, flow: Flow, readings: Readings) -> None:
        path, reading = self._model.paths[flow], readings[flow]
        capacity_bps = path.capacity_bps or usable_bps(path)
        free_bps = available_bps(capacity_bps, reading.offered_bps, reading.delivered_bps)
        free_bps = min((free_bps + reading.delivered_bps) / 2, usable_bps(path))
        low_bps = min(path.available_low_bps or free_bps, free_bps)
        self._model.paths[flow] = replace(
            path, available_bps=free_bps, available_low_bps=low_bps, lower_bound=False
        )

    async def _take_turns(
        self,
        slowed: list[Flow],
        rates_bps: Rates,
        readings: Readings,
        candidates: Collection[Flow],
        proven: frozenset[Flow] = frozenset(),
    ) -> Crowd:
        """Find the members where delay tells nothing: a member is a flow that takes rate from the others."""
        # A fair queue gives the same rate to all the flows that it holds back.
        level_bps = readings[slowed[0]].delivered_bps
        held = [flow for flow in slowed if 0.8 < readings[flow].delivered_bps / level_bps < 1.25]
        members, sure = {*held, *proven}, True
        base = dict(rates_bps)
        before_bps = delivered_bps(readings, held)
        for flow in sorted(base.keys() - members, key=base.__getitem__):
            without = {other: rate_bps for other, rate_bps in base.items() if other != flow}
            room_bps = offered_bps(readings, held) - before_bps
            effect = await self._effect(held, without, before_bps, min(base[flow] / 1.5, room_bps), -1)
            if effect > 0.5:
                members.add(flow)
            else:
                base = without
        if len(members) < 2:
            return Crowd(frozenset(members), fifo=False)

        # Fewer and faster flows leave more for a newcomer to take.
        reach_bps = delivered_bps(readings, base)
        beyond = [links for links in self._model.links if links == proven]
        base = self._model.fill(self._model.fastest_first(base), 1.03 * reach_bps, beyond=beyond)
        watched = list(base)
        load_s = duration_s(reach_bps, _PACKETS)
        before_bps = delivered_bps(await self._prober.load(base, load_s), watched)
        for branch in self._model.branches({*candidates, *members}):
            if branch.rate_bps > reach_bps / NEAR and len(branch.flows) == 1 or branch.flows <= members:
                continue  # a flow that is faster alone than the link cannot be behind it
            inside = branch.rate_bps < reach_bps and len(branch.flows) > 1
            if inside and branch.flows & members:
                members |= branch.flows
                continue
            for unit in [branch] if inside else self._model.branches(branch.flows - members):
                flow = self._model.fastest_first(unit.flows)[0]
                rate_bps = min(FILL * usable_bps(self._model.paths[flow]), 0.5 * reach_bps)
                # It can take no more than an equal share, and cross traffic gives up a part of that.
                taken_bps = 0.75 * min(rate_bps, reach_bps / (len(watched) + 1))
                effect = await self._effect(watched, {**base, flow: rate_bps}, before_bps, taken_bps, 1)
                sure = sure and abs(effect - 0.5) > 0.15
                if effect > 0.5:
                    members |= unit.flows
        return Crowd(frozenset(members), fifo=False, sure=sure)

    async def _effect(
        self, watched: list[Flow], rates_bps: Rates, before_bps: float, expected_bps: float, sign: int
    ) -> float:
        """How much the `watched` flows lose (or gain, if `sign` is -1) under these rates, as a part of what is expected.

        An answer near one half is measured again.
        """
        load_s = duration_s(before_bps, _TRIAL_PACKETS)
        effects: list[float] = []
        for _ in range(3):
            after_bps = delivered_bps(await self._prober.load(rates_bps, load_s), watched)
            effects.append(sign * (before_bps - after_bps) / max(expected_bps, 0.05 * before_bps))
            effect = sum(effects) / len(effects)
            if abs(effect - 0.5) > 0.3 / len(effects):
                break
        return effect

    async def _gauge(self, crowd: Crowd, rates_bps: Rates, readings: Readings) -> Bottleneck:
        """The capacity and available bandwidth of a link, starting from a round that overloaded it."""
        loaded = [flow for flow in rates_bps if flow in crowd.flows]
        offered, delivered = offered_bps(readings, loaded), delivered_bps(readings, loaded)
        floor_bps = max(delivered, *(self._model.paths[flow].capacity_bps or 0.0 for flow in crowd.flows))
        seen_bps = None
        if len({target for _, target in loaded}) == 1:
            seen_bps = spacing_capacity_bps([readings[flow].arrivals for flow in loaded], delivered)
        capacity_bps = max(floor_bps, seen_bps or 0.0)
        beyond = [members for members in self._model.links if members >= crowd.flows]

        async def offer(rate_bps: float) -> tuple[float, float]:
            rates = self._model.fill(self._model.fastest_first(crowd.flows), rate_bps, beyond=beyond)
            readings = await self._prober.load(rates, duration_s(rate_bps, _PACKETS))
            return offered_bps(readings, rates), delivered_bps(readings, rates)

        free_bps = await close_in(offer, capacity_bps, offered, delivered)
        return Bottleneck(
            crowd.flows,
            capacity_bps,
            free_bps,
            share_bps=share_bps(capacity_bps, free_bps, delivered),
            sure=crowd.sure,
            method="joint",
            measured_at=time.time(),
        )


def _queued_together(rates_bps: Rates, readings: Readings) -> Crowd | None:
    """The flows whose delay rose together, if the round proves that the queue is first in, first out."""
    rises_s = sorted((reading.rise_s for reading in readings.values()), reverse=True)
    # The highest may have a queue of its own on top. A shared one delays at least two.
    level_s = rises_s[1] if len(rises_s) > 1 else 0.0
    if level_s < _QUEUE_S:
        return None
    flows = frozenset(flow for flow, reading in readings.items() if reading.rise_s > 0.6 * level_s)
    loaded = sorted(flows & rates_bps.keys(), key=rates_bps.__getitem__)
    if not loaded:
        return None
    least, most = loaded[0], loaded[-1]
    unequal = rates_bps[least] < 0.76 * rates_bps[most]
    alike = 0.85 < readings[least].rise_s / readings[most].rise_s < 1 / 0.85
    if len(flows) == len(loaded) and not (unequal and alike):
        return None
    sure = not any(0.45 < rise_s / level_s < 0.75 for rise_s in rises_s)
    return Crowd(flows, fifo=True, sure=sure)

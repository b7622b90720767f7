"""Who is behind a link that some flows are overloading."""

from collections.abc import Collection
from dataclasses import dataclass

from probing._joint import Reading
from probing._records import Flow
from probing._sharing.evidence import noise_bps
from probing._sharing.model import Model, load_bps
from probing._sharing.prober import Prober, Rates, Readings, delivered_bps, duration_s, offered_bps

#: Idle links and timestamps move a delay by less than this.
_QUEUE_S = 0.0012
#: Packets on the link in one trial. One more flow changes the others' rate by far more than these can show.
_TRIAL_PACKETS = 100
#: Flows tried in one round. Most are not behind the link, and one round clears them all.
_BATCH = 3


@dataclass(frozen=True)
class SharedQueue:
    flows: frozenset[Flow]
    fifo: bool
    sure: bool = True


def queued(reading: Reading) -> bool:
    return reading.rise_s > max(_QUEUE_S, (0.03 + reading.blur) * reading.duration_s)


def in_one_full_queue(a: Reading, b: Reading) -> bool:
    """Loss falls unevenly on the flows in a short queue, but all that get through it wait equally long."""
    return a.overflowed and b.overflowed and abs(a.rise_s - b.rise_s) < 0.15 * a.rise_s + _QUEUE_S / 4


def by_delay(rates_bps: Rates, readings: Readings) -> SharedQueue | None:
    """The flows whose delay rose together, if the round proves that their queue is first in, first out."""
    # The highest may have a queue of its own on top. A shared queue delays at least two, and one of the loaded.
    ranked = sorted(readings.values(), key=lambda reading: -reading.rise_s)
    loudest = max((readings[flow] for flow in rates_bps), key=lambda reading: reading.rise_s)
    if len(ranked) < 2 or not (queued(ranked[1]) and queued(loudest)):
        return None
    level_s = min(ranked[1].rise_s, loudest.rise_s)
    flows = frozenset(flow for flow, reading in readings.items() if reading.rise_s > 0.65 * level_s)
    loaded = sorted(flows & rates_bps.keys(), key=lambda flow: (rates_bps[flow], flow))
    least, most = loaded[0], loaded[-1]
    if len(flows) == len(loaded):
        # A fair queue delays the flow that sends more by more.
        unequal = rates_bps[least] < 0.76 * rates_bps[most]
        if not (unequal and readings[least].rise_s > 0.85 * readings[most].rise_s):
            return None
    elif max(readings[flow].rise_s for flow in flows - rates_bps.keys()) < 0.5 * readings[least].rise_s:
        return None  # the sentinels met some other, shorter queue
    sure = not any(0.5 < reading.rise_s / level_s < 0.78 for reading in ranked)
    return SharedQueue(flows, fifo=True, sure=sure)


class Turns:
    """Where delay tells nothing (a fair queue, a policer), a member is a flow that takes rate from the others."""

    def __init__(self, prober: Prober, model: Model) -> None:
        self._prober = prober
        self._model = model
        self._sure = True

    async def crowd(
        self,
        slowest: Flow,
        rates_bps: Rates,
        readings: Readings,
        candidates: Collection[Flow],
        proven: frozenset[Flow] = frozenset(),
    ) -> SharedQueue:
        """Start from a round that slowed `slowest`. The `proven` flows are known to be members."""
        members = await self._among_loaded(slowest, rates_bps, readings, proven)
        if len(members) > 1:
            reach_bps = delivered_bps(readings, members & rates_bps.keys())
            members |= await self._among_others(members, reach_bps, candidates)
        return SharedQueue(members, fifo=False, sure=self._sure)

    async def _among_loaded(
        self, slowest: Flow, rates_bps: Rates, readings: Readings, proven: frozenset[Flow]
    ) -> frozenset[Flow]:
        # A fair queue gives the same rate to all the flows that it holds back.
        held = [
            flow
            for flow in rates_bps
            if abs(readings[flow].delivered_bps / readings[slowest].delivered_bps - 1) < 0.06
            and readings[flow].shortfall > 0.25 * readings[slowest].shortfall
        ]
        held += [f for f in rates_bps if f not in held and in_one_full_queue(readings[slowest], readings[f])]
        members = proven.union(held)
        base = dict(rates_bps)
        others = sorted(base.keys() - members, key=lambda flow: (base[flow], flow))
        if not others:
            return members
        before_bps = delivered_bps(readings, held)
        missing_bps = offered_bps(readings, held) - before_bps
        if len(others) > 1 and not await self._moves(
            held, {flow: base[flow] for flow in held}, before_bps, missing_bps
        ):
            return members  # they are as slow without the others
        doubtful = set()
        for flow in reversed(others):
            without = {other: rate_bps for other, rate_bps in base.items() if other != flow}
            gain_bps = min(0.7 * readings[flow].delivered_bps, missing_bps)
            if gain_bps < 0.3 * missing_bps:
                doubtful.add(flow)  # too small to tell this way
            elif await self._moves(held, without, before_bps, gain_bps):
                members |= {flow}
            else:
                base = without
        if len(members) == 1 and len(doubtful) > 1:  # then it took many small flows to fill the link
            self._sure = False
            return members | doubtful
        return members

    async def _among_others(
        self, members: frozenset[Flow], reach_bps: float, candidates: Collection[Flow]
    ) -> frozenset[Flow]:
        model = self._model
        found: set[Flow] = set()
        units: list[frozenset[Flow]] = []
        for unit in model.units({*candidates, *members}, reach_bps):
            if unit & members:
                found |= unit
            elif max(load_bps(model.paths[flow]) for flow in unit) < 1.25 * reach_bps:
                units.append(unit)  # a flow that is faster alone than the link cannot be behind it
        if not units:
            return frozenset(found)

        # Few, fast flows that just fill the link leave the most for a newcomer to take.
        base = model.fill(members, 1.02 * reach_bps)
        watched = list(base)
        readings = await self._prober.load(base, duration_s(reach_bps, 2 * _TRIAL_PACKETS))
        before_bps = delivered_bps(readings, watched)

        async def any_behind(batch: list[frozenset[Flow]]) -> bool:
            # Below an equal share a newcomer gets all that it sends.
            rates_bps = {
                flow: min(0.9 * load_bps(model.paths[flow]), 0.8 * reach_bps / (len(watched) + 1))
                for flow in (model.fastest_first(unit)[0] for unit in batch)
            }
            # Cross traffic bears a part of the loss.
            return await self._moves(watched, base | rates_bps, before_bps, -0.8 * min(rates_bps.values()))

        for start in range(0, len(units), _BATCH):
            batch = units[start : start + _BATCH]
            if len(batch) < _BATCH or await any_behind(batch):
                for unit in batch:
                    if await any_behind([unit]):
                        found |= unit
        return frozenset(found)

    async def _moves(
        self, watched: list[Flow], rates_bps: Rates, before_bps: float, change_bps: float
    ) -> bool:
        """Whether these rates change what the `watched` flows get by about `change_bps`, or hardly at all."""
        load_s = duration_s(before_bps, _TRIAL_PACKETS)
        # Noise falls with the root of the length. The change should be four times the noise.
        load_s *= min(
            max((4 * noise_bps([self._model.paths[f] for f in watched], load_s) / change_bps) ** 2, 1.0), 2.0
        )
        scale_bps = max(abs(change_bps), 0.05 * before_bps) * (1 if change_bps > 0 else -1)
        newcomers = [flow for flow in rates_bps if flow not in watched]
        total = 0.0
        for count in (1, 2, 3):
            readings = await self._prober.load(rates_bps, load_s)
            effect = (delivered_bps(readings, watched) - before_bps) / scale_bps
            if change_bps < 0 and len(newcomers) == 1:
                # A newcomer that waits as long as the others is in some FIFO queue further out.
                rise_s = readings[newcomers[0]].rise_s
                if rise_s > max(_QUEUE_S, 0.7 * max(readings[flow].rise_s for flow in watched)):
                    effect = 0.0
            total += effect
            if abs(total / count - 0.5) > 0.3 / count:
                return total / count > 0.5
        self._sure = False
        return total / count > 0.5

"""From a load that fell short to the link that is to blame."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace

from probing._budget import Budget
from probing._cartouche import shared_capacity
from probing._joint_rates import available_bps
from probing._records import Bottleneck, Flow
from probing._sharing.evidence import deviation, slowed_groups
from probing._sharing.model import Flows, Model, load_bps
from probing._sharing.paths import close_in, is_whole, share_bps
from probing._sharing.prober import (
    MOST_SENTINELS,
    Prober,
    Rates,
    Readings,
    delivered_bps,
    duration_s,
    offered_bps,
)
from probing._sharing.shared_queue import SharedQueue, Turns, by_delay
from probing._sharing.spacing import spacing_capacity_bps

#: Standard deviations that make one flow a suspect, or each of two. A false suspect costs a round.
_ALONE, _TOGETHER = 2.5, 1.4
_CLEAR_SHORTFALL = 0.05
#: Enough overload for a clear queue: half the load's length, 15 ms or more.
_OVERLOAD = 1.5
#: Packets on a shared link in one round. With 40% cross traffic its rates are then good to about 4%.
_PACKETS = 200
_CARTOUCHE_BUDGET = Budget(time_s=1.0, size_bytes=450_000)


@dataclass(frozen=True)
class Found:
    link: Bottleneck
    fifo: bool


class LinkFinder:
    def __init__(self, prober: Prober, model: Model) -> None:
        self._prober = prober
        self._model = model

    def suspects(self, rates_bps: Rates, readings: Readings) -> list[Flow]:
        """The flow that fell shortest, then those that may have shared its fate. Empty if all came through."""
        return next(iter(slowed_groups(self._model, readings)), [])

    async def blame(
        self, suspects: list[Flow], rates_bps: Rates, readings: Readings, candidates: Collection[Flow]
    ) -> Found | None:
        """The link that slowed the first of `suspects` in a round, with its members among `candidates`.

        None if the shortfall does not come again, or if it was a flow's own path, which is then corrected.
        """
        shortfall = readings[suspects[0]].shortfall
        scale = min(1.0, _OVERLOAD * (1 - shortfall))
        trials = [{flow: scale * rates_bps[flow] for flow in suspects}]
        if shortfall > 0.15:  # too much for chance, so if it does not come again a helper was left out
            trials += [{flow: rates_bps[flow] for flow in suspects}] if scale < 1 else []
            trials += [dict(rates_bps)] if len(suspects) < len(rates_bps) else []
        for trial in trials:
            if trial is trials[0] and shortfall > 0.25:
                _stagger(trial, delivered_bps(readings, suspects))
            packets = _PACKETS if shortfall > 0.12 else 2 * _PACKETS
            again = await self._listen(trial, duration_s(sum(trial.values()), packets), candidates)
            slowed = self.suspects(trial, again)
            crowd = by_delay(trial, again)
            # Taking turns is dear, so it needs a flow that clearly fell short both times.
            twice = (
                slowed and min(again[slowed[0]].shortfall, readings[slowed[0]].shortfall) > _CLEAR_SHORTFALL
            )
            if crowd is None and twice and deviation(self._model, slowed[0], again[slowed[0]]) > _ALONE:
                crowd = await Turns(self._prober, self._model).crowd(slowed[0], trial, again, candidates)
            if crowd is None or not (slowed or again[suspects[0]].shortfall > 0.02):
                continue
            if len(crowd.flows) == 1:
                self._lower_path(slowed[0], again)
                break
            # A link carries at least what any one of its flows got alone. If it seems not to, or if other flows
            # were slowed too, then a second queue had a hand in this round.
            reach_bps = delivered_bps(again, crowd.flows & trial.keys())
            alone_bps = max(load_bps(self._model.paths[flow]) for flow in crowd.flows)
            if reach_bps > 0.85 * alone_bps and all(
                again[f].shortfall < 0.1 for f in trial.keys() - crowd.flows
            ):
                return await self._gauge(crowd, trial, again)
            guess = Bottleneck(crowd.flows, None, max(1.15 * reach_bps, alone_bps), sure=crowd.sure)
            return await self.revisit(guess, candidates if crowd.fifo else (), gauge=True)
        return None

    async def revisit(self, link: Bottleneck, candidates: Collection[Flow], *, gauge: bool) -> Found | None:
        """Fill a known link again, to see which `candidates` are behind it too. None if it no longer binds.

        With `gauge`, its rates are measured again, and so are its members where delay shows them.
        """
        model, reach_bps = self._model, load_bps(link)
        known = model.fastest_first(link.flows)
        listeners = [*known, *candidates] if gauge else [*known[-1:], *candidates]
        for _ in range(3):
            rates_bps = model.fill(link.flows, _OVERLOAD * reach_bps)
            _stagger(rates_bps, reach_bps)
            readings = await self._listen(rates_bps, duration_s(reach_bps, _PACKETS), listeners)
            if slowed := self.suspects(rates_bps, readings):
                break
            if sum(rates_bps.values()) < 1.15 * reach_bps:
                return None
            reach_bps = sum(rates_bps.values())  # it has more room than it had
        else:
            return None
        crowd = by_delay(rates_bps, readings)
        if crowd is None:
            turns = Turns(self._prober, model)
            crowd = await turns.crowd(slowed[0], rates_bps, readings, candidates, proven=link.flows)
        if gauge:
            return await self._gauge(crowd, rates_bps, readings)
        flows = link.flows | crowd.flows.intersection(candidates)
        return Found(replace(link, flows=flows, sure=link.sure and crowd.sure), crowd.fifo)

    async def _listen(self, rates_bps: Rates, load_s: float, listeners: Collection[Flow]) -> Readings:
        """Load with sentinels. Where they are many, one listens for each group that the model knows."""
        if len(listeners) <= MOST_SENTINELS:
            return await self._prober.load(rates_bps, load_s, listeners)
        units = [
            unit - rates_bps.keys() for unit in self._model.units(listeners, sum(rates_bps.values()) / 2)
        ]
        envoys = {min(unit): unit for unit in units if unit}
        readings = await self._prober.load(rates_bps, load_s, envoys)
        return readings | {flow: readings[envoy] for envoy, unit in envoys.items() for flow in unit}

    def _lower_path(self, flow: Flow, readings: Readings) -> None:
        path, reading = self._model.paths[flow], readings[flow]
        capacity_bps = path.capacity_bps or load_bps(path)
        free_bps = available_bps(capacity_bps, reading.offered_bps, reading.delivered_bps)
        free_bps = min((free_bps + reading.delivered_bps) / 2, load_bps(path))
        low_bps = min(path.available_low_bps or free_bps, free_bps)
        self._model.paths[flow] = replace(
            path, available_bps=free_bps, available_low_bps=low_bps, lower_bound=False
        )

    async def _gauge(self, crowd: SharedQueue, rates_bps: Rates, readings: Readings) -> Found:
        """The capacity and available bandwidth of a link, starting from a round that overloaded it."""
        model = self._model
        loaded = [flow for flow in rates_bps if flow in crowd.flows]
        offered, delivered = offered_bps(readings, loaded), delivered_bps(readings, loaded)
        floor_bps = max(delivered, *(model.paths[flow].capacity_bps or 0.0 for flow in crowd.flows))
        shortfalls = [readings[flow].shortfall for flow in loaded]
        maybe_fifo = crowd.fifo or min(shortfalls) > 0.75 * max(shortfalls)
        seen_bps = None
        if len({target for _, target in loaded}) == 1:
            seen_bps = spacing_capacity_bps([readings[flow].arrivals for flow in loaded], delivered)
        elif len({source for source, _ in crowd.flows}) == 1 and len(loaded) > 1 and maybe_fifo:
            seen_bps = await self._cartouche_bps(crowd.flows, delivered)
        capacity_bps = max(floor_bps, seen_bps or 0.0)

        async def offer(rate_bps: float) -> tuple[float, float]:
            rates = model.fill(crowd.flows, rate_bps)
            readings = await self._prober.load(rates, duration_s(rate_bps, _PACKETS))
            return offered_bps(readings, rates), delivered_bps(readings, rates)

        if seen_bps and is_whole(delivered, capacity_bps):  # no cross traffic
            free_bps = delivered
        else:
            free_bps = await close_in(offer, capacity_bps, offered, delivered)
        alone_bps = max(load_bps(model.paths[flow]) for flow in crowd.flows)
        filled_alone = alone_bps > 0.9 * free_bps
        if free_bps < alone_bps < 1.3 * free_bps:  # that flow's path is one more measurement of this link
            free_bps = (2 * free_bps + alone_bps) / 3
        link = Bottleneck(
            crowd.flows,
            capacity_bps,
            free_bps,
            share_bps=share_bps(capacity_bps, free_bps, delivered),
            lower_bound=seen_bps is None and not filled_alone,
            sure=crowd.sure,
            method="joint",
            measured_at=time.time(),
        )
        return Found(link, crowd.fifo)

    async def _cartouche_bps(self, flows: Flows, delivered: float) -> float | None:
        """The capacity of a FIFO link near one sender, whose packets' spacing no single receiver sees."""
        model = self._model
        first, second = (model.fastest_first(branch.flows)[0] for branch in model.branches(flows)[:2])
        shared = await shared_capacity(self._prober.meter, *first, second[1], budget=_CARTOUCHE_BUDGET)
        if shared.capacity_bps is None or shared.lower_bound or not 0.9 < shared.capacity_bps / delivered < 2:
            return None
        # The cartouche finds the narrowest link that the two share, which may be one further out.
        outer_bps = [
            model.links[members].capacity_bps or 0.0 for members in model.around(flows) if members != flows
        ]
        return (
            None if any(abs(c / shared.capacity_bps - 1) < 0.05 for c in outer_bps) else shared.capacity_bps
        )


def _stagger(rates_bps: dict[Flow, float], reach_bps: float) -> None:
    """Make the rates unequal if they would still overload the link, since that shows up a fair queue."""
    least = min(rates_bps, key=rates_bps.__getitem__)
    cut_bps = rates_bps[least] - 0.7 * max(rates_bps.values())
    if len(rates_bps) > 1 and 0 < cut_bps < sum(rates_bps.values()) - 1.2 * reach_bps:
        rates_bps[least] -= cut_bps

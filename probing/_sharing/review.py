"""Second opinions on what a search has found: sharper rates, and no link that does not hold up."""

from dataclasses import replace
from typing import TypeVar

import trio

from probing._joint_rates import available_bps, expected_shortfall
from probing._records import Bottleneck, Flow, Path
from probing._sharing.evidence import noise_bps
from probing._sharing.model import Flows, Model, load_bps, room_bps
from probing._sharing.prober import Prober, delivered_bps, duration_s, offered_bps

#: About as many as all the loads before, so old and new estimates weigh the same.
_PACKETS = 220
#: Loads side by side use at most this part of any link that they share.
_ELBOW_ROOM = 0.75
#: A link whose branches can offer this many times its rate is no accident of noise.
_CLEAR_MARGIN = 1.5
#: A link below this part of a member's own rate is beyond the error of either.
_CONTRADICTS = 0.72

_Record = TypeVar("_Record", Path, Bottleneck)


async def sharpen(
    prober: Prober, model: Model, flows: set[Flow], *, most_bps: float, until_bytes: float
) -> None:
    """Measure again the links and paths of `flows` that have cross traffic, since only those are inexact.

    They are loaded side by side where the model says that they cannot disturb each other, up to `most_bps`.
    """
    records: dict[Flows, Path | Bottleneck] = {m: link for m, link in model.links.items() if m & flows}
    for flow in sorted(flows & model.paths.keys()):
        around = model.around(frozenset([flow]))
        if not around or load_bps(model.paths[flow]) < 0.85 * load_bps(model.links[around[0]]):
            records[frozenset([flow])] = model.paths[flow]
    waiting = [
        m for m, record in records.items() if 0.15 < load_bps(record) / (record.capacity_bps or 1) < 0.94
    ]
    while waiting and prober.meter.spent_bytes < until_bytes:
        loads = await _side_by_side(model, {m: 1.07 * load_bps(records[m]) for m in waiting}, most_bps)
        waiting = [members for members in waiting if members not in loads]
        load_s = duration_s(max(sum(load.values()) for load in loads.values()), _PACKETS)
        readings = await prober.load({flow: load[flow] for load in loads.values() for flow in load}, load_s)
        for members, load in loads.items():
            offered, delivered = offered_bps(readings, load), delivered_bps(readings, load)
            if offered < load_bps(records[members]):
                continue
            if len(members) > 1:
                model.links[members] = _blend(model.links[members], offered, delivered)
            else:
                (flow,) = members
                model.paths[flow] = _blend(model.paths[flow], offered, delivered)


async def _side_by_side(
    model: Model, wanted_bps: dict[Flows, float], most_bps: float
) -> dict[Flows, dict[Flow, float]]:
    loads: dict[Flows, dict[Flow, float]] = {}
    taken: set[Flow] = set()
    used_bps = dict.fromkeys(model.links, 0.0)
    first_bps = next(iter(wanted_bps.values()))
    for members, rate_bps in wanted_bps.items():
        await trio.lowlevel.checkpoint()
        around = model.around(members)
        outer = [link for link in around if link != members]
        crowded = any(
            used_bps[m] and used_bps[m] + rate_bps > _ELBOW_ROOM * load_bps(model.links[m]) for m in outer
        )
        # All loads of a round last equally long, which suits only those of about one rate.
        if loads and (
            crowded or members & taken or rate_bps > most_bps or not 0.5 < rate_bps / first_bps < 2
        ):
            continue
        fastest = model.fastest_first(members)
        alone = len(members) == 1 or load_bps(model.paths[fastest[0]]) > 0.9 * rate_bps
        loads[members] = {fastest[0]: rate_bps} if alone else model.fill(members, rate_bps)
        taken |= members
        most_bps -= rate_bps
        for link in outer:
            used_bps[link] += rate_bps
    return loads


def _blend(record: _Record, offered: float, delivered: float) -> _Record:
    fresh_bps = available_bps(record.capacity_bps or delivered, offered, delivered)
    return replace(record, available_bps=(load_bps(record) + fresh_bps) / 2)


async def expel_strays(prober: Prober, model: Model, members: Flows) -> Flows:
    """A flow cannot be faster alone than a link that it crosses. Measure such flows again, to see which is wrong."""
    link = model.links[members]
    reach_bps = load_bps(link)
    for flow in sorted(members):
        if _CONTRADICTS * load_bps(model.paths[flow]) > reach_bps:
            reading = (await prober.load({flow: 1.25 * reach_bps}, duration_s(reach_bps, _PACKETS)))[flow]
            if reading.shortfall > 0.08:
                model.paths[flow] = replace(model.paths[flow], available_bps=reach_bps)
            else:
                members -= {flow}
    if members != link.flows:
        del model.links[link.flows]
        if len(members) > 1 and members not in model.links and model.nests(members):
            model.links[members] = replace(link, flows=members, sure=False)
    return members


async def holds_up(prober: Prober, model: Model, members: Flows, *, fifo: bool) -> bool:
    """Whether a link still slows its branches when each of them has room to spare.

    Two separate queues that happen to grow alike look like one link around both, which seems only just to bind.
    """
    link = model.links[members]
    reach_bps = load_bps(link)
    branches = model.branches(members)
    clear = sum(branch.rate_bps for branch in branches) > _CLEAR_MARGIN * reach_bps
    if clear and link.sure and sum(len(branch.flows) > 1 for branch in branches) < 2:
        return True
    safe_bps = [room_bps(model.record(branch.flows)) for branch in branches]
    if sum(safe_bps) < 1.02 * reach_bps:
        return False
    # Many thin flows win more of a fair queue than it has free, up to its whole capacity.
    scale = min(1.0, (1.25 if fifo else 2.0) * reach_bps / sum(safe_bps))
    loads = [
        model.fill(branch.flows, scale * rate_bps)
        for branch, rate_bps in zip(branches, safe_bps, strict=True)
    ]
    rates_bps = {flow: load[flow] for load in loads for flow in load}
    load_s = duration_s(reach_bps, _PACKETS if clear else 2 * _PACKETS)
    readings = await prober.load(rates_bps, load_s)
    offered = offered_bps(readings, rates_bps)
    least = max(0.45 * expected_shortfall(link.capacity_bps or reach_bps, reach_bps, offered), 0.012)
    least = max(least, 1.5 * max(readings[flow].blur for flow in rates_bps))
    # Either kind of queue slows the fastest flow, and that flow must do better when the other branches rest.
    fastest = max(rates_bps, key=rates_bps.__getitem__)
    if min(1 - delivered_bps(readings, rates_bps) / offered, readings[fastest].shortfall) < least:
        return False
    if fifo:  # and a FIFO queue slows them all
        spared_bps = sum(
            rate_bps for flow, rate_bps in rates_bps.items() if readings[flow].shortfall < least / 2
        )
        if spared_bps > 0.12 * offered:
            return False
    own = next(load for load in loads if fastest in load)
    if readings[fastest].shortfall * rates_bps[fastest] > 4 * noise_bps(
        [model.paths[f] for f in own], load_s
    ):
        return True
    control = await prober.load(own, load_s)
    return readings[fastest].shortfall - control[fastest].shortfall > least


async def settle(model: Model) -> None:
    """Drop the links that cannot bind, and make paths agree with the links that they cross."""
    for members in sorted(model.links, key=len):
        await trio.lowlevel.checkpoint()
        link = model.links[members]
        rate_bps = load_bps(link)
        # Of two nested links with one rate, the outer says all that the inner would.
        outer_bps = min((load_bps(model.links[m]) for m in model.around(members)[1:]), default=None)
        cross_bps = (link.capacity_bps or rate_bps) - rate_bps
        if model.demand_bps(members) < rate_bps or (
            outer_bps and rate_bps + 0.08 * cross_bps > 0.985 * outer_bps
        ):
            del model.links[members]
        elif any(_CONTRADICTS * load_bps(model.paths[flow]) > rate_bps for flow in members):
            model.links[members] = replace(link, sure=False)
    for members, link in model.links.items():
        await trio.lowlevel.checkpoint()
        for flow in members:
            path = model.paths[flow]
            if (
                link.sure
                and link.available_bps is not None
                and (path.available_bps or 0) > link.available_bps
            ):
                model.paths[flow] = replace(path, available_bps=link.available_bps)
    for flow, path in model.paths.items():
        low_bps, free_bps, high_bps = path.available_low_bps, path.available_bps, path.available_high_bps
        if low_bps is not None and free_bps is not None:
            high_bps = high_bps and max(high_bps, free_bps)
            model.paths[flow] = replace(
                path, available_low_bps=min(low_bps, free_bps), available_high_bps=high_bps
            )

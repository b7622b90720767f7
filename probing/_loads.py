"""Sending a joint load so that the hosts' stalls do not decide what it shows.

A *stall* is a moment in which a host's scheduler keeps it from sending or receiving, and *blur* is the error that
stalls put on a rate. On a busy machine hardly any round of 40 ms is free of stalls, so waiting for one that is would
not do, and with several senders too little is left once every stall is cut out. But if senders make up for each stall,
a queue ends up as long as it would have been, give or take one stall. So the load is sent again, long enough to dwarf
that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import trio

from probing._budget import Meter
from probing._joint import Load, Reading, joint_trains, read
from probing._network import Arrivals, Network, Route
from probing._records import Flow
from probing._stalls import UNSTEADY, Stalls, find_stalls

#: Stalls should blur a rate by no more than cross traffic does. Twice this is worth another round.
_WANTED_BLUR = 0.03
#: A load that stalls thinned by this part is worth another round too, since it may have filled nothing.
_THINNED = 0.05
#: A load is made at most this many times longer. That takes 40 ms to eight of the longest stalls that schedulers deal
#: out.
_MOST_STRETCH = 4
#: No load is stretched beyond these, which a peer allows a guest and a slow link can still pass in time.
_MOST_BYTES, _LONGEST_S = 3_000_000, 0.6


async def send_load(
    meter: Meter, load: Load, routes: Mapping[Flow, Route], via: Network | None = None
) -> dict[Flow, Reading]:
    """What each flow of the load saw, sentinels included. It is sent again, once, if a host spoilt it.

    `via` is a network that leads to the meter.
    """
    hosts = {host for flow in load.rates_bps for host in flow}
    stretch, catch_up = 1.0, False
    for _ in range(2):
        stretch = max(stretch, meter.stalls.swing_s(*hosts) / load.duration_s / _WANTED_BLUR)
        catch_up |= meter.stalls.share(*hosts) >= UNSTEADY
        sent = _stretched(load, stretch)
        results = await (via or meter).probe(
            [replace(train, catch_up=catch_up) for train in joint_trains(sent, routes)]
        )
        found = find_stalls(results)
        readings = await _read_round(results, found, sent)
        loaded = [readings[flow] for flow in load.rates_bps]
        blur = max(each.blur for each in loaded)
        delayed = not catch_up and len({each.train.source for each in results}) == 1
        thinned = delayed and sum(stalls.lost_s for stalls in found) > _THINNED * sent.duration_s
        if thinned or blur > 2 * _WANTED_BLUR:
            stretch, catch_up = stretch * max(1.0, blur / _WANTED_BLUR), True
        elif all(each.delivered_bps and not each.arrivals.host_drops for each in loaded):
            break
    return readings


def _stretched(load: Load, stretch: float) -> Load:
    longest_s = min(_LONGEST_S, 8 * _MOST_BYTES / sum(load.rates_bps.values()))
    duration_s = min(min(stretch, _MOST_STRETCH) * load.duration_s, longest_s)
    return replace(load, duration_s=max(load.duration_s, duration_s))


async def _read_round(
    results: Sequence[Arrivals], found: Sequence[Stalls], load: Load
) -> dict[Flow, Reading]:
    blur = 0.0
    if len({source for source, _ in load.rates_bps}) > 1:
        # One sender's stall leaves more of a shared link to the others, and its catching up leaves them less.
        shares = np.array(list(load.rates_bps.values())) / sum(load.rates_bps.values())
        swings_s = [stalls.swing_s(load.duration_s) for stalls in found[: len(shares)]]
        blur = float(np.linalg.norm(shares * swings_s)) / load.duration_s
    readings = {}
    for arrivals, stalls in zip(results, found, strict=True):
        await trio.lowlevel.checkpoint()
        reading = read(arrivals, load, stalls)
        flow = arrivals.train.source, arrivals.train.target
        readings[flow] = replace(reading, blur=math.hypot(reading.blur, blur))
    return readings

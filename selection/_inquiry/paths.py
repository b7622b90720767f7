"""The rate of each path alone: a burst to bound it, an overload to find it, and loads near the knee to refine it.

The *knee* is the offered rate at which a load begins to fall short. A load well above it builds a queue that sentinels
notice, which shows who shares the link, but what comes through then depends on the kind of queue. A load just above it
gives the better rate. So a path gets one of the first sort, and more of the second only while its rate is in doubt.
A path that UDP cannot fill, or cannot cross, gets a TCP transfer instead.

Invariant: these functions only read the fit, apart from noting what they have asked for, so that none asks twice.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import islice

from probing._internal import NEAR, Flow
from probing._internal.core import WHOLE, Sample, load_bps
from probing._internal.driver import MOST_SENTINELS, USUAL_PACKETS, Bursts, Capacity, Load, Transfer
from selection._inquiry.loop import Inquiry, Question

#: Enough for a queue that sentinels notice: a fifth of the load's length, 6 ms or more.
OVERLOAD = 1.2
#: What an overload needs to drain when others use up to 40% of the link.
DRAIN = 1.7
#: A load this far above what came through stays near the knee, where the kind of queue matters little.
NEAR_KNEE = 1.07
#: Above this, a host on two cores drops datagrams at its own socket, so TCP has to fill the path.
FASTEST_UDP_BPS = 400e6
#: A policer may drop a burst and let a paced load pass. The load then starts at this rate.
UNKNOWN_BPS = 20e6
#: No transfer aims higher. A burst that reads faster than this may have been timed in one clump.
FASTEST_AIM_BPS = 10 * FASTEST_UDP_BPS
#: Stands for the rate of a path with no bound at all. It is above any real path, and finite so that it can be added.
BOUNDLESS_BPS = 1e12
#: Loads of one path alone: one or two to find the knee, and the rest near it. More would lower the error only slowly.
_MOST_LOADS = 4


def takes_udp(inquiry: Inquiry, flow: Flow) -> bool:
    """Whether UDP loads are the way to measure this path. Otherwise TCP is."""
    route = inquiry.routes[flow]
    return route.udp and not (route.tcp_loads and FASTEST_UDP_BPS < inquiry.bound_bps(flow) < math.inf)


def bound(inquiry: Inquiry, flows: Iterable[Flow]) -> Question:
    """Send a burst on each of these paths that has neither a rate nor a bound."""
    paths = inquiry.model.paths
    unknown = [f for f in inquiry.alive(flows) if not (paths[f].available_high_bps or paths[f].rate_bps())]
    yield [Bursts(unknown)] if any(inquiry.routes[flow].udp for flow in unknown) else []


def measure(
    inquiry: Inquiry, flows: Sequence[Flow], sentinels: Sequence[Flow] = (), *, capacity: bool = True
) -> Question:
    """Capacity and available bandwidth, for a few hundred KB a path."""
    yield [
        Capacity(flow)
        for flow in inquiry.alive(flows)
        if capacity and not inquiry.model.paths[flow].capacity_bps
    ]
    for _ in range(_MOST_LOADS):
        yield [load for flow in inquiry.alive(flows) if (load := solo_load(inquiry, flow, sentinels))]
    for flow in flows:
        if flow in inquiry.routes and not takes_udp(inquiry, flow) and not inquiry.fit.log.of(flow, "tcp"):
            yield [Transfer({flow: min(inquiry.bound_bps(flow), FASTEST_AIM_BPS)})]


def solo_load(
    inquiry: Inquiry, flow: Flow, sentinels: Sequence[Flow] = (), loads: int = _MOST_LOADS
) -> Load | None:
    """The next load of one path alone, or None if it has had these many, or one more would add little."""
    path, seen = inquiry.model.paths[flow], solo_samples(inquiry, flow)
    if (
        not takes_udp(inquiry, flow)
        or len(seen) >= loads
        or not inquiry.first_time("solo", flow, len(seen), _tries(inquiry, flow))
    ):
        return None
    if not seen:
        bound_bps = inquiry.bound_bps(flow)
        rate_bps = OVERLOAD * (UNKNOWN_BPS if bound_bps == math.inf else bound_bps)
        if not sentinels and path.capacity_bps:  # it need only show whether the path is idle
            return Load({flow: NEAR_KNEE * bound_bps}, packets=USUAL_PACKETS / 2, overload=DRAIN)
        return Load({flow: rate_bps}, pick_sentinels(inquiry, [flow], sentinels), overload=DRAIN)
    last = seen[0]
    if last.shortfall < WHOLE / 2:
        if last.held or any(each.shortfall > WHOLE for each in seen) or last.offered_bps > FASTEST_UDP_BPS:
            return None
        return Load(
            {flow: 1.5 * last.offered_bps}, pick_sentinels(inquiry, [flow], sentinels), overload=DRAIN
        )
    idle = last.delivered_bps > (1 - WHOLE) * (path.capacity_bps or 0.0) and last.shortfall < 2.5 * NEAR
    close = (path.available_high_bps or math.inf) < (1 + NEAR) * load_bps(path) and len(seen) > 1
    return None if idle or close else Load({flow: NEAR_KNEE * last.delivered_bps}, overload=OVERLOAD)


def alone_again(inquiry: Inquiry, flow: Flow) -> Load | None:
    """A path that has only seemed slower in company may have met a link, which a load alone will show."""
    own, rounds = inquiry.fit.limits.own(flow, "udp"), inquiry.fit.log.rounds
    filled = [rounds[number] for number in (own.levels.filled if own else ()) if number in rounds]
    if not own or not filled or any(len(each.subjects) == 1 for each in filled):
        return None
    offered_bps = OVERLOAD * max(each.samples[flow].offered_bps for each in filled)
    return (
        Load({flow: offered_bps}, overload=DRAIN)
        if inquiry.first_time("again", flow, own.levels.since)
        else None
    )


def _tries(inquiry: Inquiry, flow: Flow) -> int:
    """A load that a wrong primer spoilt left no round, and has changed the primer."""
    return inquiry.driver.prober.bucket_bytes.get(flow, 0)


def solo_samples(inquiry: Inquiry, flow: Flow) -> list[Sample]:
    """What its loads alone have got, the newest first."""
    return [each.samples[flow] for each in inquiry.fit.log.samples(flow, "udp") if len(each.subjects) == 1]


def pick_sentinels(
    inquiry: Inquiry, loaded: Sequence[Flow], among: Sequence[Flow], most: int = MOST_SENTINELS
) -> list[Flow]:
    """The sentinels for a load, as many as it can carry. Those with the round trip of the loaded flows come first."""
    others = [flow for flow in inquiry.alive(among) if flow not in loaded]
    if len(others) > most:
        start, rtt_s = among.index(loaded[0]) if loaded[0] in among else 0, inquiry.routes[loaded[0]].rtt_s
        others = others[start:] + others[:start] if most < len(others) // 4 > start else others
        others.sort(key=lambda flow: not inquiry.fit.kinship.are_near(rtt_s, inquiry.routes[flow].rtt_s))
    return list(islice(others, most))

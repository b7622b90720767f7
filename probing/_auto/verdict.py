"""The default method from end to end, and what its findings allow us to say.

`auto` runs the bursts and the search, and then gives one of four kinds of answer: a link that competing TCP keeps
full, a rate that moves, a fitted rate, or no fit because no queue formed. A doubt that the fit cannot see, such
as rough timestamps, a large bucket, stalls or clumps, widens the interval here.
"""

import math
from dataclasses import replace

import trio

from _tightlink.text import format_rate
from probing._auto.findings import Findings
from probing._auto.fit import Fit
from probing._auto.moving import MovingRate
from probing._auto.search import Search
from probing._budget import Meter
from probing._capacity import LARGEST_BUCKET_BYTES, measure_capacity
from probing._estimate import PathEstimate
from probing._gaps import lowest_mode
from probing._network import Network
from probing._stalls import LINK_STALL_DOUBT

#: The bursts get only this part of the bytes, since they tell nothing of the available bandwidth.
_CAPACITY_SHARE = 0.1
#: How much wider the interval is without kernel timestamps, whose errors need not average out.
_IMPRECISE = 1.5
#: Each busy period's ends are known only to this part of the time between clumps.
_CLUMP_DOUBT = 0.25
#: A sender's stalls cut busy periods short, and the bias at their ends grows: to about this part of the cross
#: traffic, times the share of time lost (Table I on the simulator).
_PAUSE_DOUBT = 0.05
#: A link that the markers never found idle may still be idle for this part of the time.
_UNSEEN_IDLE = 0.1
#: A mode may lie this far below a rate that was seen to pass, or this far above a capacity, by timing alone.
_BELOW, _ABOVE = 0.97, 1.05
#: Another link's mode is looked for below this part of a known one, or else up to this many times a burst's rate.
_OTHER_MODE, _MOST_OVER_BURST = 0.93, 5
#: A mode is a later link's if it is above the tight link's capacity by this many of that one's margins.
_CAPACITY_MARGINS = 1.5
#: A capacity this many times a burst's rate is unsure: one that single gaps showed, and one from the fit.
_UNSURE_MODE, _UNSURE_FIT = 1.5, 1.15
#: A bucket of more packets than this blurs the start of a busy period, unless the margin is under this part of
#: the rate, as only an idle path's is.
_LARGE_BUCKET_PACKETS, _IDLE_MARGIN = 8, 0.0075
#: A sharp capacity is this exact, which caps the interval.
_SHARP_ERROR = 0.01
#: On a fair queue, the fit's capacity is within this factor of the flow's rate, and under this part of the link.
_FAIR_ALONE, _FAIR_BELOW = 1.15, 0.9
#: Half a link, less and more the error of an estimate.
_UNDER_HALF, _OVER_HALF = 0.45, 0.55
#: What a sender that a link holds back can tell of its rate.
_HELD_ERROR = 0.05
#: A train that passed at this part of a rate has reached it.
_REACHED = 0.9
#: Less loss than this share, or this many packets, is not worth a warning.
_NOTABLE_LOSS, _NOTABLE_LOST = 0.005, 2


async def auto(network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """Available bandwidth with a 90% interval, and the capacities of the narrow and the tight link."""
    route = await meter.route(source, target)
    capacity = await measure_capacity(network, source, target, meter, share=_CAPACITY_SHARE)
    if capacity.rate_bps is None:
        return PathEstimate(method="auto", warnings=(f"could not tell, because {capacity.failure}",))
    found = Findings.from_bursts(capacity, route.mtu_bytes)
    await Search(source, target, meter, found).run()
    await trio.lowlevel.checkpoint()
    fit, paused = found.fit, meter.stalls.share(source)
    if found.kept_full or (found.seems_full and fit and fit.available_bps < _UNSEEN_IDLE * found.narrow_bps):
        estimate = _kept_full(found)
    elif found.moving:
        estimate = _moving(found, found.moving)
    else:
        estimate = _from_fit(found, fit, paused) if fit else _without_fit(found, meter.budget.rate_bps)
    return replace(estimate, warnings=(*estimate.warnings, *_cautions(found)))


def _kept_full(found: Findings) -> PathEstimate:
    share_bps = found.narrow_bps / 2  # probes cannot count the flows, so this takes there to be one
    return PathEstimate(
        method="auto",
        available_bps=0.0,
        available_low_bps=0.0,
        available_high_bps=_UNSEEN_IDLE * found.narrow_bps,
        capacity_bps=found.narrow_bps,
        tight_capacity_bps=found.narrow_bps,
        share_bps=share_bps,
        warnings=(
            "the link is kept full, as by bulk TCP; "
            f"a new flow would get about {format_rate(share_bps)}, or less among many",
        ),
    )


def _moving(found: Findings, rate: MovingRate) -> PathEstimate:
    # Traffic that comes and goes leaves the capacity where it is, above every sample.
    fixed = found.capacity.sharp and lowest_mode(
        found.deliveries, _BELOW * rate.most_bps, _ABOVE * found.narrow_bps
    )
    capacity_bps = found.narrow_bps if fixed else rate.mean_bps
    return PathEstimate(
        method="auto",
        available_bps=rate.mean_bps,
        available_low_bps=rate.low_bps,
        available_high_bps=min(rate.high_bps, capacity_bps) if fixed else rate.high_bps,
        capacity_bps=capacity_bps,
        tight_capacity_bps=capacity_bps,
        warnings=(
            f"the rate moves, between {format_rate(rate.least_bps)} and {format_rate(rate.most_bps)}; this is its mean",
        ),
    )


def _from_fit(found: Findings, fit: Fit, paused: float) -> PathEstimate:
    narrow_bps, sharp = _narrow_link(found, fit)
    precise = all(delivery.arrivals.precise for delivery in found.deliveries)
    margin_bps = fit.margin_bps * (1 if precise else _IMPRECISE)
    available_bps = min(fit.available_bps, narrow_bps)
    # Where other links queue the probes too, the moment at which a bucket ran out is blurred, and some of
    # its tokens pass for bandwidth. An idle path shows no scatter, and has no such doubt.
    if (
        found.bucket_bytes > _LARGE_BUCKET_PACKETS * found.mtu_bytes
        and margin_bps > _IDLE_MARGIN * available_bps
    ):
        margin_bps += min(8 * found.bucket_bytes / fit.observed_s, 2 * margin_bps)
    margin_bps += _stall_doubt_bps(found, fit, paused)
    margin_bps = math.hypot(
        margin_bps, _CLUMP_DOUBT * found.clump_s * fit.periods / fit.observed_s * fit.capacity_bps
    )
    estimate = PathEstimate(
        method="auto",
        available_bps=available_bps,
        available_low_bps=max(0.0, available_bps - margin_bps),
        available_high_bps=min(
            available_bps + margin_bps, (1 + _SHARP_ERROR) * narrow_bps + (0 if sharp else margin_bps)
        ),
        capacity_bps=narrow_bps,
        tight_capacity_bps=max(fit.capacity_bps, narrow_bps),
    )
    if sharp and _is_fair(fit, narrow_bps):
        # At half the link or less, the other flows may want more than they are given.
        greedy = available_bps - margin_bps < _OVER_HALF * narrow_bps
        return replace(
            estimate,
            available_low_bps=0.0 if greedy else estimate.available_low_bps,
            share_bps=available_bps,
            warnings=(
                "the tight link seems to queue each flow apart, so this is the share that it gives a flow",
            ),
        )
    # Where cross traffic slows a burst this much, a mode may well be a later link's.
    if narrow_bps > (_UNSURE_MODE if sharp else _UNSURE_FIT) * found.capacity.burst_bps:
        bound = format_rate(found.capacity.burst_bps, lower_bound=True)
        return replace(estimate, warnings=(f"the narrow link's capacity is unsure: it is {bound}",))
    return estimate


def _stall_doubt_bps(found: Findings, fit: Fit, paused: float) -> float:
    stopped_s = sum(each.stalls.receiver_s[each.stalls.mistimed].sum() for each in found.deliveries)
    stopped = float(stopped_s) / sum(float(each.arrived_s[-1]) for each in found.deliveries)
    cross_bps = max(0.0, fit.capacity_bps - fit.available_bps)
    return LINK_STALL_DOUBT * stopped * fit.capacity_bps + _PAUSE_DOUBT * paused * cross_bps


def _narrow_link(found: Findings, fit: Fit) -> tuple[float, bool]:
    """Its capacity, and whether single gaps showed it. It lies between a burst's rate and the tight link's."""
    capacity = found.capacity
    high_bps = _OTHER_MODE * found.narrow_bps if capacity.sharp else _MOST_OVER_BURST * capacity.burst_bps
    mode_bps = lowest_mode(found.deliveries, _BELOW * capacity.burst_bps, high_bps)
    if mode_bps or capacity.sharp:
        rate_bps = mode_bps or found.narrow_bps
        # A mode far above the tight link's capacity was made by a later link.
        if rate_bps < fit.capacity_bps * (_ABOVE + _CAPACITY_MARGINS * fit.capacity_margin) or _is_fair(
            fit, rate_bps
        ):
            return rate_bps, True
    if fit.knows_capacity:
        return max(fit.capacity_bps, fit.available_bps), False
    return max(capacity.burst_bps, fit.available_bps), False


def _is_fair(fit: Fit, narrow_bps: float) -> bool:
    """In a queue of its own, a flow waits as if it were alone on a link with the rate that it is given."""
    # With under half of the link, two probes would never leave it side by side to show its rate.
    alone = (
        fit.capacity_bps < _FAIR_ALONE * fit.available_bps and fit.available_bps > _UNDER_HALF * narrow_bps
    )
    return alone and fit.capacity_bps * (1 + fit.capacity_margin) < _FAIR_BELOW * narrow_bps


def _held_back(found: Findings) -> PathEstimate:
    """A shaper on the sender's own machine slowed the sender, so no queue could form."""
    return PathEstimate(
        method="auto",
        available_bps=found.narrow_bps,
        available_low_bps=(1 - _HELD_ERROR) * found.narrow_bps,
        available_high_bps=(1 + _HELD_ERROR) * found.narrow_bps,
        capacity_bps=found.narrow_bps,
        tight_capacity_bps=found.narrow_bps,
        warnings=(
            "the link slows the sender itself, so bandwidth that others use there is not counted as capacity",
        ),
    )


def _dropped_unqueued(found: Findings, passed_bps: float) -> PathEstimate:
    return PathEstimate(
        method="auto",
        available_bps=found.rounds[-1].passed_bps or None,
        available_low_bps=0.0,
        available_high_bps=max(passed_bps, found.narrow_bps),
        warnings=("the path drops probes without queueing them, so this is only the rate that got through",),
    )


def _without_fit(found: Findings, rate_limit_bps: float) -> PathEstimate:
    """What can be said when no probe met a queue."""
    capacity = found.capacity
    # The longest round is the least likely to have lived on a shaper's bucket.
    longest = max(found.rounds, key=lambda each: each.free_bytes, default=None)
    passed_bps, free_bytes = (longest.passed_bps, longest.free_bytes) if longest else (0.0, 0)
    if capacity.held:
        return _held_back(found)
    if found.heavy_losses:
        return _dropped_unqueued(found, passed_bps)
    capped = passed_bps > _REACHED * rate_limit_bps
    # A busy host can slow a burst as a link would. Then more than any bucket holds passes at that rate, unqueued.
    outran = (
        passed_bps > _REACHED * found.narrow_bps
        and free_bytes > LARGEST_BUCKET_BYTES
        and not capacity.bucket_bytes
    )
    if found.failures or not (capacity.lower_bound or capped or outran):
        reason = found.failures[-1] if found.failures else "the budget ran out before a queue formed"
        return PathEstimate(
            method="auto",
            capacity_bps=None if capacity.lower_bound else capacity.rate_bps,
            warnings=(f"could not tell the available bandwidth, because {reason}",),
        )
    least_bps = min(passed_bps or capacity.burst_bps, capacity.burst_bps, rate_limit_bps)
    capped = least_bps > _REACHED * rate_limit_bps
    return PathEstimate(
        method="auto",
        available_bps=least_bps,
        available_low_bps=least_bps,
        capacity_bps=least_bps,
        lower_bound=True,
        warnings=(f"the path is faster than {'the rate limit' if capped else 'these hosts can probe'}",),
    )


def _cautions(found: Findings) -> list[str]:
    deliveries, cautions = found.deliveries, []
    if not all(delivery.arrivals.precise for delivery in deliveries):
        cautions.append("a host has no precise timestamps or pacing, so the interval is wider")
    if drops := sum(delivery.arrivals.host_drops for delivery in deliveries):
        cautions.append(
            f"the receiving host itself dropped {drops} probes, which is not held against the path"
        )
    sent = sum(len(delivery.arrivals.train) for delivery in deliveries)
    lost = sum(delivery.path_loss * len(delivery.arrivals.train) for delivery in deliveries)
    if found.heavy_losses:
        cautions.append(f"{lost / sent:.0%} of the probes were lost, so probing backed off")
    elif lost > max(_NOTABLE_LOST, _NOTABLE_LOSS * sent):
        cautions.append(f"{lost / sent:.1%} of the probes were lost")
    if found.failures and found.fit:
        cautions.append(f"a round was left out, because {found.failures[-1]}")
    return cautions

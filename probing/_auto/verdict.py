"""The default method from end to end, and what its findings allow us to say."""

from dataclasses import replace

import trio

from _tightlink.text import format_rate
from probing._auto.fit import Fit
from probing._auto.search import Search, start_search
from probing._budget import Meter
from probing._capacity import LARGEST_BUCKET_BYTES, measure_capacity
from probing._estimate import PathEstimate
from probing._gaps import lowest_mode
from probing._network import Network
from probing._stalls import LINK_STALL_DOUBT

#: Of the bytes, for the bursts. They tell nothing of the available bandwidth.
_CAPACITY_SHARE = 0.1
#: How much wider the interval is without kernel timestamps, whose errors need not average out.
_IMPRECISE = 1.5
#: A sender's stalls cut busy periods short, and the bias at their ends grows: to about this part of the cross
#: traffic, times the share of time lost (Table I on the simulator).
_PAUSE_DOUBT = 0.05


async def auto(network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """Available bandwidth with a 90% interval, and the capacities of the narrow and the tight link."""
    route = await meter.route(source, target)
    capacity = await measure_capacity(network, source, target, meter, share=_CAPACITY_SHARE)
    if capacity.rate_bps is None:
        return PathEstimate(method="auto", warnings=(f"could not tell, because {capacity.failure}",))
    search = start_search(source, target, meter, route.mtu_bytes, capacity)
    await search.run()
    await trio.lowlevel.checkpoint()
    fit = search.fit
    if search.kept_full or (search.seems_full and fit and fit.available_bps < 0.1 * search.narrow_bps):
        estimate = _kept_full(search)
    else:
        estimate = _from_fit(search, fit) if fit else _without_fit(search)
    return replace(estimate, warnings=(*estimate.warnings, *_cautions(search)))


def _kept_full(search: Search) -> PathEstimate:
    share_bps = search.narrow_bps / 2  # probes cannot count the flows, so this takes there to be one
    return PathEstimate(
        method="auto",
        available_bps=0.0,
        available_low_bps=0.0,
        available_high_bps=0.1 * search.narrow_bps,  # idle time that the tracers could have missed
        capacity_bps=search.narrow_bps,
        tight_capacity_bps=search.narrow_bps,
        share_bps=share_bps,
        warnings=(
            "the link is kept full, as by bulk TCP; "
            f"a new flow would get about {format_rate(share_bps)}, or less among many",
        ),
    )


def _from_fit(search: Search, fit: Fit) -> PathEstimate:
    narrow_bps, sharp = _narrow_link(search, fit)
    precise = all(delivery.arrivals.precise for delivery in search.deliveries)
    margin_bps = fit.margin_bps * (1 if precise else _IMPRECISE)
    available_bps = min(fit.available_bps, narrow_bps)
    # Where other links queue the probes too, the moment at which a bucket ran out is blurred, and some of
    # its tokens pass for bandwidth. An idle path shows no scatter, and has no such doubt.
    if search.bucket_bytes > 8 * search.mtu_bytes and margin_bps > 0.0075 * available_bps:
        margin_bps += min(8 * search.bucket_bytes / fit.observed_s, 2 * margin_bps)
    margin_bps += _stall_doubt_bps(search, fit)
    estimate = PathEstimate(
        method="auto",
        available_bps=available_bps,
        available_low_bps=max(0.0, available_bps - margin_bps),
        available_high_bps=min(available_bps + margin_bps, 1.01 * narrow_bps + (0 if sharp else margin_bps)),
        capacity_bps=narrow_bps,
        tight_capacity_bps=max(fit.capacity_bps, narrow_bps),
    )
    if sharp and _is_fair(fit, narrow_bps):
        # At half the link or less, the other flows may want more than they are given.
        greedy = available_bps - margin_bps < 0.55 * narrow_bps
        return replace(
            estimate,
            available_low_bps=0.0 if greedy else estimate.available_low_bps,
            share_bps=available_bps,
            warnings=(
                "the tight link seems to queue each flow apart, so this is the share that it gives a flow",
            ),
        )
    # Where cross traffic slows a burst this much, a mode may well be a later link's.
    if narrow_bps > (1.5 if sharp else 1.15) * search.capacity.burst_bps:
        bound = format_rate(search.capacity.burst_bps, lower_bound=True)
        return replace(estimate, warnings=(f"the narrow link's capacity is unsure: it is {bound}",))
    return estimate


def _stall_doubt_bps(search: Search, fit: Fit) -> float:
    stopped_s = sum(each.stalls.receiver_s[each.stalls.mistimed].sum() for each in search.deliveries)
    stopped = float(stopped_s) / sum(float(each.arrived_s[-1]) for each in search.deliveries)
    cross_bps = max(0.0, fit.capacity_bps - fit.available_bps)
    paused = search.meter.stalls.share(search.source)
    return LINK_STALL_DOUBT * stopped * fit.capacity_bps + _PAUSE_DOUBT * paused * cross_bps


def _narrow_link(search: Search, fit: Fit) -> tuple[float, bool]:
    """Its capacity, and whether single gaps showed it. It lies between a burst's rate and the tight link's."""
    capacity = search.capacity
    high_bps = 0.93 * search.narrow_bps if capacity.sharp else 5 * capacity.burst_bps
    mode_bps = lowest_mode(search.deliveries, 0.97 * capacity.burst_bps, high_bps)
    if mode_bps or capacity.sharp:
        rate_bps = mode_bps or search.narrow_bps
        # A mode far above the tight link's capacity was made by a later link.
        if rate_bps < fit.capacity_bps * (1.05 + 1.5 * fit.capacity_margin) or _is_fair(fit, rate_bps):
            return rate_bps, True
    if fit.capacity_margin < 0.3:
        return max(fit.capacity_bps, fit.available_bps), False
    return max(capacity.burst_bps, fit.available_bps), False


def _is_fair(fit: Fit, narrow_bps: float) -> bool:
    """In a queue of its own, a flow waits as if it were alone on a link with the rate that it is given."""
    # With under half of the link, two probes would never leave it side by side to show its rate.
    alone = fit.capacity_bps < 1.15 * fit.available_bps and fit.available_bps > 0.45 * narrow_bps
    return alone and fit.capacity_bps * (1 + fit.capacity_margin) < 0.9 * narrow_bps


def _without_fit(search: Search) -> PathEstimate:
    """No probe met a queue."""
    capacity, rate_limit_bps = search.capacity, search.meter.budget.rate_bps
    # The longest round is the least likely to have lived on a shaper's bucket.
    longest = max(search.rounds, key=lambda each: each.free_bytes, default=None)
    passed_bps, free_bytes = (longest.passed_bps, longest.free_bytes) if longest else (0.0, 0)
    if capacity.held:
        return PathEstimate(
            method="auto",
            available_bps=search.narrow_bps,
            available_low_bps=0.95 * search.narrow_bps,
            available_high_bps=1.05 * search.narrow_bps,
            capacity_bps=search.narrow_bps,
            tight_capacity_bps=search.narrow_bps,
            warnings=(
                "the link slows the sender itself, so bandwidth that others use there is not counted as capacity",
            ),
        )
    if search.heavy_losses:
        return PathEstimate(
            method="auto",
            available_bps=search.rounds[-1].passed_bps or None,
            available_low_bps=0.0,
            available_high_bps=max(passed_bps, search.narrow_bps),
            warnings=(
                "the path drops probes without queueing them, so this is only the rate that got through",
            ),
        )
    capped = passed_bps > 0.9 * rate_limit_bps
    # A busy host can slow a burst as a link would. Then more than any bucket holds passes at that rate, unqueued.
    outran = (
        passed_bps > 0.9 * search.narrow_bps
        and free_bytes > LARGEST_BUCKET_BYTES
        and not capacity.bucket_bytes
    )
    if search.failures or not (capacity.lower_bound or capped or outran):
        reason = search.failures[-1] if search.failures else "the budget ran out before a queue formed"
        return PathEstimate(
            method="auto",
            capacity_bps=None if capacity.lower_bound else capacity.rate_bps,
            warnings=(f"could not tell the available bandwidth, because {reason}",),
        )
    least_bps = min(passed_bps or capacity.burst_bps, capacity.burst_bps, rate_limit_bps)
    capped = least_bps > 0.9 * rate_limit_bps
    return PathEstimate(
        method="auto",
        available_bps=least_bps,
        available_low_bps=least_bps,
        capacity_bps=least_bps,
        lower_bound=True,
        warnings=(f"the path is faster than {'the rate limit' if capped else 'these hosts can probe'}",),
    )


def _cautions(search: Search) -> list[str]:
    deliveries, cautions = search.deliveries, []
    if not all(delivery.arrivals.precise for delivery in deliveries):
        cautions.append("a host has no precise timestamps or pacing, so the interval is wider")
    if drops := sum(delivery.arrivals.host_drops for delivery in deliveries):
        cautions.append(
            f"the receiving host itself dropped {drops} probes, which is not held against the path"
        )
    sent = sum(len(delivery.arrivals.train) for delivery in deliveries)
    lost = sum(delivery.path_loss * len(delivery.arrivals.train) for delivery in deliveries)
    if search.heavy_losses:
        cautions.append(f"{lost / sent:.0%} of the probes were lost, so probing backed off")
    elif lost > max(2, 0.005 * sent):
        cautions.append(f"{lost / sent:.1%} of the probes were lost")
    if search.failures and search.fit:
        cautions.append(f"a round was left out, because {search.failures[-1]}")
    return cautions

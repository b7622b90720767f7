"""Methods that read cross traffic from the gaps of probes on one busy link.

IGI and PTR: Hu and Steenkiste, CMU-CS-02-166 (2002). ISE: Liu, Ravindran, Liu and Loguinov, IMC 2004.

Gaps are measured against g_B, the time of one probe on the narrow link.

IGI and PTR send trains with ever wider gaps. The first whose mean output gap is within 10% of its input gap is
the turning point. PTR is that train's output rate, and IGI is the capacity less the traffic that widened its
gaps. Gaps next to a lost or overtaken packet are left out, a train that loses over 10% is no turning point, and
one in which a host stalled is sent again.

ISE sends pairs of full packets g_B apart, at random times. Whatever widens a pair is cross traffic, at a rate of
(output gap × capacity - packet size) / input gap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from probing._budget import BudgetError, Meter
from probing._delivery import UnusableRound
from probing._estimate import PathEstimate
from probing._network import Floats, Network
from probing._papers.trains import Prober, Timed, cut_short, estimate

#: The train that Hu and Steenkiste recommend (section 4.2).
_TRAIN_PACKETS, _PACKET_BYTES = 60, 700
#: Each train's gap is wider by this part of g_B (their section 5.3).
_GAP_STEP = 1 / 8
#: They start at half of g_B, but Figure 8 adds the step before it sends the first train.
_FIRST_GAP = 1 / 2 + _GAP_STEP
#: Their tolerance for equal gaps (section 4.3).
_DELTA = 0.1
#: From this gap on, even a full link stretches the gaps by less than that tolerance.
_LAST_GAP = 1 / _DELTA
#: A train in which a host stalled is sent up to this many times.
_TRIES = 3
#: A gap has increased only beyond this factor, since no two clocks give exactly the same gap.
_UNCHANGED = 1.02
#: Spruce's number of pairs and its part of the capacity, as Liu et al. describe it in section 2.1.
_PAIRS, _PAIR_LOAD = 100, 0.05
#: Fewer pairs than this are not worth a figure.
_ENOUGH_PAIRS = 10
#: A pair sent this much wider than g_B may find the link idle in between, which biases ISE.
_LATE = 1.25


@dataclass(frozen=True, eq=False)
class TurningPoint:
    """The first train whose gaps came out as they went in, or with `warnings` the last that was sent."""

    input_s: Floats
    output_s: Floats
    size_bytes: int
    phases: int
    warnings: tuple[str, ...] = ()


def igi_bps(point: TurningPoint, capacity_bps: float) -> float:
    """The capacity less the competing traffic of equation 1.

    The pseudo-code forgets to subtract g_B. A gap counts as increased if it is above the input gap, as in
    the text, and above g_B, as in Figure 8; with g_B alone the formula would be PTR's.
    """
    bottleneck_s = 8 * point.size_bytes / capacity_bps
    increased_s = point.output_s[point.output_s > _UNCHANGED * np.maximum(point.input_s, bottleneck_s)]
    return capacity_bps * (1 - float((increased_s - bottleneck_s).sum() / point.output_s.sum()))


def ptr_bps(point: TurningPoint, capacity_bps: float) -> float:
    return min(8 * point.size_bytes / float(point.output_s.mean()), capacity_bps)


async def find_turning_point(prober: Prober) -> TurningPoint:
    size_bytes = min(_PACKET_BYTES, prober.mtu_bytes)
    gaps = np.arange(_FIRST_GAP, _LAST_GAP + _GAP_STEP, _GAP_STEP)
    rates_bps = np.unique(np.minimum(prober.capacity_bps / gaps, prober.meter.budget.rate_bps))[::-1]
    last = None
    problem: Exception = UnusableRound("no train kept its gaps")
    for phase, rate_bps in enumerate(rates_bps.tolist(), start=1):
        try:
            for _ in range(_TRIES):
                (train,) = await prober.send(rate_bps, _TRAIN_PACKETS, size_bytes)
                if not train.stalled:
                    break
        except (BudgetError, UnusableRound) as error:
            problem = error
            break
        input_s, output_s = train.gaps_s()
        if not output_s.sum() > 0:
            continue
        last = (input_s, output_s, size_bytes, phase)
        totals = input_s.sum(), output_s.sum()
        if max(totals) - min(totals) < _DELTA * max(totals) and not train.overloaded:
            return TurningPoint(*last)
    if last is None:
        raise problem
    return TurningPoint(*last, (cut_short(problem),))


async def igi(network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """Initial gap increasing: the capacity less the competing traffic seen at the turning point."""
    return await _at_turning_point(network, source, target, meter, "igi", igi_bps)


async def ptr(network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """Packet transmission rate: the rate at which the train arrives at the turning point."""
    return await _at_turning_point(network, source, target, meter, "ptr", ptr_bps)


async def _at_turning_point(
    network: Network,
    source: str,
    target: str,
    meter: Meter,
    method: str,
    formula: Callable[[TurningPoint, float], float],
) -> PathEstimate:
    async def search(prober: Prober) -> PathEstimate:
        point = await find_turning_point(prober)
        return PathEstimate(
            method=method, available_bps=formula(point, prober.capacity_bps), warnings=point.warnings
        )

    return await estimate(network, source, target, meter, method, search)


async def ise(network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """Spruce's intensity sampling estimator. Unbiased on one link (Theorem 3), and low over several."""
    return await estimate(network, source, target, meter, "ise", _sample_intensity)


async def _sample_intensity(prober: Prober) -> PathEstimate:
    capacity_bps, size_bytes = prober.capacity_bps, prober.mtu_bytes
    if prober.meter.budget.rate_bps < capacity_bps:
        raise BudgetError("ISE sends at the path's capacity, which is above the rate budget")
    bottleneck_s = 8 * size_bytes / capacity_bps
    pairs: list[Timed] = []
    warnings: tuple[str, ...] = ()
    try:
        while len(pairs) < _PAIRS:
            wanted = max(_PAIRS - len(pairs), _ENOUGH_PAIRS)
            pairs += await prober.send(capacity_bps, 2, size_bytes, trains=wanted, load=_PAIR_LOAD)
    except (BudgetError, UnusableRound) as error:
        if len(pairs) < _ENOUGH_PAIRS:
            raise
        warnings = (cut_short(error),)
    input_s, output_s = np.hstack([pair.gaps_s() for pair in pairs])
    on_time = input_s < _LATE * bottleneck_s
    if on_time.sum() < _ENOUGH_PAIRS:
        raise UnusableRound("too few pairs left on time and arrived")
    cross_bps = capacity_bps * float((output_s[on_time] - bottleneck_s).sum() / input_s[on_time].sum())
    if cross_bps > capacity_bps:
        raise UnusableRound(
            "the gaps show more traffic than one link can carry, and ISE assumes one busy link"
        )
    return PathEstimate(method="ise", available_bps=capacity_bps - max(cross_bps, 0.0), warnings=warnings)

"""A response curve, its bounds and its bias, and how to measure one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from _tightlink.errors import UsageError
from probing._budget import Budget, Meter
from probing._capacity import measure_capacity
from probing._delivery import UnusableRound
from probing._network import MIN_PACKET_BYTES, Floats, Network
from probing._papers.trains import Prober

#: The default trains cost 0.77 MB at each rate, so this allows a curve of over a hundred points.
_BUDGET = Budget(time_s=120.0, size_bytes=100_000_000)


@dataclass(frozen=True, eq=False)
class ResponseCurve:
    """For trains of `count` packets of `size_bytes`.

    An output rate is the packet size over the mean output gap. The mean of the trains' rates is another
    thing, and the theory does not hold for it.
    """

    input_bps: Floats
    output_bps: Floats
    size_bytes: int
    count: int


def fluid_bounds(input_bps: ArrayLike, capacity_bps: float, cross_bps: float) -> tuple[Floats, Floats]:
    """The lowest and the highest output rate of one FIFO link (equations 49 and 48).

    The highest is what fluid cross traffic would give. It is the curve that most estimators assume.
    """
    check_load(capacity_bps, cross_bps)
    rate = np.asarray(input_bps, dtype=np.float64)
    upper = np.minimum(rate, capacity_bps * rate / (rate + cross_bps))
    lower = capacity_bps * rate / (np.minimum(rate, cross_bps) + np.maximum(rate, capacity_bps))
    return np.minimum(lower, upper), upper


def bias_s(curve: ResponseCurve, capacity_bps: float, cross_bps: float) -> Floats:
    """By how much each mean output gap exceeds the fluid one (equation 40). It peaks at the available bandwidth."""
    _, fluid_bps = fluid_bounds(curve.input_bps, capacity_bps, cross_bps)
    return 8 * curve.size_bytes * (1 / curve.output_bps - 1 / fluid_bps)


def nbr(curve: ResponseCurve, capacity_bps: float, cross_bps: float) -> float:
    """The normalized bias ratio (equation 64).

    At the available bandwidth, it is the curve's distance from its upper bound over that from its lower.
    """
    available_bps = capacity_bps - cross_bps
    lower, upper = map(float, fluid_bounds(available_bps, capacity_bps, cross_bps))
    if not 0.99 * curve.input_bps.min() <= available_bps <= 1.01 * curve.input_bps.max():
        raise UsageError("NBR needs a curve whose input rates reach the available bandwidth")
    order = np.argsort(curve.input_bps)
    output_bps = float(np.interp(available_bps, curve.input_bps[order], curve.output_bps[order]))
    if lower == upper:  # an idle link
        return 0.0
    return (upper - output_bps) / (output_bps - lower) if output_bps > lower else math.inf


async def measure_curve(
    network: Network,
    source: str,
    target: str,
    input_bps: ArrayLike,
    *,
    size_bytes: int = 1200,
    count: int = 16,
    trains: int = 40,
    budget: Budget = _BUDGET,
) -> ResponseCurve:
    """Send `trains` trains at each rate, at random times. The curve has the input rates that were achieved.

    Raises `BudgetError` rather than return part of a curve.
    """
    rates_bps = check_trains(input_bps, size_bytes, count)
    meter = Meter(network, budget)
    mtu_bytes = (await meter.route(source, target)).mtu_bytes
    if not MIN_PACKET_BYTES <= size_bytes <= mtu_bytes or trains < 2:
        raise UsageError(
            f"a curve needs 2 or more trains at each rate, of {MIN_PACKET_BYTES} to {mtu_bytes} bytes a packet"
        )
    capacity = await measure_capacity(network, source, target, meter)
    if capacity.rate_bps is None:
        raise UnusableRound(f"cannot measure a curve, because {capacity.failure}")
    prober = Prober(
        meter, source, target, mtu_bytes, capacity.rate_bps, capacity.burst_bps, capacity.bucket_bytes
    )
    await meter.sleep(prober.refill_s)
    points = []
    for rate_bps in rates_bps.tolist():
        gaps_s = np.hstack([t.gaps_s() for t in await prober.send_all(rate_bps, count, size_bytes, trains)])
        if not (gaps_s.sum(axis=1) > 0).all():
            raise UnusableRound("cannot measure a curve, because almost no probe arrived")
        points.append(8 * size_bytes / gaps_s.mean(axis=1))
    sent_bps, arrived_bps = np.array(points).T
    return ResponseCurve(sent_bps, arrived_bps, size_bytes, count)


def check_load(capacity_bps: float, cross_bps: float) -> None:
    if not 0 <= cross_bps < capacity_bps < math.inf:
        raise UsageError(f"cross traffic of {cross_bps:g} b/s does not fit a link of {capacity_bps:g} b/s")


def check_trains(input_bps: ArrayLike, size_bytes: int, count: int) -> Floats:
    rates_bps = np.asarray(input_bps, dtype=np.float64).ravel()
    if not (
        len(rates_bps)
        and np.isfinite(rates_bps).all()
        and rates_bps.min() > 0
        and size_bytes > 0
        and count >= 2
    ):
        raise UsageError("trains need a finite rate and a size above 0, and 2 or more packets")
    return rates_bps

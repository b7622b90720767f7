"""PRC-MT: Kang and Loguinov, "Characterizing Tight-Link Bandwidth of Multi-Hop Paths Using Probing
Response Curves".

The response curve is r_I / r_O, a train's input rate over its output rate. It is 1 up to the available bandwidth,
and then rises along a second segment whose slope is the inverse of the tight link's capacity.

- A burst gives the asymptotic dispersion rate (ADR), which bounds the available bandwidth from above.
- A binary search finds the train length beyond which the ratio at the ADR no longer changes.
- Another finds the available bandwidth, with a fleet of trains at each rate. If most are slowed the rate is too
  high, if most are not it is too low, and otherwise it lies in the grey region.
- Two rates that were too high give the slope, and so the capacity (`_second_segment`).

The paper does not say when a train is slowed. Here it is if its ratio exceeds 1 + sigma, or if it loses over 10%.
The trains of a fleet share one round trip.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from probing._budget import BudgetError, Meter
from probing._delivery import UnusableRound
from probing._estimate import PathEstimate
from probing._network import MAX_ROUND_S, Network
from probing._papers.trains import Prober, cut_short, estimate

#: The smallest and the largest packet, in bytes (section II.C).
_Q_MIN, _Q_MAX = 200, 1500
#: The shortest and the longest train (section II.C). They are for packets of q_max, and grow as packets shrink.
_N_MIN, _N_MAX = 60, 3000
#: Two ratios this close are the same (section II.C).
_SIGMA = 0.02
#: The trains of a fleet, and the share of them that must agree (section II.D).
_K, _ETA = 12, 0.6
#: The search ends when its range is this part of the ADR (section II.D). The paper leaves the rest below open.
_OMEGA = 0.02
#: How closely the grey region's edges are found, as in pathload.
_CHI = 1.5 * _OMEGA
#: Packets grow until they are this far apart, so that a host can pace them, as in pathload.
_MIN_GAP_S = 100e-6
#: Each length is tried with this many trains: enough to average, and a third of a fleet's cost.
_LENGTH_TRAINS = 4
#: A whole run sends about this many trains, and a small budget shortens them to fit so many.
_EXPECTED_TRAINS = 10 * _K
#: However small the budget, a train keeps a few gaps in each third, over which its delay is compared.
_FEWEST_PACKETS = 8
#: "Rates larger than the estimate", for when the search has recorded too few points: each this much above the last.
_FURTHER = 1.08
#: Between two points whose ratios differ by less than this, a bend would be lost in the noise.
_LEAST_RISE_TO_BEND = 3 * _SIGMA
#: A point in this middle part of the stretch between two others can show whether the stretch is straight.
_MIDDLE = (0.2, 0.8)
#: Bursty traffic lifts the near point by about the scatter of its trains (Liu et al.). More than this part of the
#: rise is worth a warning.
_NOTABLE_SCATTER = 0.15
#: A capacity below this part of the available bandwidth cannot be right.
_LEAST_CAPACITY = 0.8
#: A delay whose rise slows to this part has reached the top of a queue.
_STILL_RISING = 0.25
#: A train and the rest after it take about this many times its length, and a round holds at least so many.
_TRAIN_PERIOD, _TRAINS_A_ROUND = 4, 10


@dataclass(frozen=True)
class Point:
    """On the response curve."""

    input_bps: float
    output_bps: float
    #: The trains' delay kept rising to their end, so no queue overflowed, as the fluid model assumes.
    rising: bool = True
    #: The standard deviation of the ratio from train to train.
    scatter: float = 0.0

    @property
    def ratio(self) -> float:
        return self.input_bps / self.output_bps


def tight_capacity_bps(near: Point, far: Point) -> float | None:
    """Equation 4: the inverse of the slope of r_I / r_O."""
    rise = far.ratio - near.ratio
    return (far.input_bps - near.input_bps) / rise if rise > 0 else None


def _bends(points: list[Point]) -> bool:
    """Whether a point lies well below the line through the outer two, so that the far one is on a third segment."""
    if len(points) < 3:
        return False
    near, far = points[-1], points[0]
    line = np.interp(
        [point.input_bps for point in points], [near.input_bps, far.input_bps], [near.ratio, far.ratio]
    )
    return bool((line - [point.ratio for point in points]).max() > _SIGMA / 2 + near.scatter)


@dataclass
class _Range:
    """Pathload's search: [W_L, W_H], and within it the rates at which the trains disagreed."""

    low_bps: float
    high_bps: float
    grey_bps: list[float] = field(default_factory=list)

    def next_bps(self, adr_bps: float) -> float | None:
        grey = [rate for rate in self.grey_bps if self.low_bps < rate < self.high_bps]
        if self.high_bps - self.low_bps <= _OMEGA * adr_bps:
            return None
        if not grey:
            return (self.low_bps + self.high_bps) / 2
        low, high = max(
            (self.low_bps, min(grey)), (max(grey), self.high_bps), key=lambda part: part[1] - part[0]
        )
        return (low + high) / 2 if high - low > _CHI * adr_bps else None


@dataclass(frozen=True)
class _Fleet:
    point: Point
    #: Of the trains: the share that arrived more slowly than they left, and the share that lost many packets.
    slowed: float
    overloaded: float


async def prc_mt(network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """The tight link's available bandwidth and capacity, from the first two segments of the response curve."""
    return await estimate(network, source, target, meter, "prc-mt", _search)


async def _search(prober: Prober) -> PathEstimate:
    adr_bps = prober.adr_bps
    size_bytes = int(np.clip(adr_bps * _MIN_GAP_S / 8, _Q_MIN, prober.mtu_bytes))
    bounds = _Range(0.0, adr_bps)
    points: list[Point] = []
    warnings: list[str] = []
    try:
        count = await _train_length(prober, size_bytes)
        rate_bps: float | None = adr_bps
        while rate_bps is not None:
            fleet = await _send_fleet(prober, rate_bps, count, size_bytes, _K)
            if fleet.slowed >= _ETA:
                bounds.high_bps = rate_bps
                points.append(fleet.point)
            elif 1 - fleet.slowed >= _ETA:
                bounds.low_bps = min(rate_bps, (1 - _OMEGA) * adr_bps)
            else:
                bounds.grey_bps.append(rate_bps)
            rate_bps = bounds.next_bps(adr_bps) if bounds.low_bps < (1 - _OMEGA) * adr_bps else None
    except (BudgetError, UnusableRound) as error:
        if isinstance(error, UnusableRound) and not points:
            raise
        warnings.append(cut_short(error))
    available_bps = (bounds.low_bps + bounds.high_bps) / 2
    tight_bps = None
    if not warnings:
        try:
            near, far = await _second_segment(prober, points, bounds.high_bps, count, size_bytes)
            tight_bps = _checked_capacity_bps(near, far, bounds.high_bps)
            if near.scatter > _NOTABLE_SCATTER * (far.ratio - near.ratio):
                warnings.append(
                    "bursty cross traffic blurs the response curve, so the tight link's capacity is rough"
                )
        except (BudgetError, UnusableRound) as error:
            warnings.append(f"could not tell the tight link's capacity, because {error}")
    return PathEstimate(
        method="prc-mt",
        available_bps=available_bps,
        available_low_bps=bounds.low_bps,
        available_high_bps=bounds.high_bps,
        tight_capacity_bps=tight_bps,
        warnings=tuple(warnings),
    )


async def _train_length(prober: Prober, size_bytes: int) -> int:
    """Section II.C: a binary search for the length beyond which r_I / r_O, at the ADR, no longer changes."""
    meter = prober.meter
    train_s = min(
        (meter.left_s / _EXPECTED_TRAINS - meter.overhead_s / _K) / _TRAIN_PERIOD,
        MAX_ROUND_S / _TRAINS_A_ROUND,
    )
    affordable_bytes = min(
        meter.left_bytes / _EXPECTED_TRAINS - prober.bucket_bytes, train_s * prober.adr_bps / 8
    )
    low = shortest = _N_MIN * _Q_MAX // size_bytes
    high = max(int(min(_N_MAX * _Q_MAX, affordable_bytes)) // size_bytes, _FEWEST_PACKETS)
    count, old_gamma = high, math.inf
    while high - low > shortest / 2:
        fleet = await _send_fleet(prober, prober.adr_bps, count, size_bytes, _LENGTH_TRAINS)
        gamma = fleet.point.ratio
        if abs(gamma - old_gamma) <= _SIGMA * gamma or fleet.overloaded >= _ETA or count == high:
            high = count
        else:
            low = count
        count, old_gamma = (low + high) // 2, gamma
    return high


async def _second_segment(
    prober: Prober, recorded: list[Point], high_bps: float, count: int, size_bytes: int
) -> tuple[Point, Point]:
    """The nearest recorded point, and the farthest "as long as they are on the second line segment".

    The paper takes that condition on trust. But the search starts at the ADR, which often overloads a second link,
    so the far point is given up while a point in between lies below the line to it.
    """

    async def point_at(rate_bps: float) -> Point:
        return (await _send_fleet(prober, rate_bps, count, size_bytes, _K)).point

    points = list(recorded)  # the farthest first
    while len(points) < 2:
        points.insert(0, await point_at(_FURTHER * (points[0].input_bps if points else high_bps)))
    near = points[-1]
    while points[0].ratio - near.ratio > _LEAST_RISE_TO_BEND:
        span_bps = points[0].input_bps - near.input_bps
        low_bps, high_bps = (near.input_bps + part * span_bps for part in _MIDDLE)
        if not any(low_bps < point.input_bps < high_bps for point in points):
            points.append(await point_at(near.input_bps + span_bps / 2))
            points.sort(key=lambda point: -point.input_bps)
        if not _bends(points):
            break
        del points[0]
    return near, points[0]


def _checked_capacity_bps(near: Point, far: Point, high_bps: float) -> float:
    if far.input_bps < (1 + _OMEGA / 2) * near.input_bps:
        raise UnusableRound("trains could not be sent fast enough")
    if not far.rising:
        raise UnusableRound("a queue is too short for the trains")
    tight_bps = tight_capacity_bps(near, far)
    if tight_bps is None or tight_bps < _LEAST_CAPACITY * high_bps:
        raise UnusableRound("the response curve has no straight second segment")
    return tight_bps


async def _send_fleet(prober: Prober, rate_bps: float, count: int, size_bytes: int, trains: int) -> _Fleet:
    """Rates are those achieved, and come from mean gaps, for which alone the fluid curve holds."""
    rows = []
    rises_s = np.zeros(3)  # of the delay, over each third of the trains
    sent = await prober.send_all(rate_bps, count, size_bytes, trains)
    even = [train for train in sent if not train.stalled]
    for train in even if len(even) >= trains / 2 else sent:
        kept = np.flatnonzero(np.isfinite(train.arrived_s))
        if len(kept) > 1:
            spans_s = np.ptp(train.sent_s[kept]), np.ptp(train.arrived_s[kept])
            rows.append((*spans_s, kept[-1] - kept[0], len(kept) - 1, train.overloaded))
            thirds = kept[np.arange(4) * (len(kept) - 1) // 3]
            rises_s += np.diff((train.arrived_s - train.sent_s)[thirds])
    input_s, output_s, gaps_in, gaps_out, overloaded = np.array(rows).reshape(-1, 5).T
    if not (input_s.sum() > 0 and output_s.sum() > 0):
        raise UnusableRound("almost no probe arrived")
    # Below the available bandwidth r_I / r_O is 1 only to within sigma, so "greater" needs that margin.
    slowed = (output_s > (1 + _SIGMA) * input_s) | (overloaded > 0)
    bits = 8 * size_bytes
    point = Point(
        float(bits * gaps_in.sum() / input_s.sum()),
        float(bits * gaps_out.sum() / output_s.sum()),
        bool(rises_s[2] > _STILL_RISING * rises_s[0]),
        float(np.std(output_s / np.maximum(input_s, _MIN_GAP_S))),
    )
    return _Fleet(point, float(slowed.mean()), float(overloaded.mean()))

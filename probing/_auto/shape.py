"""The train that builds a queue at the tight link, holds it and watches it drain.

A train is a lead, and then cycles of the other three phases:

| Phase | What is sent | Why |
| --- | --- | --- |
| Lead | Markers, the smallest packets | They show the delay of the path as it was |
| Build | Twice the guess of the available bandwidth | A queue forms |
| Hold | The guess itself | The other links' queues empty while the tight link's stays |
| Drain | Markers | Their falling delay gives the tight link's capacity, at a rate too low to fill a second link |
"""

import enum
from dataclasses import dataclass

import numpy as np

from probing._gaps import MEAN_OF_TWO_SIZES, two_sizes
from probing._network import MIN_PACKET_BYTES, Floats, Ints, Train

#: The queue is built at this multiple of the guess, so a guess that is 40% too low still builds one.
BUILD_FACTOR = 2.0
#: A shaper's bucket is emptied at this multiple: few bytes go to waste, and it is still no line-rate burst.
_CREDIT_FACTOR = 10.0
#: Markers in the time that the queue should need to drain.
_MARKERS_PER_DRAIN = 16
#: The pause between cycles, in such times. It leaves no queue behind if the guess is 15% too high.
_PAUSE = 1.6
#: Markers before the load: enough for a median, and for `full.coherence`.
LEAD_MARKERS = 10
#: Markers take this part of the path at most, or the queue would not drain.
_MARKER_SHARE = 0.2
#: Where a rate limit keeps a build near the guess, it is planned as if this part of it were queued.
_LEAST_GAIN = 0.2
#: The golden ratio less 1, whose multiples spread most evenly between 0 and 1.
_GOLDEN = 0.618034


class Phase(enum.IntEnum):
    LEAD = 0  # markers, the smallest packets, on the path as it was
    BUILD = 1
    HOLD = 2  # at the guess, so that the queues of the other links empty while the tight link's stays
    DRAIN = 3  # markers again


@dataclass(frozen=True)
class Shape:
    guess_bps: float
    peak_bps: float
    packet_bytes: int
    cycles: int
    cycle_bytes: float
    #: How far each cycle should get ahead of the path.
    queue_bytes: float
    #: Tokens that a shaper is thought to hold at the start of the round, and at most.
    credit_bytes: float
    bucket_bytes: float
    lead_markers: int
    lead_s: float
    #: The last pause, as `_PAUSE`.
    tail: float
    #: More time between cycles.
    rest_s: float = 0.0
    build_factor: float = BUILD_FACTOR


def least_marker_gap_s(rate_bps: float) -> float:
    return 8 * MIN_PACKET_BYTES / (_MARKER_SHARE * rate_bps)


def uneven_gaps(count: int) -> Floats:
    """Gaps of 1 on average. Steps of the golden ratio keep them out of step with anything periodic."""
    return 0.5 + np.arange(count, dtype=np.float64) * _GOLDEN % 1


def build_train(source: str, target: str, shape: Shape) -> tuple[Train, Ints]:
    """The train, and the `Phase` of each packet."""
    guess_bps, packet = shape.guess_bps, shape.packet_bytes
    drain_s = 8 * shape.queue_bytes / guess_bps
    marker_gap_s = max(drain_s / _MARKERS_PER_DRAIN, least_marker_gap_s(guess_bps))
    build_bps = min(shape.build_factor * guess_bps, shape.peak_bps)
    credit_bps = min(_CREDIT_FACTOR * guess_bps, shape.peak_bps)
    runs: list[tuple[Floats, Ints, Phase]] = []

    def load(total_bytes: float, rate_bps: float, phase: Phase) -> None:
        count = max(0, round(total_bytes / packet / (MEAN_OF_TWO_SIZES if phase == Phase.HOLD else 1)))
        size_bytes = two_sizes(count, packet) if phase == Phase.HOLD else np.full(count, packet)
        # Even gaps, so that only a link can make them proportional to the sizes.
        runs.append((np.full(count, 8 * size_bytes.sum() / max(count, 1) / rate_bps), size_bytes, phase))

    def trace(gap_s: Floats, phase: Phase) -> None:
        runs.append((gap_s, np.full(len(gap_s), MIN_PACKET_BYTES), phase))

    def to_gain(ahead_bytes: float, rate_bps: float) -> float:
        """The bytes to send at this rate so as to get so far ahead of the path."""
        return ahead_bytes / max(1 - guess_bps / rate_bps, _LEAST_GAIN)

    uneven = uneven_gaps(shape.lead_markers)
    uneven[-1] = 0  # the last marker marks the delay at the start of the load
    trace(uneven * shape.lead_s / shape.lead_markers, Phase.LEAD)
    build_bytes = max(2 * packet, min(to_gain(shape.queue_bytes, build_bps), shape.cycle_bytes))
    credit_bytes = shape.credit_bytes
    for cycle in range(shape.cycles):
        load(to_gain(credit_bytes, credit_bps), credit_bps, Phase.BUILD)
        load(build_bytes, build_bps, Phase.BUILD)
        load(shape.cycle_bytes - build_bytes, guess_bps, Phase.HOLD)
        pause = _PAUSE + shape.rest_s / drain_s if cycle < shape.cycles - 1 else shape.tail
        gaps_s = [marker_gap_s] * 2
        passed_s = 2 * marker_gap_s
        while passed_s < pause * drain_s:  # a drain that is slower than expected needs fewer markers
            gaps_s.append(marker_gap_s * max(1.0, passed_s / (2 * drain_s)))
            passed_s += gaps_s[-1]
        trace(np.append(gaps_s, 0), Phase.DRAIN)
        credit_bytes = min(shape.bucket_bytes, (pause - 1) * shape.queue_bytes)

    size_bytes = np.concatenate([sizes for _, sizes, _ in runs]).astype(np.int64)
    phases = np.concatenate([np.full(len(sizes), phase, dtype=np.int64) for _, sizes, phase in runs])
    gap_s = np.maximum(np.concatenate([gaps for gaps, _, _ in runs]), 8 * size_bytes / shape.peak_bps)
    return Train(source, target, np.append(0.0, np.cumsum(gap_s)[:-1]), size_bytes), phases

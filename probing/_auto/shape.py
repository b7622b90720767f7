"""The train that builds a queue at the tight link, holds it and watches it drain."""

import enum
from dataclasses import dataclass

import numpy as np

from probing._seam import MIN_PACKET_BYTES, Floats, Ints, Train

#: The queue is built at this multiple of the guess, so a guess that is 40% too low still builds one.
BUILD_FACTOR = 2.0
#: A shaper's bucket is emptied at this multiple: few bytes go to waste, and it is still no line-rate burst.
_CREDIT_FACTOR = 10.0
#: Tracers in the time that the queue should need to drain.
_TRACERS_PER_DRAIN = 16
#: The pause between cycles, in such times. It leaves no queue behind if the guess is 15% too high.
_PAUSE = 1.6


class Phase(enum.IntEnum):
    LEAD = 0  # tracers, the smallest packets, on the path as it was
    BUILD = 1
    HOLD = 2  # at the guess, so that the queues of the other links empty while the tight link's stays
    DRAIN = 3  # tracers again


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
    lead_tracers: int
    lead_s: float
    #: The last pause, as `_PAUSE`.
    tail: float


def build_train(source: str, target: str, shape: Shape) -> tuple[Train, Ints]:
    """The train, and the `Phase` of each packet."""
    guess_bps, packet = shape.guess_bps, shape.packet_bytes
    drain_s = 8 * shape.queue_bytes / guess_bps
    # Tracers take a fifth of the path at most, or the queue would not drain.
    tracer_gap_s = max(drain_s / _TRACERS_PER_DRAIN, 5 * 8 * MIN_PACKET_BYTES / guess_bps)
    build = max(2, round(shape.queue_bytes * BUILD_FACTOR / (BUILD_FACTOR - 1) / packet))
    hold = max(0, int(shape.cycle_bytes / packet) - build)
    runs: list[tuple[Floats, int, Phase]] = []

    def load(count: int, rate_bps: float, phase: Phase) -> None:
        runs.append((np.full(count, 8 * packet / rate_bps), packet, phase))

    # Steps of the golden ratio keep the lead out of step with any periodic traffic.
    uneven = 0.5 + np.arange(shape.lead_tracers) * 0.618034 % 1
    runs.append((uneven * shape.lead_s / shape.lead_tracers, MIN_PACKET_BYTES, Phase.LEAD))
    credit_bytes = shape.credit_bytes
    for cycle in range(shape.cycles):
        load(round(credit_bytes / (1 - 1 / _CREDIT_FACTOR) / packet), _CREDIT_FACTOR * guess_bps, Phase.BUILD)
        load(build, BUILD_FACTOR * guess_bps, Phase.BUILD)
        load(hold, guess_bps, Phase.HOLD)
        pause = _PAUSE if cycle < shape.cycles - 1 else shape.tail
        tracers = max(3, round(pause * drain_s / tracer_gap_s))
        runs.append((np.full(tracers, tracer_gap_s), MIN_PACKET_BYTES, Phase.DRAIN))
        credit_bytes = min(shape.bucket_bytes, (_PAUSE - 1) * shape.queue_bytes)

    size_bytes = np.concatenate([np.full(len(gap_s), size, dtype=np.int64) for gap_s, size, _ in runs])
    phases = np.concatenate([np.full(len(gap_s), phase, dtype=np.int64) for gap_s, _, phase in runs])
    gap_s = np.maximum(np.concatenate([gap_s for gap_s, _, _ in runs]), 8 * size_bytes / shape.peak_bps)
    return Train(source, target, np.cumsum(gap_s) - gap_s[0], size_bytes), phases

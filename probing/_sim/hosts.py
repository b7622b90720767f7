"""What end hosts do to the timing of packets."""

from dataclasses import dataclass

import numpy as np

from probing._network import MIN_PACKET_BYTES, Floats, Ints
from probing._sim.queues import finish_times
from probing._sim.stalls import StallTimeline

#: A driver stamps the packets of one interrupt about this far apart.
_BATCH_STEP_S = 1e-6
#: The time from reading the clock until the kernel has the packet.
_SEND_CALL_S = 10e-6


@dataclass(frozen=True)
class HostClock:
    """A host's clock, and its faults as a sender and a receiver."""

    offset_s: float = 0.0
    skew_ppm: float = 0.0
    #: Interrupt moderation: arrivals are stamped in batches, one in each period of this length.
    moderation_s: float = 0.0
    #: The mean of the exponential delay with which each packet leaves.
    jitter_s: float = 0.0
    #: The fastest that the host can send.
    max_rate_bps: float = 10e9
    #: In a round with several senders, this one starts up to this much late.
    step_s: float = 0.002
    #: Reported as `Arrivals.precise`.
    precise: bool = True
    #: The host refuses to send anything smaller, as real peers do.
    min_packet_bytes: int = MIN_PACKET_BYTES

    def read(self, true_s: Floats) -> Floats:
        return true_s * (1 + self.skew_ppm * 1e-6) + self.offset_s


def send_times(clock: HostClock, due_s: Floats, size_bytes: Ints, rng: np.random.Generator) -> Floats:
    """When packets really leave. Those that are due together keep the order they are given in."""
    order = np.argsort(due_s, kind="stable")
    ready_s = due_s[order]
    if clock.jitter_s:
        ready_s = ready_s + rng.exponential(clock.jitter_s, len(order))
    work_s = size_bytes[order].astype(np.float64) * (8 / clock.max_rate_bps)
    sent_s = np.empty_like(due_s)
    sent_s[order] = finish_times(ready_s, work_s) - work_s
    return sent_s


def stall_sending(
    stalls: StallTimeline, clock: HostClock, due_s: Floats, size_bytes: Ints, *, catch_up: bool
) -> tuple[Floats, Floats]:
    """The send times that a stalling host reports, and when the packets really leave.

    The two differ for a packet that was in hand as a stall began.
    """
    order = np.argsort(due_s, kind="stable")
    sent_s = due_s[order]
    if catch_up:
        work_s = size_bytes[order].astype(np.float64) * (8 / clock.max_rate_bps)
        sent_s = finish_times(stalls.resume(sent_s), work_s) - work_s
    else:
        done_s = float(sent_s[0])
        while pending := stalls.between(done_s, float(sent_s[-1]) + 1e-9):
            start_s, done_s = pending[0]
            first = int(np.searchsorted(sent_s, start_s))
            sent_s[first:] += max(0.0, done_s - sent_s[min(first, len(sent_s) - 1)])
    held_s = stalls.resume(sent_s + _SEND_CALL_S) - _SEND_CALL_S
    in_hand = np.append(sent_s[1:] >= held_s[:-1], True)
    times_s = np.empty((2, len(order)))
    times_s[:, order] = sent_s, np.where(in_hand, np.maximum(held_s, sent_s), sent_s)
    return times_s[0], times_s[1]


def stamp_times(
    clock: HostClock, stalls: StallTimeline | None, arrived_s: Floats, rng: np.random.Generator
) -> Floats:
    """When the receiver notices packets. NaN stays NaN."""
    if not clock.moderation_s and not stalls:
        return arrived_s
    order = np.argsort(arrived_s, kind="stable")
    noticed_s = arrived_s[order]
    if clock.moderation_s:
        phase = rng.random()
        noticed_s = (np.ceil(noticed_s / clock.moderation_s - phase) + phase) * clock.moderation_s
    stamped_s = np.empty_like(arrived_s)
    stamped_s[order] = finish_times(
        stalls.resume(noticed_s) if stalls else noticed_s, np.full(len(order), _BATCH_STEP_S)
    )
    return stamped_s

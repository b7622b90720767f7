"""A link's capacity and available bandwidth, from the joint trains that overloaded it."""

import math
from collections.abc import Sequence

import numpy as np

from probing._network import Arrivals

#: Cross traffic is taken to be packets of this size, which carry most of the Internet's bytes.
PACKET_BITS = 12_000


def available_bps(capacity_bps: float, offered_bps: float, delivered_bps: float) -> float:
    """Solve the fluid model of an overloaded FIFO link: offered / delivered = (offered + cross) / capacity.

    Near the knee a fair queue gives the same answer. A load that came through whole is its own answer.
    """
    if delivered_bps <= 0:
        return 0.0
    cross_bps = capacity_bps * offered_bps / delivered_bps - offered_bps
    return max(0.0, min(capacity_bps - cross_bps, delivered_bps, capacity_bps))


def expected_shortfall(capacity_bps: float, available_bps: float, offered_bps: float) -> float:
    """The same model the other way round."""
    return max(0.0, 1 - capacity_bps / (offered_bps + max(0.0, capacity_bps - available_bps)))


def cross_noise(capacity_bps: float, available_bps: float, duration_s: float) -> float:
    """The standard deviation of Poisson cross traffic over `duration_s`, as a part of the capacity."""
    packets = max(0.0, capacity_bps - available_bps) * duration_s / PACKET_BITS
    return math.sqrt(packets) * PACKET_BITS / (capacity_bps * duration_s)


def spacing_capacity_bps(trains: Sequence[Arrivals], delivered_bps: float) -> float | None:
    """The capacity of a busy link, from trains that all crossed it and reached one receiver.

    Packets that left the link with no cross traffic between them are one transmission time apart, and that
    is the commonest gap while the probes are most of the traffic. None if no gap stands out.
    """
    arrived_s = np.concatenate([train.arrived_s for train in trains])
    size_bytes = np.concatenate([train.train.size_bytes for train in trains])
    order = np.argsort(arrived_s)[: np.isfinite(arrived_s).sum()]
    order = order[len(order) // 8 :]  # the queue had yet to form
    gaps_s, bits = np.diff(arrived_s[order]), 8.0 * size_bytes[order][1:]
    if len(gaps_s) < 20 or delivered_bps <= 0:
        return None
    # Each gap as a part of the mean: 1 with no cross traffic, 0.5 if it takes half of the link.
    gaps = gaps_s * delivered_bps / bits
    centres = np.arange(0.45, 1.1, 0.01)
    support = (np.abs(gaps[:, None] / centres - 1) < 0.06).sum(axis=0)
    centre = float(centres[support.argmax()])
    # Timer jitter spreads the mode but does not move it, so widen the view up to the next packet's worth.
    near = np.abs(gaps / centre - 1) < 0.06
    if near.mean() < 0.3:
        for _ in range(4):
            near = np.abs(gaps / centre - 1) < 0.35
            if near.mean() < 0.4:
                return None
            centre = float(np.median(gaps[near]))
    centre = float(np.median(gaps[near]))
    # Packets that came by separate links fall at any distance from each other.
    return delivered_bps / centre if np.mean(gaps < 0.45 * centre) < 0.08 else None

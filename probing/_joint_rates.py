"""What a flow got in a load, and the fluid model that turns that into a link's available bandwidth.

An overloaded link passes more of a load than it had free, because the load pushes cross traffic aside. The fluid model
treats both as smooth streams that share a first-in-first-out (FIFO) queue in proportion to their rates. The *knee* is
the offered rate at which a load begins to fall short, which is the available bandwidth.
"""

import math
from dataclasses import dataclass

#: Cross traffic is taken to be packets of this size, which carry most of the Internet's bytes.
PACKET_BITS = 12_000
#: A load that loses less than this has come through whole, as far as timing can tell.
WHOLE = 0.03
#: Idle links and timestamps move a delay by about this much, so a smaller rise is no sign of a queue.
JITTER_S = 0.0005


@dataclass(frozen=True)
class FlowRate:
    """What one flow got while some others ran."""

    #: Infinite for a TCP flow, which takes what it can. 0 for a sentinel.
    offered_bps: float
    delivered_bps: float
    #: How much longer its packets took late in the round than at their quickest.
    rise_s: float
    #: How far the hosts' stalls may have moved `shortfall`.
    blur: float
    duration_s: float

    @property
    def shortfall(self) -> float:
        """The part of the offered rate that did not come through."""
        return 1 - self.delivered_bps / self.offered_bps


def available_bps(capacity_bps: float, offered_bps: float, delivered_bps: float) -> float:
    """Solve the fluid model of an overloaded FIFO link: offered / delivered = (offered + cross) / capacity.

    Near the knee a fair queue gives the same answer. A load that came through whole is its own answer.
    """
    if delivered_bps <= 0:
        return 0.0
    cross_bps = capacity_bps * offered_bps / delivered_bps - offered_bps
    return max(0.0, min(capacity_bps - cross_bps, delivered_bps, capacity_bps))


def cross_noise(capacity_bps: float, available_bps: float, duration_s: float) -> float:
    """The standard deviation of Poisson cross traffic over `duration_s`, as a part of the capacity."""
    packets = max(0.0, capacity_bps - available_bps) * duration_s / PACKET_BITS
    return math.sqrt(packets) * PACKET_BITS / (capacity_bps * duration_s)

"""A packet simulator that implements `Network` in virtual time.

A round is computed link by link (`network`), for all its packets at once. A plain FIFO queue has a closed form
(`queues`), and only overflowing queues, fair queues and the links in `stepped` go packet by packet. Cross traffic
is made only for the links and the time that a round touches, after a warm-up (`links`).

The same seed and the same calls must give the same results, so the order of random draws matters.
"""

from probing._sim.hosts import HostClock
from probing._sim.network import Simulator

__all__ = ["HostClock", "Simulator"]

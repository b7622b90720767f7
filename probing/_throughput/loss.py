"""Random loss: the share of packets that a path loses at any rate.

It has to be told from the loss that probes cause themselves, so callers count only packets that met no queue.
"""

import math
from dataclasses import dataclass

import numpy as np

from probing._delivery import Delivery
from probing._network import Bools

#: Standard deviations to either side of a 90% interval.
_Z = 1.645
#: Loss behind a queue this long may be an AQM's answer to it: this is CoDel's target.
_QUEUE_S = 0.005


@dataclass(frozen=True)
class LossCount:
    """Of `packets` that each followed one that arrived, `lost` did not.

    So a run of losses counts once, as it does for TCP, and independent losses still give their true share.
    """

    lost: int = 0
    packets: int = 0

    def __add__(self, other: "LossCount") -> "LossCount":
        return LossCount(self.lost + other.lost, self.packets + other.packets)

    @property
    def share(self) -> float:
        return self.lost / self.packets if self.packets else 0.0

    @property
    def low(self) -> float:
        return _poisson_mean(self.lost, -_Z) / self.packets if self.lost else 0.0

    @property
    def high(self) -> float:
        return min(1.0, _poisson_mean(self.lost, _Z) / self.packets) if self.packets else 1.0


def count_loss(lost: Bools, counted: Bools | None = None) -> LossCount:
    """`lost` has an entry for each packet of a train. Only those that are `counted` count."""
    exposed = np.append(True, ~lost[:-1])[: len(lost)]
    if counted is not None:
        exposed &= counted
    return LossCount(int((lost & exposed).sum()), int(exposed.sum()))


def unqueued(delivery: Delivery) -> Bools:
    """For each packet of a train, whether those around it met no queue that could have dropped it."""
    packets = np.arange(len(delivery.arrivals.train))
    return np.interp(packets, delivery.index, delivery.queued_s) < _QUEUE_S


def _poisson_mean(count: int, z: float) -> float:
    """A quantile of the mean behind a count: Jeffreys' interval, by Wilson and Hilferty's cube root."""
    shape = count + 0.5
    return shape * max(0.0, 1 - 1 / (9 * shape) + z / (3 * math.sqrt(shape))) ** 3

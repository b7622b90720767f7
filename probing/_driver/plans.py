"""The plans that a question can give the driver. Each names a kind of probe, its flows and their rates.

A plan is plain data, so a question does no I/O, and runs on the simulator as it does on real peers. Short plans that
are asked for together share one exchange with the hosts.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from probing._records import Flow, Path

#: With 40% cross traffic, a load of this many packets leaves an error of about 5% of the capacity.
USUAL_PACKETS = 110
#: The `patience` of a transfer among competing TCP, which gives way over a few of its cycles, each of which lasts many
#: round trips.
BESIDE_COMPETING_TCP = 8.0


@dataclass(frozen=True)
class Bursts:
    """One short burst on each path, which bounds its rate from above for a tenth of the cost of a load."""

    flows: Sequence[Flow]


@dataclass(frozen=True)
class Capacity:
    """Bursts of two packet sizes that grow until they show one path's capacity."""

    flow: Flow


@dataclass(frozen=True)
class Load:
    """Even UDP flows at these rates, while the `sentinels` send a few tiny packets and note their delay."""

    rates_bps: Mapping[Flow, float]
    sentinels: Sequence[Flow] = ()
    #: It lasts for about this many full packets.
    packets: float = USUAL_PACKETS
    #: By how much it may overload a link, whose queue then needs time to drain.
    overload: float = 1.0
    #: Loads in different lanes are known not to disturb each other, and are sent at the same time.
    lane: Hashable = None


@dataclass(frozen=True)
class Cartouches:
    """The links that a burst queues at on the paths from one sender, each with its capacity."""

    flows: Sequence[Flow]


@dataclass(frozen=True)
class SharedCapacity:
    """One cartouche, for the narrowest link that two flows from one sender share."""

    flows: tuple[Flow, Flow]


@dataclass(frozen=True)
class Trickle:
    """Thousands of the smallest packets, which count random loss and show a link that other TCP keeps full."""

    paths: Sequence[Path]
    #: What is available to each when all run.
    rates_bps: Mapping[Flow, float]
    duration_s: float


@dataclass(frozen=True)
class LongLoad:
    """Enough UDP to empty a policer's bucket, and then a test of who is behind it, the `sentinels` included."""

    paths: Sequence[Path]
    rates_bps: Mapping[Flow, float]
    size_bytes: float
    sentinels: Sequence[Path] = ()


@dataclass(frozen=True)
class Transfer:
    """One TCP connection on each path, for as long as it takes to reach about these rates and show its own."""

    #: The rate to aim at when nothing is known of a path. A higher aim spends longer in slow start, and with a lower
    #: one more paths give only a lower bound.
    DEFAULT_BPS: ClassVar[float] = 100e6

    rates_bps: Mapping[Flow, float]
    #: How many times the usual window to watch, where other people's TCP has to give way.
    patience: float = 1.0


Plan = Bursts | Capacity | Load | Cartouches | SharedCapacity | Trickle | LongLoad | Transfer

"""One direction of one link, as the simulator and the kernel testbed both understand it."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class CrossTraffic:
    """Open-loop traffic that enters at a link and leaves right after it.

    "pareto" is the sum of `sources` on/off sources whose periods have the given shape and means.
    "trace" repeats `trace`, pairs of (time in seconds, size in bytes), sped up or slowed to `rate_bps`.
    """

    rate_bps: float
    pattern: Literal["poisson", "cbr", "pareto", "trace"] = "poisson"
    size_bytes: int = 1500
    sources: int = 16
    shape: float = 1.9  # shape and means as in Liu et al., section 5.2.1
    on_s: float = 0.010
    off_s: float = 0.005
    trace: tuple[tuple[float, int], ...] = ()


@dataclass(frozen=True)
class Link:
    """Rates count IP-layer bits."""

    capacity_bps: float
    delay_s: float = 0.0
    #: None is 100 ms at the link's rate, and at least 64 full packets.
    queue_bytes: int | None = None
    #: 0 is a store-and-forward link. More is a shaper, which passes a burst of this size at wire speed.
    bucket_bytes: int = 0
    #: A queue for each (source, target), served in turn, in place of one FIFO.
    fair: bool = False
    loss: float = 0.0
    #: The chance that a packet is held back until after the next few.
    reorder: float = 0.0
    mtu_bytes: int = 1500
    cross: CrossTraffic | None = None

    @property
    def available_bps(self) -> float:
        return max(0.0, self.capacity_bps - (self.cross.rate_bps if self.cross else 0.0))

    @property
    def queue_limit_bytes(self) -> int:
        return self.queue_bytes or max(int(self.capacity_bps * 0.1 / 8), 64 * 1500)

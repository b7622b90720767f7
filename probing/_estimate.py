"""What a measurement of one path found."""

from dataclasses import asdict, dataclass
from typing import Any

#: Every warning about hosts that stalled has these words, so that a saved topology can be asked for them too.
STALLED = " stalled for "


def is_stall_warning(warning: str) -> bool:
    return STALLED in warning


@dataclass(frozen=True, kw_only=True)
class PathEstimate:
    """Rates count IP-layer bits. None means "could not tell", and `warnings` then says why."""

    method: str
    #: What the path can carry on top of its present traffic.
    available_bps: float | None = None
    #: For `auto`, a 90% interval. For the other methods, the range that their search ended with, if any.
    available_low_bps: float | None = None
    available_high_bps: float | None = None
    #: The capacity of the narrow link, which is the slowest of the path.
    capacity_bps: float | None = None
    #: The capacity of the tight link, which is the one with the least to spare.
    tight_capacity_bps: float | None = None
    rtt_s: float | None = None
    probe_bytes: int = 0
    elapsed_s: float = 0.0
    warnings: tuple[str, ...] = ()
    #: The probes never filled the path, so read its rates as "at least".
    lower_bound: bool = False
    #: What one more bulk flow would get. Given only where that is more than `available_bps`: on a link
    #: that other flows keep full, and on a fair queue.
    share_bps: float | None = None
    #: What one new TCP connection gets once it has settled, and a 90% interval. Only `auto` gives these fields.
    throughput_bps: float | None = None
    throughput_low_bps: float | None = None
    throughput_high_bps: float | None = None
    #: The share of packets, from 0 to 1, that the path loses when it is not overloaded, and a 90% interval.
    loss: float | None = None
    loss_low: float | None = None
    loss_high: float | None = None
    #: Whether a policer sets the capacity, by dropping what exceeds it.
    policed: bool | None = None
    #: What that policer lets through ahead of its rate.
    bucket_bytes: float | None = None
    #: The longest load that was sent in one go. A policer with a bucket near this size would have been missed.
    tried_bytes: float | None = None
    #: The sender's, such as "cubic" or "bbr". None if it did not say, and then CUBIC is assumed.
    congestion_control: str | None = None
    #: The most that one connection can keep in flight, for the hosts' buffers or a policer's small bucket.
    window_bytes: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return asdict(self) | {"warnings": list(self.warnings)}

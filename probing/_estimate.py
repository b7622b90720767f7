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

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return asdict(self) | {"warnings": list(self.warnings)}

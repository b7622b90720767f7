"""What cartouches found: the public estimate of one segment, and a shared link as the search of a tree knows it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from probing._capacity import Capacity


@dataclass(frozen=True, kw_only=True)
class SegmentEstimate:
    """The capacity of the slowest of some links, in IP-layer bits."""

    #: None means "could not tell".
    capacity_bps: float | None = None
    #: Read the capacity as "at least".
    lower_bound: bool = False
    #: The share of the least delayed probes that agree with the capacity; 0 for a bound.
    confidence: float = 0.0
    #: Why there is only a bound or no answer, and what the answer may have missed.
    warnings: tuple[str, ...] = ()
    #: "prefix", "paced" or "shared": the kind of cartouche.
    method: str = "prefix"
    #: The paper's r.
    dimension: int = 0
    #: What was sent ahead of the timed markers to empty token buckets.
    lead_in_bytes: int = 0
    probe_bytes: int = 0
    elapsed_s: float = 0.0

    def as_bound(self, reason: str) -> "SegmentEstimate":
        return replace(self, lower_bound=True, confidence=0.0, warnings=(reason,))

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values."""
        return asdict(self) | {"warnings": list(self.warnings)}


@dataclass(eq=False)
class Segment:
    """The links that the paths from one sender to these members share, as a search of the tree knows them."""

    members: set[str]
    #: The member whose bursts showed it, and those that branch off that one's path right after it.
    pivot: str
    sentinels: list[str]
    #: The rate at which those bursts came through as a bound, until it has been measured.
    capacity: Capacity

"""What the sender is told, during a transfer and after it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from _tightlink.errors import PeerError

if TYPE_CHECKING:
    from selection import Topology

State = Literal["checking", "waiting", "receiving", "verifying", "done", "failed"]


class DeliveryError(PeerError):
    """There is nobody to send to, or a stream broke off before its end."""


@dataclass(frozen=True)
class ReceiverStatus:
    peer: str
    #: "checking" what it already has, "waiting" while paths are measured, "verifying" its finished copy.
    state: State
    received_bytes: int
    #: None for a stream.
    total_bytes: int | None
    parent: str | None
    #: Why it failed.
    reason: str | None


@dataclass(frozen=True)
class Delivery:
    """The outcome of a transfer. A receiver that fails does not raise: it is in `failed`."""

    name: str
    size_bytes: int
    sha256: str
    #: Receivers that hold a verified copy, those that had one before included.
    delivered: list[str]
    #: The others, each with the reason.
    failed: Mapping[str, str]
    #: (parent, child) as they stood at the end, parents first. Whoever needed no data is not in it.
    edges: list[tuple[str, str]]
    #: By the latest plan, in IP-layer bits. A receiver whose path was not measured has no entry.
    predicted_bps: Mapping[str, float]
    #: The file's own bits, from the start of the transfer to that receiver's last byte.
    achieved_bps: Mapping[str, float]
    #: From the first byte sent until the last receiver had verified its copy.
    transfer_s: float
    #: With hashing and measuring.
    elapsed_s: float
    #: Changes of parent, new plans, and paths that could not be measured.
    warnings: list[str]
    #: What was measured. Pass it as `known` to a later call.
    topology: "Topology"

    def to_dict(self) -> dict[str, Any]:
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "topology"}
        return fields | {"edges": [list(edge) for edge in self.edges]}

"""The public records that tell a sender how a transfer is going, and how it ended."""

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
    #: "checking" what it already has, "waiting" for its first data, "verifying" its finished copy.
    state: State
    received_bytes: int
    #: Of a folder, only what this receiver needs, once that is known. None for a stream.
    total_bytes: int | None
    #: The host that has supplied most.
    parent: str | None
    #: Why it failed.
    reason: str | None


class _FittedWhenRead:
    """`Delivery.topology` may be given a function, so that a caller who never reads it does not wait for the fit."""

    def __set__(self, delivery: "Delivery", value: object) -> None:
        vars(delivery)["topology"] = value

    def __get__(self, delivery: "Delivery | None", owner: type) -> object:
        if delivery is None:
            return self
        if callable(value := vars(delivery)["topology"]):
            value = vars(delivery)["topology"] = value()
        return value


@dataclass(frozen=True)
class Delivery:
    """The outcome of a transfer. A receiver that fails does not raise: it is in `failed`."""

    #: Of the first path.
    name: str
    #: Of all files, whether or not a receiver needed them.
    size_bytes: int
    #: Of the file, or else of the listing of what was sent.
    sha256: str
    #: Receivers that hold a verified copy, those that had one before included.
    delivered: list[str]
    #: The others, each with the reason.
    failed: Mapping[str, str]
    #: A tree as (parent, child), parents first: of the edges that carried most, or the one tree as it stood at the
    #: end. Whoever needed no data is not in it.
    edges: list[tuple[str, str]]
    #: In IP-layer bits: the rate that was expected half-way, or by the one tree's plan. A receiver of which too
    #: little was seen has no entry.
    predicted_bps: Mapping[str, float]
    #: The file's own bits, from the start of the transfer to that receiver's last byte.
    achieved_bps: Mapping[str, float]
    #: From the first byte sent until the last receiver had verified its copy.
    transfer_s: float
    #: With hashing and measuring.
    elapsed_s: float
    #: What was left out, edges that failed, and paths that could not be measured.
    warnings: list[str]
    #: What was known, with what the transfer showed. Pass it as `known` to a later call. It is fitted when first
    #: read, which takes about a second for a dozen receivers.
    topology: "Topology"
    #: In a send to everybody: members that are known to be down, and were not tried.
    absent: list[str] = dataclasses.field(default_factory=list)
    #: (parent, child, bytes) for every edge that carried any of the payload.
    edge_bytes: list[tuple[str, str, int]] = dataclasses.field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "topology"}
        return fields | {key: [list(edge) for edge in fields[key]] for key in ("edges", "edge_bytes")}


Delivery.topology = _FittedWhenRead()  # type: ignore[assignment]

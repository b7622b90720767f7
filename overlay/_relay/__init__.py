"""Files, folders and streams among members. docs/protocol-overlay.md is the specification.

The sending side is `overlay._relay.sender`. It is not imported here, so that a peer that only receives does
without the planner.
"""

from overlay._relay.delivery import Delivery, DeliveryError, ReceiverStatus
from overlay._relay.receiver import MAX_FILE_BYTES, Receiver
from overlay._relay.streams import IncomingStream, OutgoingStream

__all__ = [
    "MAX_FILE_BYTES",
    "Delivery",
    "DeliveryError",
    "IncomingStream",
    "OutgoingStream",
    "Receiver",
    "ReceiverStatus",
]

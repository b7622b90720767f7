"""Sending files, folders and streams among members. docs/protocol-overlay.md lists the messages.

The sending host is the *source*, and the bytes that it sends are the *payload*. A receiver that passes data on is a
*relay*, and an *edge* is the connections from one *parent*, or supplier, to one *child*. A payload travels in
*pieces*, in any order and over many edges, or else in *chunks*, in order and along one tree. Each attempt to bring
an edge up has a higher number than the last, which the wire calls its `turn`.

- At the source, `sender` starts a `transfer`, which has a `remote` for each receiver. `outgoing` and `walk` make the
  payload, `mesh` keeps the edges up, and `piece_mesh` asks `selection._distribution` what to send on each.
- At a receiver, `receiver` takes the offer and starts a `session`. `mesh_member` takes pieces and relays them,
  `incoming` checks the whole, and `unpack` puts a folder's files in place.
- At both, `pieces` hashes, checks and stores each piece, and `uploader` sends it. `in_order` has both ends of the
  form that uses chunks.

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

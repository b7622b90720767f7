"""TCP rounds as a network runs them: short bulk transfers, and what the sender's kernel counted.

This is the interface between the driver, which plans and reads a TCP round, and the peers that send it. It is apart
from `Network` because the simulator and older peers cannot run TCP.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from probing._records import Flow

if TYPE_CHECKING:  # a peer that only serves needs no numpy
    from probing._network import Floats

#: Peers refuse a longer load, which would keep other clients waiting. Released peers check it, so it cannot be raised.
MAX_LOAD_S = 8.0


@dataclass(frozen=True)
class TcpLoad:
    """One connection that sends all it can from `start_s` to the end of the round, within these limits."""

    flow: Flow
    start_s: float
    size_bytes: int
    rate_bps: float = math.inf


@dataclass(frozen=True, eq=False)
class TcpTrace:
    """The sender's counters every few milliseconds. Times count from the round's start, on one clock for all."""

    time_s: Floats
    #: At the IP layer, including what was acknowledged out of order.
    delivered_bytes: Floats
    retransmitted_packets: Floats
    rtt_s: Floats
    #: The congestion window.
    window_bytes: Floats
    least_rtt_s: float
    #: The share of its time in which the hosts' buffers limited the window.
    window_limited: float = 0.0

    @property
    def sent_bytes(self) -> float:
        """A retransmitted packet is taken to be a full one."""
        return float(self.delivered_bytes[-1] + 1500 * self.retransmitted_packets[-1])


@runtime_checkable
class TcpNetwork(Protocol):
    """A `Network` that can also run TCP, on the paths whose `Route` has `tcp_loads`."""

    async def transfer(self, loads: Sequence[TcpLoad], duration_s: float) -> list[TcpTrace | None]:
        """One round. A load that a host refused, or that could not connect, has no trace."""

"""A cartouche with many destinations: magnifiers go to one peer, and markers to any number of listeners.

A listener's markers wait behind the magnifiers on the links that the two paths share, and nowhere else. So one
burst shows how far along the pivot's path each listener branches off. Harfoush et al. have one listener
(section 5).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from probing._budget import Meter
from probing._capacity import Capacity
from probing._cartouche.gauge import read_capacity
from probing._cartouche.shapes import send_in_order
from probing._gaps import two_sizes
from probing._network import MIN_PACKET_BYTES, Arrivals, Floats
from probing._stalls import find_stalls

#: How far through the magnifiers every listener gets a marker. All before the first is the lead-in, which empties
#: token buckets, and in which no marker takes room from the magnifiers.
_MARKED_AT = np.array([0.55, 0.7, 0.85, 1.0])
#: Before the burst each listener gets this many lone markers, to show its own delay and how much that varies.
_IDLE_MARKERS = 5
#: Then the burst's markers go out this often with no magnifiers, to show how they hold each other up.
_REHEARSALS = 2
_IDLE_GAP_S = 0.0015  # a full packet of cross traffic at 8 Mb/s, so that they meet different ones
_IDLE_BPS = 4e6  # the mean rate of all that, so that it leaves no queue behind


@dataclass(frozen=True, eq=False)
class Waits:
    """A row for each listener and a column for each time that it was marked. NaN is a lost marker."""

    #: How much longer the marker took than the quickest before its burst.
    waited_s: Floats
    #: The same for the markers before the bursts, which have columns of their own.
    idle_s: Floats
    #: How long it took with no magnifiers: the floor of Corollary 1.
    floor_s: Floats
    #: The same for the first marker of its burst, which had only its own column ahead of it.
    first_floor_s: Floats
    #: How long after its burst's start it was sent.
    sent_s: Floats
    #: The share of the bytes ahead of it that were other listeners' markers of the same column.
    behind_markers: Floats
    #: For each column, the magnifiers' bytes ahead of it.
    ahead_bytes: Floats

    @property
    def bursts(self) -> int:
        return len(self.ahead_bytes) // len(_MARKED_AT)

    def joined(self, other: "Waits") -> "Waits":
        return Waits(
            *(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Burst:
    """What became of the magnifiers, and of the markers."""

    size_bytes: int
    arrived: int
    #: Of the pivot's path. None if too little arrived.
    reading: Capacity | None
    #: The sender stalled in the middle of it.
    paused: bool
    waits: Waits


async def send_bursts(
    meter: Meter,
    source: str,
    pivot: str,
    listeners: Sequence[str],
    *,
    magnifiers: int,
    mtu_bytes: int,
    count: int,
    rest_s: float,
) -> list[Burst]:
    """One round of `count` bursts, each followed by `rest_s`."""
    heard, columns = len(listeners), len(_MARKED_AT)
    magnifier_bytes = two_sizes(magnifiers, mtu_bytes)
    marked_at = np.ceil(_MARKED_AT * magnifiers).astype(np.int64)
    column_s = 8 * MIN_PACKET_BYTES * heard / _IDLE_BPS
    idle_s = np.arange(_IDLE_MARKERS * heard + 1) * max(_IDLE_GAP_S, column_s) / max(heard, 1)
    *rehearsals_s, burst_s = idle_s[-1] + np.arange(_REHEARSALS + 1) * max(_IDLE_GAP_S, columns * column_s)
    before_s = np.append(idle_s[:-1], np.repeat(rehearsals_s, columns * heard))
    offset_s = np.append(before_s, np.full(magnifiers + columns * heard, burst_s))
    places = len(before_s) + np.repeat(marked_at, heard)
    sizes = np.insert(
        np.append(np.full(len(before_s), MIN_PACKET_BYTES), magnifier_bytes), places, MIN_PACKET_BYTES
    )
    # A place in line costs time, so each burst has another order. A packet for the pivot has the number `heard`.
    orders = [np.random.default_rng([meter.rounds, burst]).permutation(heard) for burst in range(count)]
    before = _IDLE_MARKERS + _REHEARSALS * columns
    target_of = [
        np.insert(
            np.append(np.tile(order, before), np.full(magnifiers, heard)), places, np.tile(order, columns)
        )
        for order in orders
    ]
    started_s = meter.now()
    *markers, to_pivot = results = await send_in_order(
        meter,
        source,
        [*listeners, pivot],
        np.concatenate(target_of),
        np.tile(sizes, count),
        np.add.outer(np.arange(count) * (burst_s + rest_s), offset_s).ravel(),
    )

    shape = (heard, count, before + columns)
    sent_s = np.reshape([each.sent_s for each in markers], shape)
    *stalls, pivot_stalls = find_stalls(results)
    paused_s = pivot_stalls.sender_s.reshape(count, magnifiers)
    markers_paused = np.reshape([each.sender_s for each in stalls], shape)[:, :, before:] > 0
    delay_s = np.reshape([each.arrived_s for each in markers], shape) - sent_s
    delay_s -= np.fmin.reduce(delay_s[:, :, :before], axis=2, keepdims=True)
    floor_s = np.fmin.reduce(
        delay_s[:, :, _IDLE_MARKERS:before].reshape(heard, count, _REHEARSALS, columns), axis=2
    )
    ahead_bytes = np.cumsum(magnifier_bytes, dtype=np.float64)[marked_at - 1]
    parts = [_part(to_pivot, slice(burst * magnifiers, (burst + 1) * magnifiers)) for burst in range(count)]
    return [
        Burst(
            part.train.total_bytes,
            int(np.isfinite(part.arrived_s).sum()),
            read_capacity(part, meter.now() - started_s),
            bool(paused_s[burst, 1:].any() or markers_paused[:, burst].any()),
            Waits(
                waited_s=delay_s[:, burst, before:],
                idle_s=delay_s[:, burst, :_IDLE_MARKERS],
                floor_s=floor_s[:, burst],
                first_floor_s=floor_s[:, burst, :1].repeat(columns, axis=1),
                sent_s=sent_s[:, burst, before:] - part.sent_s[0],
                behind_markers=np.argsort(order)[:, None] * MIN_PACKET_BYTES / ahead_bytes,
                ahead_bytes=ahead_bytes,
            ),
        )
        for burst, (order, part) in enumerate(zip(orders, parts, strict=True))
    ]


def _part(arrivals: Arrivals, part: slice) -> Arrivals:
    train = replace(
        arrivals.train, offset_s=arrivals.train.offset_s[part], size_bytes=arrivals.train.size_bytes[part]
    )
    return replace(arrivals, train=train, sent_s=arrivals.sent_s[part], arrived_s=arrivals.arrived_s[part])

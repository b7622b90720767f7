"""A cartouche with many destinations: magnifiers go to one peer, the pivot, and markers to the others, the
sentinels.

A sentinel's markers wait behind the magnifiers on the links that the two paths share, and nowhere else. So one
burst shows how far along the pivot's path each sentinel branches off. Harfoush et al. have one sentinel (section
5).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from probing._budget import Meter
from probing._capacity import Capacity
from probing._cartouche.rates import read_capacity
from probing._cartouche.shapes import send_in_order
from probing._gaps import two_sizes
from probing._network import MIN_PACKET_BYTES, Arrivals, Floats, Ints
from probing._stalls import find_stalls

#: How far through the magnifiers every sentinel gets a marker. All before the first is the lead-in, which empties
#: token buckets, and in which no marker takes room from the magnifiers.
_MARKED_AT = np.array([0.55, 0.7, 0.85, 1.0])
#: Before the burst each sentinel gets this many lone markers, to show its own delay and how much that varies.
_IDLE_MARKERS = 5
#: Then the burst's markers go out this often with no magnifiers, to show how they hold each other up.
_REHEARSALS = 2
#: All the markers that a sentinel gets before the magnifiers start.
_MARKERS_BEFORE = _IDLE_MARKERS + _REHEARSALS * len(_MARKED_AT)
#: Lone markers are this far apart, the time of a full packet at 8 Mb/s, so that they meet different cross packets.
_IDLE_GAP_S = 0.0015
#: The markers before a burst keep to this mean rate, so that they leave no queue behind.
_IDLE_BPS = 4e6


@dataclass(frozen=True, eq=False)
class Waits:
    """A row for each sentinel and a column for each time that it was marked. NaN is a lost marker."""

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
    #: The share of the bytes ahead of it that were other sentinels' markers of the same column.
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


class _Layout:
    """The packets of one burst in the order of sending: lone markers, rehearsals, then magnifiers and markers."""

    def __init__(self, sentinels: int, magnifiers: int, mtu_bytes: int) -> None:
        self.sentinels, self.magnifiers, columns = sentinels, magnifiers, len(_MARKED_AT)
        magnifier_bytes = two_sizes(magnifiers, mtu_bytes)
        marked_at = np.ceil(_MARKED_AT * magnifiers).astype(np.int64)
        column_s = 8 * MIN_PACKET_BYTES * sentinels / _IDLE_BPS
        idle_s = np.arange(_IDLE_MARKERS * sentinels + 1) * max(_IDLE_GAP_S, column_s) / max(sentinels, 1)
        starts_s = idle_s[-1] + np.arange(_REHEARSALS + 1) * max(_IDLE_GAP_S, columns * column_s)
        before_s = np.append(idle_s[:-1], np.repeat(starts_s[:-1], columns * sentinels))
        self._places = len(before_s) + np.repeat(marked_at, sentinels)
        self.burst_s = float(starts_s[-1])
        self.offset_s = np.append(before_s, np.full(magnifiers + columns * sentinels, self.burst_s))
        unmarked_bytes = np.append(np.full(len(before_s), MIN_PACKET_BYTES), magnifier_bytes)
        self.size_bytes = np.insert(unmarked_bytes, self._places, MIN_PACKET_BYTES)
        self.ahead_bytes = np.cumsum(magnifier_bytes, dtype=np.float64)[marked_at - 1]

    def target_of(self, order: Ints) -> Ints:
        """The number of each packet's target, with the sentinels in this order. The pivot's number is the last."""
        unmarked = np.append(np.tile(order, _MARKERS_BEFORE), np.full(self.magnifiers, self.sentinels))
        return np.insert(unmarked, self._places, np.tile(order, len(_MARKED_AT)))


async def send_bursts(
    meter: Meter,
    source: str,
    pivot: str,
    sentinels: Sequence[str],
    *,
    magnifiers: int,
    mtu_bytes: int,
    count: int,
    rest_s: float,
) -> list[Burst]:
    """One round of `count` bursts, each followed by `rest_s`."""
    layout = _Layout(len(sentinels), magnifiers, mtu_bytes)
    # A place in line costs time, so each burst has another order.
    orders = [
        np.random.default_rng([meter.rounds, burst]).permutation(len(sentinels)) for burst in range(count)
    ]
    started_s = meter.now()
    results = await send_in_order(
        meter,
        source,
        [*sentinels, pivot],
        np.concatenate([layout.target_of(order) for order in orders]),
        np.tile(layout.size_bytes, count),
        np.add.outer(np.arange(count) * (layout.burst_s + rest_s), layout.offset_s).ravel(),
    )
    return _read_bursts(results, layout, orders, meter.now() - started_s)


def _read_bursts(
    results: Sequence[Arrivals], layout: _Layout, orders: Sequence[Ints], round_s: float
) -> list[Burst]:
    """`results` has each sentinel's markers and then the pivot's magnifiers, and `orders` an entry for each burst."""
    *markers, to_pivot = results
    count, columns, before = len(orders), len(_MARKED_AT), _MARKERS_BEFORE
    magnifiers, ahead_bytes = layout.magnifiers, layout.ahead_bytes
    shape = (len(markers), count, before + columns)
    sent_s = np.reshape([each.sent_s for each in markers], shape)
    *stalls, pivot_stalls = find_stalls(results)
    paused_s = pivot_stalls.sender_s.reshape(count, magnifiers)
    markers_paused = np.reshape([each.sender_s for each in stalls], shape)[:, :, before:] > 0
    delay_s = np.reshape([each.arrived_s for each in markers], shape) - sent_s
    delay_s -= np.fmin.reduce(delay_s[:, :, :before], axis=2, keepdims=True)
    floor_s = np.fmin.reduce(
        delay_s[:, :, _IDLE_MARKERS:before].reshape(len(markers), count, _REHEARSALS, columns), axis=2
    )
    parts = [_part(to_pivot, slice(burst * magnifiers, (burst + 1) * magnifiers)) for burst in range(count)]
    return [
        Burst(
            part.train.total_bytes,
            int(np.isfinite(part.arrived_s).sum()),
            read_capacity(part, round_s),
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

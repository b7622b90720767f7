"""What a cartouche looks like, how large the paper lets it be, and how a batch of them is sent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from probing._budget import BudgetError, Meter
from probing._network import (
    MAX_ROUND_PACKETS,
    MAX_ROUND_S,
    MIN_PACKET_BYTES,
    Arrivals,
    Bools,
    Floats,
    Ints,
    Train,
)
from probing._stalls import find_stalls

#: Offsets this far apart fix the order of a burst to several targets, without slowing it.
_ORDER_STEP_S = 1e-9
#: A higher dimension could widen the gap by an eighth at most.
_MAX_PACED_DIMENSION = 8
#: One round may take this part of the time that is left. The rest covers its draining.
_TIME_SHARE = 0.8


@dataclass(frozen=True)
class Ends:
    """Markers go from `source` to `target`. The rest leave the path after link `egress`, or for `other`."""

    source: str
    target: str
    egress: int = 0
    other: str | None = None


@dataclass(frozen=True)
class Cartouche:
    """The paper's [a pm {pq}^(r-1) pm]: a pacer if any, then pairs of a magnifier and a small packet.

    With `chained` above 1, each closing marker opens another cartouche, and the first ones are the lead-in.
    With 0, a pacer and no magnifiers it is [a m], Lai and Baker's tailgating pair.
    """

    dimension: int
    magnifier_bytes: int
    marker_bytes: int = MIN_PACKET_BYTES
    chained: int = 1
    pacer_bytes: int = 0
    pacer_hops: int = 0

    @property
    def gap_bits(self) -> int:
        """What passes the egress link between two markers (Lemma 6)."""
        return 8 * self.dimension * (self.magnifier_bytes + self.marker_bytes)

    @property
    def total_bytes(self) -> int:
        return int(self.layout(0)[0].sum())

    def layout(self, egress: int) -> tuple[Ints, Ints, Ints]:
        """Each packet's size and hop limit, and the places of the markers. A size of 0 leaves a packet out."""
        pairs = self.dimension * self.chained + 1
        sizes = np.array([self.pacer_bytes, *[self.magnifier_bytes, self.marker_bytes] * pairs])
        hops = np.array([self.pacer_hops, *[egress] * (2 * pairs)])
        is_marker = np.zeros(len(sizes), dtype=bool)
        is_marker[2 :: 2 * self.dimension] = True
        hops[is_marker] = 0
        return sizes[sizes > 0], hops[sizes > 0], np.flatnonzero(is_marker[sizes > 0])


def largest_paced(pacer_bytes: int, pacer_hops: int, speed_up: float) -> Cartouche | None:
    """The cartouche with the widest marker gap that queues behind its pacer, by Lemma 3, if there is one.

    `speed_up` is the capacity of the pacer's last link over that of the slowest link before it. (The
    appendix takes that minimum over i < k and the body over i <= k; they differ only where any size will do.)
    """
    magnifiers = np.arange(MIN_PACKET_BYTES, pacer_bytes + 1)
    best = None
    for dimension in range(1, _MAX_PACED_DIMENSION + 1):
        sizes = np.tile(np.c_[magnifiers, np.full_like(magnifiers, MIN_PACKET_BYTES)], dimension + 1)
        through = sizes.cumsum(axis=1)
        fitting = magnifiers[((pacer_bytes + through - sizes) / through).min(axis=1) >= speed_up]
        if len(fitting):
            shape = Cartouche(dimension, int(fitting[-1]), pacer_bytes=pacer_bytes, pacer_hops=pacer_hops)
            if best is None or shape.gap_bits > best.gap_bits:
                best = shape
    return best


def markers_only(shape: Cartouche) -> Cartouche:
    """The same markers with nothing between them. Their gap is the floor of Corollary 1."""
    return replace(shape, dimension=1, magnifier_bytes=0)


@dataclass(frozen=True, eq=False)
class Markers:
    """A row for each probe and a column for each of its markers."""

    started_s: Floats  # one column: when the probe's first packet left
    sent_s: Floats
    arrived_s: Floats


async def send_in_order(
    meter: Meter, source: str, targets: Sequence[str], target_of: Ints, size_bytes: Ints, offset_s: Floats
) -> list[Arrivals]:
    """One round of packets that leave in the order given, each for the target of its number."""
    offset_s = offset_s + np.arange(len(offset_s)) * _ORDER_STEP_S
    picks = (target_of == number for number in range(len(targets)))
    return await meter.probe(
        [Train(source, to, offset_s[mine], size_bytes[mine]) for to, mine in zip(targets, picks, strict=True)]
    )


async def send(
    meter: Meter, ends: Ends, shapes: list[Cartouche], *, repeats: int, period_s: float, max_bytes: float
) -> list[Markers]:
    """One round in which the shapes take turns, each `repeats` times or as often as the limits allow."""
    layouts = [shape.layout(ends.egress) for shape in shapes]
    sizes, hops = (np.concatenate([layout[part] for layout in layouts]) for part in (0, 1))
    lengths = [len(layout[0]) for layout in layouts]
    firsts = np.cumsum([0, *lengths[:-1]])
    markers = np.concatenate([first + layout[2] for first, layout in zip(firsts, layouts, strict=True)])
    repeats = _affordable(meter, repeats, sizes, len(shapes), period_s, max_bytes)
    # Uneven spacing keeps the probes from falling into step with periodic traffic.
    slots = (
        np.arange(repeats * len(shapes))
        + np.random.default_rng(meter.rounds).random(repeats * len(shapes)) / 3
    )
    offset_s = np.repeat((slots - slots[0]) * period_s, np.tile(lengths, repeats))
    offset_s += np.arange(len(offset_s)) * _ORDER_STEP_S
    to_target = np.tile(np.isin(np.arange(len(sizes)), markers) | (ends.other is None), repeats)
    sizes, hops = np.tile(sizes, repeats), np.tile(hops, repeats)
    groups = [(ends.target, to_target), *([(ends.other, ~to_target)] if ends.other is not None else [])]
    groups = [(target, mine) for target, mine in groups if mine.any()]
    trains = [
        Train(ends.source, target, offset_s[mine], sizes[mine], hops[mine] if hops.any() else None)
        for target, mine in groups
    ]
    probe_of = np.repeat(np.arange(repeats * len(shapes)), np.tile(lengths, repeats))
    times_s = _packet_times_s(await meter.probe(trains), [mine for _, mine in groups], probe_of)
    sent_s, arrived_s = times_s.reshape(2, repeats, -1)
    return [
        Markers(sent_s[:, [first]], sent_s[:, first + layout[2]], arrived_s[:, first + layout[2]])
        for first, layout in zip(firsts, layouts, strict=True)
    ]


def _affordable(
    meter: Meter, repeats: int, sizes: Ints, shapes: int, period_s: float, max_bytes: float
) -> int:
    """How often, up to `repeats`, one round can send these packets. Raises `BudgetError` if not even once."""
    time_s = _TIME_SHARE * min(meter.left_s - meter.overhead_s, MAX_ROUND_S)
    in_bytes = min(max_bytes, meter.left_bytes) // sizes.sum()
    in_time = (time_s / period_s + 0.5) // shapes
    repeats = int(min(repeats, in_bytes, MAX_ROUND_PACKETS // len(sizes), in_time))
    if repeats < 1:
        raise BudgetError("the budget has no room for another cartouche")
    return repeats


def _packet_times_s(results: Sequence[Arrivals], picks: Sequence[Bools], probe_of: Ints) -> Floats:
    """A row of send times and a row of arrival times, with NaN for arrivals that a stall spoilt.

    `picks` says which of the round's packets each train had, and `probe_of` which probe each packet is part of.
    """
    times_s = np.empty((2, len(probe_of)))
    paused = np.zeros(len(probe_of), dtype=bool)
    for mine, result, stalls in zip(picks, results, find_stalls(results), strict=True):
        times_s[:, mine] = result.sent_s, np.where(stalls.mistimed, np.nan, result.arrived_s)
        paused[mine] = stalls.sender_s > 0
    # A sender's stall inside a probe lets queues drain and buckets refill, so its markers count as lost.
    broken = np.isin(probe_of, probe_of[paused & (np.diff(probe_of, prepend=-1) == 0)])
    if not broken.all():
        times_s[1, broken] = np.nan
    return times_s

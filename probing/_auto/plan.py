"""Sizing the next round so that it is sure to fit in what is left of the budget.

Early rounds are small, because they are sent at a poor guess, and later ones spend more. A round is planned for
the worst case, in which the path has much less to spare than we think, and is cut until even that ends in time.
"""

from dataclasses import replace

import trio

from probing._auto.findings import BACK_OFF, Findings
from probing._auto.shape import LEAD_MARKERS, Shape, build_train, least_marker_gap_s
from probing._budget import Meter
from probing._network import MAX_ROUND_PACKETS, Ints, Train

#: The queue to build: well above the jitter of loaded links, and too short for a call to notice.
_QUEUE_S = 0.015
#: Where packets arrive in clumps it is this many of them, up to twice as long, or the clumps would hide it.
_QUEUE_CLUMPS = 8
#: On a slow link it is this many packets, even though they take longer.
_QUEUE_PACKETS = 8
#: In a queue that has overflowed it is this part of it, and at least this many packets.
_OF_SHORT_QUEUE, _FEWEST_QUEUED = 0.75, 3
#: A cycle's bytes over its queue's. A third of them build the queue. With a shorter hold, links that
#: are almost as tight still have queues when the drain begins, and the capacity reads low.
_CYCLE = 6
#: The share of what is left that each round may spend. Early rounds are small, since their guess is poor.
_SHARES = (0.22, 0.3, 0.5, 1.0)
#: This part of the time is kept back for a host that stalls, or a last packet that is lost and waited for.
_RESERVE = 0.04
#: The next round is the last when the time left holds fewer rounds' overheads than this: with a fit, and without.
_FEW_OVERHEADS, _FEW_OVERHEADS_UNFITTED = 4, 2
#: The next round is also the last when the bytes left hold fewer cycles than this or, at the start, fewer packets.
_FEW_CYCLES, _FEW_PACKETS = 1.2, 30
#: It is the last, too, when a shaper's bucket, which every round pays for again, is this part of the bytes left.
_DEAR_BUCKET = 0.25
#: With time for this many overheads, the first round is only one cycle, or this many packets.
_MANY_OVERHEADS, _FIRST_PACKETS = 8, 100
#: A last scrap of a round would add more bias than knowledge: one under this part of the bytes spent, or this size.
_SCRAP, _LEAST_BYTES = 0.08, 3000
#: However large the budget, the guess is corrected this often.
_LONGEST_ROUND_S = 2.0
#: A round that is too long is cut by this factor, and one that is too large by the second at most.
_SHORTER, _SMALLER = 0.85, 0.7
#: Small packets resolve a slow link better, but pay more for framing below the IP layer. So a load is at least
#: this many packets, unless they would be smaller than this.
_LOAD_PACKETS, _SMALLEST_BYTES = 40, 500
#: The lead takes at most this part of the time. Its markers are at least this far apart, which a sleeping sender
#: can keep, and at least this many, to have a median.
_LEAD_SHARE, _LEAD_GAP_S, _FEWEST_LEAD = 0.1, 0.0004, 3
#: The last pause, in drains: the least, the usual, and with no fit yet, when the guess may be many times too high.
_SHORTEST_TAIL, _TAIL, _UNFITTED_TAIL = 1.2, 3.0, 12.0
#: It takes at most this part of the time.
_TAIL_SHARE = 0.25
#: Probes stay under this part of the rate of the line before a shaper, or they would queue there while it still
#: has tokens. But they may always go this much faster than the guess.
_UNDER_LINE, _OVER_GUESS = 0.9, 1.2
#: A round has to fit in the time even if the path has only this part of the least that we expect.
_WORST_CASE = 0.8
#: A rate that may move is known better for a longer run, so cycles are spread over this part of the time.
SPREAD = 0.7
#: One that does move is sampled by cycles with no hold. They are built at this multiple of its mean, which
#: outruns its peaks, and are at least this many drains apart, which lets the queue empty in its troughs.
_MOVING_BUILD, _MOVING_PERIOD = 4.0, 4.0


async def plan_round(
    found: Findings, meter: Meter, source: str, target: str
) -> tuple[Shape, Train, Ints] | None:
    """The round's shape, its train and each packet's phase. None if no useful round fits."""
    spare_s = meter.spare_s - 2 * meter.thinking_s - _RESERVE * meter.budget.time_s
    spare_s *= 1 - meter.stalls.share(source)  # a sender delays the rest of a train after each stall
    load_bytes = _load_bytes(found, meter, spare_s) / (1 + (BACK_OFF - 1) * found.heavy_losses)
    length_s = _length_s(found, meter, load_bytes, spare_s)
    least_bytes = max(_LEAST_BYTES, _SCRAP * meter.spent_bytes if found.fit else 0)
    while load_bytes >= least_bytes:
        await trio.lowlevel.checkpoint()
        shape = _shape(found, meter, load_bytes, spare_s, length_s)
        train, phases = build_train(source, target, shape)
        fitting = min(meter.left_bytes / train.total_bytes, MAX_ROUND_PACKETS / len(train))
        if fitting < 1:
            load_bytes *= 0.99 * max(fitting, _SMALLER)
        elif shape.rest_s + _worst_s(found, train) >= spare_s or not meter.fits([train]):
            load_bytes, length_s = _SHORTER * load_bytes, _SHORTER * length_s
        else:
            return shape, train, phases
    return None


def _load_bytes(found: Findings, meter: Meter, spare_s: float) -> float:
    room_bytes = min(meter.left_bytes, spare_s * found.guess_bps / 8)
    if found.moving:
        length_s = min(spare_s, _LONGEST_ROUND_S)
        most_bytes = length_s * found.guess_bps / 8 / _MOVING_PERIOD / (1 - 1 / _MOVING_BUILD)
        return min(most_bytes, room_bytes * min(1.0, _LONGEST_ROUND_S / max(spare_s, 1e-9)))
    cycle_bytes = _CYCLE * _queue_bytes(found)
    # With a long round trip or a slow link, waiting for more rounds costs more than a poor guess.
    last = (
        spare_s < (_FEW_OVERHEADS if found.fit else _FEW_OVERHEADS_UNFITTED) * meter.overhead_s
        or room_bytes < (_FEW_CYCLES * cycle_bytes if found.rounds else _FEW_PACKETS * found.mtu_bytes)
        or found.bucket_bytes > _DEAR_BUCKET * meter.left_bytes
        or (found.only_seems_idle and not found.clump_s)
    )
    share = 1.0 if last else _SHARES[min(len(found.rounds), len(_SHARES) - 1)]
    load_bytes = min(share * room_bytes, _LONGEST_ROUND_S * found.guess_bps / 8)
    if not found.rounds and spare_s > _MANY_OVERHEADS * meter.overhead_s:
        return min(load_bytes, max(cycle_bytes, _FIRST_PACKETS * found.mtu_bytes))
    return load_bytes


def _length_s(found: Findings, meter: Meter, load_bytes: float, spare_s: float) -> float:
    """The time over which to spread the round. 0 sends its cycles one after another."""
    if found.moving:
        return min(_SHORTER * spare_s, _LONGEST_ROUND_S)
    if found.clump_s:  # the links that make clumps are those whose rate may move
        return min(SPREAD * spare_s * load_bytes / max(meter.left_bytes, 1), _LONGEST_ROUND_S)
    return 0.0


def _queue_bytes(found: Findings) -> float:
    queue_s = min(max(_QUEUE_S, _QUEUE_CLUMPS * found.clump_s), 2 * _QUEUE_S)
    rate_bps = found.moving.mean_bps if found.moving else found.tight_bps
    wanted_bytes = max(queue_s * rate_bps / 8, _QUEUE_PACKETS * found.mtu_bytes)
    return min(wanted_bytes, max(_OF_SHORT_QUEUE * found.limit_bytes, _FEWEST_QUEUED * found.mtu_bytes))


def _shape(found: Findings, meter: Meter, load_bytes: float, spare_s: float, length_s: float) -> Shape:
    guess_bps, capacity = found.guess_bps, found.capacity
    cycle, least_cycle = (1 / (1 - 1 / _MOVING_BUILD),) * 2 if found.moving else (_CYCLE, _CYCLE / 2)
    cycles = max(1, round(load_bytes / (cycle * _queue_bytes(found))))
    queue_bytes = min(_queue_bytes(found), load_bytes / cycles / least_cycle)
    lead_gap_s = max(2 * 8 * found.mtu_bytes / found.narrow_bps, _LEAD_GAP_S)
    lead_s = min(_LEAD_SHARE * spare_s, LEAD_MARKERS * lead_gap_s)
    tail = min(_TAIL if found.fit else _UNFITTED_TAIL, _TAIL_SHARE * spare_s * guess_bps / 8 / queue_bytes)
    rest_s = max(0.0, length_s - 8 * load_bytes / guess_bps) / cycles
    idle_s = meter.overhead_s + rest_s + (found.rounds[-1].idle_s if found.rounds else 0.0)
    shape = Shape(
        guess_bps=guess_bps,
        peak_bps=min(meter.budget.rate_bps, max(_UNDER_LINE * capacity.ahead_bps, _OVER_GUESS * guess_bps)),
        packet_bytes=int(min(found.mtu_bytes, max(load_bytes / _LOAD_PACKETS, _SMALLEST_BYTES))),
        cycles=cycles,
        cycle_bytes=load_bytes / cycles,
        queue_bytes=queue_bytes,
        credit_bytes=min(found.bucket_bytes, (idle_s + lead_s) * guess_bps / 8),
        bucket_bytes=found.bucket_bytes,
        lead_markers=int(max(_FEWEST_LEAD, min(LEAD_MARKERS, lead_s / least_marker_gap_s(guess_bps)))),
        lead_s=lead_s,
        tail=max(tail, _SHORTEST_TAIL),
        rest_s=rest_s,
    )
    return (
        replace(shape, build_factor=_MOVING_BUILD, peak_bps=meter.budget.rate_bps) if found.moving else shape
    )


def _worst_s(found: Findings, train: Train) -> float:
    """How long the train takes to pass if the path has much less to spare than we think."""
    sending_s, fit = float(train.offset_s[-1]), found.fit
    if found.moving:
        least_bps = _WORST_CASE * found.moving.least_bps
        return sending_s + 8 * _queue_bytes(found) * _MOVING_PERIOD / least_bps / 2
    least_bps = _WORST_CASE * max(0.0, fit.available_bps - fit.margin_bps) if fit else 0.0
    backlog_bytes = min(max(0.0, train.total_bytes - least_bps * sending_s / 8), 2 * found.limit_bytes)
    return sending_s + 8 * backlog_bytes / min(found.capacity.burst_bps, found.tight_bps)

"""The trains of a load, in which several flows fill their paths at the same moment, and how each train is read.

A loaded flow shows by its rate whether it met a queue. A *sentinel* sends only ten of the smallest packets, before the
load and late in it, and shows by its delay whether it sits behind a first-in-first-out queue that the others are
filling. Nearer senders start later, so that all reach a common receiver together.

Invariant: only differences between one flow's one-way delays are used, so the hosts' clocks need not agree.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from probing._joint_rates import FlowRate
from probing._network import MAX_ROUND_PACKETS, MIN_PACKET_BYTES, Arrivals, Bools, Floats, Ints, Route, Train
from probing._records import Flow
from probing._stalls import LINK_STALL_DOUBT, Stalls, find_stalls

#: Sentinels start this long before the load, to see empty queues. Senders are in step to a few ms.
_LEAD_S = 0.006
#: When a sentinel sends, as parts of the lead and of the load. Ten packets, so that a dozen sentinels are no load.
_BEFORE, _DURING = np.linspace(0, 0.75, 4), np.linspace(0.62, 0.87, 6)
#: After each stall the queues settle anew, by about one packet's time at the usual rates.
_SETTLE_S = 0.0003
#: A delay above this is a standing queue, and not a few packets of cross traffic.
_STANDING_S = 0.0015
#: A slow flow makes its packets smaller so as to send this many. With fewer, one loss would move its rate by over 4%.
_FEWEST_PACKETS = 24
#: The head of a load is left out of rates: small token buckets empty and late senders join during it.
_HEAD = 0.12
#: A run of fewer packets has no two ends to compare.
_SHORTEST_RUN = 4
#: The error of a rate when stalls touched all of a load. It is in proportion to the part that they touched.
_TOUCHED_BLUR = 0.04


@dataclass(frozen=True)
class Load:
    """One round: each flow of `rates_bps` sends evenly for `duration_s`."""

    rates_bps: Mapping[Flow, float]
    duration_s: float
    sentinels: Collection[Flow] = ()
    #: A burst just before the load, which empties a token bucket that would otherwise hide the link.
    primer_bytes: Mapping[Flow, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading(FlowRate):
    """What one flow saw in a round of probes."""

    arrivals: Arrivals


def joint_trains(load: Load, routes: Mapping[Flow, Route]) -> list[Train]:
    """The trains of a round: the loaded flows in order, then the sentinels."""
    flows = [*load.rates_bps, *load.sentinels]
    # Flows to one receiver meet on their way in, so the nearer senders wait for the farthest.
    # A sentinel to any other receiver leaves with its sender's load.
    targets = {target for _, target in load.rates_bps}
    trips_s = {flow[0]: routes[flow].rtt_s for flow in flows if {flow[1]} == targets}
    farthest_s = max(trips_s.values(), default=0.0)
    trains = []
    for index, flow in enumerate(flows):
        start_s = (farthest_s - trips_s.get(flow[0], farthest_s)) / 2
        # Golden-ratio phases keep flows of equal rate from sending at the same instants.
        phase = index * 0.618034 % 1
        if flow in load.rates_bps:
            trains.append(_loaded(flow, load, routes[flow].mtu_bytes, start_s + _LEAD_S, phase))
        else:
            times_s = [
                (_BEFORE + 0.2 * phase) * _LEAD_S,
                _LEAD_S + (_DURING + 0.04 * phase) * load.duration_s,
            ]
            offset_s = start_s + np.concatenate(times_s)
            trains.append(Train(*flow, offset_s, np.full(len(offset_s), MIN_PACKET_BYTES)))
    return trains


def _loaded(flow: Flow, load: Load, mtu_bytes: int, start_s: float, phase: float) -> Train:
    total_bytes = load.rates_bps[flow] * load.duration_s / 8
    size_bytes = int(np.clip(total_bytes / _FEWEST_PACKETS, MIN_PACKET_BYTES, mtu_bytes))
    count = int(np.clip(round(total_bytes / size_bytes), 4, MAX_ROUND_PACKETS // 2))
    gap_s = 8 * size_bytes / load.rates_bps[flow]
    primer = load.primer_bytes.get(flow, 0) // mtu_bytes
    turns = phase + np.arange(count)
    if len(load.rates_bps) > 1:
        # A full queue drops whichever of several even flows happens to be out of phase. Scatter shares the loss.
        turns += np.random.default_rng(int(phase * 1e6)).uniform(0, 0.9, count)
    offset_s = start_s + np.concatenate([np.zeros(primer), turns * gap_s])
    return Train(*flow, offset_s, np.repeat([mtu_bytes, size_bytes], [primer, count]))


def read(arrivals: Arrivals, load: Load, stalls: Stalls | None = None) -> Reading:
    """The rate and the delay of one train from `joint_trains`. A sentinel's rates are 0."""
    train, stalls = arrivals.train, stalls or find_stalls([arrivals])[0]
    arrivals = replace(arrivals, arrived_s=stalls.arrived_s)
    all_delay_s = arrivals.arrived_s - arrivals.sent_s
    rate_bps = load.rates_bps.get((train.source, train.target))
    if rate_bps is None:
        return Reading(
            0.0, 0.0, _rise_s(all_delay_s, all_delay_s[len(_BEFORE) :]), 0.0, load.duration_s, arrivals
        )

    paced = train.offset_s > train.offset_s[0]  # not the primer
    due_s, sent_s = train.offset_s[paced] - train.offset_s[0], arrivals.sent_s[paced] - arrivals.sent_s[0]
    delay_s, late_s = all_delay_s[paced], sent_s - due_s
    with_sentinels = (due_s >= _DURING[0] * load.duration_s) & (
        due_s <= (_DURING[-1] + 0.04) * load.duration_s
    )
    clean = ~stalls.touched[paced]
    rise_s = _rise_s(
        all_delay_s, delay_s[with_sentinels & clean if clean[with_sentinels].any() else with_sentinels]
    )
    steady_runs = _runs(clean)
    # Where stalls let the queues empty, each run only shows them filling to their usual level. Then all that
    # is known is that the average rate got through.
    runs = steady_runs if rise_s > _STANDING_S else []
    offered_bps = rate_bps / (1 + max(0.0, _growth(due_s, late_s, runs)))

    # Once the load ends, a fair queue gives the flows with a backlog more than they had. Only the time before
    # that counts, so a packet is placed by when it left the queues.
    left_s = sent_s + delay_s - np.fmin.reduce(delay_s)
    during = (left_s >= _HEAD * sent_s[-1]) & (left_s <= sent_s[-1])
    counted = np.flatnonzero(during if during.sum() >= _SHORTEST_RUN else np.isfinite(delay_s))
    if len(counted) >= _SHORTEST_RUN:
        # Packets lost after the last that counts are losses too, if they should have been in time.
        in_time = int(np.searchsorted(sent_s, sent_s[-1] - (left_s - sent_s)[counted[-1]]))
        lost_late = np.isnan(delay_s[counted[-1] : in_time]).sum()
        passed = float(len(counted) / (counted[-1] - counted[0] + 1 + lost_late))
        runs = [np.intersect1d(run, counted) for run in runs] or [counted]
        kept = passed / max(1 + _growth(sent_s, delay_s, runs), 0.95)
    else:
        kept = len(counted) / len(delay_s)
    unused = 1 - sum(map(len, steady_runs)) / len(late_s)
    blur = _TOUCHED_BLUR * unused + _SETTLE_S * math.sqrt(max(0, len(steady_runs) - 1)) / load.duration_s
    blur += LINK_STALL_DOUBT * float(stalls.receiver_s[stalls.mistimed].sum()) / load.duration_s
    kept = min(kept, 1.0) if unused else kept  # what is left over from catching up is no part of the offer
    return Reading(offered_bps, offered_bps * kept, rise_s, blur, load.duration_s, arrivals)


def primer_queue_s(arrivals: Arrivals) -> float:
    """How long a queue the primer left behind. None to speak of, if there was a token bucket to take it."""
    primer = arrivals.train.offset_s == arrivals.train.offset_s[0]
    delay_s = (arrivals.arrived_s - arrivals.sent_s)[primer]
    return _rise_s(delay_s, delay_s[-3:])


def _runs(clean: Bools) -> list[Ints]:
    """The stretches between stalls. A stall drains the queues and catching up fills them, whatever the network."""
    packets = np.flatnonzero(clean)
    runs = np.split(packets, np.flatnonzero(np.diff(packets) > 1) + 1)
    return [run for run in runs if len(run) >= _SHORTEST_RUN]


def _rise_s(all_s: Floats, loaded_s: Floats) -> float:
    """A low quantile ignores passing bursts of cross traffic, since a standing queue delays every packet."""
    loaded_s = np.sort(loaded_s[np.isfinite(loaded_s)])
    return float(loaded_s[len(loaded_s) // 3] - np.fmin.reduce(all_s)) if len(loaded_s) else 0.0


def _growth(time_s: Floats, delay_s: Floats, runs: list[Ints]) -> float:
    """Seconds of delay gained each second, over these runs of packets or, if all are too short, over all.

    A queue is a random walk, whose drift is best told from its two ends. Medians guard those from jitter.
    """
    gained_s = span_s = 0.0
    for run in [run for run in runs if len(run) >= _SHORTEST_RUN] or [np.flatnonzero(np.isfinite(delay_s))]:
        ends = max(2, len(run) // 8)
        first, last = run[:ends], run[-ends:]
        gained_s += float(np.median(delay_s[last]) - np.median(delay_s[first]))
        span_s += float(np.median(time_s[last]) - np.median(time_s[first]))
    return gained_s / span_s if span_s > 0 else 0.0

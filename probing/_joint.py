"""Joint trains: several flows load their paths at the same moment while others listen.

A loaded flow shows by its rate whether it met a queue. A *sentinel* sends only a trickle of the smallest
packets, and shows by its delay whether it sits behind a first-in-first-out queue that the others are filling.
Every figure here comes from one sender's and one receiver's clock, as differences, so offsets cancel.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from probing._seam import MAX_ROUND_PACKETS, MIN_PACKET_BYTES, Arrivals, Floats, Route, Train

Flow = tuple[str, str]

#: Sentinels start this long before the load, to see empty queues. Senders are in step to a few ms.
_LEAD_S = 0.006
#: Enough for a median at each end of a train, and cheap: 2 KB.
_SENTINEL_PACKETS = 32
#: A slow flow sends smaller packets sooner than fewer than this.
_FEWEST_PACKETS = 24
#: The head of a load is left out of rates: small token buckets empty and late senders join during it.
_HEAD = 0.12


@dataclass(frozen=True)
class Load:
    """One round: each flow of `rates_bps` sends evenly for `duration_s`."""

    rates_bps: Mapping[Flow, float]
    duration_s: float
    sentinels: Collection[Flow] = ()
    #: A burst just before the load, which empties a token bucket that would otherwise hide the link.
    primer_bytes: Mapping[Flow, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """What one flow saw in a round."""

    offered_bps: float
    delivered_bps: float
    #: How much longer its packets took at the end of the load than at the start.
    rise_s: float
    #: The longest time for which the sender fell behind its schedule.
    stall_s: float
    arrivals: Arrivals

    @property
    def shortfall(self) -> float:
        """The part of the offered rate that did not come through."""
        return 1 - self.delivered_bps / self.offered_bps


def joint_trains(load: Load, routes: Mapping[Flow, Route]) -> list[Train]:
    """The trains of a round: the loaded flows in order, then the sentinels."""
    flows = [*load.rates_bps, *load.sentinels]
    # Flows to one receiver meet on their way in, so the nearer senders wait for the farthest.
    converging = len({target for _, target in flows}) == 1
    farthest_s = max(routes[flow].rtt_s for flow in flows)
    trains = []
    for index, flow in enumerate(flows):
        start_s = (farthest_s - routes[flow].rtt_s) / 2 if converging else 0.0
        # Golden-ratio phases keep flows of equal rate from sending at the same instants.
        phase = index * 0.618034 % 1
        if flow in load.rates_bps:
            trains.append(_loaded(flow, load, routes[flow].mtu_bytes, start_s + _LEAD_S, phase))
        else:
            gap_s = (_LEAD_S + load.duration_s) / _SENTINEL_PACKETS
            offset_s = start_s + (phase + np.arange(_SENTINEL_PACKETS)) * gap_s
            trains.append(Train(*flow, offset_s, np.full(_SENTINEL_PACKETS, MIN_PACKET_BYTES)))
    return trains


def _loaded(flow: Flow, load: Load, mtu_bytes: int, start_s: float, phase: float) -> Train:
    total_bytes = load.rates_bps[flow] * load.duration_s / 8
    size_bytes = int(np.clip(total_bytes / _FEWEST_PACKETS, MIN_PACKET_BYTES, mtu_bytes))
    count = int(np.clip(round(total_bytes / size_bytes), 2, MAX_ROUND_PACKETS // 2))
    gap_s = 8 * size_bytes / load.rates_bps[flow]
    primer = load.primer_bytes.get(flow, 0) // mtu_bytes
    offset_s = start_s + np.concatenate([np.zeros(primer), (phase + np.arange(count)) * gap_s])
    return Train(*flow, offset_s, np.repeat([mtu_bytes, size_bytes], [primer, count]))


def read(arrivals: Arrivals) -> Reading:
    """The rate and the delay of one train from `joint_trains`."""
    train = arrivals.train
    paced = np.flatnonzero(train.offset_s > train.offset_s[0])  # not the primer
    sent_s = arrivals.sent_s[paced] - arrivals.sent_s[paced[0]]
    delay_s = arrivals.arrived_s[paced] - arrivals.sent_s[paced]
    late_s = sent_s - train.offset_s[paced]
    stall_s = float(np.ptp(late_s))
    planned_s = float(np.ptp(train.offset_s[paced]))
    planned_bps = 8 * float(train.size_bytes[paced][1:].sum()) / planned_s if planned_s else 1.0
    offered_bps = planned_bps / (1 + max(0.0, _growth(train.offset_s[paced], late_s)))
    arrived = np.flatnonzero(np.isfinite(delay_s))
    if len(arrived) < 4:
        return Reading(offered_bps, offered_bps * len(arrived) / len(paced), 0.0, stall_s, arrivals)

    queued_s = delay_s[arrived] - delay_s[arrived].min()
    # Once the load ends, a fair queue gives the flows with a backlog more than they had. Only the time before
    # that counts, so a packet is placed by when it left the queues.
    left_s = sent_s[arrived] + queued_s
    during = arrived[(left_s >= _HEAD * sent_s[-1]) & (left_s <= sent_s[-1])]
    if len(during) < 4:
        during = arrived
    passed = len(during) / (during[-1] - during[0] + 1)
    stretch = max(1 + _growth(sent_s[during], delay_s[during]), 0.5)
    # A low quantile at the end ignores passing bursts of cross traffic; a standing queue delays every packet.
    end_s = np.quantile(queued_s[-max(4, len(arrived) // 6) :], 0.3)
    start_s = queued_s[: max(3, len(arrived) // 8)].min()
    return Reading(offered_bps, offered_bps * passed / stretch, float(end_s - start_s), stall_s, arrivals)


def _growth(time_s: Floats, delay_s: Floats) -> float:
    """Seconds of delay gained each second.

    A queue is a random walk, whose drift is best told from its two ends. Medians guard those from jitter.
    """
    end = max(2, len(time_s) // 8)
    span_s = float(np.median(time_s[-end:]) - np.median(time_s[:end]))
    return float(np.median(delay_s[-end:]) - np.median(delay_s[:end])) / span_s if span_s > 0 else 0.0

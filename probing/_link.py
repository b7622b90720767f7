"""One direction of one link, as the simulator and the kernel testbed both understand it."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from _tightlink.errors import UsageError

#: Before each Wi-Fi frame the sender waits for between these times: a preamble, a gap and a random back-off.
FRAME_WAIT_S = (100e-6, 400e-6)
#: The delay that CoDel aims at by default (RFC 8289, section 4).
CODEL_TARGET_S = 0.005
#: How long CoDel lets the delay stay above its target before it drops (RFC 8289, section 4).
CODEL_INTERVAL_S = 0.100
#: A reordered packet lets this many pass, the fewest that TCP takes for a loss (RFC 5681).
OVERTAKEN_BY = 3
#: It waits no longer than this for them, so that the last packets of a train still arrive.
MAX_HOLD_S = 0.005

#: A queue that nobody described holds a long round trip's worth, so that one TCP flow can fill the link.
_DEFAULT_QUEUE_S = 0.1
#: On a slow link it still holds a burst of 64 full packets.
_MIN_DEFAULT_QUEUE_BYTES = 64 * 1500

Pattern = Literal["poisson", "cbr", "pareto", "trace"]


@dataclass(frozen=True)
class CrossTraffic:
    """Open-loop traffic that enters at a link and leaves right after it.

    "poisson" sends packets of `size_bytes` at random times, and "cbr" sends them evenly spaced.
    "pareto" is the sum of `sources` on/off sources whose periods have the given shape and means.
    "trace" repeats `trace`, pairs of (time in seconds, size in bytes), sped up or slowed to `rate_bps`.
    """

    rate_bps: float
    pattern: Pattern = "poisson"
    size_bytes: int = 1500
    sources: int = 16
    shape: float = 1.9  # shape and means as in Liu et al., section 5.2.1
    on_s: float = 0.010
    off_s: float = 0.005
    trace: tuple[tuple[float, int], ...] = ()


@dataclass(frozen=True)
class TcpFlows:
    """Other people's endless transfers, which cross one link, take what it has left, and give way to others."""

    count: int = 1
    #: The simulator knows "cubic", "bbr" and "reno", and the kernel testbed whatever the kernel has.
    congestion_control: str = "cubic"
    #: The round trip of the rest of their path. The link's own delay, both ways, comes on top.
    rtt_s: float = 0.0


@dataclass(frozen=True)
class Link:
    """Rates count IP-layer bits. A packet meets the policer, the queue, the line, loss and delay, in that order."""

    capacity_bps: float
    delay_s: float = 0.0
    #: None is 100 ms at the link's rate, and at least 64 full packets.
    queue_bytes: int | None = None
    #: 0 is a store-and-forward link. More is a shaper, which passes a burst of this size at wire speed.
    bucket_bytes: int = 0
    #: A queue for each (source, target), served in turn, in place of one FIFO.
    fair: bool = False
    loss: float = 0.0
    #: The chance that a packet is held back until after the next few.
    reorder: float = 0.0
    mtu_bytes: int = 1500
    cross: CrossTraffic | None = None
    #: The mean of an exponential extra delay. It never reorders, so a late packet holds up those behind it.
    jitter_s: float = 0.0
    #: A policer has no queue: once its bucket is spent, it drops whatever exceeds this rate.
    policer_bps: float | None = None
    policer_bucket_bytes: int = 64_000
    #: The queue drops as CoDel does, to keep its delay near 5 ms.
    codel: bool = False
    #: Wi-Fi: up to this many waiting packets cross as one frame, after a wait for the air, and arrive together.
    frame_packets: int = 0
    #: Cable and LTE: packets are handed over only at multiples of this time.
    slot_s: float = 0.0
    #: Pairs of (duration in seconds, rate), repeated. The rates are scaled so that their mean is `capacity_bps`.
    rate_trace: tuple[tuple[float, float], ...] = ()
    tcp: TcpFlows | None = None

    @property
    def sustained_bps(self) -> float:
        """What it carries in the long run: `capacity_bps`, less what Wi-Fi's waits or a policer take."""
        rate_bps = self.capacity_bps
        if self.frame_packets:
            frame_bits = 8 * self.frame_packets * self.mtu_bytes
            steps = self.rate_trace or ((1.0, 1.0),)
            lap_s = sum(duration_s for duration_s, _ in steps)
            unit_bps = rate_bps * lap_s / sum(duration_s * rate for duration_s, rate in steps)
            frames = sum(
                duration_s / (frame_bits / (rate * unit_bps) + sum(FRAME_WAIT_S) / 2)
                for duration_s, rate in steps
                if rate
            )
            rate_bps = frames * frame_bits / lap_s
        return min(rate_bps, self.policer_bps or math.inf)

    @property
    def available_bps(self) -> float:
        """What other traffic leaves. Competing TCP leaves nothing, though it yields a share to a new flow."""
        if self.tcp and self.tcp.count:
            return 0.0
        return max(0.0, self.sustained_bps - (self.cross.rate_bps if self.cross else 0.0))

    @property
    def queue_limit_bytes(self) -> int:
        default = max(int(self.capacity_bps * _DEFAULT_QUEUE_S / 8), _MIN_DEFAULT_QUEUE_BYTES)
        return self.queue_bytes or default


def check_link(link: Link, name: str = "a link") -> None:
    """Raise `UsageError` for a link that neither the simulator nor the kernel can build."""
    if not link.capacity_bps > 0:
        raise UsageError(f"{name} needs a capacity above 0, not {link.capacity_bps}")
    amounts = {
        "delay_s": link.delay_s,
        "jitter_s": link.jitter_s,
        "slot_s": link.slot_s,
        "frame_packets": link.frame_packets,
        "tcp.count": link.tcp.count if link.tcp else 0,
        "tcp.rtt_s": link.tcp.rtt_s if link.tcp else 0,
    }
    for field, amount in amounts.items():
        if not 0 <= amount < math.inf:
            raise UsageError(f"{name} needs a {field} of 0 or more, not {amount}")
    if link.cross and link.cross.pattern not in get_args(Pattern):
        raise UsageError(
            f"the cross traffic of {name} must be {', '.join(get_args(Pattern))}, not {link.cross.pattern!r}"
        )
    if not (0 <= link.loss <= 1 and 0 <= link.reorder <= 1):
        raise UsageError(f"{name} needs chances of loss and reordering from 0 to 1")
    if link.policer_bps is not None and not (
        0 < link.policer_bps < math.inf and link.policer_bucket_bytes >= link.mtu_bytes
    ):
        raise UsageError(f"the policer of {name} needs a rate above 0 and a bucket of a full packet or more")
    if link.rate_trace and not (
        all(0 < duration_s < math.inf and 0 <= rate < math.inf for duration_s, rate in link.rate_trace)
        and any(rate for _, rate in link.rate_trace)
    ):
        raise UsageError(
            f"the rate trace of {name} needs durations above 0, and rates of 0 or more, not all 0"
        )
    if link.fair and is_stepped(link):
        raise UsageError(
            f"{name} cannot have a fair queue together with a policer, CoDel, frames, a rate trace or "
            "competing TCP; use two links in a row"
        )


def is_stepped(link: Link) -> bool:
    """Whether its queue has to be followed packet by packet."""
    return bool(link.policer_bps or link.codel or link.frame_packets or link.rate_trace or link.tcp)


def trace_steps(link: Link) -> tuple[list[float], list[float]]:
    """One lap of the rate trace: the times at which steps begin and end, and the work done by each of them.

    Work is in seconds at the mean rate, so both lists run from 0 to the lap's length.
    """
    times_s, work_s = [0.0], [0.0]
    for duration_s, rate in link.rate_trace:
        times_s.append(times_s[-1] + duration_s)
        work_s.append(work_s[-1] + duration_s * rate)
    return times_s, [work / work_s[-1] * times_s[-1] for work in work_s]

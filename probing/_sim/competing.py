"""Other people's TCP flows on one link, packet by packet, so that they give way to probes as real ones do.

The senders stand at the link's entrance. Every packet sent has exactly one event waiting, which tells its
sender a round trip later that it arrived or was lost. So there are no timeouts, and no slow start either:
the flows have been running for ever.
"""

import copy
import heapq
import math
import random
from dataclasses import dataclass

from _tightlink.errors import UsageError
from probing._link import Link, TcpFlows
from probing._sim.stepped import SteppedQueue

#: The round trip through two hosts' own stacks.
_MIN_RTT_S = 200e-6
#: A loss never shrinks the window below two packets (RFC 5681, equation 4).
_MIN_WINDOW = 2.0
#: One acknowledgement answers two packets.
_SPREAD_PACKETS = 2
#: A window that loss limits is this over the root of the loss (Mathis et al., 1997).
_MATHIS = math.sqrt(1.5)
#: CUBIC's window grows by this factor in a round trip at most (RFC 9438, section 4.2).
_CUBIC_MOST_GROWTH = 1.5
#: The scale of its curve, and the part of the window that a loss leaves (RFC 9438).
_CUBIC_C, _CUBIC_BETA = 0.4, 0.7
#: The growth in a round trip at which it matches Reno (RFC 9438, section 4.3).
_CUBIC_ALPHA = 3 * (1 - _CUBIC_BETA) / (1 + _CUBIC_BETA)
#: The cycle of pacing gains of BBR version 1, as in Linux's tcp_bbr.c.
_BBR_GAINS = (1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
#: The round trips for which it remembers its best rate (`bbr_bw_rtts` there).
_BBR_FILTER_ROUNDS = 10
#: Its window over the product of rate and round trip (`bbr_cwnd_gain` there).
_BBR_WINDOW_GAIN = 2
#: Its allowance for delayed and stretched acknowledgements.
_BBR_EXTRA_PACKETS = 6

#: The kinds of event.
_ARRIVED, _LOST, _PACING_TIMER = range(3)
#: When, which flow, what, and when the packet was sent.
_Event = tuple[float, int, int, float]


@dataclass
class _Reno:
    """Windows are in packets. One round trip's losses shrink the window once."""

    window: float
    rtt_s: float
    in_flight: int = 0
    shrunk_s: float = 0.0
    #: No packet leaves before this. Only BBR paces.
    next_send_s: float = -math.inf
    timer_set: bool = False

    def on_send(self, now_s: float) -> None:
        self.in_flight += 1

    def on_arrival(self, now_s: float, sent_s: float) -> None:
        self.window += 1 / self.window

    def on_loss(self, now_s: float, sent_s: float) -> None:
        if sent_s > self.shrunk_s:
            self.shrunk_s = now_s
            self._shrink()

    def _shrink(self) -> None:
        self.window = max(_MIN_WINDOW, self.window / 2)


@dataclass
class _Cubic(_Reno):
    peak: float = 0.0
    to_peak_s: float = 0.0
    reno_window: float = 0.0

    def __post_init__(self) -> None:
        self.peak = self.reno_window = self.window

    def on_arrival(self, now_s: float, sent_s: float) -> None:
        self.reno_window += _CUBIC_ALPHA / self.window
        cubic = self.peak + _CUBIC_C * (now_s + self.rtt_s - self.shrunk_s - self.to_peak_s) ** 3
        target = min(max(cubic, self.reno_window, self.window), _CUBIC_MOST_GROWTH * self.window)
        self.window += (target - self.window) / self.window

    def _shrink(self) -> None:
        self.peak = self.window * ((1 + _CUBIC_BETA) / 2 if self.window < self.peak else 1)
        self.window = self.reno_window = max(_MIN_WINDOW, self.window * _CUBIC_BETA)
        self.to_peak_s = math.cbrt(max(0.0, self.peak - self.window) / _CUBIC_C)


@dataclass
class _Bbr(_Reno):
    """Paces at the best rate of its last rounds, and takes no notice of loss."""

    rates_per_s: tuple[float, ...] = ()
    rounds: int = 0
    round_began_s: float = 0.0
    delivered: int = 0

    def __post_init__(self) -> None:
        self.rates_per_s = (self.window / self.rtt_s,)
        self._set_window()

    def on_send(self, now_s: float) -> None:
        self.in_flight += 1
        self.next_send_s = now_s + 1 / (_BBR_GAINS[self.rounds % len(_BBR_GAINS)] * max(self.rates_per_s))

    def on_arrival(self, now_s: float, sent_s: float) -> None:
        self.delivered += 1
        if sent_s > self.round_began_s:
            rate_per_s = self.delivered / (now_s - self.round_began_s)
            self.rates_per_s = (*self.rates_per_s, rate_per_s)[-_BBR_FILTER_ROUNDS:]
            self._set_window()
            self.rounds, self.round_began_s, self.delivered = self.rounds + 1, now_s, 0

    def _shrink(self) -> None:
        pass

    def _set_window(self) -> None:
        self.window = _BBR_WINDOW_GAIN * max(self.rates_per_s) * self.rtt_s + _BBR_EXTRA_PACKETS


_SENDERS = {"reno": _Reno, "cubic": _Cubic, "bbr": _Bbr}


class CompetingFlows:
    """They keep a clock of their own, which `postpone` stops for the time between rounds."""

    def __init__(self, link: Link, tcp: TcpFlows, start_s: float, rng: random.Random) -> None:
        if tcp.congestion_control not in _SENDERS:
            raise UsageError(
                f"the simulator's congestion controls are {', '.join(_SENDERS)}, not {tcp.congestion_control}"
            )
        self._link, self._epoch_s = link, start_s
        self._rtt_s = max(tcp.rtt_s + 2 * link.delay_s, _MIN_RTT_S)
        # With exact times, a flow would always be first at the place in a full queue that its own packet left.
        self._spread_s = _SPREAD_PACKETS * 8 * link.mtu_bytes / link.capacity_bps
        self._senders: list[_Reno] = []
        self._events: list[_Event] = []
        gap_s = 8 * link.mtu_bytes * tcp.count / link.sustained_bps
        window = self._rtt_s / gap_s
        if tcp.congestion_control == "bbr":
            # Each of several flows has seen more than its share when it probed.
            window *= _BBR_GAINS[0] if tcp.count > 1 else 1
        else:
            if not (link.codel or link.policer_bps):  # somewhere on the saw's tooth, with the queue part full
                window += link.queue_limit_bytes / link.mtu_bytes / tcp.count
                window *= rng.uniform(_CUBIC_BETA, 1)
            window = max(_MIN_WINDOW, min(window, _MATHIS / math.sqrt(link.loss) if link.loss else math.inf))
        for index in range(tcp.count):
            sender = _SENDERS[tcp.congestion_control](window, self._rtt_s, in_flight=math.ceil(window))
            self._senders.append(sender)
            step_s, phase = max(gap_s, self._rtt_s / sender.in_flight), rng.random()
            self._events += [((n + phase) * step_s, index, _ARRIVED, 0.0) for n in range(sender.in_flight)]
        heapq.heapify(self._events)

    def copy(self) -> "CompetingFlows":
        other = copy.copy(self)
        other._senders, other._events = [copy.copy(sender) for sender in self._senders], list(self._events)
        return other

    def postpone(self, by_s: float) -> None:
        self._epoch_s += by_s

    def run(self, until_s: float, queue: SteppedQueue, rng: random.Random) -> None:
        """Offer the queue every packet that they send before `until_s`."""
        events, epoch_s, size_bytes = self._events, self._epoch_s, self._link.mtu_bytes
        while events and events[0][0] + epoch_s < until_s:
            now_s, index, what, sent_s = heapq.heappop(events)
            sender = self._senders[index]
            if what == _PACING_TIMER:
                sender.timer_set = False
            else:
                sender.in_flight -= 1
                (sender.on_arrival if what == _ARRIVED else sender.on_loss)(now_s, sent_s)
            while sender.in_flight < sender.window and sender.next_send_s <= now_s:
                sender.on_send(now_s)
                arrives = queue.offer(now_s + epoch_s, size_bytes, rng) and rng.random() >= self._link.loss
                heard_s = max(now_s, queue.free_s - epoch_s) + self._rtt_s + rng.random() * self._spread_s
                heapq.heappush(events, (heard_s, index, _ARRIVED if arrives else _LOST, now_s))
            if sender.in_flight < sender.window and not sender.timer_set:
                sender.timer_set = True
                heapq.heappush(events, (sender.next_send_s, index, _PACING_TIMER, now_s))

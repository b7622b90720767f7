"""The settled rate of one TCP connection, from the room on its path, its round trip and its loss.

The rate is the least of three limits, blended smoothly where they are close:

- The room is the available bandwidth, or the share that can be won on a link full of competing TCP.
- Random loss limits the window of CUBIC and Reno, by Mathis et al. or RFC 9438. BBR ignores it up to a threshold.
- The hosts' buffers limit the window too. So does a small bucket or a short queue, for a sender that does not pace.

A sender that does not name its congestion control is taken to run CUBIC, and its interval reaches up to BBR's
rate.
"""

import math
from dataclasses import replace

from _tightlink.text import format_rate
from probing._records import Path, usable_bps

#: TCP's own packets, unless a path's MTU is smaller. A smaller one moves the result less than its interval.
PACKET_BYTES = 1500
#: Packets in flight, times the root of the loss (Mathis et al., 1997).
_MATHIS = math.sqrt(1.5)
#: CUBIC's mean window is this times (round trip / loss) ^ 0.75, where that is more (RFC 9438, section 5.1).
_CUBIC = 1.054
#: Linux falls short of Mathis by 1 + this × √loss, as small windows wait for acknowledgements and timers.
#: Fitted to real transfers with 0.1 to 2% of loss over 20 to 130 ms.
_SHORTFALL = {"cubic": 3.2, "reno": 1.5}
#: BBR spends this little on finding its round trip, and ignores loss until its probing gain of 1.25 is eaten.
_BBR_EFFICIENCY, _BBR_MOST_LOSS = 0.97, 0.2
#: Versions 2 and 3 back off as CUBIC does once a round trip loses this share (draft-ietf-ccwg-bbr, BBR.LossThresh).
#: Linux has only version 1. A patched kernel may call version 3 "bbr", which only a TCP load can show.
_NEWER_BBR_MOST_LOSS = 0.02
#: Limits combine as a norm of this order: a window that only just fills a link gets about 84% of it.
_BLEND = 4
#: How far real connections stray from the model, as factors that hold nine in ten: where the link sets the
#: rate, where loss or a window does, and among other TCP flows, whose round trips nobody can see.
_SPREAD_ROOM, _SPREAD_WINDOW, _SPREAD_COMPETING = 1.06, 1.3, 2.0
#: An unpaced sender's window arrives in bursts, so it settles near what the path can take at once. For a
#: bucket of b packets that is b ^ this, and for a queue this many times its length. Both from real CUBIC.
_BUCKET_POWER, _QUEUE_FACTOR = 1.22, 5.0


def is_bbr(congestion_control: str | None) -> bool:
    """Every other algorithm is taken to back off on loss, and an unknown one to be CUBIC, as most servers' is."""
    return (congestion_control or "").startswith("bbr")


def loss_window(loss: float, rtt_s: float, congestion_control: str | None) -> float:
    """The mean number of packets in flight that random loss allows."""
    ignored = _BBR_MOST_LOSS if congestion_control in ("bbr", "bbr1") else _NEWER_BBR_MOST_LOSS
    if not loss or (is_bbr(congestion_control) and loss < ignored):
        return math.inf
    reno = congestion_control == "reno"
    window = _MATHIS / math.sqrt(loss) / (1 + _SHORTFALL["reno" if reno else "cubic"] * math.sqrt(loss))
    return window if reno else max(window, _CUBIC * (rtt_s / loss) ** 0.75)


def harmless_loss(room_bps: float, rtt_s: float, congestion_control: str | None) -> float:
    """About the loss below which a connection still fills this much room."""
    if is_bbr(congestion_control):
        return 0.01  # it then loses only that share
    window = max(room_bps * rtt_s / 8 / PACKET_BYTES, 1.0)
    return min((_MATHIS / window) ** 2, 1.0)


def bucket_window_bytes(bucket_bytes: float, congestion_control: str | None) -> float:
    """What a policer's bucket lets a connection keep in flight. BBR paces, and needs no bucket."""
    packets = max(bucket_bytes / PACKET_BYTES, 1.0)
    return math.inf if is_bbr(congestion_control) else PACKET_BYTES * math.pow(packets, _BUCKET_POWER)


def queue_window_bytes(queue_bytes: float, congestion_control: str | None) -> float:
    """The same for a short queue."""
    return math.inf if is_bbr(congestion_control) else _QUEUE_FACTOR * max(queue_bytes, PACKET_BYTES)


def with_throughput(path: Path) -> Path:
    """The path with the throughput that its other fields imply. One whose loss is unknown is left as it is.

    >>> path = Path("a", "self", 100e6, 100e6, rtt_s=0.1, loss=0.005, congestion_control="cubic")
    >>> round(with_throughput(path).throughput_bps / 1e6, 1)
    1.7
    """
    room_bps = usable_bps(path)
    if room_bps is None or path.loss is None or path.rtt_s is None:
        return path
    if room_bps > (path.available_bps or 0.0):
        low_bps = room_bps / _SPREAD_COMPETING
        high_bps = min(room_bps * _SPREAD_COMPETING, max(path.capacity_bps or math.inf, room_bps))
    else:
        low_bps = min(_or(path.available_low_bps, room_bps), room_bps / _SPREAD_ROOM)
        high_bps = max(_or(path.available_high_bps, room_bps), room_bps)
    # A peer of release 0.1 does not say what it runs, and BBR would get the most.
    best_case = replace(path, congestion_control=path.congestion_control or "bbr")
    return replace(
        path,
        throughput_bps=_rate_bps(path, room_bps, path.loss, 1.0),
        throughput_low_bps=_rate_bps(path, low_bps, _or(path.loss_high, path.loss), 1 / _SPREAD_WINDOW),
        throughput_high_bps=None
        if path.lower_bound
        else max(
            _rate_bps(each, high_bps, _or(path.loss_low, path.loss), _SPREAD_WINDOW)
            for each in (path, best_case)
        ),
    )


def _rate_bps(path: Path, room_bps: float, loss: float, window_factor: float) -> float:
    rtt_s = path.rtt_s or 0.0
    room_bps *= (1 - loss) * (_BBR_EFFICIENCY if is_bbr(path.congestion_control) else 1.0)
    windows_bytes = (
        PACKET_BYTES * loss_window(loss, rtt_s, path.congestion_control),
        path.window_bytes or math.inf,
    )
    fills = [room_bps * rtt_s / 8 / (window_factor * window_bytes) for window_bytes in windows_bytes]
    return room_bps / math.pow(1 + sum(fill**_BLEND for fill in fills), 1 / _BLEND)


def _or(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value


def treatment(path: Path) -> str | None:
    """How the network treats UDP and TCP differently, on a path that both have measured. None if it does not."""
    tcp_bps, udp_bps = path.throughput_bps, usable_bps(path)
    if not tcp_bps or not udp_bps or path.capacity_bps is None or path.lower_bound or path.available_bps == 0:
        return None
    rates = f"UDP got {format_rate(udp_bps)} and TCP {format_rate(tcp_bps)}"
    if tcp_bps > _SPREAD_COMPETING * udp_bps:
        return f"{rates}, so something limits UDP alone or gives way to TCP"
    modelled_bps = with_throughput(replace(path, loss=path.loss or 0.0)).throughput_bps or udp_bps
    return (
        f"{rates}, so something limits TCP or long transfers"
        if modelled_bps > _SPREAD_COMPETING * tcp_bps
        else None
    )

"""The process that makes the cross traffic of every link. It is run as a script.

A sender that sleeps until each packet is due bunches its packets whenever it has to wait for a core, which on
a small machine is just when a prober is spinning. So the kernel keeps the time instead. Packets are queued
well ahead in a shaper of their own, and each is padded by as many bytes as there are ticks in the gap before
it. The shaper is told to count only the padding, and the IP layer of the next node trims it off. (The idea of
filling gaps with bytes is MoonGen's.)
"""

import contextlib
import errno
import os
import socket
import struct
import subprocess
import sys
import time
from multiprocessing.connection import Connection

import numpy as np

from _tightlink.errors import TightlinkError
from probing import CrossTraffic
from probing._internal.emulation import TrafficSource

_AHEAD_S = 0.3  # how long this process may be kept waiting with no effect on the traffic
#: The queues are topped up this often: several times within `_AHEAD_S`, and yet with few wake-ups.
_REFILL_S = 0.04
_WINDOW_S = 1.0  # traffic is drawn this much at a time, and windows are independent
_TICKS_PER_GAP = 128  # so times are exact to under 1% of the mean gap
#: Even sparse traffic is timed to 0.1 ms. Finer ticks would take more blank frames.
_MIN_TICKS_PER_S = 10_000
_MAX_PADDING = 1024  # longer gaps are made up of blank frames
_CATCH_UP_S = 0.01  # a timer that is late by less than this costs no traffic
#: Bounds the open files of one link's traffic, which takes another socket when its buffers are full.
_MAX_SOCKETS = 128
#: Ethernet's header.
_ETHERNET_BYTES = 14
_BLANK = 0  # in place of a packet's size


class _Feed:
    def __init__(self, tc: str, device: str, mac: bytes, target: str, cross: CrossTraffic, seed: int) -> None:
        self._source = TrafficSource(cross, np.random.default_rng(seed))
        self._device, self._mac, self._target = device, mac, target
        sizes = [size for _, size in cross.trace] if cross.pattern == "trace" else [cross.size_bytes]
        packets_per_s = cross.rate_bps / 8 / float(np.mean(sizes))
        self._ticks_per_s = max(_MIN_TICKS_PER_S, round(_TICKS_PER_GAP * packets_per_s))
        self._unpadded_bytes = _ETHERNET_BYTES + max(sizes)
        self._frames = {size: self._frame(size) for size in {_BLANK, *sizes}}
        bucket = 2 * _MAX_PADDING + round(_CATCH_UP_S * self._ticks_per_s)
        shaper = (
            f"qdisc add dev {device} root stab overhead -{self._unpadded_bytes} linklayer ethernet "
            f"tbf rate {8 * self._ticks_per_s}bit burst {bucket} limit {bucket + 2 * self._ticks_per_s}"
        )
        subprocess.run([tc, *shaper.split()], check=True)
        self._sockets = [self._open_socket()]
        self._ticks = self._sizes = np.empty(0, dtype=np.int64)
        self._drawn_s = 0.0
        self._queued_tick = -bucket  # a new bucket is full, and blank frames empty it
        self._started_s = time.monotonic()

    def _frame(self, size: int) -> memoryview:
        if size == _BLANK:
            header = 2 * self._mac + b"\x88\xb5"  # the Ethernet type for experiments, which nothing takes
        else:
            addresses = socket.inet_aton("198.18.0.0") + socket.inet_aton(self._target)
            ip = struct.pack("!BBHIBBH", 0x45, 0, size, 0x4000, 64, 253, 0) + addresses
            checksum = 0xFFFF - sum(struct.unpack("!10H", ip)) % 0xFFFF
            header = 2 * self._mac + b"\x08\x00" + ip[:10] + checksum.to_bytes(2) + ip[12:]
        return memoryview(header.ljust(self._unpadded_bytes + _MAX_PADDING, b"\0"))

    def _open_socket(self) -> socket.socket:
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 24)
        sock.bind((self._device, 0))
        return sock

    def refill(self) -> None:
        now_s = time.monotonic() - self._started_s
        while self._drawn_s < now_s + _AHEAD_S:
            times_s, sizes = self._source.window(self._drawn_s, self._drawn_s + _WINDOW_S)
            self._drawn_s += _WINDOW_S
            self._ticks = np.append(self._ticks, np.round(times_s * self._ticks_per_s).astype(np.int64))
            self._sizes = np.append(self._sizes, sizes)
        horizon = round((now_s + _AHEAD_S) * self._ticks_per_s)
        if self._queued_tick > 0:  # after a long stall, what is overdue is skipped and not sent as a flood
            self._queued_tick = max(self._queued_tick, round((now_s - _CATCH_UP_S) * self._ticks_per_s))
        first, last = np.searchsorted(self._ticks, [self._queued_tick - _MAX_PADDING, horizon])
        for tick, size in zip(
            self._ticks[first:last].tolist(), self._sizes[first:last].tolist(), strict=True
        ):
            self._blank_until(tick)
            self._queue(size, max(1, tick - self._queued_tick))
        self._blank_until(horizon)
        self._ticks, self._sizes = self._ticks[last:], self._sizes[last:]

    def _blank_until(self, tick: int) -> None:
        while tick - self._queued_tick > _MAX_PADDING:
            self._queue(_BLANK, _MAX_PADDING)

    def _queue(self, size: int, ticks: int) -> None:
        self._queued_tick += ticks
        frame = self._frames[size][: self._unpadded_bytes + ticks]
        # A queued frame counts against its socket's buffer, which may be as small as 100 frames.
        for attempt in range(3):
            try:
                self._sockets[-1].send(frame)
                return
            except BlockingIOError:
                fresh = attempt > 0 and len(self._sockets) < _MAX_SOCKETS
                self._sockets.append(self._open_socket() if fresh else self._sockets.pop(0))
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                return  # the queue is full; a frame takes its gap with it, so the rate stays the same

    def close(self) -> None:
        for sock in self._sockets:
            sock.close()


def _serve(control: Connection, tc: str) -> None:
    with contextlib.suppress(OSError):
        # A large share of the processor where that is allowed, but never by interrupting a prober's train.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        os.nice(-10)
    feeds: dict[str, _Feed] = {}
    while True:
        if control.poll(_REFILL_S if feeds else None):
            device, mac, target, cross, seed = control.recv()
            if device in feeds:
                feeds.pop(device).close()
                subprocess.run([tc, "qdisc", "del", "dev", device, "root"], check=True)
            try:
                if cross is not None:
                    feeds[device] = _Feed(tc, device, mac, target, cross, seed)
                    feeds[device].refill()
                control.send(None)
            except TightlinkError as error:
                control.send(error)
        for feed in feeds.values():
            feed.refill()


if __name__ == "__main__":
    with contextlib.suppress(EOFError, ConnectionError):
        _serve(Connection(sys.stdin.fileno()), sys.argv[1])

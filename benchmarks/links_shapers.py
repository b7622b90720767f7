"""The kernel testbed's shapers and cross traffic, against interface counters."""

import argparse
import math
import socket
import struct
import sys
import time
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from benchmarks import processes, report
from overlay.testbed import CrossTraffic, Link, Testbed, open_testbed, scenarios

Floats = NDArray[np.float64]

SO_TIMESTAMPNS = 35


def _rate_bps(bed: Testbed, duration_s: float) -> float:
    """What the link from "source" to "target" carries, by its interface's counters."""
    time.sleep(0.3)  # first let the bucket empty
    before = bed.counters("source", "target")
    time.sleep(duration_s)
    return (bed.counters("source", "target") - before).rate_bps


#: Keeps a queue full. The queue is the larger, so it is the socket's buffer that holds the sender back.
_FILL = """
import socket, sys
sock, packet = socket.socket(type=socket.SOCK_DGRAM), bytes(1472)
sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
while True:
    sock.sendto(packet, (sys.argv[1], 9))
"""


def shapers(args: argparse.Namespace) -> str:
    rows, errors = [], []
    for rate_bps in (1e6, 10e6, 100e6, 300e6, 1e9):
        row = [f"{rate_bps / 1e6:g} Mb/s"]
        stolen = processes.ticks().stolen
        for fair in (False, True):
            with open_testbed(scenarios.chain([Link(rate_bps, queue_bytes=1 << 24, fair=fair)])) as bed:
                bed.popen("source", [sys.executable, "-I", "-S", "-c", _FILL, bed.address("target")])
                errors.append(_rate_bps(bed, args.seconds) / rate_bps - 1)
            row.append(f"{errors[-1]:+.1%}")
        rows.append([*row, f"{(processes.ticks().stolen - stolen) / 100:.2f} s"])
    return report.table(["Setting", "FIFO", "Fair queue", "Stolen by the hypervisor"], rows)


def _capture(device: str, duration_s: float) -> Floats:
    """The kernel's arrival times of the IPv4 packets on a device."""
    times_s: list[float] = []
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 24)
        sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        time.sleep(0.1)  # the kernel starts stamping a little later
        sock.bind((device, 0x0800))
        while len(times_s) < 2 or times_s[-1] - times_s[0] < duration_s:
            seconds, nanoseconds = struct.unpack("ll", sock.recvmsg(1, 64)[1][0][2])
            times_s.append(seconds + nanoseconds * 1e-9)
    return np.array(times_s)


def _spread(times_s: Floats) -> float:
    """The interquartile range of the gaps, over their mean: 1.10 for Poisson traffic and 0 for CBR."""
    gaps_s = np.diff(times_s)
    return float(np.subtract(*np.percentile(gaps_s, [75, 25])) / gaps_s.mean())


def cross(args: argparse.Namespace) -> str:
    rng = np.random.default_rng(0)
    trace = tuple(
        zip(np.cumsum(rng.pareto(2.5, 500)).tolist(), rng.choice([64, 576, 1500], 500).tolist(), strict=True)
    )
    # Sixteen independent on/off sources together are close to Poisson from one packet to the next.
    meant = {
        "cbr": 0.0,
        "poisson": math.log(3),
        "pareto": math.log(3),
        "trace": _spread(np.array(trace)[:, 0]),
    }
    rows, errors = [], []
    with open_testbed(scenarios.chain([None])) as bed, ExitStack() as stack:
        for spinners in (0, 3):
            for _ in range(spinners):
                stack.callback(bed.popen("target", [sys.executable, "-c", "while True: pass"]).kill)
            for pattern in ("cbr", "poisson", "pareto", "trace"):
                traffic = CrossTraffic(40e6, pattern, trace=trace)
                bed.set_cross("source", "target", traffic)
                errors.append(_rate_bps(bed, args.seconds) / traffic.rate_bps - 1)
                seen = _spread(bed.call("target", _capture, bed.interface("target", "source"), 0.5))
                rows.append([pattern, spinners, f"{errors[-1]:+.1%}", f"{seen:.2f}", f"{meant[pattern]:.2f}"])
    return report.table(["Pattern", "Busy processes", "Rate", "Spread of gaps", "Meant spread"], rows)

"""The main job through the installed command, and a check of the kernel testbed that it runs on."""

import argparse
import json
import socket
import statistics
import struct
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from _tightlink.text import format_rate
from benchmarks import processes, report
from overlay.testbed import CrossTraffic, Link, Scenario, Testbed, open_testbed, scenarios
from probing._network import Floats
from probing._sim.traffic import TrafficSource

TOLERANCE = 0.10
MAX_TIME_S = 10.0

#: Whether a command's answer is the right one, and each of its figures beside the true rate at full scale.
Verdict = tuple[bool, list[tuple[float | None, float]]]


def _shared(result: dict[str, Any], flows: list[list[str]]) -> Verdict:
    """Those flows share 30 Mb/s, and (among flows with the same end here) no others share anything."""
    end = flows[0].index("self")
    links = [link for link in result["bottlenecks"] if all(flow[end] == "self" for flow in link["flows"])]
    right = [sorted(link["flows"]) for link in links] == [flows]
    return right, [(links[0]["capacity_bps"], 30e6)] if right else []


def _download_topology(result: dict[str, Any]) -> Verdict:
    return _shared(result, [["A", "self"], ["B", "self"]])


def _pick(result: dict[str, Any]) -> Verdict:
    right, figures = _download_topology(result)
    return right and sorted(result["chosen"]) in (["A", "C"], ["B", "C"]), [
        *figures,
        (result["predicted_bps"], 50e6),
    ]


def _overlay_topology(result: dict[str, Any]) -> Verdict:
    return _shared(result, [["self", "B"], ["self", "C"]])


def _tree(result: dict[str, Any]) -> Verdict:
    rates_bps = result["predicted_bps"]
    right = sorted(result["edges"]) == [["B", "C"], ["self", "B"]]
    return right, [(rates_bps.get("B"), 30e6), (rates_bps.get("C"), 20e6)]


JOBS: list[tuple[Callable[[float], Scenario], str, Callable[[dict[str, Any]], Verdict]]] = [
    (scenarios.download, "topology", _download_topology),
    (scenarios.download, "pick -k 2", _pick),
    (scenarios.overlay, "topology --direction up", _overlay_topology),
    (scenarios.overlay, "tree", _tree),
]


def choices(args: argparse.Namespace) -> str:
    rows = []
    all_right = all_quick = True
    for scale in args.scales:
        for make, command, judge in JOBS:
            scenario = make(scale)
            me, *peers = scenario.hosts
            good, errors, times_s = 0, [], []
            with open_testbed(scenario) as bed:
                bed.serve_all(peers)
                for _ in range(args.runs):
                    start_s = time.monotonic()
                    done = bed.tightlink(me, *command.split(), *peers, "--json")
                    times_s.append(time.monotonic() - start_s)
                    right, figures = judge(json.loads(done.stdout)) if done.returncode == 0 else (False, [])
                    misses = [abs((found or 0.0) / (true * scale) - 1) for found, true in figures]
                    errors += misses
                    if right and max(misses) <= TOLERANCE:
                        good += 1
                    else:
                        print(
                            f"wrong: {command} at scale {scale}: {done.stdout}{done.stderr}", file=sys.stderr
                        )
            all_right &= good >= 0.9 * args.runs
            all_quick &= scale != 1 or max(times_s) < MAX_TIME_S
            rows.append(
                [
                    make.__name__,
                    f"{scale:g}",
                    f"`{command}`",
                    f"{good} of {args.runs}",
                    f"{statistics.median(errors):.1%}, {max(errors):.1%}" if errors else "no figure",
                    f"{statistics.median(times_s):.1f} s, {max(times_s):.1f} s",
                ]
            )
    header = ["Scenario", "Scale", "Command", "Right", "Error: median, worst", "Time: median, worst"]
    targets = [f"- Right, with every figure within 10%, in 9 runs of 10: {report.verdict(all_right)}"]
    if 1 in args.scales:
        targets.append(f"- Every run at full scale under 10 s: {report.verdict(all_quick)}")
    return "\n".join([report.table(header, rows), "", *targets])


def _rate_bps(bed: Testbed, duration_s: float) -> float:
    """What the link from "source" to "target" carries, by its interface's counters."""
    readings = []
    for wait_s in (0.3, duration_s):  # first let the bucket empty
        time.sleep(wait_s)
        counters = bed.counters("source", "target")
        readings.append((counters.sent_bytes, counters.time_s))
    (before, start_s), (after, end_s) = readings
    return 8 * (after - before) / (end_s - start_s)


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
        row = [format_rate(rate_bps)]
        stolen = processes.ticks().stolen
        for fair in (False, True):
            with open_testbed(scenarios.chain([Link(rate_bps, queue_bytes=1 << 24, fair=fair)])) as bed:
                bed.popen("source", [sys.executable, "-I", "-S", "-c", _FILL, bed.address("target")])
                errors.append(_rate_bps(bed, args.seconds) / rate_bps - 1)
            row.append(f"{errors[-1]:+.1%}")
        rows.append([*row, f"{(processes.ticks().stolen - stolen) / 100:.2f} s"])
    table = report.table(["Setting", "FIFO", "Fair queue", "Stolen by the hypervisor"], rows)
    return (
        f"{table}\n\n- Every link within 2% of its setting: {report.verdict(max(map(abs, errors)) <= 0.02)}"
    )


def _capture(device: str, duration_s: float) -> Floats:
    """The kernel's arrival times of the IPv4 packets on a device."""
    times_s: list[float] = []
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 24)
        sock.setsockopt(socket.SOL_SOCKET, 35, 1)  # SO_TIMESTAMPNS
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
                meant = _spread(TrafficSource(traffic, rng).window(0, 5)[0])
                rows.append([pattern, spinners, f"{errors[-1]:+.1%}", f"{seen:.2f}", f"{meant:.2f}"])
    table = report.table(["Pattern", "Busy processes", "Rate", "Spread of gaps", "Meant spread"], rows)
    # Three standard deviations of the count of Poisson packets, and 1% for the machine.
    limit = 0.01 + 3 / (40e6 / 12000 * args.seconds) ** 0.5
    met = report.verdict(max(map(abs, errors)) <= limit)
    return f"{table}\n\n- Every rate within {limit:.1%}, which allows for the traffic's own randomness: {met}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="runs of each command at each scale")
    parser.add_argument("--scales", type=float, nargs="+", default=[1.0, 0.1], help="factors on all rates")
    parser.add_argument("--seconds", type=float, default=2.0, help="how long each rate is counted")
    report.main("spine.md", {"choices": choices, "shapers": shapers, "cross": cross}, parser)

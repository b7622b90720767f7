"""Each kind of link on the kernel, by ping and by plain UDP and TCP transfers, beside the simulator's."""

import argparse
import re
import socket
import struct
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import trio

from benchmarks import report
from benchmarks.links_shapers import SO_TIMESTAMPNS, Floats, cross, shapers
from overlay.testbed import CrossTraffic, Link, Scenario, TcpFlows, Testbed, open_testbed
from probing import HostClock, Train

BASE = Link(20e6, delay_s=0.010)
KINDS = {
    "Delay of 10 ms": BASE,
    "Delay of 100 ms": replace(BASE, delay_s=0.100),
    "Jitter of 2 ms": replace(BASE, jitter_s=0.002),
    "Loss of 1%": replace(BASE, loss=0.01),
    "Reordering of 2%": replace(BASE, reorder=0.02),
    "Policer, 64 KB, on 100 Mb/s": replace(BASE, capacity_bps=100e6, policer_bps=20e6),
    "Policer, 1 MB, on 100 Mb/s": replace(
        BASE, capacity_bps=100e6, policer_bps=20e6, policer_bucket_bytes=10**6
    ),
    "CoDel": replace(BASE, codel=True),
    "Wi-Fi frames of 16": replace(BASE, frame_packets=16),
    "Cable slots of 2 ms": replace(BASE, slot_s=0.002),
    "Trace: 10, 0, 40 Mb/s": replace(BASE, rate_trace=((0.1, 10), (0.05, 0), (0.1, 40))),
    "Fair queue, 15 Mb/s of Poisson": replace(BASE, fair=True, cross=CrossTraffic(15e6)),
    "Two CUBIC flows": replace(BASE, queue_bytes=125_000, tcp=TcpFlows(2, "cubic", rtt_s=0.020)),
    "Two BBR flows": replace(BASE, queue_bytes=125_000, tcp=TcpFlows(2, "bbr", rtt_s=0.020)),
}

PACKET_BYTES, UDP_HEADERS_BYTES, PING_BYTES = 1500, 28, 84
PING_GAP_S = 0.0131  # in step with no slot and no trace
PORT = 5000
#: Arrivals closer than this came together: the line takes 600 µs for a packet, and the policers' 120.
BUNCHED_S = 60e-6


def offered_bps(link: Link) -> float:
    """Enough to fill the link; against TCP about half, to see how TCP gives way; for CoDel what it can tame."""
    return link.sustained_bps * (0.47 if link.tcp else 1.05 if link.codel else 1.25)


def network(kinds: Iterable[str]) -> Scenario:
    """A pair of hosts for each kind. The way back has only the delay."""
    scenario = Scenario()
    for kind in kinds:
        source, target = ends(kind)
        scenario.add_host(source, congestion_control="cubic")
        scenario.add_host(target)
        scenario.add_link(source, target, KINDS[kind], Link(1e9, KINDS[kind].delay_s))
    return scenario


def ends(kind: str) -> tuple[str, str]:
    number = list(KINDS).index(kind)
    return f"source{number}", f"target{number}"


def _train(kind: str, rate_bps: float, size_bytes: int, duration_s: float) -> Train:
    count = round(duration_s * rate_bps / 8 / size_bytes)
    return Train.paced(*ends(kind), rate_bps=rate_bps, count=count, size_bytes=size_bytes)


def _simulate(kind: str, train: Train, seed: int) -> tuple[Floats, Floats]:
    simulator = network([kind]).simulator(seed, hosts=dict.fromkeys(ends(kind), HostClock()))
    (arrivals,) = trio.run(simulator.probe, [train])
    return arrivals.sent_s, arrivals.arrived_s


def _ping(bed: Testbed, duration_s: float, kind: str) -> tuple[float, float]:
    source, target = ends(kind)
    count = round(duration_s / PING_GAP_S)
    # Ping keeps its interval only roughly, which does not matter here.
    said = bed.run(source, ["ping", "-nq", "-W1", f"-c{count}", f"-i{PING_GAP_S}", target]).stdout
    least_ms, mean_ms = re.findall(r"= ([\d.]+)/([\d.]+)/", said)[0]
    return float(least_ms), float(mean_ms)


def _send(address: str, offsets_s: Floats) -> Floats:
    sent_s = []
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
        start_s = time.time() + 0.3  # by when the receiver, which was started with us, listens
        for number, offset_s in enumerate(offsets_s.tolist()):
            time.sleep(max(0.0, start_s + offset_s - time.time()))
            sent_s.append(time.time())
            sock.sendto(number.to_bytes(4).ljust(PACKET_BYTES - UDP_HEADERS_BYTES), (address, PORT))
    return np.array(sent_s)


def _receive(count: int) -> Floats:
    arrived_s = np.full(count, np.nan)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        sock.bind(("", PORT))
        sock.settimeout(30)
        try:
            while True:
                number, (stamp,), *_ = sock.recvmsg(4, 64)
                seconds, nanoseconds = struct.unpack("ll", stamp[2])
                arrived_s[int.from_bytes(number)] = seconds + nanoseconds * 1e-9
                sock.settimeout(0.3)
        except TimeoutError:
            return arrived_s


def _udp_figures(sent_s: Floats, arrived_s: Floats) -> list[float]:
    """Rate in Mb/s, loss, mean delay in ms, and the shares that came bunched and out of order."""
    came = ~np.isnan(arrived_s)
    times_s = arrived_s[came]
    return [
        8e-6 * PACKET_BYTES * (len(times_s) - 1) / float(np.ptp(times_s)),
        1 - float(came.mean()),
        1e3 * float((times_s - sent_s[came]).mean()),
        float((np.diff(np.sort(times_s)) < BUNCHED_S).mean()),
        float((np.diff(times_s) < 0).mean()),
    ]


def _pairs(kernel: Iterable[float], simulated: Iterable[float], forms: Iterable[str]) -> list[str]:
    return [f"{a:{form}} / {b:{form}}" for a, b, form in zip(kernel, simulated, forms, strict=True)]


def kinds(args: argparse.Namespace) -> str:
    chosen = [kind for kind in KINDS if args.kind.lower() in kind.lower()]
    with open_testbed(network(chosen), seed=args.seed) as bed, ThreadPoolExecutor(len(chosen)) as pool:
        time.sleep(2)  # for the competing flows to settle
        pings = dict(zip(chosen, pool.map(partial(_ping, bed, 3 * args.seconds), chosen), strict=True))
        tcp_bps = bed.tcp_rates(map(ends, chosen), duration_s=4 * args.seconds, warm_up_s=2 * args.seconds)
    rows = []
    for kind in chosen:
        link, (source, target) = KINDS[kind], ends(kind)
        train = _train(kind, offered_bps(link), PACKET_BYTES, args.seconds * (3 if link.tcp else 1))
        with open_testbed(network([kind]), seed=args.seed) as bed, ThreadPoolExecutor() as pool:
            time.sleep(2 if link.tcp else 0)
            arrivals = pool.submit(bed.call, target, _receive, len(train))
            udp = _udp_figures(
                bed.call(source, _send, bed.address(target), train.offset_s), arrivals.result()
            )
        echoes = _train(kind, 8 * PING_BYTES / PING_GAP_S, PING_BYTES, 3 * args.seconds)
        sent_s, arrived_s = _simulate(kind, echoes, args.seed)
        rtt_ms = 1e3 * (arrived_s - sent_s + link.delay_s)
        rows.append(
            [
                kind,
                *_pairs(pings[kind], (float(np.nanmin(rtt_ms)), float(np.nanmean(rtt_ms))), (".1f", ".1f")),
                *_pairs(
                    udp, _udp_figures(*_simulate(kind, train, args.seed)), (".1f", ".1%", ".0f", ".0%", ".1%")
                ),
                f"{tcp_bps[source, target] / 1e6:.1f}",
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr)
    ping = ["Ping: least ms", "Ping: mean ms"]
    return report.table(
        ["Link", *ping, "UDP: Mb/s", "Lost", "Mean ms", "Bunched", "Reordered", "TCP: Mb/s"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="how long a plain rate is counted")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kind", default="", help="only the kinds whose name holds this")
    report.main(None, {"kinds": kinds, "shapers": shapers, "cross": cross}, parser)

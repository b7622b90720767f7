"""Counting what links and hosts have carried, so that a test can check a rate or a cost without trusting the client.

The counts are the kernel's or the emulator's, less the Ethernet headers.
"""

import json
import subprocess
import time
from dataclasses import astuple, dataclass
from pathlib import Path

from overlay.testbed._emulator import Emulator
from overlay.testbed._layout import Layout
from overlay.testbed._namespaces import Namespaces, TestbedError, find_tool, last_line

#: Ethernet's header, which a device counts and our rates do not.
_ETHERNET_BYTES = 14
# Columns of /proc/net/dev at which the bytes stand, with the packets next.
_RECEIVED, _SENT = 0, 8


@dataclass(frozen=True)
class Counters:
    """What one direction of a link has carried, at the IP layer, and what its queue or policer has dropped.

    The difference of two readings is what happened between them.
    """

    sent_packets: int
    sent_bytes: int
    dropped_packets: int
    #: When the reading was taken, by `time.monotonic`. In a difference, how long it covers.
    time_s: float
    #: On an emulated link, the packets that came out over 1 ms late because the machine was busy.
    late_packets: int = 0

    def __sub__(self, earlier: "Counters") -> "Counters":
        return Counters(*(now - then for now, then in zip(astuple(self), astuple(earlier), strict=True)))

    @property
    def rate_bps(self) -> float:
        """The mean rate of a difference."""
        return 8 * self.sent_bytes / self.time_s


def read_counters(namespaces: Namespaces, layout: Layout, emulator: Emulator, u: str, v: str) -> Counters:
    device = layout.interface(u, v)
    dropped = _shaper_drops(namespaces, u, device) if layout.is_shaped_by_kernel(u, v) else 0
    if (u, v) in layout.emulated:
        packets, size_bytes, more_dropped, late = emulator.counters(u, v)
        return Counters(packets, size_bytes, dropped + more_dropped, time.monotonic(), late)
    devices, time_s = _devices(namespaces, u)
    return Counters(devices[device][_SENT + 1], _ip_bytes(devices[device], _SENT), dropped, time_s)


def read_traffic_bytes(namespaces: Namespaces, layout: Layout, host: str) -> int:
    names = [layout.interface(host, neighbour) for neighbour in layout.neighbours(host)]
    devices, _ = _devices(namespaces, host)
    return sum(_ip_bytes(devices[name], column) for name in names for column in (_RECEIVED, _SENT))


def _ip_bytes(row: list[int], column: int) -> int:
    return row[column] - _ETHERNET_BYTES * row[column + 1]


def _shaper_drops(namespaces: Namespaces, node: str, device: str) -> int:
    argv = [find_tool("tc"), "-s", "-j", "qdisc", "show", "dev", device]
    process = namespaces.popen(node, argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    queues, error = process.communicate()
    if process.returncode:
        raise TestbedError(f"tc failed on {node}: {last_line(error)}")
    return sum(queue["drops"] for queue in json.loads(queues) if queue.get("root"))


def _devices(namespaces: Namespaces, node: str) -> tuple[dict[str, list[int]], float]:
    # Read through a process that waits in the node, because the time of our own read is known closely.
    with namespaces.popen(node, ["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as inside:
        assert inside.stdin and inside.stdout
        inside.stdin.write(b"\n")
        inside.stdout.read(1)
        table, time_s = Path(f"/proc/{inside.pid}/net/dev").read_text(), time.monotonic()
    rows = (line.partition(":") for line in table.splitlines()[2:])
    return {name.strip(): [int(field) for field in fields.split()] for name, _, fields in rows}, time_s

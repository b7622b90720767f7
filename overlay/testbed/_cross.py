"""Traffic that enters at one link and leaves right after it.

It comes from a namespace of its own, through a veth pair (an inlet) into the link's first node, and so meets
the link's queue as forwarded traffic does.
"""

import math
import os
import socket
import sys
from ipaddress import IPv4Address
from multiprocessing.connection import Connection
from pathlib import Path

from _tightlink.errors import UsageError
from overlay.testbed._layout import MAC, VETH_OPTIONS, Layout
from overlay.testbed._namespaces import Namespaces, TestbedError, find_tool
from overlay.testbed._transfers import Transfer, Transfers
from probing import CrossTraffic

#: The name of that namespace, which no node can have.
OUTSIDE = "\0"

# Neighbours of our own, apart from the layout's. The next node ignores frames sent to the second.
_FORWARD = ("169.254.0.2", MAC)
_DISCARD = ("169.254.0.3", "02:00:00:00:00:02")

#: IPv4's header (RFC 791), and so the smallest packet.
_IP_HEADER_BYTES = 20
_PADDED_MTU_BYTES = 16000  # open-loop frames are padded beyond the size of their packets


def _route(address: IPv4Address, device: str, neighbour: tuple[str, str]) -> list[str]:
    gateway, mac = neighbour
    return [
        f"neighbour replace {gateway} lladdr {mac} dev {device} nud permanent",
        f"route add {address} via {gateway} dev {device} onlink",
    ]


class CrossSources:
    def __init__(self, namespaces: Namespaces, layout: Layout, seed: int) -> None:
        self._namespaces, self._layout, self._seed = namespaces, layout, seed
        self._inlets: dict[tuple[str, str, str], tuple[str, IPv4Address]] = {}
        self._tcp: dict[tuple[str, str], Transfers] = {}
        self._cross_sender: Connection | None = None

    def _inlet(self, u: str, v: str, kind: str) -> tuple[str, IPv4Address]:
        """The device, and the address beyond the link.

        Addresses are from the range kept for benchmarks (RFC 2544). The emulator knows a target by its odd number.
        """
        if (u, v, kind) in self._inlets:
            return self._inlets[u, v, kind]
        device, onward = f"in{len(self._inlets)}", self._layout.interface(u, v)
        source = IPv4Address("198.18.0.2") + 2 * len(self._inlets)
        target = source + 1
        options = (
            f"mtu {_PADDED_MTU_BYTES if kind == 'open' else self._layout.mtu_bytes(u, v)} {VETH_OPTIONS}"
        )
        far_end = f"name {device} netns {self._namespaces.paths[u]} {options}"
        self._namespaces.configure("ip", {OUTSIDE: [f"link add {device} {options} type veth peer {far_end}"]})
        up = f"link set {device} up"
        if kind == "open":
            scripts = {OUTSIDE: [up], u: [up, *_route(target, onward, _DISCARD)]}
        else:
            scripts = {
                OUTSIDE: [up, f"address add {source} dev {device}", *_route(target, device, _FORWARD)],
                u: [up, *_route(target, onward, _FORWARD), *_route(source, device, _FORWARD)],
                v: [f"address add {target} dev lo", *_route(source, self._layout.interface(v, u), _FORWARD)],
            }
        self._namespaces.configure("ip", scripts)
        self._inlets[u, v, kind] = device, target
        return device, target

    def set_open_loop(self, u: str, v: str, cross: CrossTraffic | None) -> None:
        mtu_bytes = self._layout.mtu_bytes(u, v)
        if cross is not None and cross.rate_bps == 0:
            cross = None
        if cross is None and (u, v, "open") not in self._inlets:
            return
        if cross is not None:
            sizes = [size for _, size in cross.trace] if cross.pattern == "trace" else [cross.size_bytes]
            if not 0 < cross.rate_bps < math.inf or not all(
                _IP_HEADER_BYTES <= size <= mtu_bytes for size in sizes
            ):
                raise UsageError(
                    f"cross traffic from {u} to {v} needs a finite rate "
                    f"and sizes of {_IP_HEADER_BYTES} to {mtu_bytes} bytes"
                )
        cross_sender = self._cross_sender or self._start_cross_sender()
        device, target = self._inlet(u, v, "open")
        seed = hash((self._seed, int(target))) % 2**63
        try:
            cross_sender.send((device, bytes.fromhex(MAC.replace(":", "")), str(target), cross, seed))
            error = cross_sender.recv()
        except (EOFError, OSError):
            raise TestbedError("the process that makes cross traffic has died") from None
        if error is not None:
            raise error

    def _start_cross_sender(self) -> Connection:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            argv = [sys.executable, "-P", str(Path(__file__).with_name("_cross_sender.py")), find_tool("tc")]
            env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
            self._namespaces.popen(OUTSIDE, argv, stdin=theirs, env=env)
            self._cross_sender = Connection(ours.detach())
        return self._cross_sender

    def set_tcp(self, u: str, v: str, flows: int, congestion_control: str) -> None:
        if (u, v) in self._tcp:
            self._tcp.pop((u, v)).close()
        if flows > 0:
            transfer = Transfer(OUTSIDE, v, str(self._inlet(u, v, "tcp")[1]), flows, congestion_control)
            self._tcp[u, v] = Transfers(self._namespaces, [transfer])

    def close(self) -> None:
        for transfers in self._tcp.values():
            transfers.close()
        if self._cross_sender:
            self._cross_sender.close()

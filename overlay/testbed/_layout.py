"""How a scenario maps onto interfaces, addresses, routes and queues. Nothing here touches the system."""

from collections import Counter, defaultdict
from functools import cached_property
from itertools import pairwise, permutations
from typing import Literal

from _tightlink.errors import UsageError
from overlay.testbed._scenario import Scenario
from probing import Link
from probing._internal.emulation import check_link

Family = Literal["ipv4", "ipv6", "dual"]

#: Links are point to point, so every interface can have the same hardware address and the same gateway.
#: Neighbours are static, so that no first packet waits for ARP.
MAC = "02:00:00:00:00:01"
#: That gateway, by IP version. Link-local addresses (RFC 3927, RFC 4291) may be the same on every link.
GATEWAY = {4: "169.254.0.1", 6: "fe80::1"}
#: One packet to a buffer, or a shaper would pass 64 KB of TCP at a time.
VETH_OPTIONS = f"address {MAC} gso_max_segs 1 numtxqueues 1 numrxqueues 1"

#: The emulator's namespace, whose name no node can have. Its devices' address is nobody's neighbour, so its own
#: IP layer ignores what they receive.
EMULATOR = "\0emulator"
_EMULATOR_VETH_OPTIONS = VETH_OPTIONS.replace(MAC, "02:00:00:00:00:ff")

#: How late a shaper's timer may fire before the link loses time for good.
_TIMER_SLACK_S = 100e-6
_BUCKET_ROUNDING_BYTES = 100  # tc keeps a bucket as a time, and rounds it down
#: At this rate one full packet takes 1.5 s, so a lower one is most likely given in the wrong unit.
_MIN_RATE_BPS = 8e3
_MIN_MTU_BYTES = {4: 576, 6: 1280}  # RFC 791 and RFC 8200
#: The usual size of a jumbo frame.
_MAX_MTU_BYTES = 9000
_MAX_PORTS = 254  # a node's addresses are one /24


def bucket_bytes(link: Link) -> int:
    """The kernel's nearest to a store-and-forward link is a small bucket. A bucket of one packet runs slow."""
    slack_bytes = int(link.capacity_bps * _TIMER_SLACK_S / 8)
    return max(link.bucket_bytes, link.mtu_bytes + max(link.mtu_bytes + _BUCKET_ROUNDING_BYTES, slack_bytes))


def _needs_emulator(link: Link | None) -> bool:
    if link is None:
        return False
    delays = link.delay_s or link.jitter_s or link.slot_s or link.reorder or (link.tcp and link.tcp.rtt_s)
    return bool(delays or link.policer_bps or link.codel or link.frame_packets or link.rate_trace)


def _check_link(u: str, v: str, link: Link | None) -> None:
    if link is None:
        return
    name = f"the link from {u} to {v}"
    if not (link.capacity_bps >= _MIN_RATE_BPS and _MIN_MTU_BYTES[4] <= link.mtu_bytes <= _MAX_MTU_BYTES):
        raise UsageError(
            f"{name} needs {_MIN_RATE_BPS / 1e3:g} kb/s or more, "
            f"and an MTU of {_MIN_MTU_BYTES[4]} to {_MAX_MTU_BYTES}"
        )
    check_link(link, name)


class Layout:
    """Node n has the address 10.64.n.k on its k-th interface, and every node has a route to every other."""

    def __init__(self, scenario: Scenario, family: Family) -> None:
        if family not in ("ipv4", "ipv6", "dual"):
            raise UsageError(f"the family must be ipv4, ipv6 or dual, not {family!r}")
        self.scenario = scenario
        self.versions = {"ipv4": (4,), "ipv6": (6,), "dual": (4, 6)}[family]
        self._numbers = {node: number for number, node in enumerate(scenario.graph, 1)}
        self._ports = {u: {v: k for k, v in enumerate(scenario.graph[u], 1)} for u in scenario.graph}
        self._moves: Counter[str] = Counter()
        for node, ports in self._ports.items():
            if not 1 <= len(ports) <= _MAX_PORTS:
                raise UsageError(
                    f"{node} has {len(ports)} links, and the kernel testbed needs 1 to {_MAX_PORTS}"
                )
        for u, v in scenario.graph.edges:
            _check_link(u, v, scenario.link(u, v))
            if self.mtu_bytes(u, v) != self.mtu_bytes(v, u):
                raise UsageError(f"on the kernel, the link of {u} and {v} needs the same MTU both ways")
            if 6 in self.versions and self.mtu_bytes(u, v) < _MIN_MTU_BYTES[6]:
                raise UsageError(f"IPv6 needs an MTU of {_MIN_MTU_BYTES[6]} or more between {u} and {v}")
        #: The directions that pass through the emulator. If one of a link's does, both do.
        self.emulated = [
            (u, v)
            for u, v in scenario.graph.edges
            if _needs_emulator(scenario.link(u, v)) or _needs_emulator(scenario.link(v, u))
        ]

    def is_shaped_by_kernel(self, u: str, v: str) -> bool:
        """The emulator has no fair queue, so the kernel's stands in front of it."""
        link = self.scenario.link(u, v)
        return link is not None and (link.fair or (u, v) not in self.emulated)

    def emulator_interface(self, node: str, towards: str) -> str:
        """The other end of the veth pair whose first end is `interface(node, towards)`."""
        return f"n{self._numbers[node]}{self.interface(node, towards)}"

    def mtu_bytes(self, u: str, v: str) -> int:
        link = self.scenario.link(u, v)
        return link.mtu_bytes if link else 1500

    def neighbours(self, node: str) -> list[str]:
        if node not in self._ports:
            raise UsageError(f"the scenario has no node called {node}")
        return list(self._ports[node])

    def interface(self, node: str, towards: str) -> str:
        self.scenario.link(node, towards)
        return f"eth{self._ports[node][towards] - 1}"

    def address(self, node: str, towards: str, version: int) -> str:
        self.scenario.link(node, towards)
        number = self._ports[node][towards] + self._moves[node] * len(self._ports[node])
        return f"{self._stem(node, version)}{(number - 1) % _MAX_PORTS + 1}"

    def move(self, node: str) -> list[str]:
        """Lines for `ip` that give a node the next addresses of its prefix. Its routes go with the old ones."""
        devices = [self.interface(node, neighbour) for neighbour in self.neighbours(node)]
        self._moves[node] += 1
        flushes = [line for d in devices for line in (f"link set {d} down", f"address flush dev {d}")]
        return flushes + self.routing(node)

    def _stem(self, node: str, version: int) -> str:
        number = self._numbers[node]
        return f"10.{64 + number // 256}.{number % 256}." if version == 4 else f"fd64:0:0:{number:x}::"

    def _prefix(self, node: str, version: int) -> str:
        return self._stem(node, version) + ("0/24" if version == 4 else "/64")

    def etc(self) -> dict[str, str]:
        """Hosts know each other by name, and no other name is ever looked up outside."""
        hosts = ["127.0.0.1 localhost", "::1 localhost"] + [
            f"{self.address(host, self.neighbours(host)[0], version)} {host}"
            for host in self.scenario.hosts
            for version in self.versions
        ]
        return {
            "hosts": "\n".join(hosts) + "\n",
            "host.conf": "multi on\n",
            "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
            "resolv.conf": "nameserver 127.0.0.1\n",
        }

    def wiring(self, namespaces: dict[str, str]) -> list[str]:
        """Lines for `ip` that make every veth pair."""

        def end(u: str, v: str) -> str:
            return (
                f"name {self.interface(u, v)} netns {namespaces[u]} mtu {self.mtu_bytes(u, v)} {VETH_OPTIONS}"
            )

        lines = []
        for u, v in self.scenario.graph.edges:
            if (u, v) in self.emulated:
                lines.append(
                    f"link add {end(u, v)} type veth peer name {self.emulator_interface(u, v)} "
                    f"netns {namespaces[EMULATOR]} mtu {self.mtu_bytes(u, v)} {_EMULATOR_VETH_OPTIONS}"
                )
            elif self._numbers[u] < self._numbers[v]:
                lines.append(f"link add {end(u, v)} type veth peer {end(v, u)}")
        return lines

    def routing(self, node: str) -> list[str]:
        """Lines for `ip` in one node."""
        lines = ["link set lo up"]
        for neighbour in self._ports[node]:
            device = self.interface(node, neighbour)
            lines.append(f"link set {device} up")
            for version in self.versions:
                address = self.address(node, neighbour, version)
                suffix = "/8" if version == 4 else "/48 nodad"
                lines += [
                    f"address add {address}{suffix} noprefixroute dev {device}",
                    f"neighbour add {GATEWAY[version]} lladdr {MAC} dev {device} nud permanent",
                ]
        first = self.neighbours(node)[0]
        for version in self.versions:
            via = (
                f"via {GATEWAY[version]} {'onlink' * (version == 4)} src {self.address(node, first, version)}"
            )
            # By route, since a namespace may make its default only one of the few that the machine allows.
            if congestion_control := self.scenario.congestion_control(node):
                via += f" congctl {congestion_control}"
            for target in self.scenario.graph:
                if hop := self.scenario._towards(target).get(node):
                    lines.append(
                        f"route add {self._prefix(target, version)} {via} dev {self.interface(node, hop)}"
                    )
            # Some programs use only an interface that has a default route. The first router refuses the rest.
            if self.scenario.is_host(node):
                anywhere = "0.0.0.0/0" if version == 4 else "::/0"
                lines.append(f"route add {anywhere} {via} dev {self.interface(node, first)}")
        return lines

    def shaping(self, u: str, v: str) -> list[str]:
        """Lines for `tc` in node u."""
        if (link := self.scenario.link(u, v)) is None or not self.is_shaped_by_kernel(u, v):
            return []
        device, limit = f"dev {self.interface(u, v)}", f"limit {link.queue_limit_bytes}"
        lines = [
            # Without the Ethernet header's 14 bytes, the rate counts IP-layer bits.
            f"qdisc add {device} root handle 1: stab overhead -14 linklayer ethernet "
            f"tbf rate {link.capacity_bps:.0f}bit burst {bucket_bytes(link)} {limit}"
        ]
        if link.fair:
            # Classes that never run out of tokens make htb a plain round robin, and tbf still sets the rate.
            lines.append(f"qdisc add {device} parent 1:1 handle 2: htb default 1")
            for number, flow in enumerate([None, *self._crossing[u, v]], 1):
                leaf = f"2:{number:x}"
                lines += [
                    f"class add {device} parent 2: classid {leaf} htb rate 100gbit burst 16m cburst 16m "
                    f"quantum {link.mtu_bytes}",
                    f"qdisc add {device} parent {leaf} bfifo {limit}",
                ]
                for version in self.versions if flow else ():
                    assert flow
                    protocol, match = ("ip", "match ip") if version == 4 else ("ipv6", "match ip6")
                    source, target = (self._prefix(host, version) for host in flow)
                    lines.append(
                        f"filter add {device} parent 2: protocol {protocol} prio {version} "
                        f"u32 {match} src {source} {match} dst {target} flowid {leaf}"
                    )
        return lines

    @cached_property
    def _crossing(self) -> defaultdict[tuple[str, str], list[tuple[str, str]]]:
        crossing = defaultdict(list)
        for source, target in permutations(self.scenario.hosts, 2):
            if source in self.scenario._towards(target):
                for edge in pairwise(self.scenario.route(source, target)):
                    crossing[edge].append((source, target))
        return crossing

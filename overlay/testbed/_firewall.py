"""Rules for nftables: cuts, random loss and NAT. Nothing here touches the system."""

from collections.abc import Iterator, Sequence
from typing import Literal

from _tightlink.errors import UsageError
from overlay.testbed._layout import Layout

Traffic = Literal["all", "udp", "tcp", "icmp", "ipv4", "ipv6"]

_MATCHES = {
    "all": "",
    "udp": "meta l4proto udp",
    "tcp": "meta l4proto tcp",
    "icmp": "meta l4proto { 1, 58 }",
    "ipv4": "meta nfproto ipv4",
    "ipv6": "meta nfproto ipv6",
}


def cut(layout: Layout, node: str, traffic: Traffic) -> dict[str, list[str]]:
    """The lines for each node."""
    if traffic not in _MATCHES:
        raise UsageError(f"the kinds of traffic are {', '.join(_MATCHES)}, not {traffic!r}")
    return {
        at: _dropping(table, [f"iifname {device} {_MATCHES[traffic]}"])
        for at, table, device in _ends(layout, node)
    }


def heal(layout: Layout, node: str) -> dict[str, list[str]]:
    return {
        at: [f"add table inet {table}", f"delete table inet {table}"] for at, table, _ in _ends(layout, node)
    }


def losses(layout: Layout, node: str) -> list[str]:
    """Random loss on the links into a node. The emulator does its own."""
    matches = []
    for before in layout.neighbours(node):
        if (
            (link := layout.scenario.link(before, node))
            and link.loss
            and (before, node) not in layout.emulated
        ):
            chance = f"numgen random mod 1000000 < {round(link.loss * 1e6)}"
            matches.append(f'iifname "{layout.interface(node, before)}" {chance}')
    return _dropping("loss", matches)


def gateway(inside_device: str) -> str:
    return f"""table inet gateway {{
        chain translate {{
            type nat hook postrouting priority 100
            iifname "{inside_device}" masquerade fully-random
        }}
        chain firewall {{
            type filter hook forward priority 0
            iifname "eth*" oifname "{inside_device}" ct state != {{ established, related }} drop
        }}
        chain closed {{
            type filter hook input priority 0
            iifname != "{inside_device}" meta l4proto {{ tcp, udp }} drop
        }}
    }}"""


def _ends(layout: Layout, node: str) -> Iterator[tuple[str, str, str]]:
    """Where packets of the node's links arrive. Dropped on the way out, the sender would get an error."""
    yield node, "cut", '!= "lo"'
    for neighbour in layout.neighbours(node):
        device = layout.interface(neighbour, node)
        yield neighbour, f"cut_{device}", f'"{device}"'


def _dropping(table: str, matches: Sequence[str]) -> list[str]:
    if not matches:
        return []
    return [
        f"add table inet {table}",
        f"add chain inet {table} arriving {{ type filter hook prerouting priority -500; }}",
        *(f"add rule inet {table} arriving {match} drop" for match in matches),
    ]

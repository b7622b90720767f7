"""Choosing the relays that a receiver connects to, before anything has been measured. No I/O here.

In a large group it costs too much to connect everybody to everybody. A receiver needs suppliers at its own site, so
that a piece enters the site only once, and some elsewhere, so that every piece can reach it.
"""

import itertools
import random
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

#: With up to this many others everybody connects to everybody. Each costs a handshake and a socket at both ends.
MAX_SUPPLIERS = 12
#: The part of them that is chosen for being near. The rest are the least loaded, with ties broken at random, which
#: keeps the whole well connected.
_NEAR_SUPPLIERS = 8


class Location(NamedTuple):
    """What the source can tell of a host from connecting to it."""

    ip: str
    rtt_s: float


def choose_suppliers(
    child: Location,
    relays: Mapping[str, Location],
    *,
    present: Collection[str],
    load: Mapping[str, int],
    known_bps: Mapping[str, float],
    rng: random.Random,
) -> list[str]:
    """Relays to add to the `present` ones. `load` counts their children, and `known_bps` is their rate to this child.

    Hosts at one site are about equally far from the source, and their addresses begin alike.
    """

    def distance(name: str) -> tuple[float, int, float]:
        ip, rtt_s = relays[name]
        pairs = zip(re.split("[.:]", ip), re.split("[.:]", child.ip), strict=False)
        common = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
        return -known_bps.get(name, 0.0), -common, abs(rtt_s - child.rtt_s)

    others = sorted((name for name in relays if name not in present), key=distance)
    room = max(0, MAX_SUPPLIERS - len(present))
    near = [name for name in others if load.get(name, 0) < 2 * MAX_SUPPLIERS][: min(room, _NEAR_SUPPLIERS)]
    rest = sorted((name for name in others if name not in near), key=lambda n: (load.get(n, 0), rng.random()))
    return near + rest[: room - len(near)]

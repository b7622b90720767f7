"""Counting what a running peer has done, for its operator. `_metrics` publishes the counts.

A peer does not probe by itself, so it has a path's rate only once somebody has measured it. That may be the peer's
own program, a member at the path's other end (`on_measured`), or a command that ran on this host with the same key
(`on_rates`). Guests' results are not kept.
"""

import time
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from _tightlink.log import log
from _tightlink.text import format_rate
from overlay._wire.connection import Connection
from overlay._wire.frames import Message

#: The kinds of rate that a path has. Each is `KIND_bps` in results and on the wire.
RATE_KINDS = ("capacity", "available", "throughput")
#: Every rate is a time series in somebody's database, so only the latest are kept.
MAX_RATES = 1024


class RateKey(NamedTuple):
    peer: str
    #: "down" is towards this host.
    direction: str
    #: One of `RATE_KINDS`, or "transfer" for what a file got.
    kind: str


class Counters:
    def __init__(self) -> None:
        #: By the refusal's code.
        self.refusals: Counter[str] = Counter()
        #: By direction, "sent" or "received".
        self.transfer_bytes: Counter[str] = Counter(sent=0, received=0)
        self.transfers_running = 0
        #: Those that came to this host, by outcome.
        self.transfers: Counter[str] = Counter(done=0, failed=0)
        #: Each with its Unix time, the oldest first.
        self.rates_bps: dict[RateKey, tuple[float, float]] = {}

    def note_rate(self, key: RateKey, rate_bps: float) -> None:
        log.info("%s, %s: %s %s", *key, format_rate(rate_bps))
        self.rates_bps.pop(key, None)
        self.rates_bps[key] = rate_bps, time.time()
        if len(self.rates_bps) > MAX_RATES:
            del self.rates_bps[next(iter(self.rates_bps))]

    async def on_measured(self, connection: Connection, request: Message) -> Mapping[str, object]:
        """A member says what it found of its path to or from this host, since only the asker sees both ends."""
        direction = "down" if request.flag("towards_you") else "up"
        for kind in RATE_KINDS:
            if f"{kind}_bps" in request:
                key = RateKey(connection.remote_ip, direction, kind)
                self.note_rate(key, request.number(f"{kind}_bps", 0))
        return {}

    async def on_rates(self, connection: Connection, request: Message) -> Mapping[str, object]:
        """A command that ran on this host says what it found, since it measured as a peer of its own."""
        for each in request.messages("rates"):
            key = RateKey(*(each.text(field) for field in RateKey._fields))
            if key.kind in RATE_KINDS and key.direction in ("down", "up"):
                self.note_rate(key, each.number("rate_bps", 0))
        return {}

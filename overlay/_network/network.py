"""One probing job's hosts and paths, and the requests that make up a round.

Invariants:
- A host or a path is opened at first use, and is tried only once. Its failure is kept and raised again.
- One round runs at a time, and only with the turn on all of its hosts.
- The job's clock stands still while it waits behind other clients, so that waiting spends none of its budget.
"""

import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

import numpy as np
import trio

from _tightlink.errors import PeerError, UsageError
from _tightlink.tasks import gather, open_nursery
from overlay._counters import RATE_KINDS, RateKey
from overlay._hosting.agent import MAX_DRAIN_S, MAX_LEAD_S, MAX_WAIT_S, Agent, Client
from overlay._network.host import Host
from overlay._network.loads import run_loads
from overlay._network.paths import OpenPath, open_path, udp_blocked
from overlay._network.rounds import Round
from overlay._network.turns import TurnTaker
from overlay._node import Node
from overlay._wire.connection import Refused
from probing import Arrivals, HostError, PathEstimate, Route, Train
from probing._internal import SELF
from probing._internal.transport import TcpLoad, TcpTrace
from selection import Path

#: Well inside the time after which peers close an idle guest's connection.
_KEEPALIVE_S = 5.0
#: Silence that ends a round with packets missing. Each receiver adds to it for a slow train.
_QUIET_S = 0.025
#: What it takes to get one more request out and to its pacer, measured on a two-core virtual machine.
_LEAD_PER_SENDER_S = 0.001
#: After a round that lost more than this share, the path rests for as long as it was loaded.
_HEAVY_LOSS = 0.5
#: A lease can run out just before its round is sent, so the turn is taken again. A host that does this every
#: time must not hold the job up for ever.
_TRIES = 3
#: A TLS handshake takes a millisecond or two of the event loop, and many at once would hold it up.
_DIAL_GAP_S = 0.005
#: Senders that started late get that much more notice of the next round. The extra fades by this factor with
#: each round, and is capped so that one host that lies about its start cannot slow all the rest.
_NOTICE_FADE, _MAX_EXTRA_NOTICE_S = 0.8, 0.1


class PeerNetwork:
    """Hosts are "self" and peers as they were typed."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._hosts = {
            SELF: Host(SELF, node.id, Agent(node.endpoint, Client(SELF, member=True, ledger=None)))
        }
        self._paths: dict[frozenset[str], OpenPath] = {}
        #: By name for a host and by pair for a path, so that each is tried once.
        self._failures: dict[str | frozenset[str], HostError] = {}
        self._opening: defaultdict[str | frozenset[str], trio.Lock] = defaultdict(trio.Lock)
        self._dialling = trio.StrictFIFOLock()
        self._next_dial_s = -math.inf
        self._turns = TurnTaker()
        self._round_lock = trio.StrictFIFOLock()
        self._round = 0
        self._late_s = 0.0
        self._rest_until_s = -math.inf

    def now(self) -> float:
        return time.monotonic() - self._turns.waited_s

    async def sleep(self, duration_s: float) -> None:
        await trio.sleep(max(0.0, duration_s))

    async def route(self, source: str, target: str) -> Route:
        return (await self._path(source, target)).route_from(source, target)

    async def _host(self, name: str) -> Host:
        async with self._opening[name]:
            if name not in self._hosts and name not in self._failures:
                async with self._dialling:
                    await trio.sleep_until(self._next_dial_s)
                    self._next_dial_s = trio.current_time() + _DIAL_GAP_S
                try:
                    connection = await self._node.connect(name)
                    self._hosts[name] = Host(name, connection.peer_id, connection)
                except PeerError as error:
                    self._failures[name] = HostError(name, str(error))
        if name in self._failures:
            raise self._failures[name]
        return self._hosts[name]

    async def _path(self, source: str, target: str) -> OpenPath:
        if source == target:
            raise UsageError(f"a path needs two hosts, and both ends are {source!r}")
        pair = frozenset((source, target))
        async with self._opening[pair]:
            if pair not in self._paths and pair not in self._failures:
                sender, receiver = await gather(self._host, (source, target))
                try:
                    self._paths[pair] = await open_path(sender, receiver, self._node.address)
                except HostError as error:
                    self._failures[pair] = error
        if pair in self._failures:
            raise self._failures[pair]
        return self._paths[pair]

    async def probe(self, trains: Sequence[Train]) -> list[Arrivals]:
        if not any(len(train) for train in trains):
            return [Arrivals(train, np.empty(0), np.empty(0)) for train in trains]
        flows = list(dict.fromkeys((train.source, train.target) for train in trains))
        await gather(lambda flow: self._path(*flow), [f for f in flows if frozenset(f) not in self._paths])
        paths = {flow: self._paths[frozenset(flow)] for flow in flows}
        for flow in (flow for flow, path in paths.items() if not path.route.udp):
            raise udp_blocked(flow, paths[flow].way[1].port)
        rtt_s = max(path.route.rtt_s for path in paths.values())
        hosts = {self._hosts[name] for flow in flows for name in flow}
        async with self._round_lock:
            await self.sleep(self._rest_until_s - time.monotonic())
            round_ = Round(trains, {flow: path.token for flow, path in paths.items()})
            for _ in range(_TRIES):
                await self._turns.take(hosts, round_.duration_s + 2 * rtt_s)
                self._round = (self._round + 1) % 0x10000
                busy = await self._send(round_)
                if busy is None:
                    break
                busy.turn_until_s = -math.inf
            if busy:
                raise HostError(busy.name, "keeps taking its turn back")
            await gather(lambda target: self._collect(round_, target, rtt_s), round_.targets)
            if round_.loss() > _HEAVY_LOSS:
                self._rest_until_s = time.monotonic() + round_.duration_s
        return round_.arrivals()

    async def transfer(self, loads: Sequence[TcpLoad], duration_s: float) -> list[TcpTrace | None]:
        paths = {load.flow: await self._path(*load.flow) for load in loads}
        hosts = {name: self._hosts[name] for flow in paths for name in flow}
        async with self._round_lock:
            await self._turns.take(
                hosts.values(), duration_s + 3 * max(p.route.rtt_s for p in paths.values())
            )
            return await run_loads(loads, duration_s, paths, hosts)

    async def _send(self, round_: Round) -> Host | None:
        """Have every sender send its part. Returns a host on which our turn ran out, if there is one."""
        senders = [self._hosts[name] for name in round_.schedules]
        lead_s = max(host.rtt_s for host in senders) / 2 + _LEAD_PER_SENDER_S * len(senders) + self._late_s
        start_s = time.monotonic() + min(lead_s, MAX_LEAD_S)
        in_step = len(senders) > 1 or round_.catch_up
        late_s = []

        async def send(host: Host) -> Host | None:
            fields = round_.schedules[host.name].to_fields()
            if in_step:
                fields["start_s"] = start_s + host.clock_offset_s
            reply = await host.try_call(
                "send", ["turn"], round_.duration_s + lead_s, round=self._round, **fields
            )
            if isinstance(reply, Refused):
                return host
            with host.drop_on_error():
                late_s.append(round_.take_sent(host.name, reply) - host.clock_offset_s - start_s)
            if in_step:
                round_.late_s[host.name] = max(0.0, late_s[-1])
            return None

        busy = next(filter(None, await gather(send, senders)), None)
        if in_step and late_s:
            self._late_s = min(max(_NOTICE_FADE * self._late_s + max(late_s), 0.0), _MAX_EXTRA_NOTICE_S)
        return busy

    async def _collect(self, round_: Round, target: str, rtt_s: float) -> None:
        host = self._hosts[target]
        quiet_s = min(_QUIET_S + rtt_s / 2, MAX_WAIT_S)
        with host.drop_on_error():
            reply = await host.call(
                "collect", MAX_DRAIN_S, round=self._round, quiet_s=quiet_s, flows=round_.expected(target)
            )
            round_.take_arrived(target, reply)

    async def report(self, paths: Mapping[tuple[str, str], Path | PathEstimate]) -> None:
        """Note the rates of this host's paths, and tell the member at the other end of each, for its metrics.

        It must be the job's last request, since the replies are not waited for.
        """
        for (source, target), path in paths.items():
            host = self._hosts.get(target if source == SELF else source)
            if SELF not in (source, target) or not (host and host.connection):
                continue
            rates = {kind: rate for kind in RATE_KINDS if (rate := getattr(path, f"{kind}_bps", None))}
            for kind, rate_bps in rates.items():
                key = RateKey(host.connection.remote_ip, "up" if source == SELF else "down", kind)
                self._node.counters.note_rate(key, rate_bps)
            if host.connection.member:
                fields = {f"{kind}_bps": float(rate_bps) for kind, rate_bps in rates.items()}
                with suppress(PeerError):
                    await host.connection.send({"op": "measured", "towards_you": source == SELF, **fields})

    async def _keep_alive(self) -> None:
        async def ping(host: Host) -> None:
            with suppress(HostError), host.drop_on_error():
                await host.call("ping")

        while True:
            await trio.sleep(_KEEPALIVE_S)
            since_s = time.monotonic() - _KEEPALIVE_S
            await gather(ping, [h for h in self._hosts.values() if h.connection and h.last_call_s < since_s])

    def _close(self) -> None:
        for host in self._hosts.values():
            host.close()


@asynccontextmanager
async def open_network(node: Node) -> AsyncIterator[PeerNetwork]:
    network = PeerNetwork(node)
    try:
        async with open_nursery() as nursery:
            nursery.start_soon(network._keep_alive)
            yield network
            nursery.cancel_scope.cancel()
    finally:
        network._close()

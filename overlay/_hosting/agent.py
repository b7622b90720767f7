"""Carries out one client's probing requests. docs/protocol.md lists them, and the finer rules are here.

The client does all the estimating, so an agent only opens paths, sends what it is told to, and reports times.

Invariants:
- A train goes only to an address that has echoed a random value.
- Nothing is sent without the turn, or before it has been charged to the client's budget.
- Tokens, paths and turns end with their connection, and so does a train that is being sent.

`accept` makes the peer answer UDP pings that carry the token. A connection may have 2,048 paths open, or 2 if
it is a guest's.

`dial` runs the UDP handshake of `overlay._network.paths` with a numeric address. `patience_s` shortens the wait
for the first pong. In the reply, `mtu` is 576 to 1,500. `full_rtt_s` is the shortest round trip of a large ping,
which shows a very slow line; if it is absent, it equals `rtt_s`.

`send` is answered when the last packet has left. `round` is 0 to 65,535, and grows by one, modulo 65,536, with
each round of a job. With no `start_s` the peer is the round's only sender. It starts at once and paces by
spinning; after a stall it delays the rest, and paces that by sleeping. With `start_s` it starts then, or in 2 s
if that is sooner, paces by sleeping, and catches up after a stall. A client gives `start_s` when there are
several senders, and to a lone sender whose stalls would thin its load. In the reply, each of `sent_s` was taken
just before the packet was given to the kernel, `drops` counts the packets for which the socket had no room, and
`precise` is false if pacing had to share the host program's interpreter.

`collect` is sent to each receiver after all senders have replied. A flow's `count` is how many packets were sent
on it, 1 to 20,000, and `due` is how many of them had no hop limit. A token appears once, and the counts add up
to at most 120,000, or 20,000 for a guest. Each timestamp takes 8 bytes from the client's budget. The peer replies
when every flow has its `due`, or after a silence of `quiet_s` (up to 2 s, to which it adds up to 0.3 s for a slow
train), or after 5 s. In the reply, `arrived_s` has a time array of `count` entries for each flow, by sequence
number, with NaN for a lost packet; of duplicates the first counts. `drops` is what the socket has dropped since
the last `collect`, and `precise` is false without kernel timestamps. `stalled`, from 0 (the default) to 1, is the
share of about the last half second that the peer lost to stalls, going by how late its sleeps ended.
"""

import math
import socket
import time
from dataclasses import dataclass, replace

import numpy as np
import trio

from _tightlink.tasks import gather
from overlay._hosting.endpoint import Endpoint
from overlay._hosting.limits import Ledger
from overlay._hosting.loads import SUPPORTED, Stream, run_stream
from overlay._hosting.schedule import TIMESTAMP_BYTES, Schedule, pack_times
from overlay._hosting.tcp_settings import TcpSettings
from overlay._hosting.turns import MAX_HOLD_S
from overlay._wire.connection import Refused
from overlay._wire.frames import Message, ProtocolError
from probing._internal.trains import (
    MAX_ROUND_PACKETS,
    PROBE,
    Channel,
    DiallingChannel,
    Header,
    ListeningChannel,
    honours_hop_limits,
    pace,
    wait_for_trains,
)
from probing._internal.transport import MAX_LOAD_S, TOKEN_BYTES

#: The wire format's. Random tickets of this size do not collide, and cannot be guessed.
TICKET_BYTES = 16
#: The wire format's limit on `wait_s` and `quiet_s`. A client that must wait longer asks again, and so soon
#: notices a peer that has died.
MAX_WAIT_S = 2.0
#: The wire format's limit on how far ahead a round may start. It must cover a request's way to a distant
#: sender, and the host does nothing for others meanwhile.
MAX_LEAD_S = 2.0
#: The wire format's limit on `collect`. A train that is still arriving after this long is cut off.
MAX_DRAIN_S = 5.0
#: This many timestamps are 960,000 bytes, which fits in one frame.
MAX_COLLECTED_PACKETS = 120_000
#: The wire format's limits on one connection. A member may need a path to every other member of a large
#: overlay, and each path costs only memory. Each stream costs a socket.
_MEMBER_CHANNELS, _MEMBER_STREAMS = 2048, 64
#: A guest measures only between itself and this host: one path in each address family, or a stream each way.
_GUEST_CHANNELS = 2

Reply = dict[str, object]


@dataclass(frozen=True)
class Client:
    """Whoever is at the other end of an agent's connection."""

    address: str
    member: bool
    #: None for this host's own program, which has no budget.
    ledger: Ledger | None
    #: What this host's TCP does on the connection to it.
    tcp: TcpSettings = TcpSettings()  # noqa: RUF009 (it is frozen)


class Agent:
    #: Each is the method of that name. A table of bound methods would keep the agent alive in a cycle.
    operations = frozenset(["ping", "accept", "dial", "turn", "yield", "send", "collect", "load"])

    def __init__(self, endpoint: Endpoint, client: Client) -> None:
        self._endpoint = endpoint
        self._client = client
        self._channels: dict[bytes, Channel] = {}
        self._ticket = b""
        self._lease_s: tuple[float, float] | None = None  # start and end of what is not yet charged

    async def handle(self, request: Message) -> Reply:
        reply = await getattr(self, "_" + request.text("op"))(request)
        return {**reply, "clock_s": time.monotonic()}

    def close(self) -> None:
        self._release()
        for channel in self._channels.values():
            channel.close()

    async def _ping(self, request: Message) -> Reply:
        return self._client.tcp.to_fields()

    async def _accept(self, request: Message) -> Reply:
        if not self._endpoint.listening_ports:
            raise Refused("udp", "does not listen")
        self._check_room()
        channel = ListeningChannel(self._endpoint.listening_ports)
        self._channels[channel.token] = channel
        await self._endpoint.pacer.warm_up()
        return {"token": channel.token, **self._client.tcp.to_fields()}

    async def _dial(self, request: Message) -> Reply:
        if not self._client.member:
            raise Refused("guests", "opens paths to other hosts for members only")
        self._check_room()
        token, host, port = (
            request.blob("token", TOKEN_BYTES),
            request.text("host"),
            request.integer("port", 1, 65535),
        )
        try:
            family, _, _, _, address = socket.getaddrinfo(host, port, flags=socket.AI_NUMERICHOST)[0]
            udp = self._endpoint.dialling_port(family)
        except (OSError, ValueError):
            raise Refused("udp", "cannot send to that address") from None
        if token in udp.recipients:
            raise ProtocolError("sent a token that is in use")
        channel = self._channels[token] = DiallingChannel(udp, token, address)
        route = await channel.open(request.number("patience_s", 0, math.inf, default=math.inf))
        if route is None:
            self._channels.pop(token).close()
            raise Refused("udp", f"had no answer on UDP port {port}")
        self._endpoint.nursery.start_soon(channel.keep_alive)
        await self._endpoint.pacer.warm_up()
        trips = {"rtt_s": route.rtt_s, "full_rtt_s": route.full_rtt_s}
        return {**trips, "mtu": route.mtu_bytes, **self._client.tcp.to_fields()}

    def _check_room(self) -> None:
        if len(self._channels) >= (_MEMBER_CHANNELS if self._client.member else _GUEST_CHANNELS):
            raise Refused("budget", "has too many paths open for this connection")

    async def _turn(self, request: Message) -> Reply:
        ticket, hold_s = request.blob("ticket", TICKET_BYTES), request.number("hold_s", 0, MAX_HOLD_S)
        wait_s = request.number("wait_s", 0, MAX_WAIT_S, default=0.0)
        if self._ticket not in (b"", ticket):
            raise ProtocolError("sent a second ticket")
        self._ticket = ticket
        client = self._client
        self._charge_time()
        if client.ledger:
            client.ledger.check_time(client.address, trio.current_time())
        granted = await self._endpoint.turns.ask(
            ticket,
            client.address,
            member=client.member,
            hold_s=hold_s,
            wait_s=wait_s,
            insist=request.flag("insist"),
        )
        if granted:
            self._lease_s = trio.current_time(), trio.current_time() + hold_s
        return {"granted": granted}

    async def _yield(self, request: Message) -> Reply:
        self._release()
        return {}

    def _release(self) -> None:
        self._charge_time()
        self._endpoint.turns.release(self._ticket)

    def _charge_time(self) -> None:
        if self._lease_s and self._client.ledger:
            (start_s, end_s), now_s = self._lease_s, trio.current_time()
            self._client.ledger.charge_time(self._client.address, min(now_s, end_s) - start_s, now_s)
        self._lease_s = None

    async def _send(self, request: Message) -> Reply:
        schedule = Schedule.from_message(request)
        round_ = request.integer("round", 0, 0xFFFF)
        now_s = time.monotonic()
        start_s = min(request.number("start_s", default=now_s), now_s + MAX_LEAD_S)
        sockets, flows = self._flows_of(schedule, round_)
        job = (
            flows,
            start_s,
            "start_s" not in request,
            schedule.channel.astype(np.uint16).tobytes(),
            schedule.offset_s.tobytes(),
            schedule.size_bytes.astype(np.uint16).tobytes(),
            schedule.hop_limit.astype(np.uint8).tobytes(),
        )
        length_s = float(schedule.offset_s[-1])
        self._check_turn(max(start_s, time.monotonic()) + length_s)
        async with self._endpoint.turns.sending():
            # The turn is checked again, since this train may have waited for another.
            needed_s = self._check_turn(max(start_s, time.monotonic()) + length_s)
            duration_s = float(schedule.offset_s[-1] - schedule.offset_s[0])
            self._charge_bytes(int(schedule.size_bytes.sum()), duration_s)
            self._endpoint.sent_bytes += int(schedule.size_bytes.sum())
            self._extend_lease(needed_s)
            sent_s, drops = await self._endpoint.pacer.send(sockets, job)
        return {
            "sent_s": pack_times(np.frombuffer(sent_s)),
            "drops": drops,
            "precise": self._endpoint.pacer.precise,
        }

    def _flows_of(self, schedule: Schedule, round_: int) -> tuple[list[socket.socket], list[pace.Flow]]:
        """The sockets that a schedule needs, and each of its paths as the pacer takes it."""
        sockets: list[socket.socket] = []
        flows: list[pace.Flow] = []
        for token in schedule.tokens:
            channel = self._channel(token)
            port = channel.port
            if channel.destination is None:
                raise Refused("unproven", "sends trains only to an address that has echoed its token")
            if port.socket not in sockets:
                if schedule.hop_limit.any() and not honours_hop_limits(port.socket.family):
                    raise Refused("hop_limit", "runs on a system that cannot limit the hops of one packet")
                sockets.append(port.socket)
            header = Header(PROBE, token, round_, 0).encode()[:-4]  # the pacer adds the sequence number
            flows.append((sockets.index(port.socket), *channel.destination, header, port.overhead_bytes))
        return sockets, flows

    async def _load(self, request: Message) -> Reply:
        """This host's ends of a TCP round. Bytes count against the budget whichever way they go."""
        streams = [Stream.from_message(each) for each in request.messages("streams")]
        if not SUPPORTED or not 0 < len(streams) <= (
            _MEMBER_STREAMS if self._client.member else _GUEST_CHANNELS
        ):
            raise Refused("budget", "does not run that many TCP loads")
        if not self._client.member and any(stream.address for stream in streams):
            raise Refused("guests", "opens paths to other hosts for members only")
        duration_s, ledger = request.number("duration_s", 0, MAX_LOAD_S), self._client.ledger
        start_s = min(request.number("start_s"), time.monotonic() + MAX_LEAD_S)
        if ledger:
            most_bytes = math.ceil(ledger.limits.rate_bps * duration_s / 8 / len(streams))
            streams = [replace(each, size_bytes=min(each.size_bytes, most_bytes)) for each in streams]
        self._check_turn(start_s + duration_s)
        async with self._endpoint.turns.sending():
            self._extend_lease(self._check_turn(start_s + duration_s))
            self._charge_bytes(charged_bytes := sum(each.size_bytes for each in streams), duration_s)
            arrivals, end_s = self._endpoint.arrivals, start_s + duration_s
            try:
                replies = await gather(lambda each: run_stream(each, arrivals, start_s, end_s), streams)
            finally:
                self._extend_lease(0.0)  # a receiver may have waited past the end for its sender to hang up
        moved = [Message(reply).integer("bytes") for reply in replies]
        self._endpoint.sent_bytes += sum(
            size for size, each in zip(moved, streams, strict=True) if each.sends
        )
        if ledger:
            ledger.refund(self._client.address, max(0, charged_bytes - sum(moved)), trio.current_time())
        return {"streams": replies}

    def _extend_lease(self, needed_s: float) -> None:
        began_s, end_s = self._lease_s or (trio.current_time(), 0.0)
        self._lease_s = began_s, max(end_s, trio.current_time() + needed_s)

    def _check_turn(self, end_s: float) -> float:
        """Refuse unless the client has the turn until `end_s`. Returns how far off that is."""
        needed_s = max(0.0, end_s - time.monotonic())
        if not self._endpoint.turns.holds(self._ticket, needed_s):
            raise Refused("turn", "is probing for somebody else")
        return needed_s

    def _charge_bytes(self, size_bytes: int, duration_s: float) -> None:
        if ledger := self._client.ledger:
            ledger.charge_round(self._client.address, size_bytes, duration_s, trio.current_time())

    async def _collect(self, request: Message) -> Reply:
        """Asked once the senders have finished: wait for what is still in the path's queues."""
        round_, quiet_s = request.integer("round", 0, 0xFFFF), request.number("quiet_s", 0, MAX_WAIT_S)
        flows = [
            (
                self._channel(flow.blob("token")),
                flow.integer("count", 1, MAX_ROUND_PACKETS),
                flow.integer("due"),
            )
            for flow in request.messages("flows")
        ]
        if len({channel for channel, _, _ in flows}) < len(flows):
            raise ProtocolError("named a path twice")
        total = sum(count for _, count, _ in flows)
        # A guest is the only sender to this host.
        if not 0 < total <= (MAX_COLLECTED_PACKETS if self._client.member else MAX_ROUND_PACKETS):
            raise ProtocolError("asked for too many timestamps, or for none")
        self._charge_bytes(TIMESTAMP_BYTES * total, 0.0)
        with trio.move_on_after(MAX_DRAIN_S):
            await wait_for_trains([(channel, due) for channel, _, due in flows], round_, quiet_s)
        return {
            "arrived_s": [pack_times(channel.arrivals(round_, count)) for channel, count, _ in flows],
            "drops": max(channel.new_drops() for channel, _, _ in flows),
            "precise": all(channel.port.precise for channel, _, _ in flows),
            "stalled": max(channel.port.wakeups.stalled for channel, _, _ in flows),
        }

    def _channel(self, token: bytes) -> Channel:
        if token not in self._channels:
            raise Refused("unproven", "knows no such token on this connection")
        return self._channels[token]

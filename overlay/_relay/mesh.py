"""The source's steering of those who get their data in pieces: it keeps their edges up, and passes on the orders.

`selection`'s scheduler decides what goes where. Invariants:
- An edge is in the scheduler only from its parent's first sample of the present `turn` until it is reset.
- Turns rise over the whole transfer, so that word of an earlier connection is never taken for word of this one.
"""

import dataclasses
import itertools
import math
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable

import trio

from _tightlink.errors import FileError, PeerError
from overlay._rate_limit import IP_OVERHEAD
from overlay._relay.chunks import Outlet, Signal
from overlay._relay.mesh_member import MAX_CONNECTIONS, SOURCE
from overlay._relay.pieces import Payload
from overlay._relay.remote import Remote, read_reason
from overlay._relay.uploader import Sample, Uploader
from overlay._wire.frames import MAX_LIST, Message
from probing._internal import SELF, By
from selection import Flow, Topology
from selection._internal import (
    MAX_SUPPLIERS,
    Location,
    PieceScheduler,
    choose_suppliers,
    set_of,
    span,
    to_bitmap,
)

#: Orders are gathered for at least this long, and for this many times what it took to work out the last.
_GATHER_S, _IDLE_FACTOR = 0.025, 4
#: With no news, the edges are looked over this often.
_TICK_S = 0.1
#: Less than this arrives from the source before two receivers could have shaken hands.
_WORTH_RELAYING_BYTES = 100_000
#: An edge that fails is tried again after this long, and then twice as long each time.
_RETRY_S = 0.2
#: Failures in a row after which an edge from a relay is given up. The source's edges are never.
_MAX_ATTEMPTS = 4
#: A receiver that no edge can reach is given up after this long without a piece.
_STARVED_S = 20.0
#: An edge's connections are doubled no more often than this: the new ones' handshake and slow start.
_WIDEN_RTTS = 8
#: For one receiver, from all relays together.
_MAX_RELAY_CONNECTIONS = 32


@dataclasses.dataclass(eq=False)
class _Edge:
    parent: Remote | None
    child: Remote
    #: 0 while it is down.
    turn: int = 0
    connections: int = 1
    failures: int = 0
    #: Once an edge has failed, its segments are kept small, in case a tunnel on its path drops ICMP.
    full_mtu: bool = True
    retry_at: float = 0.0
    widened_at: float = -math.inf
    reason: str = ""
    pushes: list[trio.CancelScope] = dataclasses.field(default_factory=list)

    @property
    def flow(self) -> Flow:
        return (self.parent.name if self.parent else SELF, self.child.name)


@dataclasses.dataclass
class Carried:
    """What an edge did over the whole transfer."""

    size_bytes: int = 0
    busy_s: float = 0.0
    rtt_s: float = math.inf
    connections: int = 1


class Mesh:
    def __init__(
        self,
        nursery: trio.Nursery,
        transfer: bytes,
        payload: Payload,
        outlet: Outlet,
        known: Topology,
        by: By,
    ) -> None:
        self.carried: defaultdict[Flow, Carried] = defaultdict(Carried)
        self.predicted_bps: dict[str, float] = {}
        self.warnings: list[str] = []
        self._nursery = nursery
        self._transfer = transfer
        self._payload = payload
        self._known_bps = {path.flow: rate for path in known.paths if (rate := path.rate_bps(by))}
        self._scheduler = PieceScheduler(SELF, payload.count, payload.piece_bytes)
        self._uploader = Uploader(payload, outlet)
        self._members: dict[int, Remote] = {}
        #: By the child's number, and then the parent's.
        self._edges: dict[int, dict[int, _Edge]] = {}
        self._fed_at: dict[Remote, float] = {}
        self._turns = itertools.count(1)
        self._published = self._zeros_told = 0
        self._news = self._members_changed = False
        self._changed = Signal()
        self._random = random.Random(transfer)
        nursery.start_soon(self._follow_hashing)
        nursery.start_soon(self._steer)

    async def _steer(self) -> None:
        while True:
            with trio.move_on_after(_TICK_S):
                await self._changed.until(lambda: self._news)
            began, self._news = time.thread_time(), False
            self._tend_edges()
            self._give_orders()
            await trio.sleep(max(_GATHER_S, _IDLE_FACTOR * (time.thread_time() - began)))

    def _wake(self) -> None:
        self._news = True
        self._changed.notify()

    async def _follow_hashing(self) -> None:
        payload = self._payload
        while self._published < payload.count:
            await payload.log.changed.until(lambda: payload.hashed > self._published)
            hashed = payload.hashed  # read first, since the hashing thread goes on
            zeros = [piece for piece in payload.zeros[self._zeros_told :] if piece < hashed]
            for remote in self._members.values():
                self._tell_zeros(remote, zeros)
            self._scheduler.publish(span(self._published, hashed) & ~set_of(zeros))
            self._published, self._zeros_told = hashed, self._zeros_told + len(zeros)
            self._wake()

    def _tell_zeros(self, remote: Remote, zeros: list[int]) -> None:
        self._scheduler.not_needed(remote.name, set_of(zeros))
        for start in range(0, len(zeros), MAX_LIST):
            remote.order("zeros", pieces=zeros[start : start + MAX_LIST])

    # Members

    async def hold(self, remote: Remote, wanted: int, on_start: Callable[[Remote], None]) -> None:
        """Keep this receiver in the mesh until cancelled."""
        kept = await self._judge_partial_file(remote, wanted)
        await remote.changed.until(lambda: remote.takes_data)
        on_start(remote)
        relays = remote.address is not None
        self._scheduler.add_receiver(remote.name, held=kept, missing=wanted & ~kept, relays=relays)
        self._members[remote.number], self._edges[remote.number] = remote, {SOURCE: _Edge(None, remote)}
        self._fed_at[remote] = trio.current_time()
        remote.on_progress = lambda message: self._on_progress(remote, message)
        try:
            self._tell_zeros(remote, self._payload.zeros[: self._zeros_told])
            self._members_changed = True
            self._connect(self._edges[remote.number][SOURCE])
            self._wake()
            await trio.sleep_forever()
        finally:
            self._remove(remote)

    async def _judge_partial_file(self, remote: Remote, wanted: int) -> int:
        payload, right, any_found = self._payload, list[int](), False
        async for found in remote.expect_digests("found", payload.count):
            any_found |= bool(found)
            with remote.waiting_for_us():
                await payload.log.changed.until(lambda: payload.hashed > max(found, default=-1))  # noqa: B023
            right += (piece for piece, digest in found.items() if payload.digests[piece] == digest)
        if any_found:
            remote.order("keep", pieces=to_bitmap(set_of(right)))
        return set_of(right) & wanted

    def _remove(self, remote: Remote) -> None:
        outbound = [edges.pop(remote.number) for edges in self._edges.values() if remote.number in edges]
        for edge in (*self._edges.pop(remote.number).values(), *outbound):
            self._disconnect(edge)
        del self._members[remote.number]
        self._scheduler.remove_receiver(remote.name)
        self._members_changed = True
        self._wake()

    def _on_progress(self, remote: Remote, message: Message) -> None:
        if "got" not in message:  # its session is ending
            return
        now, got, edges = trio.current_time(), message.items("got", int), self._edges[remote.number]
        for number, piece in zip(got[::2], got[1::2], strict=False):
            if 0 <= piece < self._payload.count:
                parent = edge.flow[0] if (edge := edges.get(number)) else None
                self._scheduler.arrived(parent or "", remote.name, piece, now)
                self._fed_at[remote] = now
                if edge:
                    edge.failures = 0
                    remote.supplied_bytes[edge.flow[0]] += self._payload.length(piece)
        if got and (
            remote.name not in self.predicted_bps or 2 * remote.size_bytes <= (remote.total_bytes or 0)
        ):
            self._predict(remote)
        for sample in map(Sample.from_message, message.messages("edges")):
            self._on_sample(remote.number, sample)
        for fault in message.messages("faults"):
            edge = edges.get(fault.integer("supplier"))
            if edge and fault.flag("corrupt"):  # of any turn: the source may have seen it hang up already
                remote.blame_for_corruption(edge.parent, read_reason(fault))
            if edge and edge.turn == fault.integer("turn"):
                self._reset(edge, read_reason(fault))
        self._scheduler.set_control_rtt(remote.name, remote.rtt_s)
        self._wake()

    def _predict(self, remote: Remote) -> None:
        if rate_bps := self._scheduler.intake_bps(remote.name):
            self.predicted_bps[remote.name] = rate_bps * IP_OVERHEAD

    # Edges

    def _on_sample(self, parent: int, sample: Sample) -> None:
        edge, now = self._edges.get(sample.child, {}).get(parent), trio.current_time()
        if edge is None or edge.turn != sample.turn:
            return
        self._scheduler.open_edge(*edge.flow, sample.rtt_s, self._known_bps.get(edge.flow))
        self._scheduler.measured(
            edge.flow, sample.size_bytes, sample.busy_s, sample.rtt_s, now, capped=sample.capped
        )
        carried = self.carried[edge.flow]
        carried.size_bytes, carried.busy_s = (
            carried.size_bytes + sample.size_bytes,
            carried.busy_s + sample.busy_s,
        )
        carried.rtt_s = min(carried.rtt_s, sample.rtt_s)
        if sample.lossy and now - edge.widened_at > _WIDEN_RTTS * sample.rtt_s:
            used = sum(other.connections for other in self._edges[sample.child].values() if other.parent)
            room = _MAX_RELAY_CONNECTIONS - used if edge.parent else MAX_CONNECTIONS
            if (more := min(edge.connections, MAX_CONNECTIONS - edge.connections, room)) > 0:
                edge.connections, edge.widened_at = edge.connections + more, now
                carried.connections = edge.connections
                self._connect(edge)

    def _tend_edges(self) -> None:
        now = trio.current_time()
        for sample in self._uploader.samples():
            self._on_sample(SOURCE, sample)
        if self._members_changed and self._payload.contents.size_bytes > _WORTH_RELAYING_BYTES:
            self._members_changed = False
            self._add_suppliers()
        stalled = set(self._scheduler.stalled(now))
        for number, edges in self._edges.items():
            child = self._members[number]
            for edge in edges.values():
                if stalled and edge.flow in stalled:
                    self._reset(edge, "no data came")
                elif (
                    not edge.turn and edge.retry_at <= now and child.state == "receiving" and child.responsive
                ):
                    self._connect(edge)
            if edges[SOURCE].failures > _MAX_ATTEMPTS and now - self._fed_at[child] > _STARVED_S:
                child.fail(f"gets no data from any parent; the last, {SELF}: {edges[SOURCE].reason}")

    def _add_suppliers(self) -> None:
        members = {remote.name: remote for remote in self._members.values() if remote.control}
        places = {name: Location(r.control.remote_ip, r.rtt_s) for name, r in members.items() if r.control}
        load = Counter(edge.flow[0] for edges in self._edges.values() for edge in edges.values())
        for child in members.values():
            edges = self._edges[child.number]
            present = {edge.flow[0] for edge in edges.values() if edge.parent}
            if child.state == "receiving" and len(present) < MAX_SUPPLIERS:
                relays = {
                    name: places[name]
                    for name, r in members.items()
                    if r is not child and r.address_for(child)
                }
                known_bps = {name: self._known_bps.get((name, child.name), 0.0) for name in relays}
                for name in choose_suppliers(
                    places[child.name],
                    relays,
                    present=present,
                    load=load,
                    known_bps=known_bps,
                    rng=self._random,
                ):
                    edges[members[name].number] = _Edge(members[name], child)
                    load[name] += 1

    def _connect(self, edge: _Edge) -> None:
        """Bring it up, or up to its number of connections."""
        edge.turn = edge.turn or next(self._turns)
        if edge.parent is None:
            while len(edge.pushes) < edge.connections:
                edge.pushes.append(trio.CancelScope())
                self._nursery.start_soon(self._push, edge, edge.turn, edge.pushes[-1])
        elif address := edge.parent.address_for(edge.child):
            where = {"address": str(address), "full_mtu": edge.full_mtu}
            edge.child.order(
                "supplier", number=edge.parent.number, turn=edge.turn, connections=edge.connections, **where
            )

    def _disconnect(self, edge: _Edge) -> None:
        self._scheduler.close_edge(*edge.flow)
        while edge.pushes:
            edge.pushes.pop().cancel()
        if edge.parent and edge.turn:
            edge.child.order("supplier", number=edge.parent.number, turn=next(self._turns), connections=0)
        edge.turn = 0

    def _reset(self, edge: _Edge, reason: str) -> None:
        self._disconnect(edge)
        edge.retry_at = trio.current_time() + _RETRY_S * 2 ** min(edge.failures, _MAX_ATTEMPTS)
        edge.failures, edge.reason, edge.full_mtu = edge.failures + 1, reason, False
        if edge.parent and edge.failures >= _MAX_ATTEMPTS:
            edge.retry_at = math.inf
            self.warnings.append(f"{edge.child.name} cannot fetch from {edge.parent.name}: {reason}")
        self._wake()

    async def _push(self, edge: _Edge, turn: int, scope: trio.CancelScope) -> None:
        """The source opens its data connections too, so that it can sit behind NAT."""
        child, reason = edge.child, "closed the connection"
        try:
            with scope, await child.data_connection(full_mtu=edge.full_mtu) as connection:
                await connection.send({"op": "push", "transfer": self._transfer, "turn": turn})
                self._wake()
                await self._uploader.serve(child.number, turn, connection)
        except FileError as error:
            child.fail(f"the sender {error}")
        except PeerError as error:
            reason = str(error)
        if edge.turn == turn:
            self._reset(edge, reason)

    def _give_orders(self) -> None:
        numbers = {remote.name: number for number, remote in self._members.items()}
        by_parent: defaultdict[Remote, list[dict[str, object]]] = defaultdict(list)
        for (parent, child), order in self._scheduler.assign(trio.current_time()).items():
            if child in numbers and parent == SELF:
                self._uploader.order(numbers[child], order.drop, order.send)
            elif child in numbers and parent in numbers:
                by_parent[self._members[numbers[parent]]].append({"child": numbers[child], **vars(order)})
        for remote, edges in by_parent.items():
            remote.order("send", edges=edges)

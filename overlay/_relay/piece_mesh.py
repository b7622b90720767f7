"""A mesh that carries pieces: it tells `selection`'s scheduler what happens, and passes on the scheduler's orders.

It also decides how many connections an edge has. Loss holds back each TCP connection separately, so an edge that
loses packets while no queue on its path is full has its connections doubled, up to eight.

Invariant: an edge is in the scheduler only from its parent's first sample of the present `turn` until it is reset.
"""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Collection

import trio

from overlay._rate_limit import IP_OVERHEAD
from overlay._relay.chunks import Outlet
from overlay._relay.mesh import Edge, Mesh
from overlay._relay.mesh_member import MAX_CONNECTIONS, SOURCE, gathering_factor
from overlay._relay.pieces import Payload
from overlay._relay.remote import Remote
from overlay._relay.tree import Tree
from overlay._relay.uploader import Sample, Uploader
from overlay._wire.address import Address
from overlay._wire.connection import ConnectionLost
from overlay._wire.frames import MAX_LIST, Message
from probing._internal import SELF
from selection import Flow
from selection._internal import (
    MAX_SUPPLIERS,
    Forecast,
    Location,
    PieceScheduler,
    TransferLog,
    choose_suppliers,
    set_of,
    span,
    to_bitmap,
)

#: Less than this arrives from the source before two receivers could have shaken hands.
WORTH_RELAYING_BYTES = 100_000
#: An edge's connections are doubled no more often than this: the new ones' handshake and slow start.
_WIDEN_RTTS = 8
#: The plan's edges connect this many round trips before the others: their own handshake, which so has the links and
#: the processors to itself. That is also all that a wrong plan costs.
_HEAD_START_RTTS = 4
#: The most connections into one receiver from all relays together. It lets a few lossy edges widen fully, and keeps a
#: receiver with many transfers inside its limit of open files.
_MAX_RELAY_CONNECTIONS = 32


class PieceMesh(Mesh):
    def __init__(
        self,
        nursery: trio.Nursery,
        transfer: bytes,
        tree: Tree | None,
        payload: Payload,
        outlet: Outlet,
        forecast: Forecast,
    ) -> None:
        super().__init__(nursery, transfer, tree)
        self.log = TransferLog()
        self._payload = payload
        self._forecast = forecast
        self._scheduler = PieceScheduler(SELF, payload.count, payload.piece_bytes)
        self._uploader = Uploader(payload, outlet)
        self._published = self._zeros_told = 0
        self._random = random.Random(transfer)
        nursery.start_soon(self._follow_hashing)

    def _act(self, now: float) -> None:
        self._scheduler.planned_bps = self._forecast.planned_bps
        for sample in self._uploader.samples():
            self._on_sample(SOURCE, sample)
        if (
            self._members_changed
            and not self.tree
            and self._payload.contents.size_bytes > WORTH_RELAYING_BYTES
        ):
            self._members_changed = False
            self._add_suppliers()
        super()._act(now)
        self._give_orders(now)

    def _gather_s(self) -> float:
        piece_bytes = self._payload.piece_bytes
        factors = (gathering_factor(r.size_bytes, r.total_bytes or 0, piece_bytes) for r in self.hungry())
        return super()._gather_s() * min(factors, default=1)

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
        kept = await self._check_partial_file(remote, wanted)
        await remote.changed.until(lambda: remote.takes_data)
        on_start(remote)
        relays = remote.address is not None
        self._scheduler.add_receiver(remote.name, held=kept, missing=wanted & ~kept, relays=relays)
        try:
            self._tell_zeros(remote, self._payload.zeros[: self._zeros_told])
            await self._keep(remote)
        finally:
            self._scheduler.remove_receiver(remote.name)

    async def _check_partial_file(self, remote: Remote, wanted: int) -> int:
        payload, right, any_found = self._payload, list[int](), False
        async for found in remote.expect_digests("found", payload.count):
            any_found |= bool(found)
            with remote.waiting_for_us():
                await payload.log.changed.until(lambda: payload.hashed > max(found, default=-1))  # noqa: B023
            right += (piece for piece, digest in found.items() if payload.digests[piece] == digest)
        if any_found:
            remote.order("keep", pieces=to_bitmap(set_of(right)))
        return set_of(right) & wanted

    def _on_progress(self, remote: Remote, message: Message) -> None:
        if "got" not in message:  # its session is ending
            return
        now, got, edges = trio.current_time(), message.items("got", int), self._edges[remote.number]
        for number, piece in zip(got[::2], got[1::2], strict=False):
            if 0 <= piece < self._payload.count:
                edge = edges.get(number)
                self._scheduler.arrived(edge.flow[0] if edge else "", remote.name, piece, now)
                self._on_data(remote, edge, self._payload.length(piece))
        if got:
            self._predict(remote)
        for sample in map(Sample.from_message, message.messages("edges")):
            self._on_sample(remote.number, sample)
        for fault in message.messages("faults"):
            if edge := edges.get(fault.integer("supplier")):
                self._on_fault(edge, fault)
        self._scheduler.set_control_rtt(remote.name, remote.rtt_s)
        self._wake()

    def _predict(self, remote: Remote) -> None:
        """Take a receiver's present rate as its prediction, until it is half-way. A tree keeps that of its plan."""
        early = not self.tree and 2 * remote.size_bytes <= (remote.total_bytes or 0)
        if (early or remote.name not in self.predicted_bps) and (
            rate_bps := self._scheduler.intake_bps(remote.name)
        ):
            self.predicted_bps[remote.name] = rate_bps * IP_OVERHEAD

    # Edges

    def _on_sample(self, parent: int, sample: Sample) -> None:
        edge, now = self._edges.get(sample.child, {}).get(parent), trio.current_time()
        if edge is None or edge.turn != sample.turn:
            return
        flow = edge.flow
        self._scheduler.open_edge(*flow, sample.rtt_s, self._forecast.expected_bps(flow))
        self._scheduler.measured(
            flow, sample.size_bytes, sample.busy_s, sample.rtt_s, now, capped=sample.capped
        )
        held = sample.capped or edge.connections > 1  # several connections are no measure of one
        self.log.add(flow, sample.size_bytes * IP_OVERHEAD, sample.busy_s, now, held=held)
        if sample.lossy and now - edge.widened_at > _WIDEN_RTTS * sample.rtt_s:
            self._widen(edge, now)

    def _widen(self, edge: Edge, now: float) -> None:
        """Double the edge's connections, as far as the limits allow."""
        used = sum(other.connections for other in self._edges[edge.child.number].values() if other.parent)
        room = _MAX_RELAY_CONNECTIONS - used if edge.parent else MAX_CONNECTIONS
        if (more := min(edge.connections, MAX_CONNECTIONS - edge.connections, room)) > 0:
            edge.connections, edge.widened_at = edge.connections + more, now
            self._connect(edge)

    def _add_suppliers(self) -> None:
        members = {remote.name: remote for remote in self._members.values() if remote.control}
        places = {name: Location(r.control.remote_ip, r.rtt_s) for name, r in members.items() if r.control}
        load = Counter(edge.flow[0] for edges in self._edges.values() for edge in edges.values())
        planned = self._forecast.planned_bps
        for child in self.hungry():
            present = {edge.flow[0] for edge in self._edges[child.number].values() if edge.parent}
            if len(present) < MAX_SUPPLIERS:
                relays = {n: places[n] for n, r in members.items() if r is not child and r.address_for(child)}
                known_bps = {name: self._forecast.merit_bps((name, child.name)) for name in relays}
                for name in choose_suppliers(
                    places[child.name],
                    relays,
                    present=present,
                    load=load,
                    known_bps=known_bps,
                    rng=self._random,
                ):
                    edge = self._add_edge(members[name], child)
                    if planned and edge.flow not in planned:
                        edge.retry_at = self._fed_at[child] + _HEAD_START_RTTS * (
                            child.rtt_s + members[name].rtt_s
                        )
                    load[name] += 1

    def _stalled(self, now: float) -> Collection[Flow]:
        return set(self._scheduler.stalled(now))

    def _can_supply(self, parent: Remote, child: Remote) -> bool:
        """Of a folder, each receiver takes only the files that it lacks."""
        return super()._can_supply(parent, child) and self._scheduler.can_supply(parent.name, child.name)

    def _order_to_fetch(self, edge: Edge, address: Address) -> None:
        assert edge.parent is not None
        where = {"address": str(address), "full_mtu": edge.full_mtu}
        edge.child.order(
            "supplier", number=edge.parent.number, turn=edge.turn, connections=edge.connections, **where
        )

    def _disconnect(self, edge: Edge) -> None:
        self._scheduler.close_edge(*edge.flow)
        if edge.parent and edge.turn:
            edge.child.order("supplier", number=edge.parent.number, turn=next(self._turns), connections=0)
        super()._disconnect(edge)

    async def _feed(self, edge: Edge, turn: int) -> None:
        with await edge.child.data_connection(full_mtu=edge.full_mtu) as connection:
            await connection.send({"op": "push", "transfer": self._transfer, "turn": turn})
            self._wake()
            await self._uploader.serve(edge.child.number, turn, connection)
        raise ConnectionLost("closed the connection")

    def _give_orders(self, now: float) -> None:
        numbers = {remote.name: number for number, remote in self._members.items()}
        by_parent: defaultdict[Remote, list[dict[str, object]]] = defaultdict(list)
        for (parent, child), order in self._scheduler.assign(now).items():
            if child in numbers and parent == SELF:
                self._uploader.order(numbers[child], order.drop, order.send)
            elif child in numbers and parent in numbers:
                by_parent[self._members[numbers[parent]]].append({"child": numbers[child], **vars(order)})
        for remote, edges in by_parent.items():
            remote.order("send", edges=edges)

"""Keeping a transfer's edges up from the source: replacing those that fail, and giving up receivers that none reaches.

A receiver takes data from many suppliers at once, or, if the mesh has a `Tree`, from one fixed parent. What travels
on the edges is left to a subclass: pieces in `piece_mesh.py`, and chunks in `in_order.py`.

Invariants:
- Each attempt to bring an edge up has a `turn` higher than any before it in the transfer. So a report about an
  earlier connection is never taken for one about the present connection.
- In a tree a receiver has at most one edge. Otherwise it always has one from the source.
"""

import abc
import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Collection

import trio

from _tightlink.errors import FileError, PeerError
from overlay._relay.chunks import Signal
from overlay._relay.mesh_member import SOURCE
from overlay._relay.remote import Remote, read_reason
from overlay._relay.tree import Tree
from overlay._wire.address import Address
from overlay._wire.frames import Message
from probing._internal import SELF
from selection import Flow

#: Orders are gathered for at least this long, since each message costs as much as a small piece, while a longer wait
#: needs larger windows. They are also gathered for this many times what it took to work out the last, which keeps
#: deciding to a fifth of a core.
_GATHER_S, _IDLE_FACTOR = 0.025, 4
#: With no news, the edges are checked this often. It is short beside `_RETRY_S` and the time in which an edge counts
#: as stalled, and long enough to cost little.
_TICK_S = 0.1
#: An edge that fails is tried again after this long, and then twice as long each time, so that one reset costs little
#: and a dead path is not dialled without pause.
_RETRY_S = 0.2
#: Failures in a row after which an edge from a relay is given up. Fewer would lose edges to a brief outage, and more
#: would go on tying pieces to a dead one. The source's own edges are never given up.
_MAX_ATTEMPTS = 4
#: A receiver that no edge can reach is given up after this long without data. That leaves time for several retries or
#: new parents, and bounds how long the command waits for it.
_STARVED_S = 20.0


@dataclasses.dataclass(eq=False)
class Edge:
    #: None is the source.
    parent: Remote | None
    child: Remote
    #: 0 while it is down.
    turn: int = 0
    connections: int = 1
    #: Since its child last got data by it. In a tree, those of earlier parents count too.
    failures: int = 0
    #: Once an edge has failed, its segments are kept small, in case a tunnel on its path drops ICMP.
    full_mtu: bool = True
    retry_at: float = 0.0
    widened_at: float = -math.inf
    reason: str = ""
    pushes: list[trio.CancelScope] = dataclasses.field(default_factory=list)
    flow: Flow = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.flow = (self.parent.name if self.parent else SELF, self.child.name)


class Mesh(abc.ABC):
    def __init__(self, nursery: trio.Nursery, transfer: bytes, tree: Tree | None) -> None:
        self.tree = tree
        self.predicted_bps: dict[str, float] = {}
        self.warnings: list[str] = []
        self._nursery = nursery
        self._transfer = transfer
        self._members: dict[int, Remote] = {}
        #: By the child's number, and then the parent's.
        self._edges: dict[int, dict[int, Edge]] = {}
        self._fed_at: dict[Remote, float] = {}
        self._turns = itertools.count(1)
        self._news = self._members_changed = False
        self._changed = Signal()
        nursery.start_soon(self._steer)

    # What depends on the form of the data

    @abc.abstractmethod
    async def hold(self, remote: Remote, wanted: int, on_start: Callable[[Remote], None]) -> None:
        """Keep this receiver, which needs the `wanted` pieces, in the mesh until cancelled."""

    @abc.abstractmethod
    def _on_progress(self, remote: Remote, message: Message) -> None: ...

    @abc.abstractmethod
    def _stalled(self, now: float) -> Collection[Flow]:
        """Edges that owe data and have long carried none."""

    @abc.abstractmethod
    def _order_to_fetch(self, edge: Edge, address: Address) -> None: ...

    @abc.abstractmethod
    async def _feed(self, edge: Edge, turn: int) -> None:
        """One connection from the source, which opens it so that it can sit behind NAT. Raises if the edge failed."""

    def _can_supply(self, parent: Remote, child: Remote) -> bool:
        return parent.address_for(child) is not None

    def _act(self, now: float) -> None:
        self._tend_edges(now)

    def _gather_s(self) -> float:
        return _GATHER_S

    async def _steer(self) -> None:
        """Act on each batch of news, and at least once a tick."""
        while True:
            with trio.move_on_after(_TICK_S):
                await self._changed.until(lambda: self._news)
            began, self._news = time.thread_time(), False
            self._act(trio.current_time())
            await trio.sleep(max(self._gather_s(), _IDLE_FACTOR * (time.thread_time() - began)))

    def _wake(self) -> None:
        self._news = True
        self._changed.notify()

    # Members

    def hungry(self) -> list[Remote]:
        """The receivers that are connected and still need data."""
        return [remote for remote in self._members.values() if remote.state == "receiving" and remote.control]

    async def _keep(self, remote: Remote) -> None:
        self._members[remote.number], self._edges[remote.number] = remote, {}
        self._fed_at[remote] = trio.current_time()
        remote.on_progress = lambda message: self._on_progress(remote, message)
        try:
            if self.tree is None:
                self._connect(self._add_edge(None, remote))
            self._members_changed = True
            self._wake()
            remote.changed.notify()
            await trio.sleep_forever()
        finally:
            self._remove(remote)

    def _remove(self, remote: Remote) -> None:
        for edge in self._edges.pop(remote.number).values():
            self._disconnect(edge)
        for edge in [edges[remote.number] for edges in self._edges.values() if remote.number in edges]:
            self._disconnect(edge)
            edge.reason = "dropped out"
            if self.tree is None:  # in a tree it stays, down, until the child has another parent
                del self._edges[edge.child.number][remote.number]
        del self._members[remote.number]
        self._members_changed = True
        self._wake()

    def _on_data(self, child: Remote, edge: Edge | None, size_bytes: int) -> None:
        self._fed_at[child] = trio.current_time()
        if edge:
            edge.failures = 0
            child.supplied_bytes[edge.flow[0]] += size_bytes

    def _on_fault(self, edge: Edge, fault: Message) -> None:
        if fault.flag("corrupt"):  # of any turn: the source may have seen it hang up already
            edge.child.on_corrupt_data(edge.parent, read_reason(fault))
        if edge.turn == fault.integer("turn"):
            self._reset(edge, read_reason(fault))

    # Fixed parents

    async def plan_tree(self) -> None:
        assert self.tree is not None
        plan = await self.tree.make_plan(self.hungry())
        self.warnings += plan.warnings
        self.predicted_bps.update(plan.predicted_bps)
        self._attach({child: parent for parent, child in plan.edges})
        self._wake()

    def _attach(self, parents: dict[str, str]) -> None:
        assert self.tree is not None and self.tree.plan is not None
        members = {remote.name: remote for remote in self._members.values()}
        for name, parent in parents.items():
            if name not in members or (parent != SELF and parent not in members):
                continue
            edges = self._edges[members[name].number]
            old = edges.popitem()[1] if edges else None
            edge = self._add_edge(members.get(parent), members[name])
            edge.full_mtu = not old and edge.flow in self.tree.plan.full_mtu
            edge.failures, edge.reason = (old.failures, old.reason) if old else (0, "")
            if old and old.reason and old.flow != edge.flow:
                self.warnings.append(f"{name} moved from {old.flow[0]} to {parent}: {old.reason}")
            self._fed_at[edge.child] = self._fed_at[edge.child] if old else trio.current_time()
            self._connect(edge)

    def _repair_tree(self, tree: Tree, now: float) -> None:
        orphans = []
        for child in (remote for remote in self.hungry() if remote.responsive):
            edge = next(iter(self._edges[child.number].values()), None)
            if edge and edge.turn and edge.parent:
                if not edge.parent.responsive:
                    self._disconnect(edge)
                    edge.reason = "fell silent"
                elif not self._can_supply(edge.parent, child):
                    self._disconnect(edge)
                    edge.reason = ""
            if edge is None or (not edge.turn and edge.retry_at <= now):
                orphans.append(child)
        if orphans:
            self._attach(tree.place(orphans, self._members.values(), self._can_supply))

    # Edges

    def _add_edge(self, parent: Remote | None, child: Remote) -> Edge:
        edge = self._edges[child.number][parent.number if parent else SOURCE] = Edge(parent, child)
        return edge

    def _tend_edges(self, now: float) -> None:
        stalled = self._stalled(now)
        for child in self.hungry():
            for edge in self._edges[child.number].values():
                if edge.turn and stalled and edge.flow in stalled:
                    self._reset(edge, "no data came")
                elif not (edge.turn or self.tree) and edge.retry_at <= now and child.responsive:
                    self._connect(edge)
                last_resort = self.tree or edge.parent is None
                if last_resort and edge.failures > _MAX_ATTEMPTS and now - self._fed_at[child] > _STARVED_S:
                    child.fail(f"gets no data from any parent; the last, {edge.flow[0]}: {edge.reason}")
        if self.tree and self.tree.plan:
            self._repair_tree(self.tree, now)

    def _connect(self, edge: Edge) -> None:
        """Bring it up, or up to its number of connections."""
        if edge.parent is None:
            edge.turn = edge.turn or next(self._turns)
            while len(edge.pushes) < edge.connections:
                edge.pushes.append(trio.CancelScope())
                self._nursery.start_soon(self._push, edge, edge.turn, edge.pushes[-1])
        elif address := edge.parent.address_for(edge.child):
            edge.turn = edge.turn or next(self._turns)
            self._order_to_fetch(edge, address)

    def _disconnect(self, edge: Edge) -> None:
        while edge.pushes:
            edge.pushes.pop().cancel()
        edge.turn = 0

    def _reset(self, edge: Edge, reason: str) -> None:
        self._disconnect(edge)
        edge.retry_at = trio.current_time() + _RETRY_S * 2 ** min(edge.failures, _MAX_ATTEMPTS)
        edge.failures, edge.reason, edge.full_mtu = edge.failures + 1, reason, False
        if self.tree:
            self.tree.broken.add(edge.flow)
        elif edge.parent and edge.failures >= _MAX_ATTEMPTS:
            edge.retry_at = math.inf
            self.warnings.append(f"{edge.child.name} cannot fetch from {edge.parent.name}: {reason}")
        self._wake()

    async def _push(self, edge: Edge, turn: int, scope: trio.CancelScope) -> None:
        try:
            with scope:
                await self._feed(edge, turn)
        except FileError as error:
            edge.child.fail(f"the sender {error}")
        except PeerError as error:
            if edge.turn == turn:
                self._reset(edge, str(error))

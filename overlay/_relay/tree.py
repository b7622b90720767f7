"""The source's steering of those who get their data in order: streams, older peers, and a limited fan-out.

Invariants: `parents` has no cycle and leads from every placed receiver to the source. A receiver's `turn` rises
with each change of parent, so that word of an earlier one can be told from word of this one.
"""

import dataclasses
import math
from collections.abc import Awaitable, Callable, Mapping, Sequence

import trio

from _tightlink.errors import FileError, PeerError
from overlay._node import Node
from overlay._relay.chunks import DIGEST_BYTES, MIN_CHUNK_BYTES, Log, Outlet, feed_child
from overlay._relay.files import FileLog
from overlay._relay.remote import Remote, read_reason
from overlay._wire.frames import Message
from probing._internal import SELF
from selection import Flow, Topology
from selection._internal import PATIENCE_S, adopt

#: Parents tried without progress before a receiver is given up, and how patience grows with each.
_MAX_ATTEMPTS, _BACKOFF = 6, 1.5
#: Progress shows only chunk by chunk, so a slow edge is given the time of this many.
_PATIENCE_CHUNKS = 4
#: The rate that an unmeasured edge is taken to have at least.
_SLOWEST_BPS = 200e3


@dataclasses.dataclass(frozen=True)
class Plan:
    """Receivers that `edges` leaves out could not be measured."""

    edges: list[Flow] = dataclasses.field(default_factory=list)
    predicted_bps: Mapping[str, float] = dataclasses.field(default_factory=dict)
    topology: Topology = dataclasses.field(default_factory=Topology)
    warnings: list[str] = dataclasses.field(default_factory=list)
    #: The edges that carry full packets. The others get segments that fit any tunnel.
    full_mtu: frozenset[Flow] = frozenset()


#: Takes the receivers, and those of them that must be leaves.
Planner = Callable[[Sequence[str], Sequence[str]], Awaitable[Plan]]


@dataclasses.dataclass(eq=False)
class _Child:
    remote: Remote
    turn: int = 0
    chunks: int = 0
    #: Of a stream, the chunks that its application has read.
    taken: int = 0
    counted_bytes: int = 0
    #: Since when it has been owed data by its parent and has got none.
    starved_since: float = math.inf
    attempts: int = 0
    #: What is wrong with its present parent: whether a chunk was corrupt, and the reason.
    fault: tuple[bool, str] | None = None
    feeding: trio.CancelScope = dataclasses.field(default_factory=trio.CancelScope)


class Tree:
    def __init__(
        self,
        node: Node,
        nursery: trio.Nursery,
        transfer: bytes,
        log: Log,
        outlet: Outlet,
        max_children: int | None,
    ) -> None:
        self.parents: dict[str, str] = {}
        self.plan: Plan | None = None
        self.warnings: list[str] = []
        self._node = node
        self._nursery = nursery
        self._transfer = transfer
        self._log = log
        self._outlet = outlet
        self._max_children = max_children
        self._children: dict[str, _Child] = {}
        self._broken: set[Flow] = set()

    async def hold(self, remote: Remote, on_start: Callable[[Remote], None]) -> None:
        """Keep this receiver in the tree until cancelled."""
        self._children[remote.name] = child = _Child(remote)
        remote.on_progress = lambda message: self._on_progress(child, message)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._judge_partial_file, remote)
                await remote.changed.until(lambda: remote.takes_data)
                child.counted_bytes = remote.size_bytes
                on_start(remote)
        finally:
            child.feeding.cancel()

    async def _judge_partial_file(self, remote: Remote) -> None:
        log, message = self._log, await remote.expect("have")
        marks = {m.integer("chunks", 1): m.blob("digest", DIGEST_BYTES) for m in message.messages("marks")}
        with remote.waiting_for_us():
            await log.changed.until(lambda: log.complete or log.count >= max(marks, default=0))
        right = (n for n, digest in marks.items() if isinstance(log, FileLog) and log.digest(n) == digest)
        remote.order("keep", chunks=max(right, default=0))
        await trio.sleep_forever()

    def _on_progress(self, child: _Child, message: Message) -> None:
        remote, chunks = child.remote, message.integer("chunks", 0, self._log.count, default=0)
        if chunks > child.chunks:
            child.starved_since, child.attempts = math.inf, 0
        if child.turn and remote.size_bytes > child.counted_bytes:
            remote.supplied_bytes[self.parents[remote.name]] += remote.size_bytes - child.counted_bytes
            child.counted_bytes = remote.size_bytes
        child.chunks, child.taken = chunks, message.integer("taken", 0, chunks, default=0)
        if "fault" in message and (fault := message.message("fault")).integer("turn") == child.turn:
            child.fault = fault.flag("corrupt"), read_reason(fault)
        if child.taken:
            remote.changed.notify()

    def taken(self, remote: Remote) -> int:
        child = self._children.get(remote.name)
        return child.taken if child else 0

    def _hungry(self) -> list[_Child]:
        return [c for c in self._children.values() if c.remote.state == "receiving" and c.remote.control]

    @property
    def needs_plan(self) -> bool:
        return self.plan is None and bool(self._hungry())

    async def make_plan(self, planner: Planner) -> None:
        """For those who are ready. Whoever comes later is placed as an orphan is."""
        remotes = [child.remote for child in self._hungry()]
        leaves = [r.name for r in remotes if not all(r.address_for(other) for other in remotes)]
        self.plan = await planner([remote.name for remote in remotes], leaves)
        self.warnings += self.plan.warnings
        self.parents.update((child, parent) for parent, child in self.plan.edges)
        for child in self._hungry():
            if child.remote.name in self.parents:
                self._attach(child)
        self.repair()

    def _attach(self, child: _Child) -> None:
        assert self.plan is not None
        remote, parent = child.remote, self.parents[child.remote.name]
        child.turn += 1
        child.feeding.cancel()
        child.fault, child.starved_since = None, math.inf
        if parent == SELF:
            child.feeding = trio.CancelScope()
            self._nursery.start_soon(self._feed, child, child.turn, child.feeding)
        elif address := self._children[parent].remote.address_for(remote):
            full_mtu = (parent, remote.name) in self.plan.full_mtu
            remote.order("parent", turn=child.turn, address=str(address), full_mtu=full_mtu)
        else:
            child.fault = False, "has no address that it could reach"

    async def _feed(self, child: _Child, turn: int, scope: trio.CancelScope) -> None:
        """The source opens this connection too, so that it can sit behind NAT."""
        try:
            with scope, await self._node.connect(child.remote.name) as connection:
                reply = await connection.call("feed", transfer=self._transfer, turn=turn)
                await feed_child(self._log, connection, reply.integer("start"), self._outlet)
        except FileError as error:
            child.remote.fail(f"the sender {error}")
        except PeerError as error:
            if turn == child.turn:
                child.fault = False, str(error)

    # Repair

    def repair(self) -> None:
        if self.plan is None:
            return
        troubles: dict[str, str | None] = {}
        for child in self._hungry():
            if not child.turn:
                troubles[child.remote.name] = None
            elif child.remote.responsive and (trouble := self._trouble(child)):
                child.attempts += 1
                if child.attempts > _MAX_ATTEMPTS:
                    child.remote.fail(f"gets no data from any parent; the last, {trouble}")
                troubles[child.remote.name] = trouble
        for name, parent in self._adopt(
            [c.remote for c in self._hungry() if c.remote.name in troubles]
        ).items():
            if troubles[name] and parent != self.parents[name]:
                self.warnings.append(f"{name} moved to {parent}, because {troubles[name]}")
            self.parents[name] = parent
            self._attach(self._children[name])

    def _trouble(self, child: _Child) -> str | None:
        """Why it needs another parent, if it does."""
        edge = (name := self.parents[child.remote.name], child.remote.name)
        parent = self._children.get(name)
        if child.fault and child.fault[0]:
            child.remote.blame_for_corruption(parent.remote if parent else None, child.fault[1])
        if parent is not None and not parent.remote.responsive:
            return f"{name} {'fell silent' if parent.remote.control else 'dropped out'}"
        if child.fault:
            self._broken.add(edge)
            return f"{name}: {child.fault[1]}"
        now = trio.current_time()
        owed = child.chunks < (self._log.count if parent is None else parent.chunks)
        child.starved_since = min(child.starved_since, now) if owed else math.inf
        if now - child.starved_since > self._patience_s(child, parent):
            self._broken.add(edge)
            return f"no data came from {name}"
        return None

    def _patience_s(self, child: _Child, parent: _Child | None) -> float:
        assert self.plan is not None
        cap_bps = parent.remote.max_rate_bps if parent else self._outlet.limit.rate_bps
        rate_bps = min(
            self.plan.predicted_bps.get(child.remote.name) or _SLOWEST_BPS, cap_bps / len(self._children)
        )
        chunk_bytes = self._log.chunk_bytes if isinstance(self._log, FileLog) else MIN_CHUNK_BYTES
        return max(PATIENCE_S, _PATIENCE_CHUNKS * 8 * chunk_bytes / rate_bps) * _BACKOFF**child.attempts

    def _adopt(self, orphans: list[Remote]) -> dict[str, str]:
        if not orphans or self.plan is None:
            return {}
        predicted_bps = self.plan.predicted_bps
        # The one best fit to stand in for a lost relay comes first.
        orphans.sort(key=lambda remote: (remote.address is None, -predicted_bps.get(remote.name, 0.0)))
        remotes = [child.remote for child in self._children.values()]
        relays = [remote for remote in remotes if remote.address and remote.takes_data and remote.responsive]
        unreachable = {
            (r.name, orphan.name) for r in relays for orphan in orphans if not r.address_for(orphan)
        }
        return adopt(
            self.parents,
            [remote.name for remote in orphans],
            relays=[remote.name for remote in relays],
            hungry={child.remote.name for child in self._hungry()},
            broken=self._broken | unreachable,
            max_children=self._max_children,
        )

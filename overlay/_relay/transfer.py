"""One transfer at its source: making the offer to each receiver, and holding each until it is done or has failed.

Every receiver has one control connection and belongs to one mesh: that of pieces, unless it must get its data in
order. One receiver's failure never ends the transfer for the others. If this host sleeps and wakes while it sends
files, it connects again, and the receivers resume from their partial files.
"""

import dataclasses
import math
import secrets
import time
from collections.abc import Callable, Sequence

import trio

from _tightlink.errors import FileError, PeerError
from _tightlink.tasks import open_nursery
from overlay._node import Node
from overlay._relay.chunks import Log, Outlet, Signal, StreamLog
from overlay._relay.delivery import DeliveryError, ReceiverStatus
from overlay._relay.in_order import InOrderMesh
from overlay._relay.listing import name_fields
from overlay._relay.mesh import Mesh
from overlay._relay.outgoing import Outgoing
from overlay._relay.piece_mesh import WORTH_RELAYING_BYTES, PieceMesh
from overlay._relay.receiver import TRANSFER_ID_BYTES
from overlay._relay.remote import GIVE_UP_S, Remote
from overlay._relay.tree import Planner, Tree
from overlay._wire.connection import Connection, ConnectionLost, Refused
from selection import Topology
from selection._internal import Forecast

#: Deadlines are checked this often. They are all of several seconds, so they are kept closely at little cost.
_TICK_S = 0.1
#: Reports come this often, or less often from so many receivers that they would cost more than a tenth of a core.
_REPORT_S, _REPORTS_PER_S, _SLOWEST_REPORT_S = 0.25, 200, 1.0
#: A tree is planned when nobody is checking any more, or this long after the first receiver was ready. Waiting holds
#: up everybody, and whoever comes later is placed without measuring.
_STRAGGLERS_S = 3.0
#: A pause of this process that is longer than any busy host causes, and shorter than any deadline.
_ASLEEP_S = 5.0
#: After waking, connections may be found dead for this long, and the network may need as long to come back.
_WAKING_S = 2.5 * GIVE_UP_S
#: The pause between attempts to reach a receiver after waking. With no network a dial fails at once, so it must not
#: be repeated without pause, and a longer one would delay the resumption.
_REDIAL_S = 0.5

Progress = Callable[[Sequence[ReceiverStatus]], None]


@dataclasses.dataclass(frozen=True)
class Options:
    planner: Planner
    outlet: Outlet
    known: Topology
    forecast: Forecast
    max_children: int | None
    overwrite: bool = False


def _time_with_sleep() -> float:
    """The monotonic clock stands still while a laptop's lid is shut."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.time()


class Transfer:
    def __init__(
        self, node: Node, name: str, data: Outgoing | StreamLog, peers: Sequence[str], options: Options
    ) -> None:
        self.name = name
        self.changed = Signal()
        self.report_s = min(max(_REPORT_S, len(peers) / _REPORTS_PER_S), _SLOWEST_REPORT_S)
        self.remotes = [
            Remote(node, p, number, self.report_s, self.changed) for number, p in enumerate(peers, 1)
        ]
        self.pieces: PieceMesh | None = None
        self.in_order: InOrderMesh | None = None
        #: When the first byte could be sent, and what each receiver that needed any had by then.
        self.started_at = math.inf
        self.start_bytes: dict[str, int] = {}
        self._node = node
        self._data = data
        self.options = options
        self._one_tree = options.max_children is not None and options.max_children < len(peers)
        self._id = secrets.token_bytes(TRANSFER_ID_BYTES)
        self._clock_read_at = _time_with_sleep()
        self._woke_at = -math.inf

    @property
    def started(self) -> bool:
        return self.started_at < math.inf

    @property
    def meshes(self) -> list[Mesh]:
        return [mesh for mesh in (self.pieces, self.in_order) if mesh]

    @property
    def fixed_parents(self) -> dict[str, str]:
        return {child: parent for m in self.meshes if m.tree for child, parent in m.tree.parents.items()}

    @property
    def settled(self) -> bool:
        return all(remote.settled for remote in self.remotes)

    async def run(self) -> None:
        """Until every receiver is done or has failed."""
        data = self._data
        async with open_nursery() as self._nursery:
            if isinstance(data, Outgoing):
                self._nursery.start_soon(data.prepare, self.remotes, self.changed)
            for remote in self.remotes:
                self._nursery.start_soon(self._serve, remote)
            self._nursery.start_soon(self._watch)
            relayed = isinstance(data, Outgoing) and data.size_bytes > WORTH_RELAYING_BYTES
            if relayed and not self._one_tree and self.options.forecast.can_plan:
                self._nursery.start_soon(self._plan_rates)
            await self.changed.until(lambda: self.settled)
            if isinstance(data, Outgoing):
                await data.hashed.wait()
            self._nursery.cancel_scope.cancel()

    # Each receiver

    async def _serve(self, remote: Remote) -> None:
        """A connection that is lost because this host slept is made again, and the receiver resumes."""
        while not remote.settled:
            try:
                await self._offer_and_hold(remote)
            except PeerError as error:
                # "twice": it has not yet seen that the last connection is gone.
                lost = isinstance(error, ConnectionLost) or (
                    isinstance(error, Refused) and error.code == "twice"
                )
                if lost and isinstance(self._data, Outgoing) and self._has_just_woken():
                    await trio.sleep(_REDIAL_S)
                else:
                    remote.fail(str(error))

    async def _offer_and_hold(self, remote: Remote) -> None:
        data = self._data
        async with open_nursery() as nursery:
            if isinstance(data, Outgoing) and not self._one_tree:
                await nursery.start(remote.dial_ahead)
            with await self._node.connect(remote.name) as control:
                remote.peer_id = control.peer_id
                if control.peer_id == self._node.id:
                    raise PeerError("is the sender itself")
                twins = (
                    r
                    for r in self.remotes
                    if r is not remote and r.peer_id == control.peer_id and not r.same_as
                )
                remote.same_as = next(twins, None)
                if remote.same_as is None:
                    await self._offer(remote, control)
            nursery.cancel_scope.cancel()
        self.changed.notify()

    async def _offer(self, remote: Remote, control: Connection) -> None:
        data = self._data
        fields: dict[str, object] = {"report_s": self.report_s, "overwrite": self.options.overwrite}
        if isinstance(data, Outgoing):
            fields |= await data.offer(remote) | name_fields(self.name)
        else:
            fields |= {"stream": True, "name": self.name}
        try:
            reply = await control.call("offer", within_s=GIVE_UP_S, transfer=self._id, **fields)
        except Refused as refusal:
            if refusal.code != "protocol" or not isinstance(data, Outgoing) or fields.get("sha256"):
                raise
            await data.wait_for_older_release()  # and the caller tries again
        else:
            await remote.run(control, reply, lambda: self._hold(remote))

    async def _hold(self, remote: Remote) -> None:
        data = self._data
        if isinstance(data, StreamLog):
            return await self._in_order(data).hold(remote, 0, self._on_start)
        try:
            wanted = await data.agree(remote)
        except FileError as error:
            raise PeerError(f"the sender {error}") from None
        payload, in_pieces = data.payload, data.in_pieces and remote.takes_pieces
        remote.total_bytes = (
            payload.size_of(wanted) if in_pieces or not wanted else payload.contents.size_bytes
        )
        async with open_nursery() as nursery:
            mesh = self._in_pieces(data) if in_pieces else self._in_order(payload.log)
            nursery.start_soon(mesh.hold, remote, wanted, self._on_start)
            with remote.waiting_for_us():
                await data.hashed.wait()
            remote.order("hashed", sha256=payload.log.sha256)
            if in_pieces:
                remote.order("seal", sha256=await trio.to_thread.run_sync(payload.seal, wanted))

    def _on_start(self, remote: Remote) -> None:
        self.start_bytes.setdefault(remote.name, remote.size_bytes)
        if self.pieces and not self.pieces.tree:
            self.started_at = min(self.started_at, trio.current_time())

    def _in_pieces(self, data: Outgoing) -> Mesh:
        if self.pieces is None:
            tree = self._new_tree() if self._one_tree else None
            self.pieces = PieceMesh(
                self._nursery, self._id, tree, data.payload, self.options.outlet, self.options.forecast
            )
            if tree:
                self._nursery.start_soon(self._plan, self.pieces)
        return self.pieces

    def _in_order(self, log: Log) -> Mesh:
        if self.in_order is None:
            self.in_order = InOrderMesh(self._nursery, self._id, self._new_tree(), log, self.options.outlet)
            self._nursery.start_soon(self._plan, self.in_order)
        return self.in_order

    async def _plan_rates(self) -> None:
        """Plan from what is known while the connections are being made. Nothing waits for the plan."""
        leaves = [remote.name for remote in self.remotes if remote.name.startswith("nat-")]
        await trio.to_thread.run_sync(self.options.forecast.make_plan, leaves)

    def _new_tree(self) -> Tree:
        return Tree(self.options.planner, self.options.max_children)

    async def _plan(self, mesh: Mesh) -> None:
        def all_are_held() -> bool:
            held = {remote for other in self.meshes for remote in other.hungry()}
            return all(r.settled or r.state == "verifying" or r in held for r in self.remotes)

        await self.changed.until(mesh.hungry)
        with trio.move_on_after(_STRAGGLERS_S):
            await self.changed.until(all_are_held)
        await mesh.plan_tree()
        self.started_at = min(self.started_at, trio.current_time())
        self.changed.notify()

    # Deadlines

    async def _watch(self) -> None:
        size_bytes = self._data.size_bytes if isinstance(self._data, Outgoing) else 0
        while True:
            await trio.sleep(_TICK_S)
            self._has_just_woken()
            for remote in self.remotes:
                remote.check_deadlines(size_bytes)

    def _has_just_woken(self) -> bool:
        """Whoever first runs after a sleep finds it here, before any receiver is given up for its silence."""
        now = _time_with_sleep()
        if now - self._clock_read_at > _ASLEEP_S:
            self._woke_at = now
            for remote in self.remotes:
                remote.restart_deadlines()
        self._clock_read_at = now
        return now - self._woke_at < _WAKING_S

    # Reports

    def slowest_reader(self) -> int:
        """How many chunks of a stream every remaining receiver has consumed."""
        left = [remote for remote in self.remotes if remote.state != "failed" and not remote.same_as]
        if not left:
            first = next(remote for remote in self.remotes if remote.reason)
            raise DeliveryError(f"no receiver is left; {first.name}: {first.reason}")
        return min(map(self.in_order.taken, left)) if self.in_order else 0

    def statuses(self) -> list[ReceiverStatus]:
        size_bytes = self._data.size_bytes if isinstance(self._data, Outgoing) else None
        parents = self.fixed_parents
        statuses = []
        for remote in (remote for remote in self.remotes if not remote.same_as):
            parent = parents.get(remote.name) or next(
                (name for name, _ in remote.supplied_bytes.most_common(1)), None
            )
            waiting = remote.state == "receiving" and parent is None
            total_bytes = size_bytes if remote.total_bytes is None else remote.total_bytes
            state = "waiting" if waiting else remote.state
            statuses.append(
                ReceiverStatus(remote.name, state, remote.size_bytes, total_bytes, parent, remote.reason)
            )
        return statuses

    async def report(self, progress: Progress) -> None:
        while True:
            progress(self.statuses())
            await trio.sleep(self.report_s)

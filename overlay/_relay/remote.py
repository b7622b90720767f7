"""The source's record of one receiver, and its control connection to it.

A transfer must end even if a receiver hangs, so each has deadlines. A receiver is given up when it is silent for
10 s, or when its checking or verifying does not move for 30 s. A sync shows no progress, so verifying has 1 s more for
each 5 MB. A relay that passes on a corrupt piece has failed, unless its child has said the same of another.

Invariants:
- "done" and "failed" are final, and `reason` is set exactly in "failed".
- Orders and expected messages belong to one connection. A new one, after the source has slept, starts with none.
- Whatever ends a connection cancels the conversation that `run` holds on it.
"""

import contextlib
import math
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping

import trio

from _tightlink.errors import PeerError
from _tightlink.tasks import open_nursery
from _tightlink.text import printable
from overlay._members.roster import is_loopback, plain_ip
from overlay._node import Node
from overlay._relay import tcp
from overlay._relay.chunks import Signal
from overlay._relay.delivery import State
from overlay._relay.pieces import unpack_digests
from overlay._relay.session import SENDER_GONE, SOURCE_SILENCE_S
from overlay._wire.address import Address
from overlay._wire.connection import Connection, ConnectionLost
from overlay._wire.frames import Message, ProtocolError
from selection._internal import PATIENCE_S

#: A silent receiver is given up after this long, which is ten of the slowest reports. Its children have left it long
#: before, so waiting delays only the end of the command.
GIVE_UP_S = 10.0
#: A receiver that is checking or verifying, and whose work does not move for this long, is given up. It outlasts
#: the time for which another sender that has vanished can hold the name.
STUCK_S = 30.0
#: Where work cannot be seen to move, as in a sync or at an older peer, it has the time that a slow card would need.
_SLOWEST_DISK_BYTES_S = 5e6
#: A connection that was dialled ahead is closed after this long, well before the other side finds it idle.
_SPARE_S = 15.0
#: With nothing else to say, the source sends `wait` this often, so several can be late before a receiver gives up.
_HEARTBEAT_S = SOURCE_SILENCE_S / 5
#: The longest reason that a receiver may give. It may quote a path, and this is Linux's PATH_MAX.
_REASON_CHARACTERS = 4096
_STATES: Mapping[str, State] = {
    "checking": "checking",
    "receiving": "receiving",
    "verifying": "verifying",
    "done": "done",
}


def read_reason(message: Message) -> str:
    return printable(message.text("reason", _REASON_CHARACTERS))


class Remote:
    def __init__(self, node: Node, name: str, number: int, report_s: float, changed: Signal) -> None:
        self.name = name
        self.number = number
        #: Tells of every change of state, and of each report on a stream.
        self.changed = changed
        self.state: State = "checking"
        self.reason: str | None = None
        #: The receiver that turned out to be the same peer. This one then takes no part.
        self.same_as: Remote | None = None
        self.control: Connection | None = None
        self.peer_id = b""
        #: From its reply to the offer.
        self.takes_pieces = self.listens_everywhere = False
        self.max_rate_bps = math.inf
        #: Whether it has begun to receive on this connection. One that had everything before has nothing to relay.
        self.takes_data = False
        self.heard_at = math.inf
        self.size_bytes = 0
        #: How much it is to have in the end. None for a stream, and for a folder until that is known.
        self.total_bytes: int | None = None
        #: When it had its last byte, and when it had verified its copy.
        self.filled_at = self.done_at = math.inf
        #: Payload by the parent that it came from.
        self.supplied_bytes: Counter[str] = Counter()
        self.on_progress: Callable[[Message], None] = lambda _: None
        #: Whether it has called a parent corrupt. If it does so twice, the fault is taken to be its own.
        self.has_reported_corruption = False
        self._node = node
        self._report_s = report_s
        self._dialled_ahead: trio.Event | None = None
        self._spare: Connection | None = None
        self._steps: int | None = None
        self._worked_at = self._ordered_at = math.inf
        self._waiting_for_us = 0
        self._orders: deque[Mapping[str, object]] = deque()
        self._expected: dict[str, deque[Message]] = {}
        self._mail = Signal()
        self._loss: PeerError | None = None
        self._scope = trio.CancelScope()

    @property
    def settled(self) -> bool:
        return self.state in ("done", "failed") or self.same_as is not None

    @property
    def address(self) -> Address | None:
        """Where the source dialled it."""
        return self.control.address if self.control else None

    @property
    def rtt_s(self) -> float:
        return tcp.counters(self.control).rtt_s if self.control else 0.0

    def address_for(self, child: "Remote") -> Address | None:
        """Where `child` can dial it, if anywhere."""
        address = self.address
        if address is None or child.control is None:
            return None
        child_is_here = child.address is not None and is_loopback(child.address.host)
        if is_loopback(address.host) and not child_is_here:
            # It shares the source's host and the child does not, so the child needs that host's outer address.
            here = plain_ip(child.control.local_ip)
            return Address(here, address.port) if self.listens_everywhere and not is_loopback(here) else None
        # A link-local address is of use only on its own link. The child finds its own interface to that.
        zone = address.host.partition("%")[2]
        on_its_link = child_is_here or (child.address and child.address.host.partition("%")[2] == zone)
        return address if not zone or on_its_link else None

    def fail(self, reason: str) -> None:
        if not self.settled:
            self.state, self.reason = "failed", reason
        self._scope.cancel()
        self.changed.notify()

    def on_corrupt_data(self, parent: "Remote | None", reason: str) -> None:
        """Fail whoever is the likely cause of corrupt data that this receiver had from `parent` (None: the source)."""
        if parent is None:
            self.fail(f"the sender {reason}; has the file changed?")
        elif parent.state == "failed":
            return
        elif self.has_reported_corruption:
            self.fail("finds the chunks of one parent after another corrupt")
        else:
            self.has_reported_corruption = True
            parent.state, parent.reason = (
                "failed",
                f"{reason} to {self.name}; its disk or memory may be faulty",
            )
            parent.fail(parent.reason)

    # The connection

    async def run(self, control: Connection, reply: Message, converse: Callable[[], Awaitable[None]]) -> None:
        """From the reply to the offer until the receiver fails, or is lost, which raises `ConnectionLost`."""
        self.takes_pieces, self.listens_everywhere = reply.flag("pieces"), reply.flag("everywhere")
        self.max_rate_bps = reply.number("max_rate_bps", 0, math.inf, default=math.inf) or math.inf
        self.control, self.state, self._loss = control, "checking", None
        self._expected = {op: deque() for op in ("files", "found", "have")}
        self._orders.clear()
        self.restart_deadlines()
        try:
            with trio.CancelScope() as self._scope:
                async with open_nursery() as nursery:
                    nursery.start_soon(self._write, control)
                    nursery.start_soon(converse)
                    await self._read(control)
        finally:
            self.control, self.takes_data, self.on_progress = None, False, lambda _: None
        if self._loss:
            raise self._loss

    def order(self, op: str, **fields: object) -> None:
        self._orders.append({"op": op, **fields})
        self._mail.notify()

    async def expect(self, op: str) -> Message:
        await self._mail.until(lambda: self._expected[op])
        return self._expected[op].popleft()

    async def expect_digests(self, op: str, count: int) -> AsyncIterator[dict[int, bytes]]:
        while True:
            message = await self.expect(op)
            yield unpack_digests(message.blob("digests"), count)
            if message.flag("last"):
                return

    async def _write(self, control: Connection) -> None:
        with contextlib.suppress(PeerError):  # the reader sees it too, and may yet learn why
            while True:
                if not self._orders:
                    await self._mail.until(lambda: self._orders)
                self._ordered_at = trio.current_time()
                await control.send(self._orders.popleft())

    async def _read(self, control: Connection) -> None:
        while True:
            try:
                message = await control.receive()
            except ConnectionLost as error:
                raise ConnectionLost(f"lost: {error}") from None
            self.heard_at = trio.current_time()
            if (op := message.text("op")) == "failed":
                reason = read_reason(message)
                raise (ConnectionLost if reason == SENDER_GONE else PeerError)(reason)
            if op == "progress":
                self._read_progress(message)
            elif op in self._expected:
                self._expected[op].append(message)
                self._mail.notify()

    def _read_progress(self, message: Message) -> None:
        now, state = self.heard_at, _STATES.get(message.text("state"))
        if state is None:
            raise ProtocolError("reported an unknown state")
        steps = message.integer("steps") if "steps" in message else None
        if (state, steps) != (self.state, self._steps):
            self._steps, self._worked_at = steps, now
        self.size_bytes = message.integer("bytes", default=self.size_bytes)
        if state in ("verifying", "done"):
            self.filled_at, self.size_bytes = min(self.filled_at, now), self.total_bytes or self.size_bytes
        if state == "done":
            self.done_at = min(self.done_at, now)
        if (state != self.state and not self.settled) or (state == "receiving" and not self.takes_data):
            self.state, self.takes_data = state, self.takes_data or state == "receiving"
            self.changed.notify()
        self.on_progress(message)

    # Data connections

    async def dial_ahead(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Make the first data connection beside the control connection, which saves three round trips."""
        self._dialled_ahead = dialled = trio.Event()
        task_status.started()
        try:
            with contextlib.suppress(PeerError):
                self._spare = await self._dial(full_mtu=True)
            dialled.set()
            await trio.sleep(_SPARE_S)
        finally:
            dialled.set()
            if self._spare:
                self._spare.close()
            self._spare = None

    async def data_connection(self, *, full_mtu: bool) -> Connection:
        if self._dialled_ahead is not None and full_mtu:
            await self._dialled_ahead.wait()
        spare, self._spare = (self._spare, None) if full_mtu else (None, self._spare)
        return spare or await self._dial(full_mtu=full_mtu)

    async def _dial(self, *, full_mtu: bool) -> Connection:
        if self.address is None and self.name.startswith("nat-"):
            return await self._node.connect(self.name)
        return await self._node.dial(self.address or self.name, full_mtu=full_mtu)

    # Deadlines

    def silent_s(self) -> float:
        return trio.current_time() - self.heard_at if self.control else math.inf

    @property
    def responsive(self) -> bool:
        return self.state != "failed" and self.silent_s() < PATIENCE_S + self._report_s

    def restart_deadlines(self) -> None:
        self.heard_at = self._worked_at = self._ordered_at = trio.current_time()

    @contextlib.contextmanager
    def waiting_for_us(self) -> Iterator[None]:
        """While the receiver may be waiting for the source, it is not stuck."""
        self._waiting_for_us += 1
        try:
            yield
        finally:
            self._waiting_for_us -= 1
            self._worked_at = trio.current_time()

    def check_deadlines(self, size_bytes: int) -> None:
        if self.control and not self._orders and trio.current_time() - self._ordered_at > _HEARTBEAT_S:
            self.order("wait")
        unseen = self._steps is None or self.state == "verifying"
        limit_s = STUCK_S + unseen * size_bytes / _SLOWEST_DISK_BYTES_S
        working = self.state in ("checking", "verifying") and not self._waiting_for_us
        if self.control and self.silent_s() > GIVE_UP_S:
            self._loss = ConnectionLost(f"lost: silent for {GIVE_UP_S:.0f} s; the host is down or cut off")
            self._scope.cancel()
        elif self.control and working and trio.current_time() - self._worked_at > limit_s:
            self.fail(
                f"was stuck in {self.state} for {limit_s:.0f} s; its disk hangs, or another transfer holds the name"
            )

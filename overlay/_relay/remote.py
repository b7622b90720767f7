"""The source's view of one receiver, and its connections to it."""

import contextlib
import math
from collections import deque
from collections.abc import Mapping

import trio

from _tightlink.errors import FileError, PeerError
from _tightlink.text import printable
from overlay._node import Node
from overlay._relay.chunks import DIGEST_BYTES, Log, Signal, feed_child
from overlay._relay.delivery import State
from overlay._relay.files import FileLog
from overlay._relay.session import SOURCE_SILENCE_S
from overlay._wire.address import Address
from overlay._wire.connection import Connection, ConnectionLost
from overlay._wire.frames import Message, ProtocolError

#: A silent receiver is given up after this long. Its children have left it long before.
GIVE_UP_S = 10.0
#: Rates are judged over this long: many round trips, and several reports.
RATE_WINDOW_S = 4.0
_STATES: Mapping[str, State] = {
    "checking": "checking",
    "receiving": "receiving",
    "verifying": "verifying",
    "done": "done",
}


class Remote:
    def __init__(self, node: Node, name: str, log: Log, transfer: bytes, changed: Signal) -> None:
        self.name = name
        self.state: State = "checking"
        self.reason: str | None = None
        #: Where its children can dial it.
        self.address: Address | None = None
        self.connected = False
        self.heard_at = math.inf
        self.chunks = self.size_bytes = self.taken = 0
        #: When it had its last byte, and when it had verified its copy.
        self.filled_at = self.done_at = math.inf
        #: Since when it has been owed data by its parent and has got none.
        self.starved_since = math.inf
        #: Parents tried since its last progress.
        self.attempts = 0
        #: What is wrong with its present parent: whether a chunk was corrupt, and the reason.
        self.fault: tuple[bool, str] | None = None
        self._node = node
        self._log = log
        self._transfer = transfer
        self._changed = changed
        self._turn = 0
        self._history: deque[tuple[float, int]] = deque()
        self._orders, self._to_send = trio.open_memory_channel[Mapping[str, object]](math.inf)
        self._scope = trio.CancelScope()
        self._feeding = trio.CancelScope()

    @property
    def settled(self) -> bool:
        return self.state in ("done", "failed")

    def fail(self, reason: str) -> None:
        self.state, self.reason = "failed", reason
        self._drop()

    def _drop(self) -> None:
        self.connected = False
        self._scope.cancel()
        self._feeding.cancel()
        self._changed.notify()

    def recent_bps(self) -> float | None:
        """None until it has had its present parent for a whole window."""
        if not self._history or self._history[-1][0] - self._history[0][0] < RATE_WINDOW_S:
            return None
        (start, before), (end, after) = self._history[0], self._history[-1]
        return 8 * (after - before) / (end - start)

    async def run(self, offer: Mapping[str, object]) -> None:
        try:
            with self._scope, await self._node.connect(self.name) as control:
                if control.peer_id == self._node.id:
                    raise PeerError("is the sender itself")
                await control.call("offer", within_s=GIVE_UP_S, transfer=self._transfer, **offer)
                self.address, self.connected = control.address, True
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._write, control)
                    self._lose(await self._read(control))
        except PeerError as error:
            self._lose(str(error))

    def _lose(self, reason: str) -> None:
        if self.settled:
            self._drop()
        else:
            self.fail(reason)

    async def _write(self, control: Connection) -> None:
        with contextlib.suppress(PeerError):  # the reader sees it too
            while True:
                order: Mapping[str, object] = {"op": "wait"}
                with trio.move_on_after(SOURCE_SILENCE_S / 5):
                    order = await self._to_send.receive()
                await control.send(order)

    async def _read(self, control: Connection) -> str:
        """Until the receiver is lost. Returns why."""
        try:
            while True:
                self.heard_at = trio.current_time()
                with trio.fail_after(GIVE_UP_S):
                    message = await control.receive()
                op = message.text("op")
                if op == "failed":
                    return printable(message.text("reason", 4096))
                if op == "have":
                    self._orders.send_nowait({"op": "keep", "chunks": self._right_chunks(message)})
                elif op == "progress":
                    self._on_progress(message)
        except trio.TooSlowError:
            return f"lost: silent for {GIVE_UP_S:.0f} s; the host is down or cut off"
        except ConnectionLost as error:
            return f"lost: {error}"
        except PeerError as error:
            return str(error)

    def _right_chunks(self, message: Message) -> int:
        log = self._log
        marks = [(m.integer("chunks"), m.blob("digest", DIGEST_BYTES)) for m in message.messages("marks")]
        return max(
            (n for n, digest in marks if isinstance(log, FileLog) and log.digest(n) == digest), default=0
        )

    def _on_progress(self, message: Message) -> None:
        now = trio.current_time()
        state = _STATES.get(message.text("state"))
        if state is None:
            raise ProtocolError("reported an unknown state")
        if self.settled:
            return
        self.state = state
        chunks = message.integer("chunks", 0, self._log.count, default=0)
        if chunks > self.chunks:
            self.starved_since, self.attempts = math.inf, 0
        self.chunks = chunks
        self.size_bytes = message.integer("bytes", 0, self._log.size_bytes, default=0)
        self.taken = message.integer("taken", 0, chunks, default=0)
        if state in ("verifying", "done"):
            self.filled_at, self.size_bytes = min(self.filled_at, now), self._log.size_bytes
        if state == "done":
            self.done_at = now
        self._history.append((now, self.size_bytes))
        while len(self._history) > 1 and now - self._history[1][0] >= RATE_WINDOW_S:
            self._history.popleft()
        if "fault" in message and (fault := message.message("fault")).integer("turn") == self._turn:
            self.fault = fault.flag("corrupt"), printable(fault.text("reason", 4096))
        self._changed.notify()

    def _next_turn(self) -> None:
        self._turn += 1
        self._feeding.cancel()
        self._history.clear()
        self.fault, self.starved_since = None, math.inf

    def fetch_from(self, address: Address | None, *, full_mtu: bool = False) -> None:
        """With no address, pause."""
        self._next_turn()
        order = {"turn": self._turn, "address": address and str(address), "full_mtu": full_mtu}
        self._orders.send_nowait({"op": "parent", **order})

    def feed(self, nursery: trio.Nursery) -> None:
        """Be its parent. The source opens this connection too, so that it can sit behind NAT."""
        self._next_turn()
        self._feeding = trio.CancelScope()
        nursery.start_soon(self._feed, self._turn, self._feeding)

    async def _feed(self, turn: int, scope: trio.CancelScope) -> None:
        try:
            with scope, await self._node.connect(self.name) as connection:
                reply = await connection.call("feed", transfer=self._transfer, turn=turn)
                await feed_child(self._log, connection, reply.integer("start"))
        except FileError as error:
            self._lose(f"the sender {error}")
        except PeerError as error:
            if turn == self._turn:
                self.fault = False, str(error)

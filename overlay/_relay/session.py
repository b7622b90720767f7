"""One transfer at a receiver: its connection to the source, with the orders that come and the reports that go.

A `progress` report goes at least every `report_s`, and at each change of state. Its `bytes` counts what has been
checked and stored, and its `steps` rises while slow work on the disk goes on. A receiver that has the file already
goes straight from "checking" to "done", and relays nothing. The source sends `wait` after 4 s with nothing else to
say, and is given up after 20 s of silence.

Invariants:
- The state goes through "checking", "receiving", "verifying" and "done", and may skip any but the last.
- Only `_report` writes to the source, and no failure cancels it: a send cut short would lose the reason.
- The session lasts as long as the source's connection, since others may still need our copy.
- When `run` returns, no task of another connection is at work on that copy.
"""

import contextlib
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Mapping

import trio

from _tightlink.errors import FileError, TightlinkError
from overlay._node import Node
from overlay._relay.blocking import Steps, run_steps
from overlay._relay.chunks import Outlet, Signal
from overlay._wire.connection import Connection, ConnectionLost
from overlay._wire.frames import Message

#: A receiver gives up a source that is silent for this long, which is five of its heartbeats. Until then a source
#: that has vanished keeps its file's name busy, so a longer wait would hold up the next sender.
SOURCE_SILENCE_S = 20.0
SENDER_GONE = "the sender went away"
#: After a failure the connection stays open for this long, so that the source can read the reason and hang up. That
#: takes one round trip, and meanwhile the session keeps its partial file locked.
_LAST_WORD_S = 2.0
#: News is gathered for this share of the longest time between reports, so that one report tells of many pieces.
_GATHERING = 0.2
#: Orders that wait for `expect`. Any other goes to its handler, or is ignored.
_EXPECTED = ("listing", "contents", "hashed", "keep", "zeros", "seal")

Work = Callable[[], Awaitable[None]]
Handler = Callable[[Connection, Message], Awaitable[None]]


class Session:
    def __init__(
        self, node: Node, control: Connection, transfer: bytes, report_s: float, outlet: Outlet
    ) -> None:
        self.node = node
        self.transfer = transfer
        self.outlet = outlet
        self.state = "checking"
        self.failure: str | None = None
        #: Rises while slow work goes on, so that the source can tell it from work that is stuck.
        self.steps = 0
        self.received_bytes = 0
        #: Set by whatever fills the payload: what it does with orders, with the requests of other connections,
        #: and what it adds to each report.
        self.orders: dict[str, Callable[[Message], None]] = {}
        self.requests: dict[str, Handler] = {}
        self.progress: Callable[[], Mapping[str, object]] = dict
        self.reported = Signal()
        self.reported_state = self.state
        self._control = control
        self._report_s = report_s
        self._expected: dict[str, deque[Message]] = {op: deque() for op in _EXPECTED}
        self._outbox: deque[Mapping[str, object]] = deque()
        self._changed = Signal()
        self._pause = trio.CancelScope()
        self._reported_at = trio.current_time()
        self._over = False
        self._scope = trio.CancelScope()
        self._outside_tasks: set[trio.CancelScope] = set()

    async def run(self, work: Work) -> str | None:
        """Returns why the transfer failed here, if it did."""

        async def finish() -> None:
            await work()
            self.enter("done")

        async with trio.open_nursery() as reporting:
            reporting.start_soon(self._guarded, self._report)
            try:
                with self._scope:
                    async with trio.open_nursery() as self._nursery:
                        self.start(self._obey)
                        self.start(finish)
            finally:
                self.requests, self.progress = {}, dict
                for scope in self._outside_tasks:
                    scope.cancel()
                with trio.CancelScope(shield=True):
                    await self._changed.until(lambda: not self._outside_tasks)
            self._over = True
            self._pause.cancel()
            reporting.cancel_scope.deadline = trio.current_time() + _LAST_WORD_S
        return None if self.state == "done" else self.failure

    def start(self, work: Work) -> None:
        """Run it until the session ends. If it fails, so does the session."""
        self._nursery.start_soon(self._guarded, work)

    async def _guarded(self, work: Work) -> None:
        try:
            await work()
        except ConnectionLost:
            self._fail(SENDER_GONE)
        except TightlinkError as error:
            self._fail(str(error))

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason
        self._scope.cancel()

    @contextlib.contextmanager
    def outside_task(self) -> Iterator[trio.CancelScope]:
        """For work on the payload by a task that the session may not own. It ends with the session."""
        with trio.CancelScope() as scope:
            self._outside_tasks.add(scope)
            try:
                yield scope
            except FileError as error:
                self._fail(str(error))
            finally:
                self._outside_tasks.remove(scope)
                self._changed.notify()

    async def run_steps(self, steps: Steps) -> None:
        await run_steps(steps, self.step)

    def count_received(self, size_bytes: int) -> None:
        self.received_bytes += size_bytes
        self.node.counters.transfer_bytes["received"] += size_bytes

    def step(self) -> None:
        self.steps += 1

    # Orders

    async def expect(self, op: str) -> Message:
        await self._changed.until(lambda: self._expected[op])
        return self._expected[op].popleft()

    async def _obey(self) -> None:
        with trio.move_on_after(SOURCE_SILENCE_S) as timer:
            while True:
                order = await self._control.receive()
                if (deadline := trio.current_time() + SOURCE_SILENCE_S) > timer.deadline + self._report_s:
                    timer.deadline = deadline  # not for every order, which would cost as much as obeying it
                if (op := order.text("op")) in self._expected:
                    self._expected[op].append(order)
                    self._changed.notify()
                elif op in self.orders:
                    self.orders[op](order)
        raise ConnectionLost("fell silent")

    # Reports

    def enter(self, state: str) -> None:
        self.state = state
        self.report_now()

    def tell(self, op: str, **fields: object) -> None:
        self._outbox.append({"op": op, **fields})
        self.report_now()

    def report_now(self) -> None:
        self._pause.cancel()

    def report_soon(self, gathering_factor: float = 1) -> None:
        if (due := self._reported_at + gathering_factor * _GATHERING * self._report_s) < self._pause.deadline:
            self._pause.deadline = due

    async def _report(self) -> None:
        while not self._over:
            self._reported_at = trio.current_time()
            self._pause = trio.CancelScope(deadline=self._reported_at + self._report_s)
            while self._outbox:
                await self._control.send(self._outbox.popleft())
            state = self.state
            await self._control.send(
                {"op": "progress", "state": state, "steps": self.steps, **self.progress()}
            )
            self.reported_state = state
            self.reported.notify()
            with self._pause:
                await trio.sleep_forever()
        await self._control.send({"op": "failed", "reason": self.failure})
        while True:  # closing with data unread would reset the connection, and the reason might be lost
            await self._control.receive()

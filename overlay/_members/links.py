"""The few lasting connections over which members watch each other and pass on news.

Each member keeps a link to its successor in the ring of ids, so that everybody is watched and the links form one
graph, and to two others at random, so that news crosses the overlay in a few hops. A new link starts with both
whole lists and every later change is passed on, so the lists agree with no periodic exchange, and an idle
member's work does not grow with the overlay.

On the wire, the dialler follows the reply to `link` with a `news` of its own record, within 2.5 s. Both sides then
send their whole lists, and go on as equals. Each sends `news` at least every 3 s, empty if need be, with up to 500
records in a message. A link that is silent for 8 s has broken, and one that ends with `bye` has not.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping

import trio

from _tightlink.errors import PeerError
from overlay._members.roster import Record
from overlay._wire.connection import Connection
from overlay._wire.frames import Message

#: The busiest member has a dozen links, and each heartbeat costs it about half a millisecond each way.
HEARTBEAT_S = 3.0
#: Two heartbeats missed, and time for retransmissions.
SILENCE_S = 8.0
#: The most records in one `news` message, as the wire format has it. Decoding them takes a few milliseconds.
_BATCH = 500
#: Calls beyond this many are dropped, so that a stalled link cannot fill the memory. It still lets every member of an
#: overlay of a few hundred ask at once.
_MAX_QUEUED_CALLS = 256


class Link:
    def __init__(self, connection: Connection, *, dialled: bool) -> None:
        self.connection = connection
        self.peer_id = connection.peer_id
        self.dialled = dialled
        #: It was ended on purpose, so its end says nothing about the other member's health.
        self.released = False
        self._news: dict[bytes, Record] = {}  # the latest for each member, so a slow link queues little
        self._calls: list[Mapping[str, object]] = []
        self._wake = trio.Event()

    def tell(self, records: Iterable[Record]) -> None:
        for record in records:
            self._news[record.id] = record
            self._wake.set()

    def ask_to_call(self, request: Mapping[str, object]) -> None:
        if len(self._calls) < _MAX_QUEUED_CALLS:
            self._calls.append(request)
            self._wake.set()

    def release(self) -> None:
        self.released = True
        self._wake.set()

    async def run(self, on_message: Callable[["Link", Message], None]) -> None:
        """Until the link is released, breaks or falls silent."""
        with self.connection:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._write)
                with contextlib.suppress(PeerError, trio.TooSlowError):
                    while True:
                        with trio.fail_after(SILENCE_S):
                            message = await self.connection.receive()
                        if message.text("op") == "bye":
                            self.released = True
                            break
                        on_message(self, message)
                nursery.cancel_scope.cancel()

    async def _write(self) -> None:
        with contextlib.suppress(PeerError):  # the reader sees it too
            while not self.released:
                self._wake = trio.Event()
                while self._calls:
                    await self.connection.send({"op": "call", **self._calls.pop(0)})
                batch = [self._news.pop(key) for key in list(self._news)[:_BATCH]]
                now = trio.current_time()
                await self.connection.send({"op": "news", "members": [r.to_wire(now) for r in batch]})
                if not self._news:
                    # All links beat together, since waking up is most of the cost.
                    with trio.move_on_at((now // HEARTBEAT_S + 1) * HEARTBEAT_S):
                        await self._wake.wait()
            await self.connection.send({"op": "bye"})

"""A host that takes part in a job: this one, or a peer at the end of a connection.

Both kinds answer the same requests, so the rest of the client need not tell them apart. Every reply carries the
host's clock. The offset between the two clocks is taken from the quickest recent exchange, as NTP takes it, so
that several senders can start together.
"""

import math
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import trio

from _tightlink.errors import PeerError
from overlay._hosting.agent import Agent
from overlay._wire.connection import REPLY_TIMEOUT_S, Connection, Refused
from overlay._wire.frames import Message
from probing import HostError

#: How fast two clocks may drift apart: twice what quartz is usually rated for.
_DRIFT = 200e-6


class Host:
    def __init__(self, name: str, peer_id: bytes, link: Agent | Connection) -> None:
        self.name = name
        self.id = peer_id
        self.connection = link if isinstance(link, Connection) else None
        self._link = link
        self.failure: str | None = None
        #: When its turn ends, on our clock.
        self.turn_until_s = -math.inf
        self.last_call_s = time.monotonic()
        #: Its clock less ours, and the round trip in which that was read.
        self.clock_offset_s = 0.0
        self.rtt_s = math.inf if self.connection else 0.0
        self._clock_read_s = self.last_call_s

    @contextmanager
    def drop_on_error(self) -> Iterator[None]:
        """A `PeerError` inside the block ends this host's part in the job, and leaves as a `HostError`."""
        try:
            yield
        except HostError:
            raise
        except PeerError as error:
            self.failure = self.failure or str(error)
            self.close()
            raise HostError(self.name, self.failure) from error

    async def call(self, op: str, takes_s: float = 0.0, **fields: object) -> Message:
        """`takes_s` is how long the request itself may run."""
        if self.failure:
            raise PeerError(self.failure)
        if isinstance(self._link, Agent):
            await trio.lowlevel.checkpoint()
            return Message(await self._link.handle(Message({"op": op, **fields})))
        self.last_call_s = before_s = time.monotonic()
        reply = await self._link.call(op, within_s=REPLY_TIMEOUT_S + takes_s, **fields)
        after_s = time.monotonic()
        if after_s - before_s < self.rtt_s + 2 * _DRIFT * (after_s - self._clock_read_s):
            self.clock_offset_s = reply.number("clock_s") - (before_s + after_s) / 2
            self.rtt_s, self._clock_read_s = after_s - before_s, after_s
        return reply

    async def try_call(
        self, op: str, excuses: Collection[str], takes_s: float = 0.0, **fields: object
    ) -> Message | Refused:
        """Like `call` under `drop_on_error`, except that a refusal with one of these codes is returned."""
        with self.drop_on_error():
            try:
                return await self.call(op, takes_s, **fields)
            except Refused as refusal:
                if refusal.code not in excuses:
                    raise
                return refusal

    def close(self) -> None:
        self._link.close()

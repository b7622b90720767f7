"""One client at a time probes with a host, since two would measure each other's trains.

A client takes the turn on every host of a round, receivers too. A turn is a lease, so a client that dies without
a word holds up the others for seconds at most. The rules of the `turn` request are these:

- `ticket` is 16 random bytes, which are the same on all of a job's connections.
- The turn lasts `hold_s`, which is at most 12, and after that until somebody else asks. Once somebody waits, no
  train or TCP load starts that would outlast the lease.
- Asking again renews the turn when nobody is waiting, and gives it up otherwise. With `insist` it is renewed
  regardless, for up to 20 s of others' waiting.
- `wait_s` is 0 (the default) to 2. A request that waits in vain keeps its place in the queue for 2 s more.
- `yield` ends the turn and leaves the queue.
- Trains leave one at a time. The turn does not pass on while one is leaving, even if it has run out or has
  been yielded.
- Members and guests are served alternately, and among them the address that was served longest ago.

`overlay._network.turns` has the order in which a client asks several hosts.
"""

import dataclasses
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from probing._internal.trains import MAX_ROUND_S

#: The longest round, with time for it to start late and for its requests to travel.
MAX_HOLD_S = MAX_ROUND_S + 4.0
#: How long a client may keep others waiting while it gathers turns on more hosts.
_MAX_TENURE_S = 20.0
#: A waiting client asks again at once. One that has not for this long has lost its place.
_ABSENT_S = 2.0


@dataclasses.dataclass(eq=False)
class _Claim:
    address: str
    member: bool
    until_s: float  # the end of the lease, or of the place in the queue
    since_s: float = 0.0


class Turns:
    """Claims go by ticket, which is the client's random number for one job."""

    def __init__(self) -> None:
        self._holder: tuple[bytes, _Claim] | None = None
        self._queue: dict[bytes, _Claim] = {}
        self._served: list[tuple[str, bool]] = []  # since the queue was last empty, oldest first
        self._changed = trio.Event()
        self._train = trio.StrictFIFOLock()

    def holds(self, ticket: bytes, for_s: float = 0.0) -> bool:
        """Whether the turn is the ticket's for that long. A lease outlasts its end until somebody else asks."""
        if self._holder is None or self._holder[0] != ticket:
            return False
        return not self._queue or trio.current_time() + for_s <= self._holder[1].until_s

    @asynccontextmanager
    async def sending(self) -> AsyncIterator[None]:
        """One train leaves at a time, and the turn does not pass on meanwhile, whatever the lease says."""
        try:
            async with self._train:
                yield
        finally:
            self._notify()

    async def ask(
        self, ticket: bytes, address: str, *, member: bool, hold_s: float, wait_s: float, insist: bool = False
    ) -> bool:
        """Take or renew the turn. With `wait_s`, a client that does not get it keeps its place in the queue."""
        now_s = trio.current_time()
        self._forget_absent(now_s)
        if self._holder and self._holder[0] == ticket:
            claim = self._holder[1]
            if not self._queue:
                claim.since_s = now_s
            if not self._queue or (insist and now_s + hold_s <= claim.since_s + _MAX_TENURE_S):
                claim.until_s = now_s + hold_s
                return True
            self.release(ticket)
        deadline_s = now_s + wait_s
        claim = self._queue.setdefault(ticket, _Claim(address, member, 0.0))
        claim.until_s = deadline_s + _ABSENT_S
        while ticket in self._queue:
            now_s = trio.current_time()
            self._forget_absent(now_s)
            free_s = self._holder[1].until_s if self._holder else now_s
            if free_s <= now_s and not self._train.locked() and self._next() == ticket:
                self._grant(ticket, now_s, hold_s)
                return True
            if now_s >= deadline_s:
                break
            with trio.move_on_at(min(deadline_s, free_s if free_s > now_s else now_s + _ABSENT_S)):
                await self._changed.wait()
        if not wait_s:
            self._queue.pop(ticket, None)
        return False

    def release(self, ticket: bytes) -> None:
        self._queue.pop(ticket, None)
        if self._holder and self._holder[0] == ticket:
            self._holder = None
        self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = trio.Event()

    def _next(self) -> bytes | None:
        """Members and guests alternate, and then addresses, so many connections buy nobody more turns."""

        def rank(ticket: bytes) -> tuple[bool, int]:
            claim = self._queue[ticket]
            who = claim.address, claim.member
            same_class = bool(self._served) and self._served[-1][1] == claim.member
            return same_class, self._served.index(who) if who in self._served else -1

        return min(self._queue, key=rank, default=None)

    def _grant(self, ticket: bytes, now_s: float, hold_s: float) -> None:
        claim = self._queue.pop(ticket)
        claim.since_s, claim.until_s = now_s, now_s + hold_s
        self._holder = ticket, claim
        waiting = {(other.address, other.member) for other in self._queue.values()}
        who = claim.address, claim.member
        self._served = [*(other for other in self._served if other in waiting and other != who), who]

    def _forget_absent(self, now_s: float) -> None:
        self._queue = {ticket: claim for ticket, claim in self._queue.items() if claim.until_s >= now_s}

"""Getting a turn on several hosts at once, without deadlock.

Two clients that each held one host and waited for the other's would wait for ever. So a client first asks all
hosts with no wait. If one says no, it yields them all, and then waits for each in the order of their ids,
renewing with `insist` those that it already holds.
"""

import math
import secrets
import time
from collections.abc import Collection
from contextlib import suppress

import trio

from _tightlink.tasks import gather
from overlay._hosting.agent import TICKET_BYTES
from overlay._hosting.turns import MAX_HOLD_S
from overlay._network.host import Host
from probing import HostError

#: The shortest lease that is asked for. It is longer than a default measurement, so that most jobs ask once.
_SLICE_S = 4.0
#: Time for the requests of a round to travel and for its queues to drain.
_SPARE_S = 0.5
#: How long one request waits. Between two, the leases that are already held are renewed, so this is well
#: under `_SLICE_S`.
_ASK_AGAIN_S = 1.0
#: Long enough for several clients ahead to hold the longest lease, and short enough that somebody who waits
#: for a command is told that the host is busy.
_GIVE_UP_S = 90.0


class TurnTaker:
    def __init__(self) -> None:
        self._ticket = secrets.token_bytes(TICKET_BYTES)
        self._held: set[Host] = set()
        #: Time spent behind other clients.
        self.waited_s = 0.0

    async def take(self, hosts: Collection[Host], duration_s: float) -> None:
        """Return when all of `hosts` are ours for that long."""
        hold_s = min(MAX_HOLD_S, max(_SLICE_S, duration_s + 4 * _SPARE_S))
        began_s = time.monotonic()
        short = [host for host in hosts if host.turn_until_s < began_s + duration_s + _SPARE_S]
        if all(await gather(lambda host: self._ask(host, hold_s), short)):
            return
        try:
            while not await self._queue_in_order(hosts, hold_s, began_s + _GIVE_UP_S):
                pass
        finally:
            self.waited_s += time.monotonic() - began_s

    async def _queue_in_order(self, hosts: Collection[Host], hold_s: float, deadline_s: float) -> bool:
        """All clients wait for hosts in the order of their ids, holding only earlier ones: no wait is circular."""
        await gather(self._give_back, list(self._held))
        held: list[Host] = []
        for host in sorted(hosts, key=lambda host: host.id):
            granted = False
            while not granted:
                if time.monotonic() > deadline_s:
                    raise HostError(host.name, f"is busy: no turn came in {_GIVE_UP_S:g} s")
                asked_s = time.monotonic()
                granted = await self._ask(host, hold_s, wait_s=_ASK_AGAIN_S)
                fading = [
                    other for other in held if other.turn_until_s < time.monotonic() + hold_s - _ASK_AGAIN_S
                ]
                if not all(await gather(lambda other: self._ask(other, hold_s, insist=True), fading)):
                    await self._give_back(host)
                    return False
                if not granted:
                    await trio.sleep(max(0.0, asked_s + _ASK_AGAIN_S / 2 - time.monotonic()))
            held.append(host)
        return True

    async def _ask(self, host: Host, hold_s: float, *, wait_s: float = 0.0, insist: bool = False) -> bool:
        with host.drop_on_error():
            reply = await host.call(
                "turn", wait_s, ticket=self._ticket, hold_s=hold_s, wait_s=wait_s, insist=insist
            )
            granted = reply.flag("granted")
        host.turn_until_s = time.monotonic() - host.rtt_s + hold_s if granted else -math.inf
        if granted:
            self._held.add(host)
        return granted

    async def _give_back(self, host: Host) -> None:
        self._held.discard(host)
        host.turn_until_s = -math.inf
        with suppress(HostError), host.drop_on_error():
            await host.call("yield")

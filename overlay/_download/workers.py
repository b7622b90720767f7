"""Running the mirrors that are in use, with one task for each of their connections.

Steering says which mirrors to use, and `ConnectionCount` how many connections each should have. This module starts
and cancels tasks to match, and passes the kernel's readings of their connections back.

Invariants:
- A mirror in use has at least one task while it is fit, and one that is not in use has none.
- Only a mirror's last task may count a fault against it. The others end, and lower its limit of connections.
"""

import math
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence

import trio

from overlay._download.connection_count import MOST_IN_ALL, ConnectionCount, Reading
from overlay._download.errors import Changed, MirrorFault, PassingFault
from overlay._download.mirror import Mirror

#: A connection that lasted this long, plus ten round trips, was accepted, so its fault is not a refusal.
_WORKED_S = 1.0
#: The time between readings, which gives several in each bin of `ConnectionCount`.
_POLL_S = 0.02


def arrived_bytes(mirror: Mirror) -> int:
    for connection in mirror.connections:
        if not connection.closed:
            connection.tcp.poll()
    return sum(connection.tcp.arrived_bytes for connection in mirror.connections)


class Workers:
    """Runs `work` for each connection, and again after each fault for as long as its mirror is `fit`."""

    def __init__(
        self,
        nursery: trio.Nursery,
        mirrors: Sequence[Mirror],
        fit: Callable[[Mirror], bool],
        work: Callable[[Mirror], Awaitable[None]],
        left_bytes: Callable[[], int],
    ) -> None:
        self.left_bytes = left_bytes
        #: While false, each mirror keeps its number of connections, so that its rates can be compared.
        self.adapting = True
        self._nursery = nursery
        self._mirrors = mirrors
        self._fit = fit
        self._work = work
        self._tasks: dict[Mirror, list[trio.CancelScope]] = {}
        session = mirrors[0].session
        self._count = ConnectionCount(session.connections_in_all or max(MOST_IN_ALL, session.connections))
        nursery.start_soon(self._adapt)

    @property
    def settled(self) -> bool:
        """Whether the mirrors in use have had the chance of more connections."""
        return self._count.settled

    def usable(self) -> list[Mirror]:
        return [mirror for mirror in self._mirrors if not mirror.failure and self._fit(mirror)]

    def use(self, wanted: Sequence[Mirror]) -> None:
        """Closing connections is the only prompt way to pause: one left unread fills megabytes of buffer."""
        if set(wanted) != self._tasks.keys():
            self._count.use([mirror.url for mirror in wanted], trio.current_time())
        for mirror in self._mirrors:
            if mirror in wanted:
                self._tasks.setdefault(mirror, [])
                self._resize(mirror)
                continue
            for scope in self._tasks.pop(mirror, []):
                scope.cancel()
            mirror.working = 0  # its tasks may still be writing what they have
            if mirror.ranges:  # or its opening may be the only way to the file
                mirror.hang_up()

    def _resize(self, mirror: Mirror) -> None:
        tasks, wanted = self._tasks[mirror], min(self._count.counts[mirror.url], mirror.most_connections)
        while len(tasks) > wanted:
            tasks.pop().cancel()
        while len(tasks) < wanted and not mirror.failure and self._fit(mirror):
            tasks.append(trio.CancelScope())
            self._nursery.start_soon(self._run, mirror, tasks, tasks[-1])
        mirror.working = len(tasks)

    async def _adapt(self) -> None:
        while True:
            await trio.sleep(_POLL_S)
            on_host = Counter(mirror.host for mirror in self._tasks)
            readings = {mirror.url: _reading(mirror, on_host[mirror.host]) for mirror in self._tasks}
            if readings and self.adapting:
                self._count.update(trio.current_time(), readings, self.left_bytes())
                for mirror in self._tasks:
                    self._resize(mirror)

    async def _run(self, mirror: Mirror, tasks: list[trio.CancelScope], scope: trio.CancelScope) -> None:
        try:
            with scope:
                while not mirror.failure and self._fit(mirror):
                    await trio.sleep_until(mirror.ready_at)
                    started = trio.current_time()
                    try:
                        await self._work(mirror)
                    except MirrorFault as fault:
                        if scope not in tasks:
                            break
                        if len(tasks) == 1 or isinstance(fault, Changed):
                            mirror.note(fault)
                        elif not _is_mishap(fault, trio.current_time() - started, mirror):
                            mirror.note_refused_connection(fault, len(tasks) - 1)
                            break
        finally:
            if scope in tasks:
                tasks.remove(scope)
            mirror.working = len(self._tasks.get(mirror, ()))


def _is_mishap(fault: MirrorFault, lasted_s: float, mirror: Mirror) -> bool:
    """A connection that worked for a while and then broke was not one too many."""
    broke = isinstance(fault, PassingFault) and fault.status is None
    return broke and _WORKED_S + 10 * mirror.latency_s < lasted_s < mirror.session.timeout_s


def _reading(mirror: Mirror, on_host: int) -> Reading:
    arrived = arrived_bytes(mirror)
    live = [connection.tcp for connection in mirror.connections if not connection.closed]
    trips = [connection.tcp.round_trip_s for connection in mirror.connections if connection.tcp.round_trip_s]
    # The shortest of all its connections, since a later one may never have seen the queue empty.
    trip_s = min(trips, default=mirror.latency_s if mirror.latency_s < math.inf else 0.0)
    return Reading(
        arrived_bytes=arrived,
        out_of_order_packets=sum(connection.tcp.out_of_order_packets for connection in mirror.connections),
        waited_s=mirror.waited_s,
        round_trip_s=trip_s,
        queue_s=max(0.0, min((tcp.recent_trip_s for tcp in live if tcp.recent_trip_s), default=0.0) - trip_s),
        silent_s=min((tcp.silent_s for tcp in live), default=0.0),
        most=max(1, min(mirror.most_connections, mirror.session.connections // on_host)),
    )

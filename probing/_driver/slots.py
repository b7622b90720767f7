"""Several measurements in one round, each in a time slot of its own, so that they pay for one round trip.

A short probe lasts a few milliseconds, but asking a distant host for it takes far longer. So each measurement runs as
a *job* that believes it has the network to itself, and `Slots` gathers the jobs' trains into one request. Jobs in
different *lanes* are known not to disturb each other, and their slots may overlap.

Invariants:
- A round leaves only when every job waits for one or has finished, and its slots are in the order of the jobs.
  So the same seed gives the same rounds, however trio schedules the tasks.
- Slots of one lane never overlap by plan. A job whose slot was overrun all the same is sent again.
- A job's clock stands still during the others' slots, so its time budget is its own.
"""

import math
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
import trio

from _tightlink.errors import TightlinkError
from _tightlink.tasks import open_nursery
from probing._budget import Meter
from probing._errors import HostError
from probing._network import MAX_ROUND_PACKETS, Arrivals, Route, Train
from probing._records import Flow

_Result = TypeVar("_Result")

#: A slot has this much longer than its trains should need, and then the few ms by which senders are out of step.
_MARGIN, _GUARD_S = 1.25, 0.004
#: The rate assumed until a burst has shown one, and how many bursts a round risks on that.
_FIRST_BPS, _FIRST_SLOTS = 10e6, 8
#: A burst that was faster than this may have run on a shaper's tokens, which the next one will not find.
SUSPECT_BPS = 140e6
#: Rounds stay this short, so that a caller can stop in time and other clients get their turn.
_ROUND_S = 1.5
#: Trains whose slot is overrun this many times are taken as they arrived. Each try costs a round, and plans its slots
#: by what the last one took, so more tries would seldom help.
_MOST_SENDINGS = 3


@dataclass
class _Job:
    order: tuple[int, ...]
    lane: Hashable = None
    waited_s: float = 0.0
    #: By how much its next trains may overload a link that they share.
    overload: float = 1.0


@dataclass
class _Request:
    job: _Job
    trains: Sequence[Train]
    done: trio.Event = field(default_factory=trio.Event)
    result: list[Arrivals] | TightlinkError | None = None
    sendings: int = 0
    #: How long it took when it was last sent.
    took_s: float = 0.0


class _Slot(NamedTuple):
    """A request's place in a round."""

    request: _Request
    #: How far its trains are put off.
    shift_s: float
    start_s: float
    end_s: float


class Slots:
    """A `Network` whose rounds are shared among the jobs of `together`. Outside one it adds nothing."""

    def __init__(self, network: Meter) -> None:
        self._network = network
        self.sleep = network.sleep
        self.routes: dict[Flow, Route] = {}
        #: Called after each round.
        self.on_round: Callable[[], None] = lambda: None
        self._drain_bps: dict[Flow, float] = {}
        self._jobs: dict[trio.lowlevel.Task, _Job] = {}
        self._requests: list[_Request] = []
        self._working = 1
        self._all_waiting = trio.Event()

    def now(self) -> float:
        job = self._job()
        return self._network.now() - (job.waited_s if job else 0.0)

    async def route(self, source: str, target: str) -> Route:
        self.routes[source, target] = await self._network.route(source, target)
        return self.routes[source, target]

    def expect_overload(self, factor: float) -> None:
        """Leave time for the queue to drain that this job's next trains may build."""
        if job := self._job():
            job.overload = factor

    async def probe(self, trains: Sequence[Train]) -> list[Arrivals]:
        if (job := self._job()) is None:
            results = await self._network.probe(trains)
            self.on_round()
            return results
        request = _Request(job, trains)
        self._requests.append(request)
        self._stop_working()
        await request.done.wait()
        if isinstance(request.result, TightlinkError):
            raise request.result
        return request.result or []

    async def together(
        self, jobs: Sequence[Callable[[], Awaitable[_Result]]], lanes: Sequence[Hashable] | None = None
    ) -> list[_Result | TightlinkError]:
        """Run the jobs to their ends, and return each one's result or error. A job may itself call this.

        Jobs in different `lanes` are known not to disturb each other, and send at the same time.
        """
        if not jobs:
            return []
        parent = self._job()
        results: dict[int, _Result | TightlinkError] = {}

        async def run(index: int) -> None:
            base = parent or _Job(())
            job = _Job((*base.order, index), lanes[index] if lanes else base.lane, base.waited_s)
            self._jobs[trio.lowlevel.current_task()] = job
            try:
                results[index] = await jobs[index]()
            except TightlinkError as error:
                results[index] = error
            finally:
                del self._jobs[trio.lowlevel.current_task()]
            if len(results) < len(jobs):
                self._stop_working()
            elif parent is None:  # the last to finish leaves its place among the working to the caller
                self._all_waiting.set()

        self._working += len(jobs) - 1
        async with open_nursery() as nursery:
            for index in range(len(jobs)):
                nursery.start_soon(run, index)
            while parent is None:
                await self._all_waiting.wait()
                self._all_waiting = trio.Event()
                if len(results) == len(jobs):
                    break
                while not self._working:
                    await self._send_round()
        return [results[index] for index in range(len(jobs))]

    def _job(self) -> _Job | None:
        return self._jobs.get(trio.lowlevel.current_task()) if self._jobs else None

    def _stop_working(self) -> None:
        self._working -= 1
        if not self._working:
            self._all_waiting.set()

    async def _send_round(self) -> None:
        """Send as many of the waiting requests as fit one round, and wake the jobs that then have a result."""
        self._requests.sort(key=lambda request: request.job.order)
        slots, trains = self._within_budget(self._plan())
        began_s = self._network.now()
        try:
            results = await self._network.probe(trains)
        except TightlinkError as error:
            sent = [slot.request for slot in slots]
            for request in [request for request in sent if _concerns(error, request.trains)] or sent:
                request.result = error
        else:
            self._hand_out(slots, results, self._network.now() - began_s)
            self.on_round()
        for request in self._requests:
            if request.result is not None:
                self._working += 1
                request.done.set()
        self._requests = [request for request in self._requests if request.result is None]

    def _within_budget(self, slots: list[_Slot]) -> tuple[list[_Slot], list[Train]]:
        """The slots to send, and their trains. Where the budget is short, the first jobs have what is left."""
        while True:
            trains = [
                replace(train, offset_s=np.maximum(train.offset_s + slot.shift_s, 0.0))  # rounding may pass 0
                for slot in slots
                for train in slot.request.trains
            ]
            if len(slots) == 1 or self._network.fits(trains):
                return slots, trains
            slots = slots[: len(slots) // 2]

    def _hand_out(self, slots: list[_Slot], results: Sequence[Arrivals], round_s: float) -> None:
        """Give each request its arrivals, unless an earlier slot ran into its own, and set the jobs' clocks."""
        remaining, busy_until_s = iter(results), dict[Hashable, float]()
        overhead_s = max(0.0, round_s - max(s.end_s for s in slots) + min(s.start_s for s in slots))
        for request in self._requests:
            request.job.waited_s += round_s
        for request, _, start_s, end_s in slots:
            arrivals = [replace(next(remaining), train=train) for train in request.trains]
            lane = request.job.lane
            before_s = (s for other, s in busy_until_s.items() if None in (other, lane) or other == lane)
            overrun_s = max(before_s, default=-math.inf)
            request.sendings += 1
            request.took_s = self._learn(arrivals)
            busy_until_s[lane] = max(overrun_s, start_s + request.took_s)
            if overrun_s < start_s + _GUARD_S or request.sendings == _MOST_SENDINGS:
                request.result = arrivals
                request.job.waited_s -= max(end_s - start_s, request.took_s) + overhead_s

    def _plan(self) -> list[_Slot]:
        """The slots of the next round, for as many of the requests as it can hold."""
        # The routes from one sender reach each link that they share at the same time. Others are timed by their ends.
        one_sender = len({train.source for request in self._requests for train in request.trains}) == 1
        seen_bps = sorted(self._drain_bps.values())
        usual_bps = seen_bps[len(seen_bps) // 8] if seen_bps else _FIRST_BPS
        guesses = _FIRST_SLOTS + 3 * len(seen_bps)  # bursts that pile up would overflow a queue
        free_s: dict[Hashable, float] = {None: 0.0}
        packets: Counter[str] = Counter()
        plan: list[_Slot] = []
        for request in self._requests:
            starts_s, ends_s = [], []
            for train in request.trains:
                flow, span_s = (train.source, train.target), float(train.offset_s[-1] - train.offset_s[0])
                starts_s.append(train.offset_s[0] + (0.0 if one_sender else self.routes[flow].rtt_s / 2))
                drain_s = (
                    0.0 if span_s else _MARGIN * 8 * train.total_bytes / self._drain_bps.get(flow, usual_bps)
                )
                ends_s.append(starts_s[-1] + max(span_s * request.job.overload, drain_s))
                guesses -= flow not in self._drain_bps and not span_s
                packets[train.source] += len(train)
            lane = request.job.lane
            start_s = max(free_s.values()) if lane is None else max(free_s[None], free_s.get(lane, 0.0))
            end_s = start_s + max(max(ends_s) - min(starts_s), _MARGIN * request.took_s) + _GUARD_S
            if plan and (end_s > _ROUND_S or guesses < 0 or packets.total() > MAX_ROUND_PACKETS):
                break
            plan.append(_Slot(request, start_s - min(starts_s), start_s, end_s))
            free_s[lane] = end_s
        earliest_s = min(slot.shift_s + train.offset_s[0] for slot in plan for train in slot.request.trains)
        return [slot._replace(shift_s=slot.shift_s - earliest_s) for slot in plan]

    def _learn(self, results: Sequence[Arrivals]) -> float:
        """How long these trains kept the network busy. A burst also shows its path's rate."""
        longest_s = 0.0
        for each in results:
            arrived = np.isfinite(each.arrived_s)
            if arrived.sum() > 2:
                # By the plan and not by the clock: a sender that stalls puts off the slots after its own as well.
                delay_s = (each.arrived_s - each.sent_s)[arrived]
                offset_s = each.train.offset_s[arrived]
                took_s = float((offset_s + delay_s).max() - offset_s[0] - delay_s[0])
                longest_s = max(longest_s, took_s if took_s < _ROUND_S else _ROUND_S)
                if offset_s[-1] == offset_s[0] and took_s > 0:
                    rate_bps = 8 * float(each.train.size_bytes[arrived].sum()) / min(took_s, _ROUND_S)
                    self._drain_bps[each.train.source, each.train.target] = min(rate_bps, SUSPECT_BPS)
        return longest_s


def _concerns(error: TightlinkError, trains: Sequence[Train]) -> bool:
    if not isinstance(error, HostError):
        return True
    ends = {error.host, error.other or error.host}
    return any(ends <= {train.source, train.target} for train in trains)

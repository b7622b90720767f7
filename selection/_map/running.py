"""Runs the map's tasks, as one question to the inquiry's loop.

Several tasks are under way at once, so that their plans share an exchange with the hosts. Paths are opened as plans
come to need them, since most pairs are never probed.

Invariants:
- Each plan gets its own round back, or None.
- A host that has failed is off the chart before any task goes on.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice

from probing import Budget, Network
from probing._internal import Flow
from probing._internal.core import Round
from probing._internal.driver import Bursts, Load, Plan, Transfer
from selection._inquiry.loop import Inquiry, Question
from selection._map.chart import Chart
from selection._map.rates import Task

#: This many tasks are under way at once. More would save few round trips, and would more often find the same link
#: twice.
_AT_ONCE = 6
#: A host that has reached none of this many others has the fault itself. With fewer, a host behind NAT could be left
#: out for having tried only others like it.
_PARTNERS = 3
#: Round trips to this many hosts place the others well enough to guess who is at one site. Each costs a connection
#: from every host.
_LANDMARKS = 5


def _flows(plan: Plan) -> list[Flow]:
    if isinstance(plan, Load):
        return [*plan.rates_bps, *plan.sentinels]
    return list(
        plan.rates_bps if isinstance(plan, Transfer) else plan.flows if isinstance(plan, Bursts) else ()
    )


def _apart(waiting: Mapping[Task[object], Sequence[Plan]]) -> list[Task[object]]:
    """The longest waiting of the tasks that load no host in common. A busy sender is late into the next time slot."""
    busy: set[str] = set()
    ready = []
    for task, plans in waiting.items():
        hosts = {host for plan in plans if isinstance(plan, Load) for flow in plan.rates_bps for host in flow}
        if busy.isdisjoint(hosts):
            busy |= hosts
            ready.append(task)
    return ready


class MapInquiry(Inquiry):
    """Its rounds go to the tasks that asked for them, which fit each link by itself."""

    def __init__(self, network: Network, chart: Chart, budget: Budget) -> None:
        super().__init__(network, budget=budget)
        self.chart = chart
        #: The hosts that are not on the map, each with the reason.
        self.lost: dict[str, str] = {}
        self._rounds: list[Round] = []

    async def meet(self) -> None:
        """Open a path from each host to a few others, all at once so that dead hosts cost one time-out."""
        hosts = self.chart.hosts
        for steps in ([1], range(2, _PARTNERS + 1)):
            reached = {host for flow, route in self.routes.items() if route.udp for host in flow}
            flows = [
                (host, hosts[(place + step) % len(hosts)])
                for place, host in enumerate(hosts)
                for step in steps
                if host not in reached and step < len(hosts)
            ]
            await self.driver.prober.connect(flows)
            self._note_failures()
        marks = self.chart.rng.sample(hosts, _LANDMARKS) if len(hosts) > 2 * _LANDMARKS else []
        for host, mark in await self.driver.prober.connect((h, m) for h in hosts for m in marks if h != m):
            self.chart.trips_s[host][mark] = self.routes[host, mark].rtt_s
        self._note_failures()

    async def send(self, plans: Sequence[Plan]) -> list[Round]:
        await self.driver.prober.connect(dict.fromkeys(flow for plan in plans for flow in _flows(plan)))
        bursts = [flow for plan in plans if isinstance(plan, Bursts) for flow in plan.flows]
        others = [plan for plan in plans if not isinstance(plan, Bursts)]
        return await super().send([*others, *[Bursts(list(dict.fromkeys(bursts)))] * bool(bursts)])

    async def add(self, rounds: Iterable[Round]) -> None:
        self._rounds = list(rounds)
        for each in self._rounds:
            if each.kind == "udp":
                self.chart.note(each)
        self._note_failures()

    def question(self, stages: Iterable[Iterator[Task[object]]]) -> Question:
        for stage in stages:
            waiting: dict[Task[object], Sequence[Plan]] = {}
            while True:
                while len(waiting) < _AT_ONCE and (fresh := list(islice(stage, 1))):
                    self._resume(fresh[0], None, waiting)
                if not waiting:
                    break
                ready = {task: waiting.pop(task) for task in _apart(waiting)}
                yield [plan for plans in ready.values() for plan in plans]
                for task, plans in ready.items():
                    self._resume(task, [self._take(plan) for plan in plans], waiting)

    def _resume(
        self,
        task: Task[object],
        rounds: list[Round | None] | None,
        waiting: dict[Task[object], Sequence[Plan]],
    ) -> None:
        with suppress(StopIteration):
            plans = next(task) if rounds is None else task.send(rounds)
            while not plans:
                plans = task.send([])
            waiting[task] = plans

    def _take(self, plan: Plan) -> Round | None:
        kind = "udp" if isinstance(plan, Load) else "tcp" if isinstance(plan, Transfer) else "burst"
        flows = {flow for flow in _flows(plan) if flow in self.routes and self.routes[flow].udp}
        loaded = set(plan.rates_bps) if isinstance(plan, Load) else flows
        for each in self._rounds:
            if each.kind == kind and each.subjects == loaded and each.samples.keys() == flows:
                self._rounds.remove(each)
                return each
        return None

    def _note_failures(self) -> None:
        chart, failures = self.chart, self.driver.prober.failures
        reasons = {flow: error.reason for flow, error in failures.items()}
        reasons |= {flow: "exchanges no UDP with the others" for flow, r in self.routes.items() if not r.udp}
        lost = {error.host: error.reason for error in failures.values() if error.other is None}
        chart.blocked.update(reasons)
        reached = {host for flow, route in self.routes.items() if route.udp for host in flow}
        tried = Counter(host for flow in reasons if lost.keys().isdisjoint(flow) for host in flow)
        for flow, reason in reasons.items():
            for host in set(flow) - reached:
                if tried[host] >= min(_PARTNERS, len(chart.hosts) - 1) and lost.keys().isdisjoint(flow):
                    lost.setdefault(host, reason)
        for host in [host for host in chart.hosts if host in lost]:
            self.lost[host] = lost[host]
            chart.lose(host)

"""The one loop: ask the question for plans, send them, fit the rounds, and ask again.

Surveys, maps, the tree planner and the monitor differ only in what they want to know. Each gives its question to an
`Inquiry`, which holds the driver, the fit and the model, and which alone waits for the network. The next round
is chosen by the question: `best` or `whole` here, or one in `_map`, `_planning` or `_monitor`.

Invariants:
- After each step `model` is what the fit believes, so there is an answer whenever the loop stops.
- A flow whose host has failed is forgotten, and is in `failures`.
- It stops when the question is settled, when a limit is reached, or when its usual time is over.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import trio

from probing import Budget, HostError, Network
from probing._internal import By, Flow, Path
from probing._internal.core import Fit, Model, Round, burst_bps, write
from probing._internal.driver import UNLIMITED, Driver, Plan
from selection._topology import Topology

#: It yields plans until it is settled. It is not resumed once the budget has run out.
Question = Iterator[Sequence[Plan]]

#: Units of the fit's work before other tasks may run: about 2 ms.
_WORK = 250


class Inquiry:
    def __init__(
        self, network: Network, known: Model | None = None, budget: Budget = UNLIMITED, fit: Fit | None = None
    ) -> None:
        self.driver = Driver(network, budget)
        self.routes = self.driver.routes
        self.model = known or Model()
        self.fit = fit or Fit(self.model)
        #: Held while a question reads the fit, where other threads may write to it.
        self.lock: AbstractContextManager[object] = nullcontext()
        #: The flows whose loss and policers are to be read again.
        self.doubted: set[Flow] = set()
        self.failures: dict[Flow, HostError] = {}
        #: On the driver's meter. No step begins after it.
        self.until_s = math.inf
        #: Called after each step.
        self.on_step: Callable[[], None] = lambda: None
        #: What questions have already asked for, under keys of their own, so that none asks twice.
        self.asked: set[object] = set()

    @property
    def elapsed_s(self) -> float:
        return self.driver.meter.elapsed_s

    def alive(self, flows: Iterable[Flow]) -> list[Flow]:
        return [flow for flow in flows if flow in self.routes]

    def first_time(self, *key: object) -> bool:
        new = key not in self.asked
        self.asked.add(key)
        return new

    def bound_bps(self, flow: Flow) -> float:
        """The most that UDP can get on a path, as far as is known. Infinite if nothing is."""
        path = self.model.paths[flow]
        return min(burst_bps(self.fit, flow), path.capacity_bps or math.inf)

    def predict(self, flows: Iterable[Flow], by: By = "available") -> dict[Flow, float]:
        return self.view().predict(flows, by)

    def view(self) -> Topology:
        """The model itself, which the caller must neither change nor keep."""
        topology = Topology()
        topology._model = self.model
        return self.charged(topology)

    def charged(self, topology: Topology) -> Topology:
        """The topology, with what the probes have cost and the hosts that stalled."""
        meter = self.driver.meter
        topology.probe_bytes, topology.elapsed_s = meter.spent_bytes, meter.elapsed_s
        topology.warnings = meter.stalls.warnings(topology.warnings)
        return topology

    async def connect(self, flows: Iterable[Flow], within_s: float = math.inf) -> list[Flow]:
        """Make the flows ready, all at once so that dead hosts cost one time-out. Returns those that are."""
        ready = await self.driver.prober.connect(flows, within_s)
        for flow in ready:
            self.model.paths.setdefault(flow, Path(*flow))
            route, known = self.routes[flow], self.fit.known.get(flow) or Path(*flow)
            window_bytes = min(filter(None, (known.window_bytes, route.window_bytes)), default=None)
            self.fit.known[flow] = replace(
                known, congestion_control=route.congestion_control, window_bytes=window_bytes
            )
            self.fit.kinship.rtt_s[flow] = route.rtt_s
        self.forget_failed()
        return ready

    async def answer(self, question: Question) -> bool:
        """Returns whether the question was settled."""
        while True:
            with self.lock:
                plans = next(filter(None, question), None)
            if plans is None:
                return not self.driver.exhausted
            if self.elapsed_s > self.until_s or self.driver.exhausted:
                return False
            await self.add(await self.send(plans))
            self.on_step()

    async def send(self, plans: Sequence[Plan]) -> list[Round]:
        return await self.driver.send(plans)

    async def add(self, rounds: Iterable[Round]) -> None:
        for each in rounds:
            self.fit.add(each)
        self.forget_failed()
        while self.fit.busy:
            self.fit.refit(_WORK)
            await trio.lowlevel.checkpoint()
        write(self.fit, self.model)

    def forget_failed(self) -> None:
        failed = [flow for flow in self.driver.prober.failures if flow not in self.failures]
        self.failures |= self.driver.prober.failures
        self.forget(failed)

    def forget(self, flows: Sequence[Flow]) -> None:
        for flow in flows:
            self.fit.forget(flow)
            self.routes.pop(flow, None)
        self.model.forget(flows)

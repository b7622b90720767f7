"""From plans to rounds: the one place where a question's plans become traffic.

Hosts die, budgets run out and shapers spoil probes, all in the middle of a step. The driver deals with those, so that a
question sees only the rounds that came of its plans. The parts that read each kind of probe leave their rounds
`UNDATED`, and `Driver.send` stamps them.

Invariants:
- All the rounds of one step have one time, from the network's clock.
- What a budget paid for is returned, even if the budget ran out or a host died halfway.
- A flow whose host has failed is left out of every later plan, and is in `prober.failures`.
- What a host's own socket or queue dropped is never taken for the path's doing.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from _tightlink.errors import TightlinkError
from probing._budget import Budget, BudgetError, Meter
from probing._capacity import measure_capacity
from probing._cartouche import cartouche_tree, shared_capacity
from probing._core.rounds import UNDATED, Round, Sample
from probing._driver.bursts import bound_paths
from probing._driver.plans import (
    Bursts,
    Capacity,
    Cartouches,
    Load,
    LongLoad,
    Plan,
    SharedCapacity,
    Transfer,
    Trickle,
)
from probing._driver.prober import SMALL_BUCKET_BYTES, UNLIMITED, Prober, duration_s
from probing._driver.spacing import spacing_capacity_bps
from probing._driver.traits import Traits
from probing._driver.transfers import Losses, send_transfer
from probing._errors import HostError
from probing._joint import Reading, primer_queue_s
from probing._joint_rates import WHOLE
from probing._network import Network
from probing._records import Flow

#: Each of these probes takes about a third of its budget.
_CAPACITY_BUDGET, _CARTOUCHE_BUDGET = Budget(3.0, 600_000), Budget(1.5, 450_000)


class Driver:
    def __init__(self, network: Network, budget: Budget = UNLIMITED) -> None:
        self.prober = Prober(network, budget)
        self.meter = self.prober.meter
        self.routes = self.prober.routes
        self.traits = Traits(self.meter, self.routes)
        self.tcp_losses: dict[Flow, Losses] = {}
        self._epoch_s = time.time()
        #: Whether a plan has been left unsent for want of time or bytes.
        self.exhausted = False
        self.warnings: list[str] = []

    async def send(self, plans: Sequence[Plan]) -> list[Round]:
        """Short probes go first, in time slots of one exchange. Then come those that need the network for longer."""
        found: list[list[Round]] = [[] for _ in plans]
        short = [
            index for index, plan in enumerate(plans) if isinstance(plan, Capacity | Load | SharedCapacity)
        ]
        for _ in range(2):  # a plan that only another's dead host stopped is tried once more
            jobs = [partial(self._send, plans[index], found[index]) for index in short]
            lanes = [getattr(plans[index], "lane", None) for index in short]
            errors = zip(short, await self.prober.network.together(jobs, lanes), strict=True)
            short = [index for index, error in errors if error and self._survives(error)]
        for plan, rounds in zip(plans, found, strict=True):
            try:
                if not isinstance(plan, Capacity | Load | SharedCapacity):
                    await self._send(plan, rounds)
            except (HostError, BudgetError) as error:
                self._survives(error)
        now_s = self._epoch_s + self.meter.elapsed_s  # so that a simulated run does not depend on the machine
        return [replace(each, at_s=now_s) for rounds in found for each in rounds]

    def _survives(self, error: TightlinkError) -> bool:
        """Note a dead host or a spent budget, and return whether the plan is worth trying again."""
        if isinstance(error, HostError):
            self.prober.give_up(error)
            return True
        if not isinstance(error, BudgetError):
            raise error
        self.exhausted = True
        return False

    def _probed(self, flows: Sequence[Flow]) -> list[Flow]:
        return [flow for flow in flows if flow in self.routes and self.routes[flow].udp]

    async def _send(self, plan: Plan, rounds: list[Round]) -> None:
        match plan:
            case Bursts():
                bounds_bps: dict[Flow, float] = {}
                try:
                    await bound_paths(self.prober, self._probed(plan.flows), bounds_bps)
                finally:
                    rounds += [self._burst(flow, rate_bps) for flow, rate_bps in bounds_bps.items()]
            case Capacity() if self._probed([plan.flow]):
                rounds += await self._capacity(plan.flow)
            case Load():
                rounds += await self._load(plan)
            case Cartouches():
                rounds += await self._cartouches(self._probed(plan.flows))
            case SharedCapacity() if self._probed(plan.flows)[1:]:
                rounds += await self._shared_capacity(*plan.flows)
            case Trickle():
                rounds += await self.traits.trickle(plan)
            case LongLoad():
                rounds += await self.traits.long_load(plan)
            case Transfer():
                rounds += await send_transfer(self.meter, self.routes, plan, self.tcp_losses)

    def _burst(self, flow: Flow, rate_bps: float, capacity_bps: float | None = None) -> Round:
        sample = Sample(rate_bps, rtt_s=self.routes[flow].rtt_s if flow in self.routes else None)
        return Round("burst", UNDATED, 0.0, {flow: sample}, "glance", capacity_bps)

    async def _capacity(self, flow: Flow) -> list[Round]:
        rtt_s = self.routes[flow].rtt_s
        meter = Meter(
            self.prober.network, replace(_CAPACITY_BUDGET, time_s=_CAPACITY_BUDGET.time_s + 6 * rtt_s)
        )
        found = await measure_capacity(meter, *flow, meter)
        self.prober.bucket_bytes[flow] = found.bucket_bytes
        if found.rate_bps is None:
            return []
        return [self._burst(flow, found.rate_bps, None if found.lower_bound else found.rate_bps)]

    async def _load(self, plan: Load) -> list[Round]:
        rates_bps = {flow: plan.rates_bps[flow] for flow in self._probed(list(plan.rates_bps))}
        if not rates_bps:
            return []
        alone = not plan.sentinels and len({source for source, _ in rates_bps}) == 1
        load_s = duration_s(sum(rates_bps.values()) / len(rates_bps) ** 0.5, plan.packets, alone=alone)
        readings = await self.prober.load(
            rates_bps, load_s, self._probed(plan.sentinels), overload=plan.overload
        )
        loaded = [readings[flow] for flow in rates_bps]
        if any([self._primer_queued(flow, readings[flow]) for flow in rates_bps]):  # noqa: C419 (each is mended)
            return []
        total_bps, capacity_bps = sum(each.delivered_bps for each in loaded), None
        if len({target for _, target in rates_bps}) == 1 and all(each.shortfall > WHOLE for each in loaded):
            capacity_bps = spacing_capacity_bps([each.arrivals for each in loaded], total_bps)
        samples = {flow: self._sample(flow, each) for flow, each in readings.items() if flow in self.routes}
        return [Round("udp", UNDATED, loaded[0].duration_s, samples, "load", capacity_bps)]

    def _primer_queued(self, flow: Flow, reading: Reading) -> bool:
        """A burst that was meant to empty a shaper's bucket has spoilt the load if the bucket was not that large."""
        queued_bytes = int(primer_queue_s(reading.arrivals) * reading.delivered_bps / 8)
        if queued_bytes <= SMALL_BUCKET_BYTES or self.prober.bucket_bytes.get(flow, 0) <= SMALL_BUCKET_BYTES:
            return False
        self.prober.bucket_bytes[flow] -= queued_bytes + SMALL_BUCKET_BYTES // 2
        return True

    def _sample(self, flow: Flow, reading: Reading) -> Sample:
        arrivals = reading.arrivals
        lost = int(np.isnan(arrivals.arrived_s).sum())
        return Sample(
            reading.delivered_bps,
            reading.offered_bps,
            held=2 * arrivals.host_drops > lost > 0,
            error=reading.blur,
            rise_s=reading.rise_s if lost < len(arrivals.train) else None,
            rtt_s=self.routes[flow].rtt_s,
        )

    async def _cartouches(self, flows: list[Flow]) -> list[Round]:
        if not flows:
            return []
        budget = None if self.meter.budget == UNLIMITED else self.meter.budget
        tree = await cartouche_tree(
            self.prober.network, flows[0][0], [target for _, target in flows], budget=budget
        )
        for error in tree.failures.values():
            self.prober.give_up(error)
        self.prober.bucket_bytes |= {(flows[0][0], peer): size for peer, size in tree.bucket_bytes.items()}
        self.warnings += tree.warnings
        rounds = []
        for path in tree.paths:
            sample = Sample(0.0, rtt_s=path.rtt_s, traits={"lower_bound": path.lower_bound})
            rounds.append(
                Round("cartouche", UNDATED, 0.0, {path.flow: sample}, path.method, path.capacity_bps)
            )
        for link in tree.links:
            samples = dict.fromkeys(link.flows, Sample(0.0))
            capacity_bps = None if link.lower_bound else link.capacity_bps
            rounds.append(Round("cartouche", UNDATED, 0.0, samples, link.method, capacity_bps, link))
        return rounds

    async def _shared_capacity(self, pivot: Flow, sentinel: Flow) -> list[Round]:
        found = await shared_capacity(self.prober.network, *pivot, sentinel[1], budget=_CARTOUCHE_BUDGET)
        if found.lower_bound or not found.capacity_bps:
            return []
        samples = dict.fromkeys((pivot, sentinel), Sample(0.0))
        return [Round("cartouche", UNDATED, 0.0, samples, "cartouche", found.capacity_bps)]

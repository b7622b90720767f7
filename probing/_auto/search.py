"""Sending one round after another, until the interval is narrow or the budget is spent.

Each round's result is the guess at which the next is sent. The search also ends after two rounds that were
unusable or lost heavily, since more would only hurt the path's other users.
"""

import math
from dataclasses import dataclass

import trio

from probing._auto import full
from probing._auto.findings import Findings
from probing._auto.plan import SPREAD, plan_round
from probing._auto.shape import LEAD_MARKERS
from probing._budget import DEFAULT, Meter
from probing._delivery import Delivery, UnusableRound, deliver

#: Four rounds spend the default budget. The rest are for larger ones.
_MAX_ROUNDS = 8
#: A round that was unusable, or that lost much, may be chance. So many are not.
_MAX_FAILURES = 2
#: Rounds that may build no queue: each doubles the guess, unless the bursts already found no limit.
_MAX_UNQUEUED, _MAX_UNQUEUED_IF_BOUND = 4, 2
#: A link is tested this often for being kept full. One test can fall in a pause, but each costs a round.
_MAX_FULL_CHECKS = 2
#: With the default budget, stop at an interval of plus or minus this. A larger budget asks for a narrower one.
_NARROW_ENOUGH = 0.02
#: The tight link's capacity rests on the drains alone, so its interval may be this many times as wide.
_CAPACITY_SLACK = 3
#: A short calm says little of traffic that comes and goes, so the link is busy for this part of the time at least.
_LEAST_OBSERVED = 0.08
#: The most of the time left that goes to waiting for a queue to drain.
_DRAIN_SHARE = 0.15


@dataclass
class Search:
    source: str
    target: str
    meter: Meter
    found: Findings
    full_checks: int = 0

    async def run(self) -> None:
        found, meter = self.found, self.meter
        while not self._finished() and (planned := await plan_round(found, meter, self.source, self.target)):
            shape, train, phases = planned
            try:
                if shape.rest_s:
                    await meter.sleep(shape.rest_s)
                began_s = meter.elapsed_s
                delivery = await deliver(meter, train)
                await trio.lowlevel.checkpoint()
                found.learn(shape, phases, delivery, began_s)
                await self._let_drain(delivery)
                await self._check_full(delivery)
            except UnusableRound as error:
                found.failures.append(str(error))

    def _finished(self) -> bool:
        found, fit, budget = self.found, self.found.fit, self.meter.budget
        if max(len(found.failures), found.heavy_losses) >= _MAX_FAILURES or len(found.rounds) >= _MAX_ROUNDS:
            return True
        if found.kept_full or found.capacity.held:
            return bool(found.rounds)
        if found.moving or found.only_seems_idle:
            return False
        if fit is None:
            return len(found.rounds) >= (
                _MAX_UNQUEUED_IF_BOUND if found.capacity.lower_bound else _MAX_UNQUEUED
            )
        time_s = min(budget.time_s, DEFAULT.time_s)
        if fit.observed_s < _LEAST_OBSERVED * time_s:
            return False
        if (found.clump_s or not found.capacity.sharp) and self.meter.elapsed_s < SPREAD * time_s:
            return False  # a rate that moves often stays put for a second
        wanted = _NARROW_ENOUGH * math.sqrt(DEFAULT.size_bytes / budget.size_bytes)
        return fit.margin_bps < wanted * fit.available_bps and fit.capacity_margin < _CAPACITY_SLACK * wanted

    async def _let_drain(self, delivery: Delivery) -> None:
        """If the last marker still had to wait, give the queue the time that it needs."""
        found, meter = self.found, self.meter
        if found.fit and found.rounds[-1].steps and found.rounds[-1].idle_s == 0:
            drain_s = delivery.queued_s[-1] * found.fit.capacity_bps / found.guess_bps - meter.overhead_s
            await meter.sleep(min(drain_s, _DRAIN_SHARE * meter.left_s))

    async def _check_full(self, delivery: Delivery) -> None:
        found = self.found
        # Without sharp gaps there is interrupt moderation, whose ticks would pass for a link's packets.
        if not found.capacity.sharp or not found.fit or self.full_checks >= _MAX_FULL_CHECKS:
            return
        ends_s = [delivery.arrived_s[:LEAD_MARKERS]]
        if found.rounds[-1].idle_s > 0:  # or our own queue kept the link busy to the end
            ends_s.append(delivery.arrived_s[-LEAD_MARKERS:])
        if (
            max(full.coherence(end_s, found.narrow_bps, found.mtu_bytes) for end_s in ends_s)
            < full.SUSPICIOUS
        ):
            return
        self.full_checks += 1
        path = self.meter, self.source, self.target, found.narrow_bps, found.mtu_bytes
        busy = await full.never_idle(*path, found.fit)
        found.seems_full = busy is None
        if busy:
            self.full_checks = _MAX_FULL_CHECKS
            yields = await full.makes_way(*path)
            # In place of that test, check again: other traffic seldom keeps a link busy through both.
            found.kept_full = (
                await full.never_idle(*path, found.fit) is not False if yields is None else yields
            )

"""One visit of a monitor to the network: an inquiry that shares its fit with a selector, beside the client's traffic.

Probes find what the client leaves over, and the client could have its own traffic on top of that. So its traffic is
taken off each plan, and added to each round.
"""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace

import trio

from probing import Network
from probing._internal import Flow
from probing._internal.core import Round, Sample
from probing._internal.driver import Load, Plan
from selection._inquiry.loop import Inquiry
from selection._monitor.traffic import OwnTraffic
from selection._selector.beliefs import Beliefs

#: However much the client takes, a load keeps this part of its rate. Much less would show nothing, and much more
#: would take the link from the client.
_LEAST_PART = 0.2


class Visit(Inquiry):
    def __init__(self, network: Network, beliefs: Beliefs, lock: threading.Lock, traffic: OwnTraffic) -> None:
        with lock:
            super().__init__(network, beliefs.topology()._model, fit=beliefs.fit)
        self.lock, self._beliefs, self._traffic = lock, beliefs, traffic

    async def send(self, plans: Sequence[Plan]) -> list[Round]:
        rounds = await super().send(
            [self._on_top(plan) if isinstance(plan, Load) else plan for plan in plans]
        )
        return [self._with_own(each) if each.kind == "udp" else each for each in rounds]

    async def add(self, rounds: Iterable[Round]) -> None:
        """A peer that has failed keeps its records, for its return or for the client's own use."""
        self.failures |= self.driver.prober.failures
        with self.lock:
            self._beliefs.tick()
            for each in rounds:
                self._beliefs.add_round(each)
        while self._beliefs.busy:
            with self.lock:
                self._beliefs.absorb()
            await trio.lowlevel.checkpoint()
        with self.lock:
            fresh = self._beliefs.topology()._model
        self.model.paths |= fresh.paths
        self.model.links = fresh.links

    def forget_failed(self) -> None:
        self.failures |= self.driver.prober.failures

    def _on_top(self, load: Load) -> Load:
        def spare_bps(flow: Flow, rate_bps: float) -> float:
            around = frozenset([flow]).union(*self.model.around([flow])[:1])
            part = rate_bps / sum(rate for other, rate in load.rates_bps.items() if other in around)
            return max(rate_bps - part * sum(map(self._traffic.rate_bps, around)), _LEAST_PART * rate_bps)

        return replace(load, rates_bps={flow: spare_bps(flow, rate) for flow, rate in load.rates_bps.items()})

    def _with_own(self, round_: Round) -> Round:
        """A FIFO queue takes the same part of the client's packets as of the probes beside them."""
        samples = dict(round_.samples)
        for flow in self.model.paths:
            if not (own_bps := self._traffic.rate_bps(flow)):
                continue
            beside = frozenset([flow]).union(*self.model.around([flow])) & round_.subjects
            passed_bps = own_bps * (
                1 - min((round_.samples[other].shortfall for other in beside), default=0.0)
            )
            if flow in round_.subjects:
                each = samples[flow]
                offered_bps, delivered_bps = each.offered_bps + own_bps, each.delivered_bps + passed_bps
                samples[flow] = replace(each, offered_bps=offered_bps, delivered_bps=delivered_bps)
            else:
                samples[flow] = Sample(passed_bps, own_bps, background=True)
        return replace(round_, samples=samples)

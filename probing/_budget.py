"""What a measurement may cost, and the meter that holds it to that.

Every method sends through a `Meter`, so none has to count for itself. Limits on bytes and rate are checked before
a round is sent, and are never exceeded by probes. Time can only be forecast, so it can run over if a host stalls,
if the path is slower than 1 Mb/s, or if a shaper's bucket runs out behind a much faster link.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import numpy.ma  # or the first median would import it, and hold the event loop for 15 ms

from _tightlink.errors import TightlinkError, UsageError
from probing._network import Arrivals, Network, Route, Train
from probing._stalls import StallTally
from probing._tcp_load import TcpLoad, TcpNetwork, TcpTrace

#: A round's overhead is planned at this many times the forecast, since round trips vary.
_OVERHEAD_SLACK = 1.25


class BudgetError(TightlinkError):
    """A round was not sent, because it would have cost more than is left."""


@dataclass(frozen=True)
class Budget:
    """Limits on one measurement. Bytes and rates are those of the probes, at the IP layer."""

    time_s: float = 3.0
    size_bytes: int = 5_000_000
    rate_bps: float = math.inf

    def __post_init__(self) -> None:
        for name, limit in (("time", self.time_s), ("size", self.size_bytes), ("rate", self.rate_bps)):
            if not limit > 0:
                raise UsageError(f"the {name} budget must be more than 0, not {limit}")


DEFAULT = Budget()
#: What `--quick` allows: short enough to wait for, and enough for the bursts and a few cycles of load.
QUICK = Budget(time_s=1.0, size_bytes=600_000)


class Meter:
    """A `Network` that counts what is spent from now on, and sends no round that the budget cannot pay for.

    Bytes and rates are known beforehand. A round's time is forecast from the rounds before it.
    """

    def __init__(self, network: Network, budget: Budget) -> None:
        self.budget = budget
        self.spent_bytes = 0
        self.rounds = 0
        self.stalls = StallTally()
        self._network = network
        self._started_s = network.now()
        self._rtt_s = 0.0
        self._overheads_s: list[float] = []
        #: The longest that the caller has worked between rounds. A busy thread in the program makes it long.
        self.thinking_s = 0.0
        self._idle_since_s = self._started_s

    @property
    def elapsed_s(self) -> float:
        return self.now() - self._started_s

    @property
    def left_s(self) -> float:
        return self.budget.time_s - self.elapsed_s

    @property
    def left_bytes(self) -> int:
        return self.budget.size_bytes - self.spent_bytes

    @property
    def overhead_s(self) -> float:
        """What a round is expected to take beyond the time that its trains need to pass."""
        return max(self._rtt_s, float(np.median(self._overheads_s or [0.0])), *self._overheads_s[1:][-1:])

    @property
    def spare_s(self) -> float:
        """The time that is left for the trains of one more round."""
        return self.left_s - _OVERHEAD_SLACK * self.overhead_s

    def fits(self, trains: Sequence[Train]) -> bool:
        """Whether `probe` would send these trains."""
        return self._refusal(trains) is None

    def now(self) -> float:
        return self._network.now()

    async def sleep(self, duration_s: float) -> None:
        duration_s = max(0.0, min(duration_s, self.left_s))
        self._idle_since_s += duration_s
        await self._network.sleep(duration_s)

    async def route(self, source: str, target: str) -> Route:
        route = await self._network.route(source, target)
        self._idle_since_s = self.now()
        self._rtt_s = max(self._rtt_s, route.rtt_s)
        return route if isinstance(self._network, TcpNetwork) else replace(route, tcp_loads=False)

    async def probe(self, trains: Sequence[Train]) -> list[Arrivals]:
        """As `Network.probe`, but raises `BudgetError` unless the trains fit."""
        if refusal := self._refusal(trains):
            raise BudgetError(refusal)
        self.spent_bytes += sum(train.total_bytes for train in trains)
        self.rounds += 1
        started_s = self.now()
        self.thinking_s = max(self.thinking_s, started_s - self._idle_since_s)
        results = await self._network.probe(trains)
        self._idle_since_s = self.now()
        self.stalls.add(results, self.now() - started_s)
        passing_s = max(_sending_s(trains), *map(_passing_s, results))
        self._overheads_s.append(max(0.0, self.now() - started_s - passing_s))
        return results

    async def transfer(self, loads: Sequence[TcpLoad], duration_s: float) -> list[TcpTrace | None]:
        """One TCP round, which the caller has fitted to the budget."""
        if not isinstance(self._network, TcpNetwork):
            return [None] * len(loads)
        traces = await self._network.transfer(loads, duration_s)
        self.rounds += 1
        self.spent_bytes += sum(int(trace.sent_bytes) for trace in traces if trace)
        self._idle_since_s = self.now()
        return traces

    def _refusal(self, trains: Sequence[Train]) -> str | None:
        if sum(train.total_bytes for train in trains) > self.left_bytes:
            return f"the budget of {self.budget.size_bytes:,} bytes is spent"
        if _sending_s(trains) + self.overhead_s + self.thinking_s > self.left_s:
            return f"the budget of {self.budget.time_s:g} s is spent"
        if math.isfinite(self.budget.rate_bps) and _too_fast(trains, self.budget.rate_bps):
            return f"the probes need a rate above the budget of {self.budget.rate_bps / 1e6:g} Mb/s"
        return None


def _sending_s(trains: Sequence[Train]) -> float:
    return max((float(train.offset_s[-1]) for train in trains if len(train)), default=0.0)


def _passing_s(result: Arrivals) -> float:
    arrived_s = result.arrived_s[np.isfinite(result.arrived_s)]
    return (
        float(result.train.offset_s[0]) + float(arrived_s.max()) - float(arrived_s.min())
        if len(arrived_s)
        else 0.0
    )


def _too_fast(trains: Sequence[Train], rate_bps: float) -> bool:
    """Whether any sender puts two packets closer together than the smaller takes at this rate."""
    for source in {train.source for train in trains}:
        offset_s = np.concatenate([train.offset_s for train in trains if train.source == source])
        size_bytes = np.concatenate([train.size_bytes for train in trains if train.source == source])
        order = np.argsort(offset_s, kind="stable")
        needed_s = 8 * np.minimum(size_bytes[order][1:], size_bytes[order][:-1]) / rate_bps
        if (np.diff(offset_s[order]) < needed_s * (1 - 1e-6)).any():
            return True
    return False

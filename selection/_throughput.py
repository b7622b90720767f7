"""After a survey: share its budget with the search for what TCP gets, and survey more if that disappoints."""

import contextlib
import math
from collections.abc import Awaitable, Callable, Iterator

from probing import Budget, HostError
from probing._internal import (
    NEAR,
    UNLIMITED,
    Flow,
    Meter,
    Model,
    Path,
    Prober,
)
from selection._contenders import best_flows
from selection._throughput_search import MOST_FLOWS, ThroughputSearch
from selection._topology import Topology

#: Of a budget that was given. The rest is for finding the throughput.
_SURVEY_PART = 0.7
#: With the control messages and the program's start, a choice among six then takes 4 MB a peer and 10 s.
PEER_BYTES, _USUAL_S = 3_600_000, 8.3
#: However dear the survey was, its first few paths get this much. Among more peers, so does this part of its time.
_LEAST_BYTES, _TIME_PART = 700_000, 0.6


@contextlib.contextmanager
def keeping_back(meter: Meter) -> Iterator[None]:
    """Around a survey that `add_throughput` will follow, so that it leaves some of a budget that was given."""
    whole = meter.budget
    if whole != UNLIMITED:
        meter.budget = Budget(_SURVEY_PART * whole.time_s, math.ceil(_SURVEY_PART * whole.size_bytes))
    try:
        yield
    finally:
        meter.budget = whole


async def add_throughput(
    prober: Prober,
    topology: Topology,
    flows: list[Flow],
    hub: str,
    k: int | None,
    survey_more: Callable[[], Awaitable[None]],
    give_up: Callable[[HostError], None],
) -> bool:
    """Find what TCP gets on the surveyed `flows` that decide the choice of `k` or, with no `k`, on all.

    Where that disappoints, `survey_more` gives the peers that were left out their turn. `give_up` takes a dead
    host out of the topology. Returns whether the choice was settled.
    """
    meter = prober.meter

    def rated() -> list[Path]:
        return [path for flow in flows if (path := topology.path(*flow)) and path.rate_bps()]

    def best(hoping: bool = False) -> tuple[list[Flow], float]:
        paths = filter(None, (topology.path(*flow) for flow in flows))
        links = (link for link in topology.bottlenecks if link.flows.issubset(flows))
        return best_flows(Model(paths, links), k, "throughput", hub, hoping=hoping)

    if not meter.rounds and all(path.loss is not None for path in rated()):
        return True
    search = ThroughputSearch(prober.network, topology, flows, lambda _: best()[0], everything=k is None)
    limit = meter.budget if meter.budget != UNLIMITED else _usual_budget(meter, len(flows))
    while True:
        try:
            await search.run(limit.size_bytes - meter.spent_bytes, limit.time_s - meter.elapsed_s)
        except HostError as error:
            give_up(error)
            continue
        if k is None or best()[1] >= (1 - NEAR) * best(hoping=True)[1]:
            return True
        measured = len(rated())
        if meter.elapsed_s < limit.time_s:
            await survey_more()
        if len(rated()) <= measured:
            return False
        search.renew()


def _usual_budget(meter: Meter, peers: int) -> Budget:
    """For a survey that has cost this much so far, and for the search that follows it, together."""
    time_s = max(_USUAL_S, (1 + _TIME_PART) * meter.elapsed_s if peers > MOST_FLOWS / 2 else 0.0)
    return Budget(time_s, max(PEER_BYTES * peers, meter.spent_bytes + _LEAST_BYTES * min(peers, 3)))

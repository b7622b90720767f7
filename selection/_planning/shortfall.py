"""From one load of a whole tree to the causes of every shortfall in it.

A search for each cause would take several rounds. Here the model names the likely one at once, and the next
load shows whether it was right.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from probing._internal import Bottleneck, Flow, Path, available_bps
from selection._topology import Topology

#: A load that loses less than this has come through whole, as far as timing can tell.
WHOLE = 0.03
#: Cross traffic is the likely cause only on a link that the tree itself fills this far.
_BUSY = 0.45
#: A FIFO queue takes the same part of every flow. Flows also meet other links, so allow this factor.
_ALIKE = 2.0
#: Beyond this shortfall the fluid model is too touchy, and the link may be full of TCP: measure it properly.
_SEVERE = 0.35


@dataclass(frozen=True)
class Carried:
    offered_bps: float
    #: The part of that which did not come through.
    shortfall: float

    @property
    def delivered_bps(self) -> float:
        return self.offered_bps * (1 - self.shortfall)


@dataclass
class Causes:
    links: list[Bottleneck] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    #: Edges that fell short for no reason that the model knows.
    unexplained: list[Flow] = field(default_factory=list)


def explain(model: Topology, speeds_bps: Mapping[Flow, float], load: Mapping[Flow, Carried]) -> Causes:
    causes = Causes()
    short = {flow for flow, carried in load.items() if carried.shortfall > WHOLE}

    def fullness(link: Bottleneck) -> float:
        return sum(load[flow].offered_bps for flow in load.keys() & link.flows) / (link.rate_bps() or 1.0)

    for link in sorted(model.bottlenecks, key=fullness, reverse=True):
        flows = link.flows.intersection(load)
        shortfalls = [load[flow].shortfall for flow in flows]
        if len(flows) < 2 or not flows <= short or fullness(link) < _BUSY:
            continue
        if max(shortfalls) > _ALIKE * min(shortfalls):
            continue
        offered_bps = sum(load[flow].offered_bps for flow in flows)
        capacity_bps = link.rate_bps("capacity") or offered_bps
        free_bps = _free_bps(capacity_bps, Carried(offered_bps, min(shortfalls)))
        causes.links.append(
            Bottleneck(flows, capacity_bps, free_bps, sure=False, method="load", measured_at=time.time())
        )
        short -= flows

    for flow in sorted(short, key=lambda flow: -load[flow].shortfall):
        path, carried, speed_bps = model.path(*flow), load[flow], speeds_bps.get(flow, 0.0)
        alike = [f for f in short if f != flow and abs(load[f].shortfall / carried.shortfall - 1) < 0.15]
        severe = carried.shortfall > _SEVERE or (carried.shortfall > _SEVERE / 2 and alike)
        if path is None or severe or carried.offered_bps < _BUSY * speed_bps:
            causes.unexplained.append(flow)
            continue
        capacity_bps = max(speed_bps, carried.offered_bps)
        causes.paths.append(
            replace(
                path,
                capacity_bps=capacity_bps,
                available_bps=_free_bps(capacity_bps, carried),
                available_low_bps=None,
                available_high_bps=carried.offered_bps,
                share_bps=None,
                lower_bound=False,
                method="load",
                measured_at=time.time(),
            )
        )
    return causes


def _free_bps(capacity_bps: float, carried: Carried) -> float:
    """The fluid model's answer, which is too low under a fair queue, kept within reach of what came through."""
    fluid_bps = available_bps(capacity_bps, carried.offered_bps, carried.delivered_bps)
    return max(fluid_bps, 0.75 * carried.delivered_bps)

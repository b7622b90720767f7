"""What a saved topology expects of a transfer: each edge's rate alone, and its part in the best plan. No I/O here.

A topology may be stale, partial, or of another network. So a forecast only says where to start and which edges to
favour. It never rules an edge out, and an edge's own measurements replace it from the first piece on. It changes
four things, and the cost of being wrong is small in each:

- The plan's edges connect four round trips before the other edges between receivers, which start that much later.
- They start with the pieces that their planned rate needs, up to 460 KB, and may be ordered pieces that the parent
  still awaits. If the plan is wrong, those pieces come late, or move to other edges at the end.
- Where a receiver has more than 12 possible suppliers, the plan's are chosen first. Some may then be poor.
- Until an edge is measured, the topology's rate says which supplier is nearer. If it is wrong, a few pieces cross a
  thin link twice.
"""

import math
from collections.abc import Collection, Mapping

from probing._internal import SELF, By, Flow
from selection._distribution.plan import plan_distribution
from selection._topology import Topology

#: The plan for 24 receivers takes 0.12 s of a core, and that grows with nearly the cube of their number.
_MOST_PLANNED = 48


class Forecast:
    def __init__(self, known: Topology, names: Mapping[str, str], by: By) -> None:
        """`names` has what `known` calls each host of the transfer, the source included."""
        #: Empty until `make_plan` has found one.
        self.planned_bps: Mapping[Flow, float] = {}
        self.names = names
        self._known = known
        self._by = by

    def expected_bps(self, flow: Flow) -> float | None:
        path = self._known.path(self.names[flow[0]], self.names[flow[1]])
        return path.rate_bps(self._by) if path else None

    def merit_bps(self, flow: Flow) -> float:
        """For choosing among more suppliers than a receiver can have. The plan's come first."""
        return math.inf if flow in self.planned_bps else self.expected_bps(flow) or 0.0

    @property
    def can_plan(self) -> bool:
        """With no path between receivers the plan would be a star, only because nothing else was measured."""
        receivers = [host for host in self.names if host != SELF]
        return len(receivers) <= _MOST_PLANNED and any(
            self.expected_bps((parent, child)) for parent in receivers for child in receivers
        )

    def make_plan(self, leaves: Collection[str]) -> None:
        """It takes tens of milliseconds, so call it in a thread."""
        hosts = {name: host for host, name in self.names.items()}
        plan = plan_distribution(
            self._known,
            source=self.names[SELF],
            by=self._by,
            among=hosts,
            leaves=[self.names[leaf] for leaf in leaves],
        )
        self.planned_bps = {(hosts[u], hosts[v]): rate_bps for (u, v), rate_bps in plan.rates_bps.items()}

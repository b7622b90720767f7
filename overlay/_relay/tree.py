"""The fixed parents of a mesh that carries chunks in order, or that has a limit on each host's children.

The tree is planned once. After that, a receiver gets another parent only when its own fails, or has none of the
files that it still needs.

Invariant: `parents` has no cycle and leads from every placed receiver to the source.
"""

import dataclasses
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence

from overlay._relay.remote import Remote
from selection import Flow, Topology
from selection._internal import adopt


@dataclasses.dataclass(frozen=True)
class Plan:
    """Receivers that `edges` leaves out could not be measured."""

    edges: list[Flow] = dataclasses.field(default_factory=list)
    predicted_bps: Mapping[str, float] = dataclasses.field(default_factory=dict)
    topology: Topology = dataclasses.field(default_factory=Topology)
    warnings: list[str] = dataclasses.field(default_factory=list)
    #: The edges that carry full packets. The others get segments that fit any tunnel.
    full_mtu: frozenset[Flow] = frozenset()


#: Takes the receivers, and those of them that must be leaves.
Planner = Callable[[Sequence[str], Sequence[str]], Awaitable[Plan]]


class Tree:
    def __init__(self, planner: Planner, max_children: int | None) -> None:
        self.parents: dict[str, str] = {}
        self.plan: Plan | None = None
        #: Edges that have failed, and are used again only if nobody else is left.
        self.broken: set[Flow] = set()
        self._planner = planner
        self._max_children = max_children

    async def make_plan(self, remotes: Sequence[Remote]) -> Plan:
        """For those who are ready. Whoever comes later is placed as an orphan is."""
        leaves = [r.name for r in remotes if not all(r.address_for(other) for other in remotes)]
        self.plan = await self._planner([remote.name for remote in remotes], leaves)
        self.parents.update((child, parent) for parent, child in self.plan.edges)
        return self.plan

    def place(
        self,
        orphans: Sequence[Remote],
        members: Collection[Remote],
        can_supply: Callable[[Remote, Remote], bool],
    ) -> dict[str, str]:
        """Give each orphan a parent, at once and with no measuring."""
        predicted_bps = self.plan.predicted_bps if self.plan else {}
        # The one best fit to stand in for a lost relay comes first.
        orphans = sorted(orphans, key=lambda r: (r.address is None, -predicted_bps.get(r.name, 0.0)))
        relays = [remote for remote in members if remote.address and remote.responsive]
        useless = {(r.name, orphan.name) for r in relays for orphan in orphans if not can_supply(r, orphan)}
        placed = adopt(
            self.parents,
            [remote.name for remote in orphans],
            relays=[remote.name for remote in relays],
            hungry={remote.name for remote in members if remote.state == "receiving"},
            broken=self.broken | useless,
            max_children=self._max_children,
        )
        self.parents.update(placed)
        return placed

"""What differs between two topologies, told by cause.

A slower uplink slows every pair that crosses it, and is still one change. So links are compared first, then the
pairs that no changed link accounts for are put down to a link that only one of the two has seen, then to a host, and
only what is left is told pair by pair.

Invariants:
- A rate has changed only if it moved by the threshold and the two intervals do not meet. "At least" has no upper end.
- Each pair that changed is accounted for by some change.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from _tightlink.text import format_rate, printable
from probing._internal import NEAR, SELF, Bottleneck, By, Flow, Flows, Path
from probing._internal.core import Model
from selection._sharing import Limits
from selection._sites import Atlas, counterparts

#: The accuracy that a map aims for. A smaller change could not be told from its error.
THRESHOLD = 0.15
#: Two links' rates are compared only if they have more than this part of their flows in common. At 1, one misplaced
#: host would make a link seem new; much lower, a site's link would be compared with a host's.
_SAME_LINK = 0.8
#: A map has many links, and one 90% interval in ten is wrong. Twice as wide, it is wrong once in a thousand.
_WIDER = 2.0


@dataclass(frozen=True)
class Difference:
    """One cause of what differs between two topologies."""

    kind: Literal["slower", "faster", "joined", "left"]
    #: The name of the link, the host or the pair.
    name: str
    #: The flows that cross it.
    flows: frozenset[Flow]
    #: None for a host that joined or left.
    before_bps: float | None = None
    after_bps: float | None = None
    #: The faster of the two rates is "at least".
    lower_bound: bool = False
    #: Why a host could not be measured, if it was tried.
    reason: str | None = None

    def __str__(self) -> str:
        if self.kind in ("joined", "left"):
            return printable(f"{self.name} {self.kind}" + (f": {self.reason}" if self.reason else ""))
        before = format_rate(self.before_bps, lower_bound=self.lower_bound and self.kind == "slower")
        after = format_rate(self.after_bps, lower_bound=self.lower_bound and self.kind == "faster")
        pairs = f" ({len(self.flows):,} pairs)" * (len(self.flows) > 1)
        return f"{printable(self.name)} is {self.kind}: {before} -> {after}{pairs}"

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"flows": sorted(map(list, self.flows))}


class _Rate(NamedTuple):
    bps: float
    low_bps: float
    high_bps: float


def _rate(record: Path | Bottleneck, by: By) -> _Rate | None:
    if (rate_bps := record.rate_bps(by)) is None:
        return None
    kind = "throughput" if by == "throughput" and getattr(record, "throughput_low_bps", None) else "available"
    low_bps, high_bps = (getattr(record, f"{kind}_{end}_bps") for end in ("low", "high"))
    if by == "capacity":
        low_bps = high_bps = None
    # A link that is only "at least" this wide may still have had its available bandwidth measured.
    unbounded = record.lower_bound and (isinstance(record, Path) or high_bps is None)
    below_bps = 0.0 if low_bps is None else max(0.0, rate_bps - low_bps)
    above_bps = math.inf if unbounded else max(0.0, (high_bps or 0.0) - rate_bps)
    return _Rate(rate_bps, rate_bps - _WIDER * below_bps, rate_bps + _WIDER * above_bps)


def _alone(model: Model, flows: Flows, by: By) -> dict[Flow, _Rate]:
    """What each flow gets by itself, with the doubt of the record that holds it to that."""
    limits, found = Limits.of(model.paths, model.links.values(), flows, by), {}
    rates = [_rate(link, by) for link in limits.links]
    for flow, rate_bps, crossed in zip(limits.flows, limits.alone_bps, limits.crossed, strict=True):
        own = _rate(model.paths[flow], by) if flow in model.paths else None
        each = [rate for rate in (own, *(rates[link] for link in crossed)) if rate]
        found[flow] = _Rate(rate_bps, min(r.low_bps for r in each), min(r.high_bps for r in each))
    return found


class Comparison:
    def __init__(
        self, old: Model, new: Model, atlases: tuple[Atlas, Atlas], threshold: float, by: By
    ) -> None:
        self._old, self._new, self._threshold, self._by = old, new, threshold, by
        self._was, self._now = atlases
        self._common = frozenset(old.flows) & frozenset(new.flows)
        self._before, self._after = _alone(old, self._common, by), _alone(new, self._common, by)
        #: The pairs that changed and are not yet accounted for.
        self._left = {
            flow: kind
            for flow in self._before.keys() & self._after.keys()
            if (kind := self._moved(self._before[flow], self._after[flow]))
        }

    def differences(self, failures: Mapping[str, str]) -> list[Difference]:
        """Hosts first, and then rates, those that touch the most pairs first."""
        rates = [*self._links(), *self._unmatched_links(), *self._ends()]
        return [*self._hosts(failures), *sorted(rates, key=lambda each: (-len(each.flows), each.name))]

    def _moved(self, before: _Rate, after: _Rate) -> Literal["slower", "faster"] | None:
        if abs(after.bps - before.bps) <= self._threshold * before.bps:
            return None
        return (
            "slower"
            if after.high_bps < before.low_bps
            else "faster"
            if after.low_bps > before.high_bps
            else None
        )

    def _hosts(self, failures: Mapping[str, str]) -> Iterator[Difference]:
        for host in (host for host in self._was.hosts if host not in self._now.hosts and host != SELF):
            flows = frozenset(flow for flow in self._old.flows if host in flow)
            yield Difference("left", self._was.label(host), flows, reason=failures.get(host))
        for host in (host for host in self._now.hosts if host not in self._was.hosts and host != SELF):
            yield Difference(
                "joined", self._now.label(host), frozenset(f for f in self._new.flows if host in f)
            )

    def _links(self) -> Iterator[Difference]:
        former = counterparts(self._new.links.values(), self._old.links.values(), self._common, _SAME_LINK)
        for name, link in self._now.links.items():
            before = _rate(former[link.flows], self._by) if link.flows in former else None
            if before and (after := _rate(link, self._by)) and (kind := self._moved(before, after)):
                self._account_for(link.flows | former[link.flows].flows, kind, min(before, after))
                bound = max(before, after).high_bps == math.inf
                yield Difference(kind, name, link.flows, before.bps, after.bps, bound)

    def _unmatched_links(self) -> Iterator[Difference]:
        """A link that has begun to bind is only in the new topology, and one that has ceased to only in the old."""
        sides: list[tuple[Literal["slower", "faster"], Atlas]] = [
            ("slower", self._now),
            ("faster", self._was),
        ]
        for kind, atlas in sides:
            for name, link in atlas.links.items():
                rate = _rate(link, self._by)
                if rate and rate.high_bps < math.inf and (felt := self._account_for(link.flows, kind, rate)):
                    other = self._before if kind == "slower" else self._after
                    ends_bps = [max(other[flow].bps for flow in felt), rate.bps]
                    before_bps, after_bps = ends_bps if kind == "slower" else ends_bps[::-1]
                    yield Difference(kind, name, link.flows, before_bps, after_bps, lower_bound=True)

    def _account_for(self, flows: Flows, kind: str, slow: _Rate) -> list[Flow]:
        """Take out the pairs that a link held to this rate at the slower of the two times."""
        rates = self._after if kind == "slower" else self._before
        felt = [
            flow
            for flow in flows.intersection(self._left)
            if self._left[flow] == kind and rates[flow].high_bps >= (1 - NEAR) * slow.low_bps
        ]
        for flow in felt:
            del self._left[flow]
        return felt

    def _ends(self) -> Iterator[Difference]:
        """Most of a host's pairs that moved to one rate, or from one, are one change. Others are told singly."""
        totals = Counter(end for flow in self._common for end in enumerate(flow))
        counts = Counter((end, kind) for flow, kind in sorted(self._left.items()) for end in enumerate(flow))
        for ((side, host), kind), _ in counts.most_common():
            flows = [flow for flow, moved in self._left.items() if flow[side] == host and moved == kind]
            slow_bps = [min(self._before[flow].bps, self._after[flow].bps) for flow in flows]
            if 2 * len(flows) > max(2, totals[side, host]) and min(slow_bps) >= (1 - 2 * NEAR) * max(
                slow_bps
            ):
                yield self._of_flows(f"{self._now.label(host)} {'downlink' if side else 'uplink'}", flows)
        for flow in sorted(self._left):
            yield self._of_flows(" to ".join(map(self._now.label, flow)), [flow])

    def _of_flows(self, name: str, flows: list[Flow]) -> Difference:
        before, after = (max(rates[flow] for flow in flows) for rates in (self._before, self._after))
        (kind,) = {self._left.pop(flow) for flow in flows}
        bound = len(flows) > 1 or max(before, after).high_bps == math.inf
        return Difference(kind, name, frozenset(flows), before.bps, after.bps, bound)

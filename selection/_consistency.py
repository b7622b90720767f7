"""Deals with records that disagree because measurements are noisy.

One link that is measured twice may appear as two of nearly the same rate, which `merge_near_equal` joins. Records
that no network could give are found by `contradictions`, so that they can be measured again.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from _tightlink.text import format_rate, printable
from probing._internal import NEAR, Bottleneck, Flow, Path, common_end, straddles, usable_bps
from probing._internal.core import Model
from selection._text import list_names


@dataclass(frozen=True)
class Contradiction:
    """Measurements that no network could give. Measuring `flows` again settles it."""

    flows: frozenset[Flow]
    bottlenecks: tuple[Bottleneck, ...]
    reason: str


def contradictions(model: Model) -> Iterator[Contradiction]:
    paths, links = model.paths, model.links.values()
    for link in links:
        if faster := sorted(f for f in link.flows if f in paths and _outruns(paths[f], link)):
            source, target = map(printable, faster[0])
            reason = (
                f"the path from {source} to {target} is faster than the link of "
                f"{format_rate(link.rate_bps())} that {list_names(link.peers)} share"
            )
            yield Contradiction(frozenset(faster), (link,), reason)
    for first, second in itertools.combinations(links, 2):
        if _straddle(first, second):
            reason = (
                f"the link of {list_names(first.peers)} and the link of {list_names(second.peers)} overlap, "
                "but neither is behind the other"
            )
            yield Contradiction(first.flows | second.flows, (first, second), reason)


def _outruns(path: Path, link: Bottleneck) -> bool:
    # Shares won from TCP are left out: two flows together rightly win less than twice what one does.
    least_bps = path.available_bps if path.available_low_bps is None else path.available_low_bps
    pairs = ((path.capacity_bps, link.capacity_bps), (least_bps, usable_bps(link)))
    return not link.lower_bound and any(
        ours is not None and theirs is not None and ours > theirs * (1 + NEAR) for ours, theirs in pairs
    )


def _straddle(first: Bottleneck, second: Bottleneck) -> bool:
    """The routes from one host, or to one host, form a tree, so the sets of flows on its links nest."""
    return straddles(first.flows, second.flows) and common_end(first.flows | second.flows) is not None


def merge_near_equal(links: Sequence[Bottleneck]) -> list[Bottleneck]:
    kept: list[Bottleneck] = []
    for link in sorted(links, key=lambda link: -len(link.flows)):
        while (twin := next((other for other in kept if _one_link(link, other)), None)) is not None:
            kept.remove(twin)
            link = _join(twin, link)
        kept.append(link)
    return kept


def _one_link(first: Bottleneck, second: Bottleneck) -> bool:
    if first.flows.isdisjoint(second.flows) or first.lower_bound or second.lower_bound:
        return False
    pairs = ((first.capacity_bps, second.capacity_bps), (usable_bps(first), usable_bps(second)))
    near = [max(a, b) <= min(a, b) * (1 + NEAR) for a, b in pairs if a is not None and b is not None]
    if not near or not all(near):
        return False
    inner, outer = sorted((first, second), key=lambda link: len(link.flows))
    if inner.flows <= outer.flows:
        return outer.sure or not inner.sure  # a guess does not swallow what is known
    return _straddle(first, second)


def _join(first: Bottleneck, second: Bottleneck) -> Bottleneck:
    def mean(a: float | None, b: float | None) -> float | None:
        return b if a is None else a if b is None else (a + b) / 2

    outer = max(first, second, key=lambda link: len(link.flows))
    flows = first.flows | second.flows
    times = [link.measured_at for link in (first, second) if link.measured_at is not None]
    return dataclasses.replace(
        outer,
        flows=flows,
        capacity_bps=mean(first.capacity_bps, second.capacity_bps),
        available_bps=mean(first.available_bps, second.available_bps),
        share_bps=mean(first.share_bps, second.share_bps),
        sure=outer.sure if flows == outer.flows else first.sure and second.sure,
        measured_at=min(times, default=None),
    )

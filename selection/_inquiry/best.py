"""The question of the best k flows: measure only what could change the choice.

This is branch and bound. A path's *hope* is the most that it may yet turn out to give. A burst bounds every path from
above, and links that have not been found can only lower a total, so the best set by hope promises at least as much as
the true best. That set is measured, alone and together, and then by TCP. Each measurement lowers some hopes, and the
question is settled when the best set by hope has nothing left to measure.

Invariants:
- A path that was only bounded has no rate, so `pick_servers` never chooses it.
- No plan is asked for twice, so the question ends.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from probing._internal import NEAR, SELF, Bottleneck, By, Flow, Path
from probing._internal.core import WHOLE, suspects
from probing._internal.driver import MOST_SENTINELS, Load, Plan, Transfer
from selection._inquiry.links import LINK_PACKETS, loadable, measure_links
from selection._inquiry.loop import Inquiry, Question
from selection._inquiry.paths import BOUNDLESS_BPS, FASTEST_AIM_BPS, bound, solo_load, solo_samples, takes_udp
from selection._inquiry.tcp import confirming, first_trickle, hope_bps, lossy_bps
from selection._servers import best_servers
from selection._topology import Topology

#: A burst must promise this much more than a measured path to be worth measuring, since it has errors of its own.
_WORTH = 1.03
#: A joint load leaves room for the error in the rates that it checks.
_FILL = 0.96
#: So many of the most hopeful flows are sentinels when a link is found, which costs up to three loads.
_CONTENDERS = 3 * MOST_SENTINELS
#: The `method` of a path whose links a survey of every flow has looked for.
PLACED = "survey"


def best_set(inquiry: Inquiry, flows: Sequence[Flow], k: int, by: By) -> Question:
    yield from bound(inquiry, flows)
    if by == "throughput":
        yield first_trickle(inquiry, inquiry.alive(flows))
    while alive := inquiry.alive(flows):
        hopes_bps = {flow: _hope_bps(inquiry, flow, by) for flow in alive}
        contenders = sorted(alive, key=lambda flow: -hopes_bps[flow])[:_CONTENDERS]
        best = _best(inquiry, hopes_bps, k, by)
        spares = _runners_up(inquiry, hopes_bps, best, k, by)
        # Where TCP will have the last word, probes need only find the links, and not refine the rates.
        rough = by == "throughput" and all(inquiry.routes[flow].tcp_loads for flow in best)
        if plans := _alone(inquiry, best, spares, contenders, rough) + _together(inquiry, best, contenders):
            yield plans
            continue
        sent = inquiry.driver.meter.rounds
        yield from measure_links(inquiry, contenders, best, rough=rough)
        if sent < inquiry.driver.meter.rounds:
            continue
        plans = _by_tcp(inquiry, best, contenders, by)
        if not plans and not _lower_hopes(inquiry, best):
            return
        yield plans


def _runners_up(
    inquiry: Inquiry, hopes_bps: Mapping[Flow, float], best: Collection[Flow], k: int, by: By
) -> Collection[Flow]:
    """The set that would be best if the unmeasured flows of this one all disappointed."""
    unmeasured = [flow for flow in best if takes_udp(inquiry, flow) and not solo_samples(inquiry, flow)]
    if not unmeasured:
        return ()
    return _best(inquiry, {flow: rate for flow, rate in hopes_bps.items() if flow not in unmeasured}, k, by)


def _alone(
    inquiry: Inquiry, best: Collection[Flow], spares: Collection[Flow], sentinels: Sequence[Flow], rough: bool
) -> list[Plan]:
    """The next load of each path alone. The `spares` get one too, since a round trip costs more than their bytes."""
    loads = (
        solo_load(inquiry, flow, sentinels, _loads(inquiry, flow, rough) if flow in best else 1)
        for flow in dict.fromkeys([*best, *spares])
    )
    return [load for load in loads if load]


def _by_tcp(inquiry: Inquiry, best: Mapping[Flow, float], contenders: Sequence[Flow], by: By) -> list[Plan]:
    """The last step for a set: find its throughput or, by another rate, measure the paths that UDP cannot."""
    aims_bps = {flow: min(rate_bps, _highest_aim_bps(inquiry, flow)) for flow, rate_bps in best.items()}
    if by == "throughput":
        return confirming(inquiry, aims_bps, contenders)
    needs_tcp = not all(takes_udp(inquiry, flow) for flow in best)
    return [Transfer(aims_bps)] if needs_tcp and inquiry.first_time("transfer", frozenset(best)) else []


def _loads(inquiry: Inquiry, flow: Flow, rough: bool) -> int:
    """How many loads alone a path of the best set may have."""
    return 1 if rough and any(each.shortfall > WHOLE for each in solo_samples(inquiry, flow)) else 3


def _highest_aim_bps(inquiry: Inquiry, flow: Flow) -> float:
    """The most for TCP to aim at on a path: its bound or, if it has none, the best that any path has given."""
    if (bound_bps := inquiry.bound_bps(flow)) < math.inf:
        return min(bound_bps, FASTEST_AIM_BPS)
    known_bps = (path.throughput_bps for path in inquiry.model.paths.values() if path.throughput_bps)
    return max(known_bps, default=Transfer.DEFAULT_BPS)


def _lower_hopes(inquiry: Inquiry, best: Collection[Flow]) -> bool:
    """A hope that the measurements it asked for have not settled is given up. Returns whether there was one."""
    return any([inquiry.first_time("hopeless", flow) for flow in best])  # noqa: C419 (each is marked)


def _hope_bps(inquiry: Inquiry, flow: Flow, by: By) -> float:
    """The most that a path may yet turn out to give, going by the best evidence that it has: TCP, a load or a burst."""
    path = inquiry.model.paths[flow]
    rate_bps = path.rate_bps(by)
    if ("hopeless", flow) in inquiry.asked:
        return rate_bps or 0.0
    if inquiry.fit.log.of(flow, "tcp") and rate_bps is not None:
        far_below_udp = (path.throughput_bps or 0.0) < (1 - 2 * NEAR) * (path.available_bps or 0.0)
        if path.loss or (solo_samples(inquiry, flow) and not far_below_udp):
            return rate_bps
        return max(rate_bps, (path.throughput_high_bps or 2 * rate_bps) / (1 + NEAR))
    if not takes_udp(inquiry, flow):
        return BOUNDLESS_BPS
    if rate_bps is None or not solo_samples(inquiry, flow):
        bound_bps = min(inquiry.bound_bps(flow), BOUNDLESS_BPS)
        return max(
            (lossy_bps(path, bound_bps) if by == "throughput" else bound_bps) / _WORTH, rate_bps or 0.0
        )
    return min(hope_bps(inquiry, flow), BOUNDLESS_BPS) if by == "throughput" else rate_bps


def _best(inquiry: Inquiry, hopes_bps: Mapping[Flow, float], k: int, by: By) -> dict[Flow, float]:
    """The best set at these rates, with what each would get. Among equals, those with other round trips."""
    links = [link for link in inquiry.model.links.values() if _binds_tcp(inquiry, link) or by != "throughput"]
    links = [
        replace(link, throughput_bps=None, available_bps=link.rate_bps(by)) if by != "throughput" else link
        for link in links
    ]
    links += filter(None, (_suspected_link(inquiry, flow) for flow in hopes_bps))
    linked = {flow for link in links for flow in link.flows}
    free = sorted((flow for flow in hopes_bps if flow not in linked), key=lambda flow: -hopes_bps[flow])
    outdone = set(free[k + _CONTENDERS :])  # by paths that no known link holds back either
    hopes_bps = {flow: rate_bps for flow, rate_bps in hopes_bps.items() if flow not in outdone}
    paths = [Path(*flow, None, rate_bps) for flow, rate_bps in hopes_bps.items() if rate_bps]
    if not any(solo_samples(inquiry, flow) or inquiry.fit.log.of(flow, "tcp") for flow in hopes_bps):
        links += presumed_links(inquiry, hopes_bps)
    servers = as_downloads(paths, links)
    names = {peer_of(path.flow, paths): path.flow for path in paths}
    chosen, _ = best_servers(servers, k, sorted(names, key=lambda name: inquiry.routes[names[name]].rtt_s))
    rates_bps = servers.predict([(name, SELF) for name in chosen])
    return {names[name]: rates_bps[name, SELF] for name in chosen}


def _binds_tcp(inquiry: Inquiry, link: Bottleneck) -> bool:
    """A link that dropped UDP without queueing it may police UDP alone, until TCP has crossed it."""
    limit, flows = inquiry.fit.limits.find(link.flows, "udp"), inquiry.alive(link.flows)
    tried = any(inquiry.fit.log.of(flow, "tcp") or not inquiry.routes[flow].tcp_loads for flow in flows)
    return (
        tried
        or limit is None
        or limit.levels.queued
        or all(hope_bps(inquiry, f) < 2 * limit.rate_bps for f in flows)
    )


def _suspected_link(inquiry: Inquiry, flow: Flow) -> Bottleneck | None:
    """Flows that only TCP has measured, and never apart, may be one link's. Then one of them would do."""
    if solo_samples(inquiry, flow) or ("hopeless", flow) in inquiry.asked:
        return None
    if not (others := suspects(inquiry.fit, flow)):
        return None
    total_bps = (inquiry.model.paths[flow].rate_bps("throughput") or 0.0) + sum(others.values())
    return Bottleneck(frozenset([flow, *others]), None, total_bps)


def presumed_links(inquiry: Inquiry, rates_bps: Mapping[Flow, float]) -> list[Bottleneck]:
    """Before any load, peers with one round trip are taken to share a link, unless most have that round trip."""
    sites: list[list[Flow]] = []
    for flow in sorted(rates_bps, key=lambda flow: inquiry.routes[flow].rtt_s):
        if sites and inquiry.fit.kinship.are_near(*(inquiry.routes[f].rtt_s for f in (sites[-1][0], flow))):
            sites[-1].append(flow)
        else:
            sites.append([flow])
    return [
        Bottleneck(frozenset(site), None, max(map(rates_bps.__getitem__, site)), sure=False, lower_bound=True)
        for site in sites
        if 1 < len(site) <= len(rates_bps) // 2
    ]


def _together(inquiry: Inquiry, best: Mapping[Flow, float], sentinels: Sequence[Flow]) -> list[Plan]:
    """A load of the whole set, again if it showed the fit something new."""
    flows = [flow for flow in best if takes_udp(inquiry, flow)]
    measured = loadable(inquiry, flows)
    rates_bps = {flow: min(best[flow], inquiry.bound_bps(flow)) for flow in flows} | inquiry.predict(measured)
    if len(flows) < 2 or max(rates_bps.values()) > BOUNDLESS_BPS / 1e3:
        return []
    rounds = [each for each in inquiry.fit.log.samples(flows[0], "udp") if each.subjects.issuperset(flows)]
    totals_bps = [sum(each.samples[flow].delivered_bps for flow in flows) for each in rounds]
    carried = max(totals_bps, default=0.0) > (_FILL - NEAR / 2) * sum(rates_bps.values())
    placed = all(inquiry.model.paths[flow].method == PLACED for flow in flows)
    if (
        carried
        or placed
        or len(rounds) > 2
        or not inquiry.first_time("together", frozenset(flows), len(rounds))
    ):
        return []
    listening = [flow for flow in sentinels if flow not in flows][:MOST_SENTINELS]
    return [Load({flow: _FILL * rate for flow, rate in rates_bps.items()}, listening, LINK_PACKETS, 1.3)]


def peer_of(flow: Flow, among: Sequence[Path] = ()) -> str:
    """The end of a flow that is not the hub: "self", or else the end that all these paths have."""
    if SELF in flow:
        return flow[flow[0] == SELF]
    return flow[all(path.source == flow[0] for path in among)]


def as_downloads(paths: Iterable[Path], links: Iterable[Bottleneck]) -> Topology:
    """These records as if each peer sent to "self", which is what `pick_servers` chooses among."""
    paths = list(paths)
    turned = {path.flow: (peer_of(path.flow, paths), SELF) for path in paths}
    behind = ((link, frozenset(turned[flow] for flow in link.flows if flow in turned)) for link in links)
    ordered = sorted((replace(link, flows=flows) for link, flows in behind if len(flows) > 1), key=_looseness)
    return Topology((replace(p, source=turned[p.flow][0], target=SELF) for p in paths), ordered)


def _looseness(link: Bottleneck) -> float:
    """Of two links with the same flows, a topology keeps the later."""
    return -(link.rate_bps("throughput") or 0.0)

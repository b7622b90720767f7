"""The question of every path and every shared link, among flows with one end in common.

`everything` measures each path alone, measures the links that sentinels showed meanwhile, and then loads groups of
flows to find the links that no path fills alone. Paths that UDP cannot fill are left to TCP at the end. From one
sender, cartouches may go first, and then the paths need no sentinels. `throughputs` adds what TCP gets on each path.

Invariant: under a limit on time or bytes, bursts go before any load, so that there is an answer when it runs out.
"""

import math
import statistics
from collections.abc import Collection, Sequence
from itertools import combinations

from probing._internal import Flow, common_end
from probing._internal.driver import UNLIMITED, Cartouches, Transfer
from selection._inquiry.links import Cover, loadable, measure_links
from selection._inquiry.loop import Inquiry, Question
from selection._inquiry.paths import bound, measure
from selection._inquiry.tcp import MOST_FLOWS, confirming

#: Cartouches save bytes but take two more rounds a peer, which beyond this round trip are most of the time.
_CARTOUCHE_RTT_S = 0.06
#: Loads for each flow, after which a network with nearly as many links as peers is left in doubt.
_LOADS_A_FLOW = 6


def everything(
    inquiry: Inquiry, flows: Sequence[Flow], placed: Collection[Flow], *, cartouches: bool
) -> Question:
    """Find every path and link. Among the `placed` flows, the links are already known."""
    new = [flow for flow in inquiry.alive(flows) if not inquiry.model.paths[flow].rate_bps()]
    if inquiry.until_s < math.inf or inquiry.driver.meter.budget != UNLIMITED:
        yield from bound(inquiry, new)
    shown = cartouches and _suit_cartouches(inquiry, new, flows)
    if shown:
        yield [Cartouches(new)]
        shown = not inquiry.driver.warnings  # of a fair queue, or of rough timing
        inquiry.driver.warnings.clear()
    yield from measure(inquiry, new, () if shown else flows)
    unplaced = [flow for flow in flows if flow not in placed]
    yield from measure_links(inquiry, () if shown else unplaced if placed else flows)
    yield from Cover(inquiry, flows, placed).question(10 + _LOADS_A_FLOW * len(flows), inside=not shown)
    yield from _by_tcp_alone(inquiry, flows, unplaced)


def throughputs(inquiry: Inquiry, flows: Sequence[Flow]) -> Question:
    """What TCP gets on each path, in groups that leave each flow 90% of its rate, or half if TCP is only modelled."""
    paths = inquiry.model.paths
    waiting = [flow for flow in inquiry.alive(flows) if paths[flow].rate_bps() and paths[flow].loss is None]
    waiting.sort(key=lambda flow: -(paths[flow].rate_bps() or 0.0))
    while waiting := [flow for flow in inquiry.alive(waiting) if not inquiry.fit.log.of(flow, "tcp")]:
        group: list[Flow] = []
        for flow in waiting[:MOST_FLOWS]:
            together_bps = inquiry.predict([*group, flow])
            least = 0.9 if inquiry.routes[flow].tcp_loads else 0.5
            if all(rate > least * inquiry.predict([f])[f] for f, rate in together_bps.items()) or not group:
                group.append(flow)
        while plans := confirming(inquiry, inquiry.predict(inquiry.alive(group), "throughput"), flows):
            yield plans
        waiting = [flow for flow in waiting if flow not in group]


def _suit_cartouches(inquiry: Inquiry, new: list[Flow], flows: Sequence[Flow]) -> bool:
    if len(new) <= max(3, len(flows) // 2) or (common_end(frozenset(new)) or (1,))[0] != 0:
        return False
    routes = [inquiry.routes[flow] for flow in new]
    return all(r.udp for r in routes) and statistics.median(r.rtt_s for r in routes) < _CARTOUCHE_RTT_S


def _by_tcp_alone(inquiry: Inquiry, flows: Sequence[Flow], unplaced: Sequence[Flow]) -> Question:
    """Paths that UDP cannot fill run together with all others and then, if that falls short, in pairs."""
    probed = set(loadable(inquiry, flows))
    rest = [f for f in inquiry.alive(flows) if f not in probed and inquiry.fit.log.of(f, "tcp")]
    if set(rest).isdisjoint(unplaced):
        return
    able = [flow for flow in inquiry.model.fastest_first(probed) if inquiry.routes[flow].tcp_loads]
    rest += able[:MOST_FLOWS]
    if len(rest) < 2:
        return
    hoped_bps = inquiry.predict(rest, "throughput")
    yield [Transfer(hoped_bps)]
    got = inquiry.fit.log.rounds[max(inquiry.fit.log.rounds)].samples
    slowed = [f for f in rest if f in got and got[f].delivered_bps < 0.85 * hoped_bps[f]]
    pairs = [pair for pair in combinations(slowed, 2) if not probed.issuperset(pair)]
    for pair in pairs[: 3 * len(rest)]:
        links = [link for link in inquiry.model.links.values() if link.flows.issuperset(pair)]
        if not any(link.sure and len(link.flows) < len(rest) for link in links):
            yield [Transfer(inquiry.predict(inquiry.alive(pair), "throughput"))]

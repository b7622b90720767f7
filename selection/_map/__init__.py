"""Makes one topology for every ordered pair of some hosts, from far fewer loads than there are pairs.

`chart` holds what is believed so far. `question` decides what to load, and describes the method. For each link that
it meets, `reach` finds who crosses it and `rates` how fast it is. `running` sends their loads. This module turns an
earlier map into a chart, and the finished chart into a topology.
"""

import math
import random
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import permutations

from _tightlink.errors import UsageError
from probing import Budget, Network, Route
from probing._internal import NEAR, Bottleneck, By, Flow, Path, check_by, check_flow, check_number
from probing._internal.driver import UNLIMITED
from selection._map.chart import ROOM, Chart, Link
from selection._map.question import Mapper
from selection._map.rates import fell_short
from selection._map.running import MapInquiry
from selection._text import list_names
from selection._topology import Topology

_METHOD = "map"
#: Making the whole map takes time in proportion to the pairs, so progress is shown this often at most.
_PROGRESS_S = 2.0


async def map_hosts(
    network: Network,
    hosts: Iterable[str],
    *,
    known: Topology | None = None,
    max_age_s: float = 300.0,
    by: By = "throughput",
    max_time_s: float | None = None,
    max_bytes: float | None = None,
    progress: Callable[[Topology], None] | None = None,
    seed: int = 0,
) -> Topology:
    """Find the rate of every ordered pair of `hosts`, their sites, and the links that the pairs share.

    Few pairs are loaded. The other paths are marked `inferred`, and a sample of them is checked. Sites and links keep
    the names that they have in `known`. If that is a map with all of these hosts, only its links that are older than
    `max_age_s` are loaded again. A host that cannot be probed goes to the result's `failures`. By throughput, TCP is
    tried on the links between sites. `warnings` says if `max_time_s` or `max_bytes` ran out. `seed` fixes the samples.
    """
    if isinstance(hosts, str) or len(names := list(dict.fromkeys(hosts))) < 2:
        raise UsageError("a map needs a list of two hosts or more")
    for host in names[1:]:
        check_flow((names[0], host))
    check_by(by)
    oldest = time.time() - check_number("max_age_s", min(max_age_s, 1e18))
    chart = Chart(names, random.Random(seed))
    inquiry = MapInquiry(network, chart, _budget(max_time_s, max_bytes))
    await inquiry.meet()
    before = _recall(chart, known) if known else {}
    mapper, shown_s = Mapper(chart, inquiry.routes), -math.inf

    def show() -> None:
        nonlocal shown_s
        if progress and inquiry.elapsed_s > shown_s + _PROGRESS_S * max(1.0, len(names) / 50) ** 2:
            shown_s = inquiry.elapsed_s
            progress(_topology(inquiry, before, mapper.complete))

    inquiry.on_step = show
    stale = [link for link in chart.links.values() if (link.rates.measured_at or 0.0) <= oldest]
    settled = await inquiry.answer(inquiry.question(mapper.stages(stale, tcp=by == "throughput")))
    topology = _topology(inquiry, before, mapper.complete)
    topology.warnings += _warnings(inquiry, mapper, settled)
    if known:
        topology._keep_names_of(topology._in_our_terms(known))
    return topology


def _budget(max_time_s: float | None, max_bytes: float | None) -> Budget:
    time_s = math.inf if max_time_s in (None, math.inf) else check_number("max_time_s", max_time_s)
    size_bytes = (
        UNLIMITED.size_bytes if max_bytes in (None, math.inf) else check_number("max_bytes", max_bytes)
    )
    return Budget(time_s, int(size_bytes))


def _recall(chart: Chart, known: Topology) -> dict[Flow, Path]:
    """Put an earlier map's links on the chart, and return its paths. A new host could be anywhere, so then none are."""
    paths = {flow: path for flow in permutations(chart.hosts, 2) if (path := known._model.paths.get(flow))}
    whole = len(paths) == len(chart.hosts) * (len(chart.hosts) - 1)
    if not whole or any(path.method != _METHOD for path in paths.values()) or _CUT_SHORT in known.warnings:
        return {}
    for link in sorted(known.bottlenecks, key=lambda link: -(link.rate_bps() or 0.0)):
        if (flows := link.flows.intersection(paths)) and link.rate_bps():
            rates = Path(*min(flows), **{name: getattr(link, name) for name in _RATES})
            slowed = [paths[f].throughput_bps for f in flows if paths[f].available_bps == link.available_bps]
            chart.put(Link(flows, rates, tcp_bps=link.throughput_bps or next(filter(None, slowed), None)))
    for flow, path in paths.items():
        for end in enumerate(flow):
            chart.carried_bps[end] = max(chart.carried_bps[end], path.available_bps or 0.0)
    return paths


_RATES = (
    "capacity_bps",
    "available_bps",
    "available_low_bps",
    "available_high_bps",
    "share_bps",
    "measured_at",
)
_CUT_SHORT = "the map ran out of budget, so pairs may be slower than the links that it found"
_UNCHECKED = "the map ran out of budget before all of it had been checked"


def _topology(inquiry: MapInquiry, before: Mapping[Flow, Path], complete: bool) -> Topology:
    chart, topology = inquiry.chart, Topology()
    for flow in permutations(chart.hosts, 2):
        route = inquiry.routes.get(flow) or inquiry.routes.get(flow[::-1])
        known = complete or flow in chart.alone
        topology._model.put(
            _path(chart, flow, route, before.get(flow)) if known else Path(*flow, inferred=True)
        )
    for link in chart.links.values():
        rates = {name: getattr(link.rates, name) for name in _RATES}
        won_bps = link.tcp_bps if (link.tcp_bps or 0.0) > link.rate_bps else None
        topology._model.put(Bottleneck(link.flows, **rates, throughput_bps=won_bps, method=_METHOD))
    topology.failures = dict(inquiry.lost)
    return inquiry.charged(topology)


def _path(chart: Chart, flow: Flow, route: Route | None, before: Path | None) -> Path:
    """It has the rates of its tightest link, unless one of its hosts has never been seen to carry that much."""
    rtt_s = route.rtt_s if route else before.rtt_s if before else None
    link, alone = chart.tightest(flow), chart.alone.get(flow)
    proven_bps = min(map(chart.proven_bps, enumerate(flow)))
    if link and proven_bps >= (ROOM - NEAR) * link.rate_bps:
        rates = {name: getattr(link.rates, name) for name in _RATES}
        tcp_bps = min((x.tcp_bps or x.rate_bps for x in chart.crossed(flow)), default=0.0)
        rates["throughput_bps"] = None if tcp_bps == link.rate_bps else tcp_bps
        return Path(*flow, **rates, rtt_s=rtt_s, method=_METHOD, inferred=alone is None)
    if (
        alone
        and alone.samples[flow].delivered_bps < ROOM * proven_bps
        and not fell_short(alone.samples[flow])
    ):
        alone = None  # it was only a step on the way up
    rate_bps = (alone.samples[flow].delivered_bps if alone else proven_bps) or None
    path = Path(*flow, rate_bps, rate_bps, rtt_s=rtt_s, method=_METHOD, lower_bound=bool(rate_bps))
    return replace(path, inferred=alone is None, measured_at=alone.at_s if alone else None)


def _warnings(inquiry: MapInquiry, mapper: Mapper, settled: bool) -> list[str]:
    chart, warnings = inquiry.chart, [] if settled else [_UNCHECKED if mapper.complete else _CUT_SHORT]
    if blocked := sorted(f"{a} to {b}" for a, b in chart.blocked if a in chart.hosts and b in chart.hosts):
        warnings.append(f"no probes get through from {list_names(blocked)}; their rates are only inferred")
    able = {host for flow, route in inquiry.routes.items() if route.tcp_loads for host in flow}
    if able and (older := [host for host in chart.hosts if host not in able]):
        warnings.append(
            f"{list_names(older, 12)}: mapped by UDP alone, as an older release cannot run TCP loads"
        )
    if mapper.unexplained:
        warnings.append(
            f"{mapper.unexplained} of the {mapper.checked} pairs checked were slower, for no reason found"
        )
    return warnings

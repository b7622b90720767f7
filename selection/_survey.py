"""The three things that the rest of the package asks of a survey."""

import time
from collections.abc import Iterable
from dataclasses import replace

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing import HostError, Network
from probing._internal import (
    MOST_SENTINELS,
    SELF,
    Bottleneck,
    Flow,
    LinkFinder,
    Model,
    Path,
    Prober,
    Search,
    SentinelDelays,
    check_flow,
    check_number,
    duration_s,
    measure_alone,
)
from selection._topology import Topology

#: Packets of the fastest flow in a check. A link that it shares carries at least as many.
_CHECK_PACKETS = 200
#: A check leaves room for the error in the rates that it checks.
_FILL = 0.95
_CUT_SHORT = (
    "the survey ran out of budget before all paths had been loaded together; more links may be shared"
)


async def survey(
    network: Network,
    peers: Iterable[str],
    *,
    direction: str = "down",
    hub: str = SELF,
    known: Topology | None = None,
    max_age_s: float = 300.0,
) -> Topology:
    """Measure the path between `hub` and each peer, and find the links that those paths share.

    What `known` says of these hosts is kept, and only its parts older than `max_age_s` are measured again.
    `known` itself is not changed. A peer that cannot be probed goes to the result's `failures`.
    """
    if direction not in ("down", "up"):
        raise UsageError(f'the direction must be "down" or "up", not {printable(repr(direction), 60)}')
    names = check_names(peers, hub)
    flows = [check_flow((peer, hub) if direction == "down" else (hub, peer)) for peer in names]
    oldest = time.time() - check_number("max_age_s", min(max_age_s, 1e18))

    def stale(record: Path | Bottleneck) -> bool:
        return record.measured_at is None or record.measured_at <= oldest

    topology = known.copy() if known else Topology()
    topology.remove_flows([flow for flow in topology.flows if not {hub, *names}.issuperset(flow)])
    topology.failures, topology.probe_bytes, topology.elapsed_s = {}, 0, 0.0
    # Only a survey has looked for a path's links. One that was measured some other way is still to be placed.
    paths = {flow: topology.path(*flow) for flow in flows}
    unplaced = {flow for flow, path in paths.items() if path is None or path.method != "survey"}
    due = [flow for flow, path in paths.items() if path is None or stale(path) or not path.rate_bps()]
    links = [link for link in topology.bottlenecks if link.flows.issubset(flows)]
    if not (due or unplaced or any(map(stale, links))):
        return topology

    prober = Prober(network)
    await _connect(prober, topology, flows, hub)
    heard = await _measure(prober, topology, due, hub, listeners=flows if len(due) > len(flows) / 2 else [])
    model = Model(path for flow in flows if (path := topology.path(*flow)))
    for link in sorted(topology.bottlenecks, key=lambda link: len(link.flows)):
        if len(link.flows) > 1 and link.flows.issubset(model.paths) and model.nests(link.flows):
            topology.remove_bottleneck(link)
            model.links[link.flows] = link

    search = Search(prober, model, unplaced=unplaced, changed=set(due), heard=heard, stale=stale)
    while True:
        try:
            await search.run()
            break
        except HostError as error:
            peer = _culprit(error, hub)
            flow = (peer, hub) if direction == "down" else (hub, peer)
            if flow not in model.paths:
                raise
            _record_failure(topology, flow, error, hub)
            model.forget([flow])
    # Only a survey of every flow can lift the doubt that an earlier one left.
    earlier = _CUT_SHORT in topology.warnings and not unplaced.union(due).issuperset(flows)
    topology.warnings = [_CUT_SHORT] if search.cut_short or earlier else []
    for path in model.paths.values():
        topology.add_path(replace(path, method="survey"))
    for link in model.links.values():
        topology.add_bottleneck(link)
    _charge(topology, prober)
    return topology


def check_names(peers: Iterable[str], hub: str = SELF) -> list[str]:
    """Each of these peers once."""
    if isinstance(peers, str):
        raise UsageError("peers must be a list of names, not one name")
    return list(dict.fromkeys(check_flow((hub, peer))[1] for peer in peers))


async def measure_flows(network: Network, topology: Topology, flows: Iterable[Flow]) -> None:
    """Add a cheap estimate of each flow's path to `topology`. Dead hosts go to its `failures`.

    Two live peers that cannot reach each other get a path of unknown rate.
    """
    prober, flows = Prober(network), list(dict.fromkeys(map(check_flow, flows)))
    placed = {path.flow for path in topology.paths if path.method == "survey"}
    await _connect(prober, topology, flows, SELF)
    await _measure(prober, topology, flows, SELF, listeners=[])
    for flow in placed.intersection(flows):
        if (path := topology.path(*flow)) and path.rate_bps():
            topology.add_path(replace(path, method="survey"))
    _charge(topology, prober)


async def check_together(network: Network, topology: Topology, flows: Iterable[Flow]) -> bool:
    """Load the flows at the rates that `topology` predicts for them, and say whether they got them.

    If not, `topology` has learnt why: a new or slower bottleneck, a slower path, or a failure.
    """
    rates_bps = {
        flow: _FILL * rate_bps
        for flow, rate_bps in topology.predict(flows, "available").items()
        if rate_bps > 0
    }
    if not rates_bps:
        return True
    prober = Prober(network)
    try:
        if not await _connect(prober, topology, list(rates_bps), SELF):
            return False
        return await _hold(prober, topology, rates_bps)
    except HostError as error:
        ends = {error.host, error.other or error.host}
        flow = next((flow for flow in rates_bps if ends.issubset(flow)), None)
        if flow is None:
            raise
        _record_failure(topology, flow, error, SELF)
        return False
    finally:
        _charge(topology, prober)


async def _hold(prober: Prober, topology: Topology, rates_bps: dict[Flow, float]) -> bool:
    # A flow known only by its bottlenecks has no path of its own: it is at least as fast as predicted.
    paths = {
        flow: topology.path(*flow) or Path(*flow, None, rate / _FILL) for flow, rate in rates_bps.items()
    }
    model = Model(paths.values())
    for link in sorted(topology.bottlenecks, key=lambda link: -(link.rate_bps() or 0.0)):
        if link.rate_bps() and len(flows := link.flows.intersection(paths)) > 1:
            model.links[flows] = replace(link, flows=flows)
    finder = LinkFinder(prober, model)
    # The link in question may be anywhere along the paths, so the flows reach it up to one delay apart.
    apart_s = max(prober.routes[flow].rtt_s for flow in paths) / 2
    load_s = max(duration_s(max(rates_bps.values()), _CHECK_PACKETS), min(4 * apart_s, 0.5))
    readings = await prober.load(rates_bps, load_s)
    suspects = finder.suspects(rates_bps, readings)
    if not suspects:
        return True
    prober.shortest_s = min(4 * apart_s, 0.5)
    if found := await finder.blame(suspects, rates_bps, readings, list(paths)):
        link = found.link
        if sum(rates_bps[flow] for flow in link.flows) / _FILL > (link.rate_bps() or 0.0):
            topology.add_bottleneck(link)
            return False
    slower = [path for flow, path in model.paths.items() if path is not paths[flow]]
    for path in slower:
        topology.add_path(path)
    return not slower


async def _connect(prober: Prober, topology: Topology, flows: list[Flow], hub: str) -> bool:
    errors = await prober.connect(flows)
    for flow, error in errors.items():
        _record_failure(topology, flow, error, hub)
    return not errors


async def _measure(
    prober: Prober, topology: Topology, flows: list[Flow], hub: str, *, listeners: list[Flow]
) -> dict[Flow, SentinelDelays]:
    """Measure paths one after another, since any two may share a link. Returns whom each flow delayed."""
    heard: dict[Flow, SentinelDelays] = {}
    dead: set[str] = set()
    for index, flow in enumerate(flows):
        while flow in prober.routes and dead.isdisjoint(flow):
            others = [other for other in listeners[index:] + listeners[:index] if other in prober.routes]
            sentinels = [other for other in others if other != flow and dead.isdisjoint(other)][
                :MOST_SENTINELS
            ]
            try:
                path, heard[flow] = await measure_alone(prober, flow, sentinels)
            except HostError as error:
                given_up = _record_failure(topology, flow, error, hub)
                if not given_up or dead.issuperset(given_up):
                    break
                dead.update(given_up)  # if it was only a sentinel, this flow gets another turn
            else:
                topology.add_path(path)
                break
    return heard


def _culprit(error: HostError, hub: str) -> str:
    return error.other if error.host == hub and error.other else error.host


def _record_failure(topology: Topology, flow: Flow, error: HostError, hub: str) -> list[str]:
    """Returns the host that is given up, if any."""
    if error.other is not None and hub not in flow:
        topology.remove_flows([flow])
        topology.add_path(Path(*flow, method="unreachable", measured_at=time.time()))
        return []
    peer = _culprit(error, hub)
    if peer == hub:  # with the hub gone there is nothing left to measure
        raise error
    topology.remove_peer(peer)
    topology.failures[peer] = error.reason
    return [peer]


def _charge(topology: Topology, prober: Prober) -> None:
    topology.probe_bytes += prober.meter.spent_bytes
    topology.elapsed_s += prober.meter.elapsed_s

"""A survey: every path and every shared link, or only those that could change a choice of servers.

The questions are in `_inquiry`. This module picks one, starts it from what is still fresh of an earlier topology, sets
its time, and turns what it found into a topology with warnings. A flow is *placed* if a full survey has already looked
for its links, so that it need not be loaded with the other placed flows again.

Invariants:
- The caller's `known` topology is never changed.
- A survey that is cut short still answers, and says so in `warnings`.
"""

import math
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing import Budget, Network
from probing._internal import SELF, By, Flow, Path, check_by, check_count, check_flow, check_number
from probing._internal.core import WHOLE, Model, treatment
from probing._internal.driver import UNLIMITED, Cartouches
from selection._inquiry.best import PLACED, best_set, presumed_links
from selection._inquiry.loop import Inquiry
from selection._inquiry.whole import everything, throughputs
from selection._text import list_names
from selection._topology import Topology

#: What is known is not measured again for this long. Paths hold their rates for minutes, so commands that follow each
#: other can share one survey.
FRESH_S = 300.0
METHODS = ("auto", "cartouche", "load")
#: With no limit given, no step towards a choice begins after this long, so many round trips, so long for each
#: peer's burst, and the time that so many packets take on the fastest path. They are judgements of how long a user
#: will wait: with less, more choices end before TCP has confirmed them.
_USUAL_S, _ROUND_TRIPS, _PEER_S, _PACKETS = 6.0, 35, 0.02, 150
#: However slow the line, those packets add no more than this.
_MOST_EXTRA_S = 30.0
#: A time limit does not end the first connections any sooner than this, or a small limit would fail every distant peer
#: before its handshake was over.
_CONNECTING_S = 2.0
_CUT_SHORT = (
    "the survey ran out of budget before all paths had been loaded together; more links may be shared"
)
_UNCONFIRMED = "the survey ran out of budget before every path's throughput was confirmed; some may be lower"
_UNDECIDED = "the survey ran out of budget while some unmeasured peers could still have improved the choice"


async def survey(
    network: Network,
    peers: Iterable[str],
    *,
    direction: str = "down",
    hub: str = SELF,
    known: Topology | None = None,
    max_age_s: float = FRESH_S,
    k: int | None = None,
    by: By = "throughput",
    method: str = "auto",
    max_time_s: float | None = None,
    max_bytes: float | None = None,
    progress: Callable[[Topology], None] | None = None,
) -> Topology:
    """Measure the path between `hub` and each peer, and find the links that those paths share.

    With `k`, only what could change the choice of `k` peers `by` that rate is measured, and the other peers are
    in the result's `unmeasured`. What `known` says of these hosts is kept, and only its parts older than
    `max_age_s` are measured again; `known` itself is not changed. A peer that cannot be probed goes to the
    result's `failures`. `max_time_s` and `max_bytes` replace the usual budget, and `warnings` says if it ran out.
    The `method` finds shared links by "load", by "cartouche" alone, or lets the one propose and the other confirm.
    By throughput it also finds what TCP gets: on the paths that decide the choice or, with no `k`, on all.
    `progress` is given what is known so far after each step, and must neither change nor keep it.
    """
    flows = flows_of(check_names(peers, hub), direction, hub)
    check_count("k", k)
    check_by(by)
    if method not in METHODS:
        raise UsageError(
            f"no method is called {printable(repr(method), 60)}; choose from {', '.join(METHODS)}"
        )
    if method == "cartouche" and direction != "up":
        raise UsageError('cartouches come from one sender, so that method needs the direction "up"')
    budget = Budget(
        _limit("max_time_s", max_time_s, UNLIMITED.time_s),
        int(_limit("max_bytes", max_bytes, UNLIMITED.size_bytes)),
    )
    oldest = time.time() - check_number("max_age_s", min(max_age_s, 1e18))
    topology = known.copy() if known else Topology()
    hosts = {host for flow in flows for host in flow}
    topology.remove_flows([flow for flow in topology.flows if not hosts.issuperset(flow)])
    topology.failures, topology.probe_bytes, topology.elapsed_s = {}, 0, 0.0
    model, placed = take_fresh(topology, flows, math.inf if method == "cartouche" else oldest)
    before = {flow: model.paths[flow] for flow in placed}
    inquiry = Inquiry(network, model)
    if progress:
        inquiry.on_step = lambda: progress(inquiry.view())
    unmeasured = any(model.paths[flow].throughput_bps is None for flow in placed) and by == "throughput"
    if len(placed) < len(flows) or unmeasured:
        await _connect(inquiry, flows, budget)
        topology.warnings = await ask(inquiry, flows, placed, k, by, method)
        inquiry.charged(topology)
    for flow, error in inquiry.failures.items():
        if error.host == hub and error.other is None:  # nothing is left to measure from
            raise error
        topology.remove_peer(peer := flow[flow[0] == hub])
        topology.failures[peer] = error.reason
    # A path that only took part in loads for the sake of others stays as it was.
    model.paths |= {
        f: old
        for f, old in before.items()
        if f in model.paths and model.paths[f].measured_at == old.measured_at and not unmeasured
    }
    for record in model.records():
        topology._model.put(record)
    topology._model.rounds = sorted([*topology._model.rounds, *model.rounds], key=lambda each: each.at_s)
    return topology


def take_fresh(topology: Topology, flows: list[Flow], oldest: float) -> tuple[Model, set[Flow]]:
    """Move what is still fresh of these flows to a model of their own. Also says whose links are all known."""
    ours, whole = set(flows), topology._model

    def fresh(measured_at: float | None) -> bool:
        return measured_at is not None and measured_at > oldest

    paths = [path for flow in flows if (path := topology.path(*flow)) and fresh(path.measured_at)]
    links = [link for link in topology.bottlenecks if len(link.flows) > 1 and link.flows <= ours]
    model = Model([*(Path(*flow) for flow in flows), *paths], (x for x in links if fresh(x.measured_at)))
    kept = {path.flow for path in paths}
    model.rounds = [each for each in whole.rounds if each.subjects <= kept and each.at_s > oldest]
    for link in links:
        del whole.links[link.flows]
    whole.overrule(frozenset(flows))
    unsettled = {flow for link in links if not fresh(link.measured_at) for flow in link.flows}
    return model, {path.flow for path in paths if path.method == PLACED and path.rate_bps()} - unsettled


async def _connect(inquiry: Inquiry, flows: list[Flow], budget: Budget) -> None:
    """A time limit is on the probes. The connections only take from it what would follow the first of them."""
    await inquiry.connect(flows, max(budget.time_s, _CONNECTING_S))
    inquiry.driver.meter.budget = replace(budget, time_s=budget.time_s + inquiry.elapsed_s)
    inquiry.until_s = max(budget.time_s, inquiry.elapsed_s + budget.time_s / 100)


async def ask(
    inquiry: Inquiry, flows: list[Flow], placed: Collection[Flow], k: int | None, by: By, method: str
) -> list[str]:
    """Put the question that suits `k` and the `method`, and return the warnings."""
    model, limited = inquiry.model, inquiry.until_s < math.inf
    if method == "cartouche":
        await inquiry.answer(iter([[Cartouches(flows)]]))
        blocked = [printable(flow[1]) for flow in inquiry.alive(flows) if not inquiry.routes[flow].udp]
        return inquiry.driver.warnings + [
            f"UDP is blocked to {list_names(blocked)}, and cartouches need it"
        ] * bool(blocked)
    if k is None or k >= len(flows) > 2:
        settled = await inquiry.answer(
            everything(inquiry, flows, placed, cartouches=method == "auto" and not limited)
        )
        _keep_to_usual_time(inquiry, flows, 0.6 * inquiry.elapsed_s)
        warnings = [] if settled else [_CUT_SHORT]
        if not await inquiry.answer(throughputs(inquiry, flows if by == "throughput" else [])) and settled:
            warnings.append(_UNCONFIRMED)
        model.paths.update(
            (f, replace(model.paths[f], method=PLACED)) for f in inquiry.alive(flows) if settled
        )
        _drop_idle_links(model)
    else:
        _keep_to_usual_time(inquiry, flows, _PEER_S * len(flows))
        warnings = [] if await inquiry.answer(best_set(inquiry, flows, k, by)) else [_UNDECIDED]
    if warnings:
        _answer_by_bounds(inquiry, inquiry.alive(flows), k or len(flows))
    return warnings + _protocol_warnings(inquiry, inquiry.alive(flows))


def _keep_to_usual_time(inquiry: Inquiry, flows: Sequence[Flow], more_s: float) -> None:
    """The time grows with the round trip, and on very slow lines as their rates become known."""
    if inquiry.until_s < math.inf or not inquiry.routes:
        return
    rtt_s, on_step = max(route.rtt_s for route in inquiry.routes.values()), inquiry.on_step
    usual_s = inquiry.elapsed_s + _USUAL_S + _ROUND_TRIPS * rtt_s + more_s

    def extend() -> None:
        fastest_bps = max((inquiry.bound_bps(flow) for flow in inquiry.alive(flows)), default=math.inf)
        inquiry.until_s = usual_s + min(_PACKETS * 12_000 / fastest_bps, _MOST_EXTRA_S)
        on_step()

    inquiry.until_s, inquiry.on_step = usual_s, extend


def _drop_idle_links(model: Model) -> None:
    """A cartouche also shows links that their flows cannot fill, and so may a load of several links at once."""
    for link in sorted(model.links.values(), key=lambda link: len(link.flows)):
        seen = not link.lower_bound  # by its packets' spacing, and not only by their sum
        rate_bps = (1 - WHOLE if seen else 1 + WHOLE) * (link.available_bps or link.capacity_bps or 0.0)
        if len(link.flows) > 1 and link.available_bps != 0 and model.demand_bps(link.flows) < rate_bps:
            del model.links[link.flows]


def _answer_by_bounds(inquiry: Inquiry, flows: list[Flow], k: int) -> None:
    """Where the budget ended before enough paths had a rate, their bursts stand in, with all the doubt of that."""
    model = inquiry.model
    if sum(model.paths[flow].rate_bps() is not None for flow in flows) >= min(k, len(flows)):
        return
    for path in [model.paths[flow] for flow in flows if model.paths[flow].rate_bps() is None]:
        model.put(
            replace(
                path, available_bps=path.available_high_bps, available_low_bps=path.available_high_bps and 0.0
            )
        )
    rates_bps = {flow: rate_bps for flow in flows if (rate_bps := model.paths[flow].rate_bps())}
    for link in presumed_links(inquiry, rates_bps):
        if model.nests(link.flows):
            model.links.setdefault(link.flows, link)


def _protocol_warnings(inquiry: Inquiry, flows: list[Flow]) -> list[str]:
    """Where UDP does not tell what TCP gets."""
    peers = {flow: printable(flow[flow[0] == SELF]) for flow in flows}
    blocked = [peers[flow] for flow in flows if not inquiry.routes[flow].udp]
    warnings = [f"UDP is blocked to {list_names(blocked)}, so TCP alone measured that"] if blocked else []
    for path in (inquiry.model.paths[flow] for flow in flows if inquiry.fit.log.of(flow, "tcp")):
        if note := treatment(path):
            warnings.append(f"{peers[path.flow]}: {note}")
    return warnings


def check_names(peers: Iterable[str], hub: str = SELF) -> list[str]:
    """Each of these peers once."""
    if isinstance(peers, str):
        raise UsageError("peers must be a list of names, not one name")
    return list(dict.fromkeys(check_flow((hub, peer))[1] for peer in peers))


def flows_of(peers: Iterable[str], direction: str, hub: str = SELF) -> list[Flow]:
    if direction not in ("down", "up"):
        raise UsageError(f'the direction must be "down" or "up", not {printable(repr(direction), 60)}')
    return [(peer, hub) if direction == "down" else (hub, peer) for peer in peers]


def _limit(name: str, value: float | None, default: float) -> float:
    return default if value is None or value == math.inf else check_number(name, value)

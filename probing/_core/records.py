"""The fit as paths and bottlenecks, each with its doubt. This is the only writer of measured records.

The fit has separate limits for UDP and for TCP, while a user wants one record for each path and each link. This module
merges the two, and leaves out what would not change a prediction: a slow reader, which is no link, and a link inside
another that is no faster.

A link is `sure` once sentinels have shown its queue, or different sets of flows have filled it. A UDP link is also sure
if it was stated, or if it has delayed its flows alike and has been filled twice.

Invariants:
- A rate's interval is a 90% one.
- A rate that no limit explains is "at least", and is no more than what was carried.
- What a record said beside its rates, such as loss or a policer, stays until a driver reads it again.
"""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

from probing._core.fit import TWIN, Fit
from probing._core.likelihood import UDP_ERROR
from probing._core.limits import Limit
from probing._core.log import ROUNDS_A_FLOW
from probing._core.model import Model
from probing._core.rounds import Kind, Round
from probing._records import NEAR, Bottleneck, Flow, Flows, Path, common_end
from probing._throughput.tcp import with_throughput

#: The standard deviations of a 90% interval.
Z = 1.645
#: A link with less than this part free is full, probably of TCP.
_FULL = 0.1
#: CUBIC gives up three tenths of its window at the loss that ends slow start (RFC 9438), less what a queue held.
_SETTLING = 0.75
#: Beside paths that TCP has confirmed, another counts for this part of its room, since it may yet disappoint.
_UNCONFIRMED = 0.92
#: TCP that gets this many times what UDP found has pushed other flows aside, or is treated differently.
_OUTRUNS = 1.25


class Estimate(NamedTuple):
    """What one protocol gets on a path with no other flow of ours running."""

    rate_bps: float
    low_bps: float
    #: Infinite if nothing bounds it.
    high_bps: float
    lower_bound: bool
    #: The newest round that it rests on.
    latest: Round
    #: When its level began.
    since_s: float


def estimate(fit: Fit, flow: Flow, kind: Kind) -> Estimate | None:
    """The level of the tightest limit on a flow, or a lower bound if the flow never came near it."""
    own, numbers = fit.limits.own(flow, kind), fit.log.of(flow, kind)
    if own is None or not numbers:
        return None
    latest = fit.log.rounds[numbers[-1]]
    tightest = min((x for x in fit.limits.of(flow, kind) if x.own or not x.each), key=lambda x: x.rate_bps)
    rate_bps, spread = tightest.rate_bps, math.exp(Z * tightest.levels.error)
    since_s = _time_s(fit, tightest.levels.since, numbers)
    carried_bps = own.carried_bps or latest.samples[flow].delivered_bps
    if own.rate_bps < math.inf or carried_bps * spread > (1 - NEAR) * rate_bps:
        high_bps = rate_bps
        if tightest is own and kind == "tcp":
            links_bps = (x.rate_bps for x in fit.limits.of(flow, kind) if not x.each)
            high_bps = min([rate_bps + sum(suspects(fit, flow).values()), *links_bps])
        return Estimate(rate_bps, rate_bps / spread, high_bps * spread, False, latest, since_s)
    high_bps = min(rate_bps * spread, burst_bps(fit, flow) if kind == "udp" else math.inf)
    if carried_bps > (1 - NEAR) * high_bps:
        middle_bps = (carried_bps + high_bps) / 2
        return Estimate(
            middle_bps, min(carried_bps, high_bps), max(carried_bps, high_bps), False, latest, since_s
        )
    return Estimate(carried_bps, carried_bps, high_bps, True, latest, since_s)


def suspects(fit: Fit, flow: Flow) -> dict[Flow, float]:
    """The TCP flows that this one may be sharing a link with, since it has never been seen without them."""
    own = fit.limits.own(flow, "tcp")
    rounds = [
        fit.log.rounds[number] for number in (own.levels.filled if own else ()) if number in fit.log.rounds
    ]
    found = {}
    for other, sample in rounds[-1].samples.items() if rounds else ():
        if other != flow and all(other in each.samples for each in rounds):
            theirs = [each for each in fit.log.samples(other, "tcp") if each.samples[other].shortfall]
            apart = any(flow not in each.samples for each in theirs)
            together = any(flow in each.samples for each in theirs)
            if not (together and apart) and (together or fit.kinship.are_kin(flow, other)):
                found[other] = sample.delivered_bps
    return found


def burst_bps(fit: Fit, flow: Flow) -> float:
    """The bound that the newest burst puts on the available bandwidth."""
    return next((each.samples[flow].delivered_bps for each in fit.log.samples(flow, "burst")), math.inf)


def path_of(fit: Fit, flow: Flow) -> Path:
    """The record of one flow: from UDP loads as TCP has confirmed them, or else from TCP alone, or from a burst."""
    udp, tcp = estimate(fit, flow, "udp"), estimate(fit, flow, "tcp")
    known = replace(fit.known.get(flow) or Path(*flow), rtt_s=fit.kinship.rtt_s.get(flow))
    rounds = [each.latest for each in (udp, tcp) if each] or list(fit.log.samples(flow, "burst"))[:1]
    if not rounds or not (newest := max(rounds, key=lambda each: each.at_s)).at_s:
        return _within_links(fit, known)
    fields: dict[str, Any] = {"method": newest.method}
    fields["measured_at"] = _date(fit, newest, known)
    if udp:
        alone = next((each for each in fit.log.samples(flow, "udp") if len(each.subjects) == 1), newest)
        if not (tcp and tcp.latest is newest):  # a load in company only checks a path
            fields["measured_at"] = _date(fit, alone, known)
        capacity = fit.limits.least_capacity_bps if udp.lower_bound else fit.limits.capacity_bps
        path = replace(_probed(known, udp, capacity(frozenset([flow]))), **fields)
        if tcp and tcp.latest.at_s >= udp.since_s:
            return confirmed(path, tcp)
        if path.throughput_bps is None and fit.limits.flows("tcp"):
            return replace(path, throughput_bps=_UNCONFIRMED * (path.rate_bps() or 0.0))
        return path
    if tcp:  # TCP takes what it can win, which says nothing of capacity
        fields |= dict.fromkeys(("available_bps", "share_bps"), tcp.rate_bps)
        fields |= dict.fromkeys(("available_low_bps", "available_high_bps"))
        return replace(known, **fields, **_throughput(tcp))
    capacity_bps = fit.limits.capacity_bps(frozenset([flow])) or None
    return replace(known, **fields, capacity_bps=capacity_bps, available_high_bps=burst_bps(fit, flow))


def _date(fit: Fit, round_: Round, known: Path) -> float | None:
    """A round that came with a record leaves its date as it was."""
    if round_.at_s <= fit.recalled_s and (known.measured_at or not round_.at_s):
        return known.measured_at
    return min(round_.at_s, time.time())


def _within_links(fit: Fit, path: Path) -> Path:
    """A record that no new round is evidence of stands, with the capacity that a cartouche has read."""
    if cartouches := list(fit.log.samples(path.flow, "cartouche")):
        capacity_bps = fit.limits.capacity_bps(frozenset([path.flow])) or None
        measured_at = min(cartouches[0].at_s, time.time())
        return replace(path, capacity_bps=capacity_bps, method=cartouches[0].method, measured_at=measured_at)
    return path


def _probed(path: Path, udp: Estimate, capacity_bps: float) -> Path:
    """The path with what UDP loads found, and the throughput that the model of TCP makes of that."""
    if path.policed or path.available_bps == 0:  # short loads live on a bucket, or on other flows giving way
        if udp.rate_bps > (1 - NEAR) * (path.available_bps or 0.0) or udp.since_s <= (
            path.measured_at or 0.0
        ):
            return with_throughput(path)
        capacity_bps = path.capacity_bps or 0.0
    capacity_bps = max(capacity_bps, udp.rate_bps)
    delivered_bps = udp.latest.samples[path.flow].delivered_bps
    return with_throughput(
        replace(
            path,
            capacity_bps=capacity_bps,
            available_bps=udp.rate_bps,
            available_low_bps=udp.low_bps,
            available_high_bps=None if udp.high_bps == math.inf else max(udp.rate_bps, udp.high_bps),
            share_bps=delivered_bps / 2
            if udp.rate_bps < _FULL * capacity_bps and not udp.lower_bound
            else None,
            lower_bound=udp.lower_bound,
            throughput_bps=None,
            throughput_low_bps=None,
            throughput_high_bps=None,
        )
    )


def confirmed(path: Path, tcp: Estimate) -> Path:
    """A probed path with what TCP got on it.

    A short transfer reads high where random loss will wear its window down, and a little low just after slow start
    has overflowed a queue. In both cases the model of TCP stands.
    """
    modelled_bps = path.throughput_bps or path.rate_bps() or 0.0
    short = tcp.latest.duration_s < 30 * (path.rtt_s or 0.0)
    if path.loss_low and short and modelled_bps < min(tcp.rate_bps, (1 - NEAR) * (path.rate_bps() or 0.0)):
        return path
    if path.available_bps and not path.lower_bound and _SETTLING < tcp.rate_bps / modelled_bps < 1 + NEAR:
        return replace(with_throughput(replace(path, loss=path.loss or 0.0)), loss=path.loss)
    if tcp.lower_bound and tcp.rate_bps < modelled_bps:
        return replace(path, throughput_bps=min(modelled_bps, tcp.high_bps))
    return replace(path, **_throughput(tcp))


def _throughput(tcp: Estimate) -> dict[str, Any]:
    return {
        "throughput_bps": tcp.rate_bps,
        "throughput_low_bps": tcp.low_bps,
        "throughput_high_bps": None if tcp.high_bps == math.inf else tcp.high_bps,
        "lower_bound": tcp.lower_bound,
    }


def links_of(fit: Fit) -> list[Bottleneck]:
    """The links that bind, or that a cartouche has shown."""
    pairs: dict[Flows, dict[Kind, Limit]] = {}
    for link in fit.limits.links:
        if (
            not link.each
            and not _is_hidden(fit, link)
            and (len(link.flows) > 1 or link.flows in fit.known_links)
        ):
            pairs.setdefault(link.flows, {})[link.kind] = link
    found: dict[Flows, Bottleneck] = {}
    for pair in pairs.values():
        if record := _link(fit, pair.get("udp"), pair.get("tcp")):
            doubtful = pair.keys() == {"tcp"} and not pair["tcp"].stated
            for each in _by_evidence(fit, record) if doubtful else [record]:
                found.setdefault(each.flows, each)
    return list(found.values())


def _by_evidence(fit: Fit, link: Bottleneck) -> list[Bottleneck]:
    """A link that TCP has shown. If some of its flows never ran beside another, only the rest surely share it.

    The fit presumes that a link is the host's own line until a round shows otherwise.
    """
    shown = frozenset(
        flow
        for flow in link.flows
        if any(len(link.flows.intersection(each.samples)) > 1 for each in fit.log.samples(flow, "tcp"))
    )
    if shown == link.flows or len(link.flows) < 2:
        return [link]
    presumed = replace(link, sure=False)
    return [presumed, replace(link, flows=shown)] if len(shown) > 1 else [presumed]


def _is_hidden(fit: Fit, link: Limit) -> bool:
    """Whether a link around it is no faster, so that whatever it answers that one would answer too."""
    around = (x for x in fit.limits.of(min(link.flows), link.kind) if not x.each and link.flows < x.flows)
    return not link.stated and any(x.rate_bps < (1 + UDP_ERROR) * link.rate_bps < math.inf for x in around)


def _link(fit: Fit, udp: Limit | None, tcp: Limit | None) -> Bottleneck | None:
    limits = [each for each in (udp, tcp) if each]
    flows = limits[0].flows
    rounds = [fit.log.rounds[n] for each in limits for n in each.levels.filled if n in fit.log.rounds]
    newest = max(rounds, key=lambda each: each.at_s, default=None)
    known = fit.known_links.get(flows)
    if known and (known.policed or known.available_bps == 0) and udp and udp.stated:
        return _with_tcp(fit, known, tcp)  # short loads live on its bucket, or on other flows giving way
    if newest is None or not newest.at_s:
        if not (stated := next((each.stated for each in limits if _stands(each)), None)):
            return None
        if known is None and stated.method != TWIN:
            rates_bps = stated.capacity_bps, stated.rate_bps
            return Bottleneck(flows, *rates_bps, method=stated.method, measured_at=stated.at_s or None)
        return known
    sure = len({each.subjects & flows for each in rounds}) > 1 or any(x.levels.queued for x in limits)
    sure |= bool(udp and (udp.stated or (udp.levels.fifo and rounds[1:])))
    link = Bottleneck(flows, sure=sure, method=newest.method, measured_at=min(newest.at_s, time.time()))
    if udp and udp.rate_bps < math.inf:
        link = _probed_link(fit, link, udp)
        return _with_tcp(fit, link, tcp) if tcp else link
    if tcp and tcp.rate_bps < math.inf and not (tcp.stated and tcp.stated.method == TWIN):
        return replace(link, flows=_with_unseen(fit, tcp), available_bps=tcp.rate_bps, share_bps=tcp.rate_bps)
    return None


def _stands(limit: Limit) -> bool:
    """Whether no round has contradicted what was said of it."""
    return limit.stated is not None and (limit.stated.rate_bps is None or limit.rate_bps < math.inf)


def _probed_link(fit: Fit, link: Bottleneck, udp: Limit) -> Bottleneck:
    filling = [fit.log.rounds[n] for n in udp.levels.filled if n in fit.log.rounds]
    most_bps = max((_total_bps(each, udp.flows) for each in filling), default=udp.rate_bps)
    capacity_bps = max(read_bps := fit.limits.capacity_bps(udp.flows), udp.rate_bps)
    read = read_bps > (1 - NEAR) * most_bps
    return replace(
        link,
        capacity_bps=capacity_bps if read else most_bps,
        available_bps=udp.rate_bps,
        lower_bound=not read,
    )


def _with_tcp(fit: Fit, link: Bottleneck, tcp: Limit | None) -> Bottleneck | None:
    """The link with what TCP got there. None if it holds back UDP alone."""
    rounds = [fit.log.rounds[number] for number in fit.log.touching(link.flows, "tcp", 4)]
    best = max(rounds, key=lambda each: _total_bps(each, link.flows), default=None)
    if best is None:
        return link
    filled = tcp is not None and any(number >= 0 for number in tcp.levels.filled)
    got_bps = tcp.rate_bps if tcp and filled else _total_bps(best, link.flows)
    capacity_bps, free_bps = link.capacity_bps or 0.0, link.available_bps or 0.0
    if got_bps > _OUTRUNS * capacity_bps:
        return replace(link, throughput_bps=got_bps) if filled else None
    if got_bps > _OUTRUNS * free_bps:  # n flows among m others get n / (n + m) of the capacity
        others = len(best.subjects & link.flows) * max(0.0, capacity_bps / got_bps - 1)
        return replace(link, throughput_bps=capacity_bps / (1 + others))
    return replace(link, throughput_bps=got_bps) if filled and got_bps < _SETTLING * free_bps else link


def _with_unseen(fit: Fit, link: Limit) -> Flows:
    """A host's own line also carries the flows that were only ever held back, unless they took it past its rate."""
    end = common_end(link.flows)
    if end is None or link.flows != fit.line(end, link.kind):
        return link.flows
    line = frozenset(flow for flow in fit.limits.flows(link.kind) if flow[end[0]] == end[1])
    rounds = (
        fit.log.rounds[number] for number in fit.log.touching(line - link.flows, link.kind, ROUNDS_A_FLOW)
    )
    return link.flows if any(_total_bps(each, line) > (1 + NEAR) * link.rate_bps for each in rounds) else line


def _total_bps(round_: Round, flows: Flows) -> float:
    return sum(sample.delivered_bps for flow, sample in round_.samples.items() if flow in flows)


def _time_s(fit: Fit, number: int, numbers: list[int]) -> float:
    """The time of the first of these rounds that is no older than round `number`."""
    return fit.log.rounds[next((each for each in numbers if each >= number), numbers[-1])].at_s


def write(fit: Fit, model: Model) -> set[Flow]:
    """Bring a model up to date with the fit. Returns the flows whose records may have changed."""
    touched, fit.limits.touched = fit.limits.touched, set()
    if fit.limits.flows("tcp"):
        touched.update(f for f, path in model.paths.items() if path.available_bps and not path.throughput_bps)
    for flow in sorted(touched):
        if fit.limits.knows(flow) or flow in fit.known:
            model.paths[flow] = path_of(fit, flow)
    model.links = {link.flows: link for link in links_of(fit)}
    model.rounds = [each for each in fit.log.rounds.values() if each.at_s]
    return touched

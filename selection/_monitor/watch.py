"""The questions by which a monitor finds out whether what it knows still stands.

A path's *knee* is the rate above which a load starts to fall short. A *spot check* is one short load a little above
the knee, so it shows a rise as well as a fall. It is too rough to change a rate by itself. If it surprises the fit,
loads near the new knee follow, and the fit decides whether the level has changed. So rates stand still on a steady
network.
"""

import math
from collections.abc import Collection, Sequence

from probing._internal import NEAR, Flow
from probing._internal.core import WHOLE, Round, load_bps
from probing._internal.driver import USUAL_PACKETS, Load
from selection._inquiry.links import loadable, measure_links
from selection._inquiry.loop import Inquiry, Question
from selection._inquiry.paths import DRAIN, NEAR_KNEE, OVERLOAD, pick_sentinels
from selection._inquiry.tcp import confirming

#: A spot check is this part of the capacity above the knee. Nearer, it could not see a rise; further off, the kind of
#: queue would matter.
_ABOVE_KNEE = 0.3
#: A spot check has about a third of a usual load's packets. It need only notice a large change, and it is most of
#: what a monitor sends on a steady network.
_CHECK_PACKETS = 40
#: Two loads can show a change of level, and a third its rate.
_FOLLOW_UPS = 3


def spot_check(
    inquiry: Inquiry, flows: Sequence[Flow], chosen: Sequence[Flow], surprised: set[Flow]
) -> Question:
    """Check these flows alone and the `chosen` together. Those that surprise the fit are added to `surprised`."""
    paths, first = inquiry.model.paths, _next_number(inquiry)
    expected_bps = {flow: load_bps(paths[flow]) for flow in loadable(inquiry, [*flows, *chosen])}
    plans = [
        Load({flow: _check_bps(inquiry, flow)}, packets=_CHECK_PACKETS, overload=DRAIN)
        for flow in flows
        if flow in expected_bps
    ]
    yield plans + _together(inquiry, chosen, _CHECK_PACKETS)
    for number, each in _rounds_since(inquiry, first):
        if inquiry.fit.surprised(number) or _found_no_knee(each):
            surprised |= each.subjects


def follow_up(
    inquiry: Inquiry, flows: Collection[Flow], chosen: Sequence[Flow], sentinels: Sequence[Flow]
) -> Question:
    """Measure these flows again, each near the knee that its last load suggests, until the fit expects what it gets."""
    doubted = loadable(inquiry, flows)
    for step in range(_FOLLOW_UPS):
        first = _next_number(inquiry)
        plans = [_near_knee(inquiry, flow, sentinels) for flow in doubted]
        yield plans + (_together(inquiry, chosen, USUAL_PACKETS) if len(set(chosen) & set(flows)) > 1 else [])
        rounds = _rounds_since(inquiry, first)
        surprises = [
            each
            for n, each in rounds
            if inquiry.fit.surprised(n) or _found_no_knee(each) or (not step and _is_vague(each))
        ]
        doubted = [
            flow for flow in inquiry.alive(doubted) if any(each.subjects == {flow} for each in surprises)
        ]
        if not surprises:
            break
    yield from measure_links(inquiry, sentinels, flows)


def confirm(inquiry: Inquiry, flows: Sequence[Flow], *, again: bool) -> Question:
    """Find what TCP gets from these flows or, `again`, whether their loss and their policers still stand."""
    inquiry.doubted.update(flows if again else ())
    while plans := confirming(inquiry, inquiry.predict(inquiry.alive(flows), "throughput")):
        yield plans


def _check_bps(inquiry: Inquiry, flow: Flow) -> float:
    path = inquiry.model.paths[flow]
    capacity_bps = path.capacity_bps or load_bps(path)
    return min(load_bps(path) + _ABOVE_KNEE * capacity_bps, OVERLOAD * capacity_bps)


def _near_knee(inquiry: Inquiry, flow: Flow, sentinels: Sequence[Flow]) -> Load:
    alone = (each.samples[flow] for each in inquiry.fit.log.samples(flow, "udp") if len(each.subjects) == 1)
    last, path = next(alone, None), inquiry.model.paths[flow]
    if last is None:
        rate_bps = _check_bps(inquiry, flow)
    elif last.shortfall > WHOLE:
        rate_bps = NEAR_KNEE * last.delivered_bps
    else:
        rate_bps = min(2 * last.offered_bps, OVERLOAD * max(path.capacity_bps or math.inf, last.offered_bps))
    return Load({flow: rate_bps}, pick_sentinels(inquiry, [flow], sentinels), overload=DRAIN)


def _found_no_knee(round_: Round) -> bool:
    """Whether a load of one path came through whole. It was meant to overload the path, so that has got faster."""
    samples = [round_.samples[flow] for flow in round_.subjects]
    return len(samples) == 1 and not samples[0].held and samples[0].shortfall < WHOLE / 3


def _is_vague(round_: Round) -> bool:
    """A first load far from the knee says that something changed, and not yet what to."""
    return any(not WHOLE < round_.samples[flow].shortfall < 1.5 * NEAR for flow in round_.subjects)


def _together(inquiry: Inquiry, chosen: Sequence[Flow], packets: float) -> list[Load]:
    """One load of the chosen flows at just under their predicted rates, or none if there is only one flow."""
    rates_bps = inquiry.predict(loadable(inquiry, chosen))
    return [Load({flow: (1 - WHOLE) * rate for flow, rate in rates_bps.items()}, (), packets, DRAIN)] * (
        len(rates_bps) > 1
    )


def _next_number(inquiry: Inquiry) -> int:
    return next(reversed(inquiry.fit.log.rounds), -1) + 1


def _rounds_since(inquiry: Inquiry, first: int) -> list[tuple[int, Round]]:
    return [
        (number, each)
        for number, each in inquiry.fit.log.rounds.items()
        if number >= first and each.kind == "udp"
    ]

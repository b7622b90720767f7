"""Which changes to the links are worth a trial, after a round that the model did not predict.

There are far too many sets of flows to try them all. So each proposal is near one flow of that round: a new link with
the flows whose rates or delays moved with its own, or one of the links around it with a flow more or less.

A *limit* is a set of flows with a rate that they cannot exceed, and a link is a limit that flows share. *Kin* are flows
with about the same round trip, and a *line* is a host's own link, which all of its flows cross.

Invariant: nothing here changes the limits. `Limits.trial` decides whether a proposal stands, so a bad one costs only
time, while a link that is never proposed is never found.
"""

import math
from collections.abc import Iterator

from probing._core.kinship import Kinship
from probing._core.likelihood import UNEXPLAINED
from probing._core.limits import Limit, Limits
from probing._core.rounds import Kind, Round
from probing._records import Flow, Flows, common_end, straddles

#: The links to take out, and the set of flows to put in, if any, with whether it limits each connection.
Proposal = tuple[tuple[Limit, ...], Flows, bool]

#: Partners are sought in this many of a flow's newest rounds, and this many of the best are tried. More would reach
#: back past changes of level, and spend the search's limited work on unlikely links.
_ROUNDS, _PARTNERS = 6, 3
#: Two delays are one queue's unless the longer is this many times the shorter: about three times the error that
#: `likelihood` allows a queue.
_SAME_QUEUE = 1.35


def proposals(limits: Limits, kinship: Kinship, line: Flows, number: int, flow: Flow) -> Iterator[Proposal]:
    """The changes that might explain what `flow` got in round `number`, those with the most direct evidence first.

    `line` is the flows that have fallen short and have the same host at one end. Proposals are made one at a time, so
    each starts from the links as the trials before it have left them.
    """
    round_ = limits.log.rounds[number]
    kind, alone = round_.kind, frozenset([flow])
    loaded = frozenset(other for other, each in round_.samples.items() if each.delivered_bps) | alone
    yield from _from_delays(limits, number, flow)
    for link in [link for link in limits.links if link.kind != kind and flow in link.flows and not link.each]:
        yield (), link.flows, False  # what the other protocol has met
    if round_.samples[flow].connections > 1:
        yield (), alone, False  # a link that the flow's own connections share
    yield from _with_partners(limits, kinship, flow, kind)
    yield (), frozenset(other for other in loaded if kinship.are_kin(flow, other)), False
    yield (), _surprised(limits, number, round_) | alone, False
    yield (), loaded, False
    if kind == "udp":
        yield from _short_lately(limits, flow)
    yield from _whole_line(limits, line, kind)
    yield from _narrower(limits, flow, kind, loaded)


def _around(limits: Limits, flow: Flow, kind: Kind) -> list[Limit]:
    """The links that a flow crosses, the innermost first."""
    return sorted((link for link in limits.of(flow, kind) if not link.each), key=lambda link: len(link.flows))


def _from_delays(limits: Limits, number: int, flow: Flow) -> Iterator[Proposal]:
    """Links of the flows that were delayed with this one, and its links without the sentinels that were not."""
    round_ = limits.log.rounds[number]
    for flows in _by_delay(round_, flow):
        yield (), flows, False
        for link in [link for link in limits.links if link.kind == round_.kind and link.flows & flows]:
            if not link.each and len(link.flows & flows) > 1:
                yield (link,), link.flows | flows, False
    calm = {other for other in round_.samples if other not in limits.claims(number)} - round_.subjects
    for link in [link for link in _around(limits, flow, round_.kind) if not link.flows.isdisjoint(calm)]:
        yield (link,), link.flows - calm, False


def _with_partners(limits: Limits, kinship: Kinship, flow: Flow, kind: Kind) -> Iterator[Proposal]:
    """The flow joins a partner or a partner's link, or a partner joins one of the flow's links."""
    alone = frozenset([flow])
    for partner in _partners(limits, kinship, flow, kind, alone)[:_PARTNERS]:
        for link in [link for link in limits.of(partner, kind) if not link.each and flow not in link.flows]:
            yield (link,), link.flows | alone, False
            yield (), link.flows | alone, False
        yield (), alone | {partner}, False
    for link in _around(limits, flow, kind):
        for partner in _partners(limits, kinship, flow, kind, link.flows)[:_PARTNERS]:
            yield (link,), link.flows | {partner}, False
            yield (), link.flows | {partner}, False


def _short_lately(limits: Limits, flow: Flow) -> Iterator[Proposal]:
    """Links of all the flows that fell short in this one's newest UDP load, in its newest two, and so on."""
    lately: Flows = frozenset()
    for earlier in limits.log.of(flow, "udp")[: -_PARTNERS - 1 : -1]:
        lately |= limits.log.rounds[earlier].subjects.intersection(limits.claims(earlier))
        yield (), lately, False


def _whole_line(limits: Limits, line: Flows, kind: Kind) -> Iterator[Proposal]:
    """The host's own line and, for TCP, a slow reader there. Either may replace one that has fewer of its flows."""
    for each in (False, True) if kind == "tcp" else (False,):
        wide = [x for x in limits.links if (x.kind, x.each) == (kind, each) and x.flows < line]
        widest = max(wide, key=lambda link: len(link.flows), default=None)
        if widest and (each or 2 * len(widest.flows) > len(line)):
            yield (widest,), line, each
        yield (), line, each


def _narrower(limits: Limits, flow: Flow, kind: Kind, loaded: Flows) -> Iterator[Proposal]:
    """Each link around the flow without one member, with only its `loaded` members or only the rest, or dropped."""
    alone = frozenset([flow])
    for link in _around(limits, flow, kind):
        yield (link,), link.flows - alone, False
        for other in sorted(link.flows & loaded - alone)[:_PARTNERS]:
            yield (link,), link.flows - {other}, False
        yield (link,), link.flows & loaded, False
        yield (link,), link.flows - loaded, False
        yield (link,), frozenset(), False


def nested(limits: Limits, old: list[Limit], new: Limit) -> Iterator[tuple[list[Limit], list[Limit]]]:
    """The ways to put a link in a tree: round those that it straddles, in their place, or inside them."""
    overlapping = dict.fromkeys(link for flow in sorted(new.flows) for link in limits.of(flow, new.kind))
    straddled = [
        link
        for link in overlapping
        if not (link.each or new.each or link in old)
        and straddles(link.flows, new.flows)
        and common_end(link.flows | new.flows)
    ]
    if not straddled:
        yield old, [new]
        return
    rest = {link.flows - new.flows: link for link in straddled if len(link.flows - new.flows) > 1}
    whole = new.flows.union(*(link.flows for link in straddled))
    widest = max(straddled, key=lambda link: len(link.flows))
    if new.kind == "udp" and (around := _unless_known(limits, {whole: widest})):
        yield old, around
    yield [*old, *straddled], [new, *_unless_known(limits, rest)]
    yield [*old, widest], [*[new] * (len(straddled) == 1), *_unless_known(limits, {whole: widest})]


def _unless_known(limits: Limits, heirs: dict[Flows, Limit]) -> list[Limit]:
    return [Limit(flows, link.kind) for flows, link in heirs.items() if not limits.find(flows, link.kind)]


def _by_delay(round_: Round, flow: Flow) -> Iterator[Flows]:
    """The flows whose delays rose as far as this one's, and then those that also met only the queues before that."""
    rises = sorted(((each.rise_s or 0.0, other) for other, each in round_.samples.items()), reverse=True)
    own_s = round_.samples[flow].rise_s or 0.0
    if not own_s:
        return
    yield frozenset(other for rise_s, other in rises if 1 / _SAME_QUEUE < rise_s / own_s < _SAME_QUEUE)
    cuts = [
        count
        for count, (rise_s, _) in enumerate(rises, 1)
        if rise_s <= own_s and rise_s > _SAME_QUEUE * (rises[count][0] if count < len(rises) else 0.0)
    ]
    for count in cuts[:_PARTNERS]:
        yield frozenset(other for _, other in rises[:count])


def _partners(limits: Limits, kinship: Kinship, flow: Flow, kind: Kind, flows: Flows) -> list[Flow]:
    """The flows that best make up for the swings of these, so that the sum stays put. Kin come first among equals."""
    rounds = [limits.log.rounds[number].samples for number in limits.log.of(flow, kind)[-_ROUNDS:]]
    sums = [
        sum(each.delivered_bps for other, each in samples.items() if other in flows) for samples in rounds
    ]

    def spread(other: Flow) -> float:
        totals = [
            math.log1p(total + (samples[other].delivered_bps if other in samples else 0.0))
            for total, samples in zip(sums, rounds, strict=True)
        ]
        most = max(totals)
        return sum(most - total for total in totals) / len(totals) - 0.1 * kinship.are_kin(flow, other)

    others = {other for samples in rounds for other, each in samples.items() if each.delivered_bps} - flows
    return sorted(sorted(others), key=spread)


def _surprised(limits: Limits, number: int, round_: Round) -> Flows:
    """The loaded flows whose claims no limit answers well."""
    claimed = round_.subjects.intersection(limits.claims(number))
    return frozenset(flow for flow in claimed if limits.cost((number, flow), round_.kind) > UNEXPLAINED / 3)

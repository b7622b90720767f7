"""What one round says of one limit. Kinds of evidence differ here, and nowhere else in the fit.

A flow that got less than it wanted makes a *claim*: some limit on its path was full. So does a sentinel whose delay
rose. A claim costs `UNEXPLAINED` unless a limit answers it for less. Costs are negative natural logarithms of
likelihood, and loads and levels are natural logarithms of rates.

`observe` gives the load that a round put on a limit, the error of that load, and what it would cost the limit to answer
each claim if its level equalled the load. `levels` then adds the `misfit` between the load and the real level, and
ln(error / `TCP_ERROR`), so that a vague round answers less well than a sharp one.

- **TCP that took all it could.** The load is the sum of what the limit's flows got. Each claim costs ln(load / rate),
  because TCP fills a link but splits it loosely.
- **A UDP load that fell short.** The load is the available bandwidth by the fluid model of a first-in-first-out (FIFO)
  queue, whose error grows with the cross traffic and with the overload. Each claim costs the misfit of the split. A
  FIFO queue takes the same part of every flow and delays them all alike, while a fair queue leaves them the same rate.
- **A sentinel whose delay rose.** Its claim costs the misfit between its rise and the link's queue. Members of the link
  whose delay did not rise cost their misfit too.
- **A UDP load that came through, or a flow that its program, its processor or slow start held back.** It makes no
  claim. What it delivered is only a lower bound on the level, and is no sign of a link.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from probing._core.rounds import Round, Sample
from probing._joint_rates import JITTER_S, available_bps, cross_noise
from probing._records import Flow

#: A round's number, and the flow that was short in it or, for a sentinel, delayed.
Claim = tuple[int, Flow]

#: The error of a full link's sum: over a fifth of a second of TCP, and over a UDP load, on the kernel testbed.
TCP_ERROR, UDP_ERROR = 0.05, 0.03
#: About one rate in a hundred fits no limit to within those errors.
UNEXPLAINED = 4.5
#: For each flow that a fair queue holds back. About one link in twenty has one.
FAIR_QUEUE = 1.5
#: The cost of saying that a flow filled a link of its own, when a sentinel shows that all of its delay came from a
#: shared queue. It is below `UNEXPLAINED`, so that this remains possible.
_COINCIDENCE = 2.5
#: The most that one flow above a level costs. A buffer that empties can read at any rate, so one such reading must not
#: be enough to move a level.
_EXCEEDED = 5.5
#: Cross traffic moves a queue by about this part of it. Less would split one queue in two, and more would merge two.
_QUEUE_ERROR = 0.12
#: A full queue shares its drops unevenly, by about this part of the loss.
_DROP_ERROR = 0.25
#: A fair queue has at least this part of what came through to spare, where the fluid model of a FIFO may find none.
_LEAST_PART = 0.5
#: A flow that got nothing has this rate, so that it has a logarithm.
_LEAST_BPS = 1000.0


class Observation(NamedTuple):
    """One round, as one limit sees it."""

    number: int
    at_s: float
    #: The limit's level if it was full, which is also the least that the level can be.
    load: float
    error: float
    #: The claims that it would answer if it was full, each with its cost when the level equals the load.
    full: list[tuple[Claim, float]]
    #: The claims that its queue would answer, whatever its level, and what its undelayed members then cost.
    queued: list[tuple[Claim, float]]
    undelayed: float
    #: Whether two or more of its members were delayed alike, as by one FIFO queue.
    fifo: bool = False
    #: The most that it costs if it is above the level.
    exceeded: float = _EXCEEDED


def misfit(z: float) -> float:
    """The cost of a reading that is `z` errors away: Student's t with four degrees of freedom.

    Its tails are heavy, so one disturbed round cannot outvote several good ones.
    """
    return 2.5 * math.log1p(z * z / 4)


def claims(round_: Round) -> dict[Flow, float]:
    """The flows that make a claim, each with its cost if no limit answers. What may be noise costs less."""
    if round_.kind == "tcp":
        return {flow: UNEXPLAINED for flow, sample in round_.samples.items() if sample.shortfall}
    if round_.kind != "udp":
        return {}
    longest_s = max((each.rise_s or 0.0 for each in round_.samples.values() if each.subject), default=0.0)
    scores = {
        flow: each.shortfall / math.hypot(UDP_ERROR / 2, each.error)
        if each.subject
        else (each.rise_s or 0.0) / _delay_error_s(longest_s)
        for flow, each in round_.samples.items()
    }
    return {flow: min(UNEXPLAINED, z * z / 2) for flow, z in scores.items() if z > 2}


def observe(
    number: int, round_: Round, claimed: Collection[Flow], flows: Collection[Flow], capacity_bps: float
) -> Observation:
    """As a link of these flows sees the round. `capacity_bps` is the least that the link's capacity can be."""
    samples = round_.samples
    if len(flows) < len(samples):
        members = {flow: samples[flow] for flow in sorted(flows) if flow in samples}
    else:
        members = {flow: sample for flow, sample in samples.items() if flow in flows}
    if round_.kind == "udp":
        seen = _udp(number, round_, members, claimed, capacity_bps)
        return seen._replace(exceeded=_EXCEEDED * sum(each.subject for each in members.values()))
    total_bps = max(sum(each.delivered_bps for each in members.values()), _LEAST_BPS)
    error = math.hypot(TCP_ERROR, *(each.error * each.delivered_bps / total_bps for each in members.values()))
    full = [
        ((number, flow), math.log(total_bps / max(each.delivered_bps, _LEAST_BPS)))
        for flow, each in members.items()
        if flow in claimed
    ]
    return Observation(number, round_.at_s, math.log(total_bps), error, full, [], 0.0)


def observe_connection(number: int, round_: Round, claimed: Collection[Flow], flow: Flow) -> Observation:
    """As a limit on each TCP connection of this flow sees the round."""
    sample = round_.samples[flow]
    load = math.log(max(sample.delivered_bps / sample.connections, _LEAST_BPS))
    full = [((number, flow), 0.0)] if flow in claimed else []
    return Observation(number, round_.at_s, load, math.hypot(TCP_ERROR, sample.error), full, [], 0.0)


def _udp(
    number: int, round_: Round, members: dict[Flow, Sample], claimed: Collection[Flow], capacity_bps: float
) -> Observation:
    loaded = {flow: each for flow, each in members.items() if each.offered_bps}
    total_bps = max(sum(each.delivered_bps for each in loaded.values()), _LEAST_BPS)
    # A FIFO queue takes the same part of every flow. Any more was taken somewhere else.
    shortfall = min(each.shortfall for each in loaded.values() if each.subject)
    free_bps, error = _fluid(total_bps, shortfall, capacity_bps, round_.duration_s)
    error = math.hypot(error, *(each.error * each.delivered_bps / total_bps for each in loaded.values()))
    if not any(flow in claimed for flow in members):
        return Observation(number, round_.at_s, math.log(free_bps), error, [], [], 0.0)
    hidden = _hidden(round_, loaded, shortfall, total_bps)
    free_bps, error = free_bps * math.exp(hidden / 2), math.hypot(error, hidden / 2)
    queue_s, undelayed = _queue(members)
    alike = [
        each for each in members.values() if abs((each.rise_s or 0.0) - queue_s) < 2 * _delay_error_s(queue_s)
    ]
    queued = [
        ((number, flow), misfit(((each.rise_s or 0.0) - queue_s) / _delay_error_s(queue_s)))
        for flow, each in members.items()
        if queue_s and flow in claimed and flow not in loaded
    ]
    most_bps = max(each.delivered_bps for each in loaded.values())
    full = []
    for flow in loaded.keys() & claimed:
        each, rise_s = loaded[flow], loaded[flow].rise_s or 0.0
        fifo = misfit((each.shortfall - shortfall) / math.hypot(error, _DROP_ERROR * each.shortfall))
        if len(members) > 1 and not _is_jitter(rise_s):
            fifo += undelayed + misfit((rise_s - queue_s) / _delay_error_s(rise_s) / 2)
        fair = FAIR_QUEUE + misfit((1 - each.delivered_bps / most_bps) / error / 2) if most_bps else 0.0
        shared = len(round_.subjects) == len(members) == 1 and _has_company(round_, rise_s)
        full.append(((number, flow), min(fifo, fair) + _COINCIDENCE * shared))
    one_queue = queue_s > 0 and len(alike) > 1 and undelayed < 2 * FAIR_QUEUE
    return Observation(
        number, round_.at_s, math.log(free_bps), error, sorted(full), queued, undelayed, one_queue
    )


def _has_company(round_: Round, rise_s: float) -> bool:
    """Whether a sentinel was delayed as much as the one flow that was loaded. Its queue is then not its own."""
    sentinels_s = (each.rise_s or 0.0 for each in round_.samples.values() if not each.offered_bps)
    return not _is_jitter(rise_s) and any(abs(s - rise_s) < 2 * _delay_error_s(rise_s) for s in sentinels_s)


def _hidden(round_: Round, loaded: dict[Flow, Sample], shortfall: float, total_bps: float) -> float:
    """The logarithm of how much more may have left a full link than arrived, for a second queue after it.

    From one sender, that queue is behind the link and takes more from some members. Otherwise it may be around the
    link, and then it took a smaller part of some other flow too.
    """
    if shortfall < UDP_ERROR:
        return 0.0
    if len({source for source, _ in round_.subjects}) == 1:
        passed_bps = sum(each.offered_bps * (1 - shortfall) for each in loaded.values() if each.subject)
        return max(0.0, math.log(max(passed_bps, _LEAST_BPS) / total_bps))
    others = (round_.samples[flow].shortfall for flow in round_.subjects if flow not in loaded)
    return -math.log1p(-max((each for each in others if each < shortfall - 2 * UDP_ERROR), default=0.0))


def _fluid(
    delivered_bps: float, shortfall: float, capacity_bps: float, duration_s: float
) -> tuple[float, float]:
    """The available bandwidth of a link that was full, and its relative error.

    A FIFO queue lets an overload push cross traffic aside and a fair queue does not, so the truth lies between the
    fluid model's answer and what came through. Near the knee the two agree.
    """
    capacity_bps = max(capacity_bps, delivered_bps)
    fifo_bps = available_bps(capacity_bps, delivered_bps / max(1 - shortfall, 1e-3), delivered_bps)
    free_bps = max(fifo_bps, _LEAST_PART * delivered_bps)
    noise = cross_noise(capacity_bps, free_bps, max(duration_s, 1e-3)) * capacity_bps / free_bps
    return free_bps, math.hypot(UDP_ERROR, noise, (delivered_bps / free_bps - 1) / 2)


def _queue(members: dict[Flow, Sample]) -> tuple[float, float]:
    """The delay that all members of a link have in common if it queued, and the misfit of those that lack it."""
    rises_s = sorted(each.rise_s for each in members.values() if each.rise_s is not None)
    longest_s = max((each.rise_s or 0.0 for each in members.values() if each.offered_bps), default=0.0)
    risen_s = [rise_s for rise_s in rises_s if rise_s > 2 * _delay_error_s(longest_s)]
    if not risen_s or _is_jitter(longest_s):
        return 0.0, 0.0
    lowest_s = [rise_s for rise_s in risen_s if rise_s < risen_s[0] + 3 * _delay_error_s(risen_s[0])]
    queue_s = lowest_s[len(lowest_s) // 2]
    lacking = (queue_s - rise_s for rise_s in rises_s if rise_s < risen_s[0])
    return queue_s, sum(misfit(lack_s / _delay_error_s(queue_s)) for lack_s in lacking)


def _delay_error_s(queue_s: float) -> float:
    return JITTER_S + _QUEUE_ERROR * queue_s


def _is_jitter(rise_s: float) -> bool:
    return rise_s <= 2 * _delay_error_s(rise_s)

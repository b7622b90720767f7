"""Finds the rate of one link of a map.

It may take several flows to fill a link. Their rates are added up and given to a fit of their own as if they were one
path. More loads are then sent near the link's knee, the rate above which a load falls short, until the rate is clear.
"""

import itertools
import statistics
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from probing._internal import NEAR, Flow, Flows, Path
from probing._internal.core import WHOLE, Fit, Round, Sample, path_of
from probing._internal.driver import Load, Plan
from selection._inquiry.paths import NEAR_KNEE, OVERLOAD
from selection._map.chart import Link

_Result = TypeVar("_Result")
#: One line of work. It yields plans, and is sent the round of each, or None where there was none.
Task = Generator[Sequence[Plan], list[Round | None], _Result]

#: The loads near the knee of a link with cross traffic. Each leaves an error of about 4%.
_KNEE_LOADS = 2
_SUM: Flow = ("senders", "receivers")


def total(round_: Round, flows: Flows) -> Sample:
    """What those of these flows that were loaded did together."""
    samples = [round_.samples[flow] for flow in sorted(round_.subjects & flows)]
    return Sample(
        sum(each.delivered_bps for each in samples),
        sum(each.offered_bps for each in samples),
        held=any(each.held for each in samples),
        error=max((each.error for each in samples), default=0.0),
    )


def fell_short(sample: Sample) -> bool:
    """Whether a flow lost more than timing, stalls or a passing burst of cross traffic would explain."""
    return sample.shortfall > 2 * WHOLE + sample.error


def scaled(rates_bps: Mapping[Flow, float], total_bps: float) -> dict[Flow, float]:
    factor = total_bps / sum(rates_bps.values())
    return {flow: factor * rate_bps for flow, rate_bps in rates_bps.items()}


def fit_rates(
    rounds: Iterable[Round], flows: Flows, capacity_bps: float | None = None, whole_bps: float = 0.0
) -> Path:
    """From loads that filled a link. Only those nearest its knee count, where the kind of queue matters least.

    `whole_bps` is a load that came through, and so the least that the answer can be.
    """
    sums = [(each, total(each, flows)) for each in rounds if each.subjects & flows]
    read_bps = [each.capacity_bps for each, _ in sums if each.capacity_bps and each.subjects <= flows]
    most_bps = statistics.median_high(sample.delivered_bps for _, sample in sums)
    capacity_bps = max(most_bps, statistics.median(read_bps) if read_bps else capacity_bps or 0.0)
    full = [(each, sample) for each, sample in sums if _is_full(sample)] or sums
    # A load that got all of the capacity shows an idle link, so any that got less met a stall.
    idle = [(each, x) for each, x in full if read_bps and x.delivered_bps > (1 - WHOLE) * capacity_bps]
    full = idle or full
    least, fit = min(sample.shortfall for _, sample in full), Fit()
    for each, sample in full:
        if idle or sample.shortfall < least + NEAR:
            fit.add(Round("udp", full[-1][0].at_s, each.duration_s, {_SUM: sample}, "map", capacity_bps))
    fit.refit()
    path = path_of(fit, _SUM)
    rate_bps = max(path.available_bps or 0.0, whole_bps)
    high_bps = max(path.available_high_bps or (1 + NEAR) * rate_bps, (1 + WHOLE) * rate_bps)
    # What any load got may have been free, and so may all of the capacity if the hosts' stalls blurred the loads.
    blurred = any(sample.error > WHOLE / 3 for _, sample in full)
    high_bps = max(high_bps, capacity_bps * blurred, *(min(x.delivered_bps, capacity_bps) for _, x in sums))
    return replace(path, available_bps=rate_bps, available_high_bps=high_bps, lower_bound=False)


def refine_rate(
    link: Link, rates_bps: Mapping[Flow, float], capacity_bps: float | None, lane: object
) -> Task[bool]:
    """Refine a link's rate by loads in these proportions. Returns whether it is a link at all.

    A load that comes through whole overrules those that got less, which a stall or a burst of cross traffic had hit.
    """
    for count in itertools.count():
        sums = {each: total(each, link.flows) for each in link.rounds}
        whole_bps = max((x.delivered_bps for x in sums.values() if not _is_full(x)), default=0.0)
        full = [each for each, x in sums.items() if _is_full(x) and x.delivered_bps > (1 - WHOLE) * whole_bps]
        offered_bps = OVERLOAD * whole_bps
        if full:
            link.rates = fit_rates(full, link.flows, capacity_bps, whole_bps)
            read = capacity_bps or any(each.capacity_bps for each in full)
            idle = read and link.rate_bps > (1 - 2 * WHOLE) * (link.rates.capacity_bps or 0.0)
            near = min(sums[each].shortfall for each in full) < 1.5 * NEAR
            if idle or count >= _KNEE_LOADS * (1 if near else 2):
                return True
            delivered_bps = min(sums[each].delivered_bps for each in full[-2:])
            offered_bps = NEAR_KNEE * (delivered_bps if whole_bps else (link.rate_bps + delivered_bps) / 2)
            offered_bps = max(offered_bps, NEAR_KNEE * whole_bps)
        elif count > _KNEE_LOADS or not whole_bps:
            break
        (found,) = yield [Load(scaled(rates_bps, offered_bps), overload=OVERLOAD, lane=lane)]
        link.rounds += filter(None, [found])
    return False


def _is_full(sample: Sample) -> bool:
    return sample.shortfall > WHOLE / 2

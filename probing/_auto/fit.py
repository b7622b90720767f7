"""Available bandwidth and tight-link capacity from all the busy periods together.

Every step of a busy period obeys rise = (bits - available × time) / capacity. The steps are summed in two groups,
those under load and those in the drains, which gives two equations for the two unknowns. The interval comes from
how far stretches of steps scatter about the solution, and from the errors that no scatter shows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from probing._auto.busy import Steps
from probing._auto.shape import Phase
from probing._network import Floats, Ints

#: Before any drain is seen, the tight link is taken to be the narrow link, give or take this share.
_PRIOR_SPREAD = 0.5
#: The noise is judged on this many stretches. Fewer and longer ones would see more of bursty traffic's slow
#: swings, but say less surely how large they are.
_STRETCHES = 12
#: What no amount of data removes: clock skew, link-layer framing, timers.
_SYSTEMATIC = 0.004
#: A capacity with a narrower interval than this is a better guide than the narrow link's.
_KNOWN_CAPACITY = 0.3
#: The variance that the delay gains in a second, per second observed: at first, and the least, for perfect clocks.
_FIRST_NOISE, _LEAST_NOISE = 1e-4, 1e-7
#: Builds disturb the other links, so they are left out of the noise if this many steps remain.
_FEWEST_SETTLED = 6
#: The tight link is at most this many times as fast as the narrow one, so that a flat drain gives a finite result.
_MOST_FASTER = 50
#: Each period's ends are known to about half a packet, and this part of a packet does not average out.
_EDGE_ERROR, _EDGE_BIAS = 0.5, 0.1


@dataclass(frozen=True)
class Fit:
    available_bps: float
    #: Half the width of the 90% interval.
    margin_bps: float
    capacity_bps: float
    #: The same for the capacity, as a share of it.
    capacity_margin: float
    observed_s: float
    periods: int

    @property
    def knows_capacity(self) -> bool:
        return self.capacity_margin < _KNOWN_CAPACITY


@dataclass(frozen=True, eq=False)
class _Pooled:
    """The steps of all the rounds. Bits are given as seconds at the narrow link, so that both unknowns are near 1."""

    time_s: Floats
    rise_s: Floats
    work_s: Floats
    #: Half the work of the lost probes, since there is no telling whether they had crossed the tight link.
    doubt_s: Floats
    overflow_s: Floats
    phase: Ints

    @classmethod
    def of(cls, rounds: Sequence[Steps], narrow_bps: float) -> "_Pooled":
        # A full queue drops cross traffic as it drops probes. That time tells nothing, though the link worked on.
        overflow_s = np.concatenate([steps.overflow_s for steps in rounds])
        doubt_s = np.concatenate([steps.lost_bits for steps in rounds]) / narrow_bps / 2
        return cls(
            time_s=np.concatenate([steps.time_s for steps in rounds]) - overflow_s,
            rise_s=np.concatenate([steps.rise_s for steps in rounds]) + overflow_s,
            work_s=np.concatenate([steps.bits for steps in rounds]) / narrow_bps + doubt_s,
            doubt_s=doubt_s,
            overflow_s=overflow_s,
            phase=np.concatenate([steps.phase for steps in rounds]),
        )

    @property
    def observed_s(self) -> float:
        return max(float(self.time_s.sum()), 1e-9)


def fit_steps(rounds: Sequence[Steps], narrow_bps: float, mtu_bytes: int) -> Fit:
    """The available bandwidth and the capacity that explain these steps best, with their intervals."""
    pooled = _Pooled.of(rounds, narrow_bps)
    observed_s, periods = pooled.observed_s, sum(int(steps.opens.sum()) for steps in rounds)
    (slowness, spare), covariance, freedom = _solve(pooled, 8 * mtu_bytes / narrow_bps)
    slowness = max(slowness, 1 / _MOST_FASTER)

    ratio = spare / slowness
    gradient = np.array([-ratio, 1.0]) / slowness
    packet_s = float(np.quantile(pooled.work_s, 0.9))  # a large one, not a marker
    edges = (_EDGE_ERROR * math.sqrt(periods) + _EDGE_BIAS * periods) * packet_s / observed_s
    spread = math.sqrt(max(0.0, gradient @ covariance @ gradient) + edges**2 + (_SYSTEMATIC * ratio) ** 2)
    # Cross traffic comes in bursts, so it may have lost more than the probes did, or less.
    overflow_doubt_s = 0.5 * float(pooled.overflow_s.sum()) * max(0.0, 1 / slowness - ratio)
    doubt = (float(pooled.doubt_s.sum()) + overflow_doubt_s) / observed_s
    quantile = student_95(freedom)
    return Fit(
        available_bps=max(0.0, float(ratio)) * narrow_bps,
        margin_bps=(quantile * spread + float(doubt)) * narrow_bps,
        capacity_bps=narrow_bps / float(slowness),
        capacity_margin=quantile * math.sqrt(max(0.0, covariance[0, 0])) / float(slowness),
        observed_s=observed_s,
        periods=periods,
    )


def _solve(pooled: _Pooled, full_packet_s: float) -> tuple[Floats, Floats, int]:
    """Solve rise = slowness × work - spare × time. Returns the two, their covariance and its degrees of freedom.

    Slowness is the narrow link's capacity over the tight link's, and spare is the part of the tight link that is free.
    A regression on single steps would be misled by the other links, whose queues grow in a build and empty
    again in the hold. In the sums they cancel. Cross traffic makes each sum a random walk, with a variance
    in proportion to its time.
    """
    time_s, rise_s, work_s, phase = pooled.time_s, pooled.rise_s, pooled.work_s, pooled.phase
    # The first marker belongs to the load: its step undoes the longer transit of the large packets.
    draining = (phase == Phase.DRAIN) & (np.roll(phase, 1) == Phase.DRAIN)
    groups = [group for group in (~draining, draining) if time_s[group].sum() > 0]
    design = np.array([[work_s[group].sum(), -time_s[group].sum()] for group in groups]).reshape(-1, 2)
    sums_s = np.array([rise_s[group].sum() for group in groups])

    def given(noise: float) -> tuple[Floats, Floats]:
        weighted = design.T / (noise * -design[:, 1])
        prior = np.diag([_PRIOR_SPREAD**-2, 1e-6])
        covariance = np.linalg.pinv(weighted @ design + prior, rcond=1e-15)
        return covariance @ (weighted @ sums_s + prior @ [1.0, 0.0]), covariance

    settled = phase != Phase.BUILD
    if settled.sum() < _FEWEST_SETTLED:
        settled[:] = True
    noise, freedom = _FIRST_NOISE * pooled.observed_s, 1
    for _ in range(2):  # the solution and the noise each depend on the other
        (slowness, spare), _ = given(noise)
        misfit_s = rise_s - slowness * work_s + spare * time_s
        noise, freedom = _noise(time_s[settled], misfit_s[settled])
        noise += full_packet_s**2 / pooled.observed_s / 2  # a short round may just have missed a cross packet
    return *given(noise), freedom


def _noise(time_s: Floats, misfit_s: Floats) -> tuple[float, int]:
    """The variance that the delay gains in a second, and the degrees of freedom of that figure."""
    total_s = max(float(time_s.sum()), 1e-9)
    stretch = np.minimum((np.cumsum(time_s) / total_s * _STRETCHES).astype(int), _STRETCHES - 1)
    sums_s = np.bincount(stretch, misfit_s - misfit_s.sum() / total_s * time_s)
    count = max(2, len(np.unique(stretch)))
    return max(float(sums_s @ sums_s) / total_s * count / (count - 1), _LEAST_NOISE * total_s), count - 1


def student_95(freedom: float) -> float:
    """Student's t at 95%, by the first terms of its Cornish-Fisher series."""
    return 1.645 + 1.524 / freedom + 1.42 / freedom**2 + 1.7 / freedom**3

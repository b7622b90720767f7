"""From many disturbed marker gaps to the one that the links alone would give.

The paper takes the commonest gap. Under load that can be the gap of a cross packet or of a later link, so here
the mode is taken among the probes whose markers were delayed least, and counts only if most of them agree.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from probing._cartouche.shapes import Markers
from probing._network import Floats

#: The paper's bins are 1 Mb/s wide. A relative width serves every rate.
_MODE_WIDTH = 0.06
#: Ever fewer and cleaner samples are kept, until they agree.
_KEPT_SHARES = (0.5, 0.2, 0.08, 0.03)
#: Fewer samples than this could agree by chance, and more would let delayed ones into the smallest lot.
_MIN_KEPT = 6
#: A mode is clear with this share of the samples: over half, so that there cannot be two.
_MAJORITY = 0.6
#: Two quartz clocks, each within 100 ppm.
_MAX_SKEW = 200e-6


@dataclass(frozen=True)
class Mode:
    gap_s: float
    confidence: float
    count: int

    @property
    def clear(self) -> bool:
        return self.confidence >= _MAJORITY and self.count >= _MIN_KEPT * _MAJORITY


def plain_mode(gaps_s: Floats) -> Mode:
    """The paper's filter: the fullest bin, with its share of the samples as the confidence."""
    ordered = np.sort(gaps_s)
    ends = np.searchsorted(ordered, ordered * (1 + _MODE_WIDTH), side="right")
    start = int(np.argmax(ends - np.arange(len(ordered))))
    fullest = ordered[start : ends[start]]
    return Mode(float(np.median(fullest)), len(fullest) / len(ordered), len(fullest))


def clean_mode(markers: Markers, usable: NDArray[np.bool_] | bool = True) -> Mode | None:
    """The mode among the gaps whose two markers were delayed least.

    Under load the fullest bin can be "one cross packet got in between", or the mark of a later link at which
    the markers queued. Either needs a marker to wait, so the least delayed probes are free of both.
    """
    gaps_s = np.diff(markers.arrived_s)
    usable = usable & (gaps_s > 0)
    if not np.any(usable):
        return None
    delay_s = delays_s(markers, skew(markers))
    both_s = np.where(usable, delay_s[:, 1:] + delay_s[:, :-1], np.inf)
    rank = np.argsort(np.argsort(both_s, axis=0), axis=0)  # among the gaps at the same place in their probes
    cleanest_first = gaps_s[usable][np.argsort(rank[usable], kind="stable")]
    modes = [
        plain_mode(cleanest_first[: max(_MIN_KEPT, int(share * len(cleanest_first)))])
        for share in _KEPT_SHARES
    ]
    # A wider sample counts only if the cleanest one bears it out.
    agreeing = [mode for mode in modes if abs(mode.gap_s / modes[-1].gap_s - 1) < _MODE_WIDTH]
    return next((mode for mode in agreeing if mode.clear), modes[-1])


def delays_s(markers: Markers, clock_skew: float) -> Floats:
    """From the start of each probe to the arrival of each marker, plus the clocks' offset."""
    return markers.arrived_s - markers.started_s - clock_skew * markers.started_s


def skew(markers: Markers) -> float:
    """The slope of the least delays of the round's first and last third."""
    delay_s = np.nan_to_num(delays_s(markers, 0.0)[:, 0], nan=np.inf)
    third = len(delay_s) // 3
    if not third:
        return 0.0
    early, late = delay_s[:third].argmin(), len(delay_s) - third + delay_s[-third:].argmin()
    span_s = markers.started_s[late, 0] - markers.started_s[early, 0]
    if not (np.isfinite(delay_s[[early, late]]).all() and span_s > 0):
        return 0.0
    return float(np.clip((delay_s[late] - delay_s[early]) / span_s, -_MAX_SKEW, _MAX_SKEW))

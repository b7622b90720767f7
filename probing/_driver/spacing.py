"""The capacity of a shared link, from the spacing of the packets that filled it.

The sum of what a load delivered is less than the capacity wherever there is cross traffic. But a full link sends
packets back to back, so if one receiver times them all, the commonest gap gives the capacity at no further cost.
"""

from collections.abc import Sequence

import numpy as np

from probing._network import Arrivals

#: Fewer gaps than this have no mode to speak of.
_FEWEST_GAPS = 20
#: The gaps tried, as parts of the mean gap: 1 with no cross traffic, and 0.5 if that takes half of the link.
_CENTRES = np.arange(0.45, 1.1, 0.01)
#: A mode is this wide and holds this part of the gaps: where timestamps are sharp, and where timers jitter.
_SHARP, _BLURRED = (0.06, 0.3), (0.35, 0.4)
#: Packets that came by separate links fall at any distance: more than this part of them far below the mode.
_STRAYS = 0.08


def spacing_capacity_bps(trains: Sequence[Arrivals], delivered_bps: float) -> float | None:
    """The capacity of a busy link, from trains that all crossed it and reached one receiver.

    Packets that left the link with no cross traffic between them are one transmission time apart, and that
    is the commonest gap while the probes are most of the traffic. None if no gap stands out.
    """
    arrived_s = np.concatenate([train.arrived_s for train in trains])
    size_bytes = np.concatenate([train.train.size_bytes for train in trains])
    order = np.argsort(arrived_s)[: np.isfinite(arrived_s).sum()]
    order = order[len(order) // 8 :]  # the queue had yet to form
    gaps_s, bits = np.diff(arrived_s[order]), 8.0 * size_bytes[order][1:]
    if len(gaps_s) < _FEWEST_GAPS or delivered_bps <= 0:
        return None
    gaps = gaps_s * delivered_bps / bits
    support = (np.abs(gaps[:, None] / _CENTRES - 1) < _SHARP[0]).sum(axis=0)
    centre = float(_CENTRES[support.argmax()])
    # Timer jitter spreads the mode but does not move it, so widen the view up to the next packet's worth.
    near = np.abs(gaps / centre - 1) < _SHARP[0]
    if near.mean() < _SHARP[1]:
        for _ in range(4):
            near = np.abs(gaps / centre - 1) < _BLURRED[0]
            if near.mean() < _BLURRED[1]:
                return None
            centre = float(np.median(gaps[near]))
    centre = float(np.median(gaps[near]))
    return delivered_bps / centre if np.mean(gaps < _CENTRES[0] * centre) < _STRAYS else None

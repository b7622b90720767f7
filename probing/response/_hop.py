"""One FIFO link with known cross traffic, on which the response to any train can be computed exactly."""

import numpy as np
from numpy.typing import ArrayLike

from _tightlink.errors import UsageError
from probing._network import Floats
from probing._sim.queues import finish_times
from probing.response._curve import ResponseCurve, check_load, check_trains

# Self supervision (section 5.1): double the samples until the result stands still. The paper needed 500 to 2,000.
_SAMPLES = (500, 1000, 2000, 4000, 8000, 16000)
#: It stands still once it changes by less than this part, which no plot would show.
_SETTLED = 0.002


class Hop:
    """A link with an endless queue, and a trace of its cross traffic, which repeats every `period_s`.

    By default the period is the trace's length and one mean gap more.
    """

    def __init__(
        self, capacity_bps: float, times_s: ArrayLike, size_bytes: ArrayLike, period_s: float | None = None
    ) -> None:
        times = np.asarray(times_s, dtype=np.float64).ravel()
        sizes = np.asarray(size_bytes, dtype=np.float64).ravel()
        if (
            not len(times)
            or len(sizes) not in (1, len(times))
            or not (np.isfinite(times).all() and sizes.min() > 0)
        ):
            raise UsageError("a trace needs finite times, and one size above 0 for each or for all")
        order = np.argsort(times, kind="stable")
        times, sizes = times[order] - times.min(), np.broadcast_to(sizes, times.shape)[order]
        if period_s is None:
            period_s = float(times[-1]) * len(times) / max(len(times) - 1, 1)
        if not period_s > times[-1]:
            raise UsageError("a trace's period must be longer than the trace")
        self.capacity_bps = capacity_bps
        self.period_s = period_s
        self.cross_bps = 8 * float(sizes.sum()) / period_s
        check_load(capacity_bps, self.cross_bps)
        work_s = 8 * sizes / capacity_bps
        self._times_s = times
        # The second lap, which starts with whatever the first left in the queue.
        self._finish_s = finish_times(times, work_s, finish_times(times, work_s)[-1] - period_s)
        self._work_s = work_s.cumsum()

    def workload_s(self, time_s: ArrayLike) -> Floats:
        """W(t): how long a packet that came at each time would wait."""
        return self._state(time_s)[0]

    def _state(self, time_s: ArrayLike) -> tuple[Floats, Floats]:
        """The workload, and a clock that runs only while the link is idle."""
        time = np.asarray(time_s, dtype=np.float64)
        lap, within_s = np.divmod(time, self.period_s)
        last = np.searchsorted(self._times_s, within_s, side="right") - 1
        workload_s = np.maximum(self._finish_s[last] - within_s, 0.0)
        return workload_s, time - (lap * self._work_s[-1] + self._work_s[last] - workload_s)


def intrusion_residual(
    hop: Hop, start_s: ArrayLike, input_bps: float, *, size_bytes: int, count: int
) -> Floats:
    """R_1 to R_n (equation 26): how long each packet of a train waits for those ahead of it in the train.

    With several start times, the result has a row for each.
    """
    check_trains(input_bps, size_bytes, count)
    bits = 8.0 * size_bytes * np.arange(count)
    _, idle_s = hop._state(np.add.outer(np.asarray(start_s, dtype=np.float64), bits / input_bps))
    walk_s = bits / hop.capacity_bps - idle_s
    residual_s: Floats = walk_s - np.minimum.accumulate(walk_s, axis=-1)  # equation 27
    return residual_s


def trace_test(hop: Hop, input_bps: ArrayLike, *, size_bytes: int, count: int) -> ResponseCurve:
    """The response curve of a hop, from trains spread evenly over its trace (section 5.2)."""
    rates_bps = check_trains(input_bps, size_bytes, count)
    gaps_s = [_mean_output_gap_s(hop, rate_bps, size_bytes, count) for rate_bps in rates_bps.tolist()]
    return ResponseCurve(rates_bps, 8 * size_bytes / np.array(gaps_s), size_bytes, count)


def period_test(
    capacity_bps: float,
    cross_bps: float,
    input_bps: ArrayLike,
    *,
    size_bytes: int,
    count: int,
    cross_bytes: int = 1500,
) -> ResponseCurve:
    """The response curve under CBR cross traffic (section 5.1), whose one period is a trace of one packet."""
    if not cross_bps > 0:
        raise UsageError("period testing needs cross traffic")
    hop = Hop(capacity_bps, [0.0], cross_bytes, 8 * cross_bytes / cross_bps)
    return trace_test(hop, input_bps, size_bytes=size_bytes, count=count)


def _mean_output_gap_s(hop: Hop, rate_bps: float, size_bytes: int, count: int) -> float:
    input_s = 8 * size_bytes / rate_bps
    mean_s = 0.0
    for samples in _SAMPLES:
        start_s = (np.arange(samples) + 0.5) * (hop.period_s / samples)
        residual_s = intrusion_residual(hop, start_s, rate_bps, size_bytes=size_bytes, count=count)[:, -1]
        # Lemma 5. Its workload difference has a mean of 0 (Lemma 2), so sampling it would only add noise.
        before_s, mean_s = mean_s, input_s + float(residual_s.mean()) / (count - 1)
        if abs(mean_s - before_s) < _SETTLED * mean_s:
            break
    return mean_s

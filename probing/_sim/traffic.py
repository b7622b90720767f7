"""Cross traffic, made only for the window of time that is asked for."""

import numpy as np

from _tightlink.errors import UsageError
from probing._link import CrossTraffic
from probing._network import Floats, Ints


class TrafficSource:
    """CBR and traces are functions of time. The random patterns start each window in their steady state."""

    def __init__(self, cross: CrossTraffic, rng: np.random.Generator) -> None:
        self._cross = cross
        self._rng = rng
        self._phase = rng.random()
        self._gap_s = 8 * cross.size_bytes / cross.rate_bps
        if cross.pattern == "trace":
            trace = np.array(sorted(cross.trace), dtype=np.float64).reshape(-1, 2)
            if len(trace) < 2 or trace[-1, 0] <= trace[0, 0]:
                raise UsageError("trace-driven traffic needs a trace with packets at two or more times")
            self._sizes = trace[:, 1].astype(np.int64)
            self._period_s = 8 * float(self._sizes.sum()) / cross.rate_bps
            span = (trace[-1, 0] - trace[0, 0]) * len(trace) / (len(trace) - 1)  # a mean gap joins the ends
            self._times_s = (trace[:, 0] - trace[0, 0]) * (self._period_s / span)
        elif cross.pattern == "pareto" and cross.shape <= 1:
            raise UsageError("Pareto periods have no mean unless their shape is above 1")

    def window(self, start_s: float, end_s: float) -> tuple[Floats, Ints]:
        """The sorted times, and the sizes, of the packets from `start_s` up to `end_s`."""
        match self._cross.pattern:
            case "trace":
                return self._replay(start_s, end_s)
            case "cbr":
                first, last = np.ceil(np.array([start_s, end_s]) / self._gap_s - self._phase)
                times_s = (np.arange(first, last, dtype=np.float64) + self._phase) * self._gap_s
            case "poisson":
                count = self._rng.poisson((end_s - start_s) / self._gap_s)
                times_s = np.sort(self._rng.uniform(start_s, end_s, count))
            case "pareto":
                times_s = start_s + self._on_off(end_s - start_s)
        return times_s, np.full(len(times_s), self._cross.size_bytes, dtype=np.int64)

    def _replay(self, start_s: float, end_s: float) -> tuple[Floats, Ints]:
        shift_s = self._phase * self._period_s
        laps, within_s = np.divmod(np.array([start_s, end_s]) + shift_s, self._period_s)
        first, last = laps.astype(np.int64) * len(self._sizes) + np.searchsorted(self._times_s, within_s)
        lap, index = np.divmod(np.arange(first, last), len(self._sizes))
        return lap * self._period_s + self._times_s[index] - shift_s, self._sizes[index]

    def _on_off(self, length_s: float) -> Floats:
        cross, rng = self._cross, self._rng
        duty = cross.on_s / (cross.on_s + cross.off_s)
        least = (cross.shape - 1) / cross.shape  # the shortest period, as a part of the mean
        periods = 2 * int(length_s / (least * (cross.on_s + cross.off_s))) + 4
        on = (np.arange(periods) + (rng.random((cross.sources, 1)) < duty)) % 2 == 1
        lengths = 1 + rng.pareto(cross.shape, on.shape)
        # The window opens in the middle of a period, and what is left of that has a heavier tail.
        lengths[:, 0] = np.where(
            rng.random(cross.sources) < least,
            rng.random(cross.sources),
            1 + rng.pareto(cross.shape - 1, cross.sources),
        )
        lengths_s = np.minimum(lengths * least * np.where(on, cross.on_s, cross.off_s), length_s)
        ends_s = np.minimum(np.cumsum(lengths_s, axis=1), length_s)
        ends_s = np.hstack([np.zeros((cross.sources, 1)), ends_s])
        # A source sends evenly in its own on-time, so that no period's part of a packet is lost.
        on_time_s = np.cumsum(np.diff(ends_s) * on, axis=1)
        gap_s = self._gap_s * cross.sources * duty
        times_s = []
        for ends, on_time in zip(ends_s[:, 1:], on_time_s, strict=True):
            due = np.arange(rng.random() * gap_s, on_time[-1], gap_s)
            period = np.minimum(np.searchsorted(on_time, due), periods - 1)
            times_s.append(ends[period] - (on_time[period] - due))
        return np.sort(np.concatenate(times_s))

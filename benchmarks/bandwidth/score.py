"""Estimates set against the truth."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from probing import Link, PathEstimate


@dataclass(frozen=True)
class Run:
    links: Sequence[Link]
    estimate: PathEstimate

    @property
    def tight(self) -> Link:
        return min(self.links, key=lambda link: link.available_bps)

    @property
    def answered(self) -> bool:
        return self.estimate.available_bps is not None and not self.estimate.lower_bound

    @property
    def error(self) -> float:
        return error(self.estimate.available_bps, self.tight.available_bps)

    @property
    def tight_error(self) -> float:
        return error(self.estimate.tight_capacity_bps, self.tight.capacity_bps)

    @property
    def narrow_error(self) -> float:
        return error(self.estimate.capacity_bps, min(link.capacity_bps for link in self.links))

    @property
    def covered(self) -> bool:
        low_bps, high_bps = self.estimate.available_low_bps, self.estimate.available_high_bps
        return low_bps is not None and low_bps <= self.tight.available_bps <= (high_bps or math.inf)


def error(estimate_bps: float | None, true_bps: float) -> float:
    """No estimate counts as 100% off."""
    return abs((estimate_bps or 0.0) / true_bps - 1)


def quantile(values: Iterable[float], share: float = 0.5) -> float:
    return float(np.quantile(list(values) or [math.nan], share))


def errors(runs: Iterable[Run], share: float = 0.5) -> float:
    return quantile((run.error for run in runs), share)


def coverage(runs: Sequence[Run]) -> float:
    return sum(run.covered for run in runs) / len(runs)


SUMMARY = [
    "Runs",
    "Median error",
    "90th percentile",
    "Interval holds",
    "Time",
    "Sent",
    "No answer",
]


def summary(runs: Sequence[Run]) -> list[object]:
    """A row under `SUMMARY`. The other columns are of the runs that gave an answer."""
    answered = [run for run in runs if run.answered]
    ranged = bool(answered) and all(run.estimate.available_high_bps is not None for run in answered)
    return [
        len(runs),
        f"{errors(answered):.1%}",
        f"{errors(answered, 0.9):.1%}",
        f"{coverage(answered):.0%}" if ranged else "",
        f"{quantile(run.estimate.elapsed_s for run in answered):.2f} s",
        f"{quantile(run.estimate.probe_bytes for run in answered) / 1e6:.2f} MB",
        len(runs) - len(answered),
    ]

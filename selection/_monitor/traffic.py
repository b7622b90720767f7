"""The rates of the application's own transfers, as it reports them.

The monitor needs them to tell the application's traffic from other people's. Otherwise a chosen path would seem to
fill up as soon as it was used.
"""

import statistics
from collections.abc import Callable

from probing._internal import IP_PER_PAYLOAD, Flow

#: A report stands for this long. That bridges two missed reports, and a transfer that ends without a word is still
#: soon forgotten.
_VALID_S = 3.0
#: This only bounds the memory and the copying when an application reports very often. The last three are used.
_MOST_REPORTS = 32


class OwnTraffic:
    """Any thread may `report`: it only ever replaces one tuple by another."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._reports: dict[Flow, tuple[tuple[float, float], ...]] = {}

    def report(self, flow: Flow, payload_bps: float) -> None:
        self._reports[flow] = (
            *self._recent(flow)[-_MOST_REPORTS:],
            (self._now(), payload_bps * IP_PER_PAYLOAD),
        )

    def forget(self, flow: Flow) -> None:
        self._reports.pop(flow, None)

    def rate_bps(self, flow: Flow) -> float:
        """The median of the last three, since one report alone may be a buffer emptying."""
        return statistics.median([rate_bps for _, rate_bps in self._recent(flow)[-3:]] or [0.0])

    def _recent(self, flow: Flow) -> list[tuple[float, float]]:
        oldest_s = self._now() - _VALID_S
        return [report for report in self._reports.get(flow, ()) if report[0] >= oldest_s]

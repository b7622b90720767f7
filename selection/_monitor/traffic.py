"""The application's own transfers, as it reports them."""

from collections.abc import Callable, Iterable

from probing._internal import Flow
from selection._survey import peer_of

#: A report stands for this long, so that a transfer which ends without a word is soon forgotten.
_VALID_S = 3.0
_MOST_REPORTS = 32
#: Reports count payload, and probes IP-layer bits. This is a full TCP segment with timestamps.
_HEADERS = 1500 / 1448


class OwnTraffic:
    """Any thread may `report`: it only ever replaces one tuple by another."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._reports: dict[str, tuple[tuple[float, float], ...]] = {}

    def report(self, peer: str, rate_bps: float) -> None:
        self._reports[peer] = (*self._recent(peer)[-_MOST_REPORTS:], (self._now(), rate_bps * _HEADERS))

    def forget(self, peer: str) -> None:
        self._reports.pop(peer, None)

    # Reports lag behind the transfer, and one alone may be a buffer emptying. So each rate is a range.

    def least_bps(self, flows: Iterable[Flow]) -> float:
        recent = (self._recent(peer_of(flow)) for flow in flows)
        return sum(min(rate for _, rate in reports) for reports in recent if len(reports) > 1)

    def most_bps(self, flows: Iterable[Flow]) -> float:
        return sum(max((rate for _, rate in self._recent(peer_of(f))), default=0.0) for f in flows)

    def _recent(self, peer: str) -> list[tuple[float, float]]:
        oldest_s = self._now() - _VALID_S
        return [report for report in self._reports.get(peer, ()) if report[0] >= oldest_s]

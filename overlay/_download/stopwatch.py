"""Mirrors' rates over a short time."""

from collections.abc import Sequence

import trio

from overlay._download.mirror import Mirror
from overlay._download.workers import arrived_bytes

_IP_PER_PAYLOAD = 1500 / 1448  # a topology counts IP-layer bits


class Stopwatch:
    def __init__(self, mirrors: Sequence[Mirror]) -> None:
        self.started_s = trio.current_time()
        self._starts = {mirror: arrived_bytes(mirror) for mirror in mirrors}

    def rates_bps(self) -> dict[str, float]:
        """Since the stopwatch was made, by URL."""
        scale = 8 * _IP_PER_PAYLOAD / max(trio.current_time() - self.started_s, 1e-3)
        return {m.url: max(0, arrived_bytes(m) - start) * scale for m, start in self._starts.items()}

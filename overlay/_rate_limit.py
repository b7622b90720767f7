"""A cap on what a host sends or fetches, over all of its connections together.

Each caller books the time that its bytes take at that rate, after the time that others have booked, and sleeps
until its own is over. Rates count whole IP packets, as they do everywhere in tightlink.
"""

import math

import trio

from _tightlink.errors import UsageError
from probing._internal import check_number

#: IP-layer bytes for each byte of a file: TCP's and IP's headers on 1,448 bytes, and TLS's on 16 KiB.
IP_OVERHEAD = 1500 / 1448 * (1 + 22 / 16384)
#: Unused time is made up for this long, so that a late timer does not lower the rate.
_CATCH_UP_S = 0.05


class RateLimit:
    def __init__(self, rate_bps: float | None) -> None:
        if rate_bps is not None and rate_bps != math.inf and not check_number("the rate limit", rate_bps):
            raise UsageError("the rate limit must be above 0")
        self.rate_bps = rate_bps or math.inf
        self._paid_until = -math.inf

    async def take(self, size_bytes: int) -> None:
        """Return when this much may pass. Those who ask are served in turn."""
        if self.rate_bps < math.inf:
            start = max(self._paid_until, trio.current_time() - _CATCH_UP_S)
            self._paid_until = start + 8 * size_bytes * IP_OVERHEAD / self.rate_bps
            await trio.sleep_until(self._paid_until)

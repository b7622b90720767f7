"""Which flows are likely to share a link, before there is any evidence of one.

Hosts at one site have about the same round trip, and often the same name. Flows that agree in either are *kin*, and
the others are *strangers*. Kinship only orders the search and sets a link's price, so enough evidence overrules it.
"""

import functools
import re

from probing._records import Flow, Flows

#: Round trips to one site agree to within this part, plus the millisecond or so by which timings jitter.
_SAME_TRIP, _JITTER_S = 0.05, 0.0015

_HOST = re.compile(r"(?:\w+://)?(?:[^/@]*@)?(\[[^\]]*\]|[^/:?#]*)")


@functools.lru_cache(4096)
def host_of(name: str) -> str:
    """The host in a URL or a HOST:PORT. Any other name is returned as it is."""
    found = _HOST.match(name)
    return found[1].lower() if found and found[1] else name


class Kinship:
    def __init__(self) -> None:
        self.rtt_s: dict[Flow, float] = {}

    def are_kin(self, first: Flow, second: Flow) -> bool:
        """Whether the two might well come from one site, or go to one. With no round trips, any two might."""
        one_s, other_s = self.rtt_s.get(first), self.rtt_s.get(second)
        if one_s is None or other_s is None:
            return True
        return self.are_near(one_s, other_s) or list(map(host_of, first)) == list(map(host_of, second))

    @staticmethod
    def are_near(one_s: float, other_s: float) -> bool:
        return abs(one_s - other_s) <= _SAME_TRIP * max(one_s, other_s) + _JITTER_S

    def strangers(self, flows: Flows) -> int:
        """How many of these flows are no kin of the middle one."""
        known = sorted((self.rtt_s[flow], flow) for flow in flows if flow in self.rtt_s)
        return sum(not self.are_kin(flow, known[len(known) // 2][1]) for _, flow in known)

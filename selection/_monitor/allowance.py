"""Keeps a monitor's probes within its budget, as a long-run average.

Routine checks may spend only part of the budget. The rest is saved, so that a change can be followed up as soon as it
is found. What a probe costs is known only afterwards, so one may overdraw the budget, and the next then waits.
"""

from collections.abc import Callable

from selection._topology import Topology

#: With no budget given, probes may take this part of the capacity that the paths have together. More would be felt by
#: the transfers that the monitor serves, and less would make changes take longer to follow.
_DEFAULT_SHARE = 0.015
#: Routine checks get only this part, so that something is saved up for the moment when they find a change.
_ROUTINE_SHARE = 0.7
#: The most that can be saved up, in seconds of the budget, in all and for routine checks. Following one move of
#: traffic takes 10 to 30.
SAVED_S, _ROUTINE_SAVED_S = 30.0, 5.0


class Allowance:
    """Two token buckets, one for all probes and one for routine checks. Each is the time at which it is paid off."""

    def __init__(self, budget_bps: float | None, now: Callable[[], float]) -> None:
        self._given_bps = budget_bps
        self._rate_bps = budget_bps or 1.0
        self._now = now
        self._paid_s = self._routine_paid_s = now() - SAVED_S

    def fit(self, topology: Topology) -> None:
        capacity_bps = sum(topology.predict(topology.flows, by="capacity").values())
        self._rate_bps = self._given_bps or _DEFAULT_SHARE * capacity_bps or self._rate_bps

    def allows(self, *, routine: bool) -> bool:
        return self._now() >= (max(self._paid_s, self._routine_paid_s) if routine else self._paid_s)

    def charge(self, size_bytes: int, *, routine: bool) -> None:
        cost_s, now_s = 8 * size_bytes / self._rate_bps, self._now()
        self._paid_s = max(self._paid_s, now_s - SAVED_S) + cost_s
        if routine:
            self._routine_paid_s = (
                max(self._routine_paid_s, now_s - _ROUTINE_SAVED_S) + cost_s / _ROUTINE_SHARE
            )

"""Chooses sources for a client from that client's own transfers, with no probes. docs/selector.md is its manual.

The byte counts that a client reports pass through these modules in order:

1. `timing` turns them into rounds.
2. `beliefs` gives the rounds to the fit, and copies its results into the plain numbers of `sources`.
3. `ranking` orders the sources by what they would add.
4. `requests` names the source for one more request, and `lineup` names those to keep long connections to.

`selector` has the public classes, and `driven` the variant that tightlink's own downloader uses.
"""

from selection._selector.selector import Request, Selector

__all__ = ["Request", "Selector"]

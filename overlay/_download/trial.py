"""Which mirrors to open in the next round of a trial, and when it has seen enough. No I/O.

The trial is part of the download, so its cost is the rate that it forgoes. With every mirror open the
total is the highest possible, and it stays near that with one paused, while whoever takes up the paused
one's rate is seen to share a link with it. Only then are smaller sets tried, to learn how fast a mirror is
without its rivals, and only those that might be the best.
"""

from collections.abc import Mapping, Sequence

from overlay._download.sharing import FULL, Round, Sharing, infer
from selection import Bottleneck, Path, ServerChoice, Topology, pick_servers
from selection._model import SELF

METHOD = "http"

# A choice this close to the best that is still possible is not worth another round.
_GOOD_ENOUGH = 0.95
# Among n connections on a full link, TCP may leave one as little as 1 / (this * n) of the link.
_UNFAIRNESS = 2.0


def to_topology(sharing: Sharing, measured_at: float | None = None) -> Topology:
    return Topology(
        [
            Path(
                name,
                SELF,
                available_bps=rate,
                share_bps=rate,
                lower_bound=name in sharing.crowded,
                method=METHOD,
                measured_at=measured_at,
            )
            for name, rate in sharing.rates_bps.items()
        ],
        [
            Bottleneck(
                frozenset((name, SELF) for name in link),
                available_bps=rate,
                share_bps=rate,
                method=METHOD,
                measured_at=measured_at,
            )
            for link, rate in sharing.links_bps.items()
        ],
    )


def next_round(rounds: Sequence[Round], names: Sequence[str], k: int | None) -> list[str] | None:
    """The mirrors among `names` to open next, or None when the best `k` are known.

    With no `k`, it goes on until each mirror's own rate is known.
    """
    seen = [{name: rates[name] for name in names if name in rates} for rates in rounds]
    if not any(len(rates) == len(names) for rates in seen):
        return list(names)
    sharing = infer(rounds)  # a mirror that has since died still explains what the others got
    fastest = sorted(names, key=lambda name: -sharing.rates_bps[name])
    most_bps = max(sum(rates.values()) for rates in seen)
    if k is not None and any(sum(sorted(r.values())[-k:]) >= _GOOD_ENOUGH * most_bps for r in seen):
        return None

    tried = {frozenset(rates) for rates in seen}
    for name in fastest:
        others = [other for other in names if other != name]
        placed = any(name in link for link in sharing.links_bps)
        if others and not placed and frozenset(others) not in tried:
            return others

    if k is None:
        wanted = [name for name in fastest if name in sharing.crowded][:1]
        if not wanted:
            return None
    else:
        hopes = {
            name: rate * _UNFAIRNESS * sharing.crowded[name] if name in sharing.crowded else rate
            for name, rate in sharing.rates_bps.items()
        }
        known = _pick(sharing.rates_bps, sharing, k, fastest)
        hoped = _pick(hopes, sharing, k, fastest)
        if known.predicted_bps < _GOOD_ENOUGH * min(hoped.predicted_bps, most_bps):
            wanted = hoped.chosen
        elif any(sum(r.get(name, 0.0) for name in known.chosen) >= FULL * known.predicted_bps for r in seen):
            return None
        else:
            wanted = known.chosen
    options = (_fill(wanted, fastest, sharing), wanted)
    return next((option for option in options if frozenset(option) not in tried), None)


def _pick(rates_bps: Mapping[str, float], sharing: Sharing, k: int, among: Sequence[str]) -> ServerChoice:
    return pick_servers(to_topology(Sharing(dict(rates_bps), sharing.links_bps, {})), k, among=among)


def _fill(wanted: Sequence[str], fastest: Sequence[str], sharing: Sharing) -> list[str]:
    """Add mirrors that are in nobody's way: they keep the total up, and are measured for nothing."""
    chosen = list(wanted)
    for name in sorted(fastest, key=lambda name: name not in sharing.crowded):
        if name not in chosen and not any(name in link and link & set(chosen) for link in sharing.links_bps):
            chosen.append(name)
    return chosen

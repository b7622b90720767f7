"""Which servers to use together, so that their total rate is the highest.

The k fastest are a poor choice if they share a link. Seen from one receiver, links nest, so they form a tree. From the
leaves up, each link gets a table of the best total for 0 to k servers behind it, capped at its rate. That is exact, and
takes O(nk) steps. If fewer than k servers already reach the best total, the rest are those on the least crowded links.

Where links do not nest, the problem is NP-hard. If there are few choices, all are tried. Otherwise straddling links are
split, and the answer to that easier problem is improved by exchanging one server at a time.

Invariant: work is counted in steps and not in seconds, so one topology always gives one choice.
"""

import bisect
import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing._internal import SELF, By, check_count
from selection._reasons import explain_doubt, explain_paths, explain_servers
from selection._sharing import SAME, Limits
from selection._topology import Topology

#: With no k, the share of the best total that is worth no further server. The rest is within a probe's error.
ENOUGH = 0.95
#: Where links do not nest, try every choice up to this many (some 50 ms); above it, exchange servers.
_EXHAUSTIVE_CHOICES = 2000
#: Flows that the exchanges may evaluate in all: some 0.2 s.
_EXCHANGE_WORK = 100_000


@dataclass(frozen=True)
class ServerChoice:
    #: The fastest first.
    chosen: list[str]
    #: Their total when all send at once.
    predicted_bps: float
    #: Each one's part of that total.
    rates_bps: Mapping[str, float]
    #: The total rests on an "at least", so the real one may be higher.
    lower_bound: bool
    #: Why these, in a few sentences.
    reason: str

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "chosen": list(self.chosen), "rates_bps": dict(self.rates_bps)}


def pick_servers(
    topology: Topology,
    k: int | None = None,
    *,
    by: By = "throughput",
    among: Iterable[str] | None = None,
    client: str = SELF,
) -> ServerChoice:
    """The `k` servers with the largest total rate to `client`, or all of them if there are fewer.

    By throughput, the default, that is the total of one TCP connection to each. The available bandwidth
    stands in where a topology has no throughput. With no `k`, the fewest servers that reach 95% of the best
    total. The result is exact when the bottlenecks nest. `among` limits the candidates, and equal ones are
    taken in its order; without it the nearest comes first. Servers of unknown rate are never chosen, so the
    choice may be empty.
    """
    check_count("k", k)
    if isinstance(among, str):
        raise UsageError("among must be a list of names, not one name")
    if among is None:
        among = [source for source, target in topology.flows if target == client]
        among.sort(key=lambda name: getattr(topology.path(name, client), "rtt_s", None) or math.inf)
    # A link that such a path crosses is one more bound on it, and no rate.
    bounded = {path.flow for path in topology.paths if path.available_high_bps and path.rate_bps() is None}
    limits = topology._limits([(name, client) for name in among if (name, client) not in bounded], by)
    if not limits.flows:
        return ServerChoice([], 0.0, {}, False, f"No rate to {printable(client)} is known for any server.")

    count = k if k is None else min(int(k), len(limits.flows))
    chosen = _choose(limits, count) if count is None else _choose_hopefully(limits, count)
    rates = dict(zip(chosen, limits.share(chosen), strict=True))
    chosen.sort(key=lambda server: (-rates[server], -limits.alone_bps[server], server))
    full = limits.full_links(rates)
    paths = [(topology.path(*limits.flows[s]), rates[s] >= limits.alone_bps[s]) for s in chosen]
    lower_bound = any(limits.links[link].lower_bound for link in full) or any(
        path.lower_bound for path, filled in paths if path and filled
    )
    return ServerChoice(
        chosen=[limits.flows[server][0] for server in chosen],
        predicted_bps=sum(rates.values()),
        rates_bps={limits.flows[server][0]: rates[server] for server in chosen},
        lower_bound=lower_bound,
        reason=" ".join(
            [
                *explain_servers(limits, chosen, full, lower_bound, ENOUGH, fewest=k is None),
                *explain_paths(topology, limits, chosen, by),
                *explain_doubt(topology),
            ]
        ),
    )


def best_servers(topology: Topology, k: int | None, among: Iterable[str]) -> tuple[list[str], float]:
    """What `pick_servers` would choose, the fastest first, and their total. It takes no time for reasons."""
    limits = topology._limits([(name, SELF) for name in among], "throughput")
    chosen = _choose(limits, k and min(k, len(limits.flows))) if limits.flows else []
    rates = dict(zip(chosen, limits.share(chosen), strict=True))
    return [limits.flows[s][0] for s in sorted(chosen, key=lambda s: -rates[s])], sum(rates.values())


def _choose_hopefully(limits: Limits, k: int) -> list[int]:
    """Of equally good sets, one that does best if the unsure links turn out not to be there."""
    chosen = _choose(limits, k)
    if all(link.sure for link in limits.links):
        return chosen
    crossed = [[link for link in links if limits.links[link].sure] for links in limits.crossed]
    hopeful = _choose(replace(limits, crossed=crossed), k)
    return hopeful if _total_bps(limits, hopeful) >= (1 - SAME) * _total_bps(limits, chosen) else chosen


def _choose(limits: Limits, k: int | None) -> list[int]:
    root, nested = _nest(limits)
    totals = root.solve(limits.alone_bps, k or len(limits.flows))
    if k is not None:
        chosen = _fill(limits, root.take(min(k, len(totals) - 1)), k)
        return chosen if nested else _improve(limits, chosen)
    everyone = list(range(len(limits.flows)))
    enough_bps = ENOUGH * (totals[-1] if nested else _total_bps(limits, everyone)) * (1 - SAME)
    # Links that were left out only lower the totals, so no smaller count can be enough.
    count = max(1, bisect.bisect_left(totals, enough_bps))
    chosen = _fill(limits, root.take(min(count, len(totals) - 1)), count)
    if nested:
        return chosen
    while _total_bps(limits, chosen := _improve(limits, chosen, _EXCHANGE_WORK // 10)) < enough_bps:
        chosen = _fill(limits, chosen, min(len(everyone), len(chosen) + 1 + len(chosen) // 10))
    return chosen


class _Node:
    """A link, with the servers and the links directly behind it."""

    def __init__(self, total_bps: Callable[[int], float]) -> None:
        #: What it gives a number of servers together.
        self.total_bps = total_bps
        self.servers: list[int] = []
        self.inner: list[_Node] = []
        self.totals = [0.0]
        self.splits: list[list[int]] = []

    def solve(self, alone_bps: Sequence[float], k: int) -> list[float]:
        """The best total for 0, 1, ... servers. It ends at `k`, or where one more server adds nothing."""
        order = [self]
        for node in order:  # no recursion: links may nest a thousand deep
            order += node.inner
        for node in reversed(order):
            node.servers.sort(key=lambda server: (-alone_bps[server], server))
            totals = [0.0, *itertools.accumulate(alone_bps[server] for server in node.servers[:k])]
            for inner in node.inner:
                totals, split = _combine(totals, inner.totals, k)
                node.splits.append(split)
            totals = [min(total, node.total_bps(count)) for count, total in enumerate(totals)]
            node.totals = totals[: totals.index(max(totals)) + 1]
        return self.totals

    def take(self, count: int) -> list[int]:
        """The servers that give `totals[count]`."""
        chosen: list[int] = []
        pending = [(self, count)]
        for node, left in pending:
            for inner, split in zip(reversed(node.inner), reversed(node.splits), strict=True):
                if taken := split[left]:
                    pending.append((inner, taken))
                    left -= taken
            chosen += node.servers[:left]
        return chosen


def _combine(ours: list[float], theirs: list[float], k: int) -> tuple[list[float], list[int]]:
    """The best totals of two groups together, and how many servers each total takes from the second."""
    size = min(len(ours) + len(theirs) - 1, k + 1)
    totals, split = [-1.0] * size, [0] * size
    for taken, their_bps in enumerate(theirs):
        for count, our_bps in enumerate(ours[: size - taken], taken):
            if our_bps + their_bps > totals[count]:
                totals[count], split[count] = our_bps + their_bps, taken
    return totals, split


def _nest(limits: Limits) -> tuple[_Node, bool]:
    """The links as a tree, and whether all fitted. One that straddles others is split among them."""
    behind: list[list[int]] = [[] for _ in limits.links]
    for server, links in enumerate(limits.crossed):
        for link in links:
            behind[link].append(server)
    root = _Node(lambda count: math.inf)
    home = [root] * len(limits.flows)
    nested = True
    for link in sorted(range(len(behind)), key=lambda link: -len(behind[link])):
        if sum(limits.alone_bps[server] for server in behind[link]) <= limits.link_bps[link]:
            continue  # it can never be full
        parts: dict[_Node, _Node] = {}
        for server in behind[link]:
            outer = home[server]
            if outer not in parts:
                parts[outer] = _Node(functools.partial(limits.total_bps, link))
                outer.inner.append(parts[outer])
            home[server] = parts[outer]
        nested &= len(parts) == 1
    for server, node in enumerate(home):
        node.servers.append(server)
    return root, nested


def _total_bps(limits: Limits, chosen: Sequence[int]) -> float:
    return sum(limits.share(chosen))


def _by_headroom(limits: Limits, chosen: Sequence[int]) -> list[int]:
    """The other servers: first those that would add most, then those on the least crowded links."""
    left_bps = list(limits.link_bps)
    users = Counter(link for server in chosen for link in limits.crossed[server])
    for server, rate in zip(chosen, limits.share(chosen), strict=True):
        for link in limits.crossed[server]:
            left_bps[link] -= rate

    def promise(server: int) -> tuple[int, float]:
        alone, links = limits.alone_bps[server], limits.crossed[server]
        adds = min([alone, *(left_bps[link] for link in links)])
        return (-round(adds), -min([alone, *(limits.link_bps[link] / (users[link] + 1) for link in links)]))

    return sorted(sorted(set(range(len(limits.flows))) - set(chosen)), key=promise)


def _fill(limits: Limits, chosen: list[int], count: int) -> list[int]:
    if len(chosen) >= count:
        return chosen
    return chosen + _by_headroom(limits, chosen)[: count - len(chosen)]


def _improve(limits: Limits, chosen: list[int], work: int = _EXCHANGE_WORK) -> list[int]:
    """For links that do not nest, where the problem is NP-hard."""
    if math.comb(len(limits.flows), len(chosen)) <= _EXHAUSTIVE_CHOICES:
        choices = itertools.combinations(range(len(limits.flows)), len(chosen))
        return list(max(choices, key=lambda choice: _total_bps(limits, choice)))
    best_bps = _total_bps(limits, chosen)
    untried = len(chosen)
    while untried and work > 0:
        rest = chosen[1:]
        options = [[*rest, server] for server in (chosen[0], *_by_headroom(limits, rest)[:4])]
        chosen = max(options, key=lambda option: _total_bps(limits, option))
        total_bps = _total_bps(limits, chosen)
        untried = len(chosen) if total_bps > best_bps * (1 + SAME) else untried - 1
        best_bps = total_bps
        work -= len(limits.flows) + 7 * len(chosen)
    return chosen

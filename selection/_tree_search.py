"""Searches for the best distribution tree, which is NP-hard once links are shared.

1. Bisect for the highest rate at which a tree can be grown, fix the receivers that cannot go higher, and repeat.
2. If there are few receivers, try all trees by branch and bound.
3. Move or swap hosts while that helps.

Stages 2 and 3 then run again with rates within the tolerance counted as equal, so that the shallowest such tree wins.

Invariant: the search counts steps and not seconds, so one topology always gives one tree.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from selection._tree_problem import SLACK, Problem

#: With 6 receivers there are 16,807 trees, most of which the bound cuts off; with 7, 262,144.
_EXHAUSTIVE_RECEIVERS = 6
#: What growing and moving may each spend, in `Problem.work`. Together they take about a second at 200 peers.
_GROW_WORK, _MOVE_WORK = 300_000, 100_000
#: Rates are bisected to within this factor, which is well under their error. The exact rate then comes from the tree
#: that was grown.
_STEP = 1.01
#: A tree is grown with each of these costs for a level, from "depth comes first" to "depth only breaks ties". Filling
#: a link costs 1.
_DEPTH_COSTS = (10.0, 0.3, 0.03, 0.001)


class _Best:
    """The best tree so far."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.tolerance = SLACK
        self.tree: list[int] = []
        self.rates_bps: dict[int, float] = {}
        #: The sorted rates to beat. They stay when an equal tree takes over, so small losses cannot add up.
        self.standard = [-1.0] * len(problem.receivers)
        self.depth = (0, 0)

    def compare(self, rates_bps: Sequence[float]) -> tuple[int, int]:
        """For sorted rates: -1, 0 or 1 for worse, equal or better, and the rank that decides."""
        for rank, (rate, standard) in enumerate(zip(rates_bps, self.standard, strict=True)):
            if abs(rate - standard) > self.tolerance * abs(standard):
                return (1 if rate > standard else -1), rank
        return 0, len(rates_bps)

    def offer(self, tree: list[int]) -> bool:
        rates = self.problem.rates(tree)
        ranked = [-1.0] * (len(self.standard) - len(tree)) + sorted(rates)
        verdict, rank = self.compare(ranked)
        if verdict < 0:
            return False
        depth = _depth(self.problem, tree)
        if verdict == 0 and depth >= self.depth:
            return False
        self.standard[rank:] = ranked[rank:]
        self.tree, self.depth = tree, depth
        self.rates_bps = {self.problem.child[edge]: rate for edge, rate in zip(tree, rates, strict=True)}
        return True


def _depth(problem: Problem, tree: Sequence[int]) -> tuple[int, int]:
    depths = problem.depths(tree).values()
    return max(depths), sum(depths)


def best_tree(problem: Problem, tolerance: float) -> list[int]:
    best = _Best(problem)
    if not problem.receivers:
        return []
    grower = _Grower(problem)
    _raise_levels(best, grower)
    # First the exact order, which sets the standard; then the trees that are as good within the tolerance.
    for best.tolerance in dict.fromkeys([SLACK, max(SLACK, tolerance)]):
        wanted_bps = {host: rate * (1 - best.tolerance) for host, rate in best.rates_bps.items()}
        for depth_cost in _DEPTH_COSTS:
            best.offer(grower.grow(wanted_bps, depth_cost))
        if len(problem.receivers) <= _EXHAUSTIVE_RECEIVERS:
            _try_all(best, [], sorted(problem.leaving[0]), set(problem.receivers))
        _move_hosts(best)
    by_level = problem.depths(best.tree)
    return sorted(best.tree, key=lambda edge: (by_level[problem.child[edge]], problem.child[edge]))


class _Grower:
    """Grows trees with the fastest receivers first, and among those the best relays."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        alone_bps, ceiling_bps = problem.limits.alone_bps, problem.ceiling_bps
        self.usefulness: dict[int, tuple[float, float]] = {}
        for host in problem.receivers:
            edges = problem.leaving[host]
            carried_bps = sum(min(alone_bps[edge], ceiling_bps[problem.child[edge]]) for edge in edges)
            self.usefulness[host] = (-carried_bps, -sum(alone_bps[edge] for edge in edges))

    def grow(self, wanted_bps: Mapping[int, float], depth_cost: float = _DEPTH_COSTS[-1]) -> list[int]:
        order = sorted(wanted_bps, key=lambda host: (-wanted_bps[host], self.usefulness[host]))
        tree = self.problem.grow(order, wanted_bps, depth_cost)
        if len(tree) < len(order):  # others may have taken the only places where these fit
            placed = {self.problem.child[edge] for edge in tree}
            order.sort(key=placed.__contains__)
            tree = max(tree, self.problem.grow(order, wanted_bps, depth_cost), key=len)
        return tree


def _raise_levels(best: _Best, grower: _Grower) -> None:
    """Progressive filling over trees: raise all rates as far as any tree allows, fix the slowest, repeat."""
    problem, ceiling_bps = best.problem, best.problem.ceiling_bps
    best.offer(grower.grow(dict.fromkeys(problem.receivers, 0.0)))
    fixed_bps: dict[int, float] = {}
    while problem.work < _GROW_WORK:
        rising = {h: rate for h, rate in best.rates_bps.items() if h not in fixed_bps}
        short_bps = [rate for host, rate in rising.items() if rate < ceiling_bps[host] * (1 - SLACK)]
        if not short_bps:
            return
        low, high = max(min(short_bps), 1.0), max(ceiling_bps[host] for host in rising) * _STEP
        level = high / _STEP
        while high > low * _STEP:
            wanted_bps = {host: min(level, ceiling_bps[host]) for host in rising} | fixed_bps
            tree = grower.grow(wanted_bps)
            if len(tree) == len(wanted_bps):
                best.offer(tree)
                low = level
            else:
                high = level
            level = (low * high) ** 0.5
        rising = {h: rate for h, rate in best.rates_bps.items() if h not in fixed_bps}
        reached_bps = max(high, min(rising.values(), default=0.0))
        fixed_bps |= {host: rate for host, rate in rising.items() if rate <= reached_bps}


def _try_all(best: _Best, tree: list[int], frontier: list[int], outside: set[int]) -> None:
    """Branch and bound over the trees that extend `tree`, each met once.

    `frontier` holds the edges that may still be added from hosts in the tree. More edges never make the
    sorted rates of the present ones better, so those rates and the others' ceilings are a bound.
    """
    problem = best.problem
    verdict, _ = best.compare(sorted(problem.rates(tree) + [problem.ceiling_bps[h] for h in outside]))
    deepest, total = _depth(problem, tree)
    if verdict < 0 or (verdict == 0 and (deepest, total + len(outside)) >= best.depth):
        return
    if not frontier:
        best.offer(tree)
    for place, edge in enumerate(frontier):
        parent, child = problem.parent[edge], problem.child[edge]
        full = sum(problem.parent[other] == parent for other in tree) + 1 >= problem.max_children
        rest = outside - {child}
        later = [e for e in frontier[place + 1 :] if not (full and problem.parent[e] == parent)]
        later = [e for e in later + problem.leaving[child] if problem.child[e] in rest]
        _try_all(best, [*tree, edge], later, rest)


def _move_hosts(best: _Best) -> None:
    """Local search, until no move helps or the work is spent."""
    problem = best.problem
    limit = problem.work + _MOVE_WORK
    before = None
    while best.tree is not before:
        before = best.tree
        slowest_first = sorted(problem.receivers, key=lambda host: best.rates_bps.get(host, -1.0))
        for move, host in itertools.product((_new_parents, _exchanges), slowest_first):
            parents = {problem.child[edge]: problem.parent[edge] for edge in best.tree}
            floor_bps = best.standard[0] * (1 - best.tolerance)
            for change in move(parents, host):
                problem.work += 2
                if problem.work > limit:
                    return
                edges = [problem.entering[child].get(parent) for child, parent in change.items()]
                if any(edge is None or problem.limits.alone_bps[edge] < floor_bps for edge in edges):
                    continue
                if (tree := problem.from_parents(parents | change)) and best.offer(tree):
                    break


def _new_parents(parents: Mapping[int, int], host: int) -> Iterator[dict[int, int]]:
    """`host` moves, with everyone below it."""
    for parent in (0, *parents):
        if parent != host and parent != parents.get(host):
            yield {host: parent}


def _exchanges(parents: Mapping[int, int], host: int) -> Iterator[dict[int, int]]:
    """Moves of several edges at once, for where each alone would overfill a link."""
    children = [child for child, parent in parents.items() if parent == host]
    for other, above in parents.items():
        if other == host:
            continue
        yield {host: above, other: host}  # it steps in above the other
        if host not in parents:
            continue
        if children:  # and leaves its children to its parent
            yield dict.fromkeys(children, parents[host]) | {host: above, other: host}
        if other < host:
            if above != parents[host]:
                yield {host: above, other: parents[host]}  # they swap parents
            swap = {host: other, other: host}  # they swap places
            moved = (host, other, *children, *(child for child in parents if parents[child] == other))
            yield {swap.get(child, child): swap.get(parents[child], parents[child]) for child in moved}

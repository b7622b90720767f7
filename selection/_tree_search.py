"""The search for the best distribution tree, which is NP-hard once links are shared."""

from collections.abc import Mapping, Sequence

from selection._sharing import Limits


class Problem:
    """Hosts and edges by number. Host 0 is the source, and a tree is a list of edges."""

    def __init__(self, limits: Limits, hosts: Mapping[str, int], max_children: int) -> None:
        self.limits = limits
        self.max_children = max_children
        self.parent = [hosts[source] for source, _ in limits.flows]
        self.child = [hosts[target] for _, target in limits.flows]
        self.leaving: list[list[int]] = [[] for _ in hosts]
        for edge, parent in enumerate(self.parent):
            self.leaving[parent].append(edge)

    def rates(self, tree: Sequence[int]) -> list[float]:
        below: list[list[int]] = [[] for _ in self.leaving]
        for place, edge in enumerate(tree):
            below[self.parent[edge]].append(place)
        return self.limits.share(tree, [below[self.child[edge]] for edge in tree])


def best_tree(problem: Problem) -> list[int]:
    tree: list[int] = []
    while True:
        inside = {0, *(problem.child[edge] for edge in tree)}
        room = [h for h in inside if sum(problem.parent[e] == h for e in tree) < problem.max_children]
        options = [e for host in room for e in problem.leaving[host] if problem.child[e] not in inside]
        if not options:
            return tree
        tree.append(max(options, key=lambda edge: sorted(problem.rates([*tree, edge]))))

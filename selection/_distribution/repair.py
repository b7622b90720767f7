"""Choosing new parents for the receivers in a tree that have lost theirs. No I/O here.

These orphans get no data while they wait, so the choice is made at once and with no measuring.

The first orphan takes the lost relay's place and its siblings move under it. That sends the data over much the
same links as before, in particular only once into a site behind a thin link, and leaves the rest of the tree alone.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from probing._internal import SELF


def ancestors(parents: Mapping[str, str], host: str) -> Iterator[str]:
    while host in parents:
        host = parents[host]
        yield host


def adopt(
    parents: Mapping[str, str],
    orphans: Sequence[str],
    *,
    relays: Collection[str],
    hungry: Collection[str],
    broken: Collection[tuple[str, str]],
    max_children: int | None,
) -> dict[str, str]:
    """A parent for each orphan. Earlier orphans are placed higher.

    `relays` may be parents, `hungry` still need data, and `broken` edges have failed before. With nobody else
    left the source is used, whatever `broken` and `max_children` say.
    """
    tree = dict(parents)
    waiting = set(orphans)
    children = Counter(tree[child] for child in hungry if child in tree and child not in waiting)

    def fits(parent: str, orphan: str) -> bool:
        line = [parent, *ancestors(tree, parent)]
        return (
            (parent == SELF or parent in relays)
            and (parent, orphan) not in broken
            and (max_children is None or children[parent] < max_children)
            and waiting.isdisjoint(line)  # which also rules out its own descendants
        )

    for orphan in orphans:
        siblings = [host for host in parents if parents[host] == parents.get(orphan)]
        anybody = sorted(relays, key=children.__getitem__)
        options = (*siblings, *ancestors(parents, orphan), SELF, *anybody)
        tree[orphan] = next((parent for parent in options if fits(parent, orphan)), SELF)
        children[tree[orphan]] += 1
        waiting.remove(orphan)
    return {orphan: tree[orphan] for orphan in orphans}

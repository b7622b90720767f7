"""Sets of byte offsets, such as the parts of a file that have arrived.

A set is one sorted list of the edges of its ranges, so an offset is in it if an odd number of edges are at or
before it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator


class Spans:
    """Sorted half-open ranges that neither overlap nor touch."""

    def __init__(self, spans: Iterable[tuple[int, int]] = ()) -> None:
        self._edges: list[int] = []  # start, end, start, end...
        for start, end in spans:
            self.add(start, end)

    def add(self, start: int, end: int) -> None:
        self._set(start, end, outside=0)

    def remove(self, start: int, end: int) -> None:
        self._set(start, end, outside=1)

    def _set(self, start: int, end: int, outside: int) -> None:
        """Drop the edges in the range. Each end becomes one if the count of edges there has the parity `outside`."""
        if start < end:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[low:high] = [start] * (low % 2 == outside) + [end] * (high % 2 == outside)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __bool__(self) -> bool:
        return bool(self._edges)

    @property
    def size(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def touches(self, start: int, end: int) -> bool:
        index = bisect_right(self._edges, start)
        return index % 2 == 1 or (index < len(self._edges) and self._edges[index] < end)

    def within(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts that lie from `start` to `end`."""
        if start >= end:
            return []
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, end)
        edges = [start] * (low % 2) + self._edges[low:high] + [end] * (high % 2)
        return list(zip(edges[::2], edges[1::2], strict=True))

    def gaps(self, size: int) -> "Spans":
        """What is missing from the first `size` bytes."""
        missing = Spans([(0, size)])
        for start, end in self:
            missing.remove(start, end)
        return missing

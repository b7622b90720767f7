"""One round of trains, which are merged into a schedule for each sender and taken apart again afterwards.

A host sends one schedule at a time, however many trains start there. The times that come back are another
host's word, so any that the round could not have produced raise `ProtocolError`. There is no I/O here.
"""

import time
from collections.abc import Mapping, Sequence

import numpy as np

from _tightlink.errors import UsageError
from overlay._hosting.agent import MAX_COLLECTED_PACKETS
from overlay._hosting.schedule import Schedule, unpack_times
from overlay._wire.frames import Message, ProtocolError
from probing import Arrivals, Train
from probing._internal.trains import Floats, Ints

Flow = tuple[str, str]

#: No honest host's times lie further apart than the round took, give or take this much.
_SLACK_S = 1.0
#: Beyond this a float no longer resolves microseconds.
_MAX_CLOCK_S = 4e9


class Round:
    """Packets are numbered through all the trains, in the order given."""

    def __init__(self, trains: Sequence[Train], tokens: Mapping[Flow, bytes]) -> None:
        self._trains = trains
        self._tokens = tokens
        self._began_s = time.monotonic()
        self._flows = list(dict.fromkeys((train.source, train.target) for train in trains if len(train)))
        numbers = {flow: number for number, flow in enumerate(self._flows)}
        lengths = [len(train) for train in trains]
        self._flow = np.repeat([numbers.get((t.source, t.target), -1) for t in trains], lengths)
        self._offset_s = np.concatenate([train.offset_s for train in trains]).astype(np.float64)
        self._size_bytes = np.concatenate([train.size_bytes for train in trains])
        self._hop_limit = np.concatenate(
            [np.zeros(len(t), np.int64) if t.hop_limit is None else t.hop_limit for t in trains]
        )
        if len(self._flow) > MAX_COLLECTED_PACKETS:
            raise UsageError(f"a round has at most {MAX_COLLECTED_PACKETS:,} packets")
        self._order = np.argsort(self._offset_s, kind="stable")
        self._sent_s = np.full(len(self._flow), np.nan)
        self._arrived_s = np.full(len(self._flow), np.nan)
        self._drops: dict[tuple[str, str], int] = {}
        self._imprecise: set[str] = set()
        self._stalled: dict[str, float] = {}
        #: How late each sender began, where it was given a time to begin.
        self.late_s: dict[str, float] = {}
        self.catch_up = any(train.catch_up for train in trains)
        self.duration_s = float(self._offset_s.max())
        self.schedules = {
            source: self._schedule(source) for source in dict.fromkeys(s for s, _ in self._flows)
        }
        self.targets = list(dict.fromkeys(target for _, target in self._flows))

    def _numbers(self, host: str, end: int) -> list[int]:
        """The flows that start (end 0) or finish (end 1) at a host."""
        return [number for number, flow in enumerate(self._flows) if flow[end] == host]

    def _packets(self, numbers: list[int]) -> Ints:
        """These flows' packets, in sending order."""
        return self._order[np.isin(self._flow[self._order], numbers)]

    def _schedule(self, source: str) -> Schedule:
        numbers = self._numbers(source, 0)
        packets = self._packets(numbers)
        schedule = Schedule(
            [self._tokens[self._flows[number]] for number in numbers],
            np.searchsorted(numbers, self._flow[packets]),
            self._offset_s[packets],
            self._size_bytes[packets],
            self._hop_limit[packets],
        )
        if fault := schedule.fault():
            raise UsageError(fault)
        return schedule

    def take_sent(self, source: str, reply: Message) -> float:
        """Returns when the sender started, on its own clock."""
        packets = self._packets(self._numbers(source, 0))
        sent_s = unpack_times(reply.blob("sent_s"), len(packets))
        self._check(sent_s)
        if np.any(np.diff(sent_s) < 0):
            raise ProtocolError("reported impossible timestamps")
        self._sent_s[packets] = sent_s
        self._note("send", source, reply)
        return float(sent_s[0] - self._offset_s[packets[0]])

    def expected(self, target: str) -> list[dict[str, object]]:
        """The flows of a `collect` request. A packet with a hop limit may never come."""
        return [
            {
                "token": self._tokens[self._flows[number]],
                "count": int(np.count_nonzero(self._flow == number)),
                "due": int(np.count_nonzero((self._flow == number) & (self._hop_limit == 0))),
            }
            for number in self._numbers(target, 1)
        ]

    def take_arrived(self, target: str, reply: Message) -> None:
        numbers, blobs = self._numbers(target, 1), reply.items("arrived_s", bytes)
        if len(blobs) != len(numbers):
            raise ProtocolError("sent the wrong number of timestamps")
        for number, blob in zip(numbers, blobs, strict=True):
            packets = self._order[self._flow[self._order] == number]
            self._arrived_s[packets] = unpack_times(blob, len(packets))
        arrived_s = self._arrived_s[self._packets(numbers)]
        self._check(arrived_s[~np.isnan(arrived_s)])
        self._stalled[target] = reply.number("stalled", 0, 1, default=0.0)
        self._note("collect", target, reply)

    def _check(self, times_s: Floats) -> None:
        longest_s = time.monotonic() - self._began_s + _SLACK_S
        if len(times_s) and not (np.all(np.abs(times_s) < _MAX_CLOCK_S) and np.ptp(times_s) < longest_s):
            raise ProtocolError("reported impossible timestamps")

    def _note(self, op: str, host: str, reply: Message) -> None:
        self._drops[op, host] = reply.integer("drops", default=0)
        if not reply.flag("precise"):
            self._imprecise.add(host)

    def loss(self) -> float:
        """The share lost of the packets that should have arrived."""
        due = self._hop_limit == 0
        return float(np.isnan(self._arrived_s[due]).mean()) if due.any() else 0.0

    def arrivals(self) -> list[Arrivals]:
        ends = np.cumsum([len(train) for train in self._trains])
        return [
            Arrivals(
                train,
                self._sent_s[end - len(train) : end],
                self._arrived_s[end - len(train) : end],
                host_drops=self._drops.get(("send", train.source), 0)
                + self._drops.get(("collect", train.target), 0),
                precise=not self._imprecise & {train.source, train.target},
                late_s=self.late_s.get(train.source, 0.0),
                receiver_stalled=self._stalled.get(train.target, 0.0),
            )
            for train, end in zip(self._trains, ends, strict=True)
        ]

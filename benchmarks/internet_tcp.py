"""What real TCP gets from sets of servers, with as few transfers as will do.

Servers with no shaped link in common do not affect each other. So a set falls into groups that do, each group
is measured once, and a set's rate is the sum of its groups'. Each measurement has its own copy of just the
links that it crosses, and many copies run side by side.
"""

import itertools
import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from overlay.testbed import Link, Scenario, open_testbed

CLIENT = "client"

Servers = frozenset[str]
Edge = tuple[str, str]
#: A scenario's name and a group of its servers.
Job = tuple[str, Servers]

#: A set that could beat the best so far by less than this is not measured. Repeats differ by about as much.
WORTH_MEASURING = 1.03
_SETS_A_PASS = 3
_PASSES = 2
#: One testbed's emulator uses one core.
TESTBEDS = 2


def edges(scenario: Scenario, server: str) -> list[Edge]:
    return list(itertools.pairwise(scenario.route(server, CLIENT)))


def groups(scenario: Scenario, servers: Iterable[str]) -> list[Servers]:
    """The routes form a tree, so two servers are in one group if their last shaped link is the same."""
    behind: dict[Edge, set[str]] = {}
    for server in servers:
        last = [edge for edge in edges(scenario, server) if scenario.link(*edge)][-1]
        behind.setdefault(last, set()).add(server)
    return [frozenset(group) for group in behind.values()]


def _most_bps(scenario: Scenario, own_bps: Mapping[str, float]) -> float:
    """The most that servers can deliver together, each giving at most its own rate and no link overfull."""
    passing = {(server, *scenario.route(server, CLIENT)[1:]): rate for server, rate in own_bps.items()}
    while len(route := max(passing, key=len)) > 1:
        link = scenario.link(*route[:2])
        room_bps = _room_bps(link) if link else math.inf
        passing[route[1:]] = passing.get(route[1:], 0.0) + min(passing.pop(route), room_bps)
    return passing[route]


def _room_bps(link: Link) -> float:
    return link.sustained_bps if link.tcp else link.available_bps


def _load_bps(scenario: Scenario, group: Servers) -> float:
    """What a measurement costs the machine: the rates that it and other traffic put on each shaped link."""
    links = [
        link
        for edge in {e for server in group for e in edges(scenario, server)}
        if (link := scenario.link(*edge))
    ]
    others_bps = sum(link.sustained_bps - link.available_bps for link in links)
    hops = max(sum(bool(scenario.link(*edge)) for edge in edges(scenario, server)) for server in group)
    return others_bps + hops * _most_bps(scenario, dict.fromkeys(group, math.inf))


class _Measured(NamedTuple):
    rates_bps: dict[str, float]
    sent_packets: int
    late_packets: int


@dataclass
class TcpRates:
    """Measurements of named scenarios. With a `cache` file they outlast the run."""

    scenarios: Mapping[str, Scenario]
    duration_s: float
    warm_up_s: float
    #: How much may run side by side. 0 is one measurement at a time.
    max_load_bps: float
    cache: Path | None = None

    def __post_init__(self) -> None:
        self._rates_bps: dict[str, float] = {}
        self.sent_packets = self.late_packets = 0
        if self.cache and self.cache.exists():
            self._rates_bps = json.loads(self.cache.read_text())

    def rate_bps(self, name: str, servers: Iterable[str]) -> float:
        return sum(self._rates_bps[self._key(job)] for job in self._jobs(name, servers))

    def measure(self, sets: Iterable[tuple[str, Iterable[str]]]) -> None:
        jobs = dict.fromkeys(job for name, servers in sets for job in self._jobs(name, servers))
        batches = list(self._batches([job for job in jobs if self._key(job) not in self._rates_bps]))
        with ThreadPoolExecutor(TESTBEDS if self.max_load_bps else 1) as pool:
            for number, batch in enumerate(pool.map(self._run, batches), 1):
                print(
                    f"TCP: batch {number} of {len(batches)}, {len(batch.rates_bps)} side by side",
                    file=sys.stderr,
                )
                self._rates_bps |= batch.rates_bps
                self.sent_packets += batch.sent_packets
                self.late_packets += batch.late_packets
                if self.cache:
                    self.cache.write_text(json.dumps(self._rates_bps, indent=0))

    def find_best(self, sizes: Mapping[str, int], wanted: Iterable[tuple[str, Iterable[str]]] = ()) -> None:
        """Measure the `wanted` sets, and those of each scenario's size that could be the best.

        Every server must have been measured alone.
        """
        for _ in range(_PASSES):
            contenders = [
                (name, servers)
                for name, size in sizes.items()
                for _, servers in self.contenders(name, size)[:_SETS_A_PASS]
            ]
            self.measure([*wanted, *contenders])

    def best(self, name: str, size: int) -> tuple[float, Servers]:
        measured = [
            (self.rate_bps(name, each), each) for each in self._sets(name, size) if self._has(name, each)
        ]
        return max(measured, key=lambda pair: pair[0], default=(0.0, frozenset()))

    def contenders(self, name: str, size: int) -> list[tuple[float, Servers]]:
        """The sets not yet measured that could beat the best, with the most that each could get, highest first."""
        bounds = [
            (self._bound_bps(name, each), each)
            for each in self._sets(name, size)
            if not self._has(name, each)
        ]
        least_bps = WORTH_MEASURING * self.best(name, size)[0]
        # Of those with equal bounds, the ones with the most to spare are the likeliest to reach theirs.
        bounds.sort(key=lambda pair: (-round(pair[0]), -sum(self.rate_bps(name, [s]) for s in pair[1])))
        return [pair for pair in bounds if pair[0] > least_bps]

    def _bound_bps(self, name: str, servers: Servers) -> float:
        return sum(
            self.rate_bps(name, group)
            if self._has(name, group)
            else _most_bps(self.scenarios[name], {server: self.rate_bps(name, [server]) for server in group})
            for _, group in self._jobs(name, servers)
        )

    def _sets(self, name: str, size: int) -> Iterator[Servers]:
        return map(frozenset, itertools.combinations(self.scenarios[name].hosts[1:], size))

    def _jobs(self, name: str, servers: Iterable[str]) -> list[Job]:
        return [(name, group) for group in groups(self.scenarios[name], servers)]

    def _has(self, name: str, servers: Servers) -> bool:
        return all(self._key(job) in self._rates_bps for job in self._jobs(name, servers))

    def _key(self, job: Job) -> str:
        return f"{job[0]}: {' '.join(sorted(job[1]))}, {self.duration_s:g} s after {self.warm_up_s:g}"

    def _batches(self, jobs: Sequence[Job]) -> Iterator[list[Job]]:
        loads_bps = {job: _load_bps(self.scenarios[job[0]], job[1]) for job in jobs}
        left = sorted(jobs, key=lambda job: -loads_bps[job])
        while left:
            batch = [left.pop(0)]
            for job in list(left):
                if sum(loads_bps[each] for each in (*batch, job)) <= self.max_load_bps / TESTBEDS:
                    batch.append(job)
                    left.remove(job)
            yield batch

    def _run(self, batch: Sequence[Job]) -> _Measured:
        copies, flows = Scenario(), []
        for index, (name, group) in enumerate(batch):
            scenario = self.scenarios[name]
            for host in (CLIENT, *sorted(group)):
                copies.add_host(f"{host}-{index}", congestion_control=scenario.congestion_control(host))
            for u, v in (edge for server in sorted(group) for edge in edges(scenario, server)):
                copies.add_link(f"{u}-{index}", f"{v}-{index}", scenario.link(u, v), scenario.link(v, u))
            flows.append([(f"{server}-{index}", f"{CLIENT}-{index}") for server in sorted(group)])
        with open_testbed(copies) as bed:
            every = list(itertools.chain(*flows))
            rates_bps = bed.tcp_rates(every, duration_s=self.duration_s, warm_up_s=self.warm_up_s)
            counters = [bed.counters(*copies.route(*flow)[:2]) for flow in every]
        return _Measured(
            {
                self._key(job): sum(rates_bps[flow] for flow in own)
                for job, own in zip(batch, flows, strict=True)
            },
            sum(each.sent_packets for each in counters),
            sum(each.late_packets for each in counters),
        )

"""A survey: every path and every shared link, or only those that could change a choice of servers."""

import math
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing import Budget, HostError, Network
from probing._internal import (
    SELF,
    UNLIMITED,
    Bottleneck,
    BudgetError,
    By,
    CartoucheTree,
    Flow,
    Model,
    Path,
    Prober,
    Search,
    cartouche_tree,
    check_by,
    check_count,
    check_flow,
    check_number,
    measure_paths,
    place,
    settle,
)
from selection._contenders import PLACED, Contest
from selection._throughput import add_throughput, keeping_back
from selection._topology import Topology

METHODS = ("auto", "cartouche", "load")
#: Among this few peers a full survey costs about what a choice does, and says more.
_FEW = 3
#: Cartouches save bytes but take two more rounds a peer, which beyond this round trip are most of the time.
_PROPOSING_RTT_S = 0.06
_CUT_SHORT = (
    "the survey ran out of budget before all paths had been loaded together; more links may be shared"
)
_UNDECIDED = "the survey ran out of budget while some unmeasured peers could still have improved the choice"


async def survey(
    network: Network,
    peers: Iterable[str],
    *,
    direction: str = "down",
    hub: str = SELF,
    known: Topology | None = None,
    max_age_s: float = 300.0,
    k: int | None = None,
    by: By = "throughput",
    method: str = "auto",
    max_time_s: float | None = None,
    max_bytes: float | None = None,
    progress: Callable[[Topology], None] | None = None,
) -> Topology:
    """Measure the path between `hub` and each peer, and find the links that those paths share.

    With `k`, only what could change the choice of `k` peers `by` that rate is measured, and the other peers are
    in the result's `unmeasured`. What `known` says of these hosts is kept, and only its parts older than
    `max_age_s` are measured again; `known` itself is not changed. A peer that cannot be probed goes to the
    result's `failures`. `max_time_s` and `max_bytes` replace the usual budget, and `warnings` says if it ran out.
    The `method` finds shared links by "load", by "cartouche" alone, or lets the one propose and the other confirm.
    By throughput it also finds what TCP gets: on the paths that decide the choice or, with no `k`, on all.
    `progress` is given what is known so far after each round of probes, and must neither change nor keep it.
    """
    flows = flows_of(check_names(peers, hub), direction, hub)
    check_count("k", k)
    check_by(by)
    if method not in METHODS:
        raise UsageError(
            f"no method is called {printable(repr(method), 60)}; choose from {', '.join(METHODS)}"
        )
    if method == "cartouche" and direction != "up":
        raise UsageError('cartouches come from one sender, so that method needs the direction "up"')
    budget = Budget(
        _limit("max_time_s", max_time_s, UNLIMITED.time_s),
        int(_limit("max_bytes", max_bytes, UNLIMITED.size_bytes)),
    )
    oldest = time.time() - check_number("max_age_s", min(max_age_s, 1e18))
    topology = known.copy() if known else Topology()
    hosts = {host for flow in flows for host in flow}
    topology.remove_flows([flow for flow in topology.flows if not hosts.issuperset(flow)])
    topology.failures, topology.probe_bytes, topology.elapsed_s = {}, 0, 0.0
    run = _Survey(Prober(network, budget), topology, flows, hub, oldest, method)
    if progress:
        run.prober.network.on_round = lambda: progress(run.so_far())
    if method == "cartouche":
        await run.measure_by_cartouche()
        return topology
    contenders = k if k and len(flows) > _FEW else None
    if by != "throughput":
        await run.measure(contenders, by)
        return topology
    with keeping_back(run.prober.meter):
        await run.measure(contenders, by)
    if not await add_throughput(
        run.prober, topology, flows, hub, k, lambda: run.measure_again(k, by), run.give_up
    ):
        topology.warnings = [_UNDECIDED]
    charge(topology, run.prober)
    return topology


def check_names(peers: Iterable[str], hub: str = SELF) -> list[str]:
    """Each of these peers once."""
    if isinstance(peers, str):
        raise UsageError("peers must be a list of names, not one name")
    return list(dict.fromkeys(check_flow((hub, peer))[1] for peer in peers))


def flows_of(peers: Iterable[str], direction: str, hub: str = SELF) -> list[Flow]:
    if direction not in ("down", "up"):
        raise UsageError(f'the direction must be "down" or "up", not {printable(repr(direction), 60)}')
    return [(peer, hub) if direction == "down" else (hub, peer) for peer in peers]


def peer_of(flow: Flow, hub: str = SELF) -> str:
    return flow[flow[0] == hub]


def charge(topology: Topology, prober: Prober) -> None:
    """Put what a prober's rounds cost on the topology that they gave."""
    topology.probe_bytes, topology.elapsed_s = prober.meter.spent_bytes, prober.meter.elapsed_s
    topology.warnings = prober.meter.stalls.warnings(topology.warnings)


def _limit(name: str, value: float | None, default: float) -> float:
    return default if value is None or value == math.inf else check_number(name, value)


class _Survey:
    """Works on a model of just these flows, whose links nest, and puts it back into the topology at the end."""

    def __init__(
        self,
        prober: Prober,
        topology: Topology,
        flows: list[Flow],
        hub: str,
        oldest: float,
        method: str = "load",
    ) -> None:
        self.prober = prober
        self._topology = topology
        self._flows = flows
        self._hub = hub
        self._oldest = oldest
        self._method = method
        self._model = model = Model(topology.path(*flow) or Path(*flow) for flow in flows)
        for link in sorted(topology.bottlenecks, key=lambda link: len(link.flows)):
            if len(link.flows) > 1 and link.flows <= model.paths.keys() and model.nests(link.flows):
                topology.remove_bottleneck(link)
                model.put(link)
        self._search: Search | None = None

    def so_far(self) -> Topology:
        view = Topology()
        view._model = self._model
        charge(view, self.prober)
        return view

    async def measure(self, k: int | None, by: By) -> None:
        model, topology = self._model, self._topology
        for flow in [flow for flow, path in model.paths.items() if self._stale(path)]:
            model.put(Path(*flow))
        # Only a full survey has looked for all of a path's links. Any other path is still to be placed.
        unplaced = [
            flow for flow, path in model.paths.items() if path.method != PLACED or not path.rate_bps()
        ]
        doubt = _CUT_SHORT if k is None else _UNDECIDED
        # Only a survey of every flow can lift the doubt that an earlier one left.
        in_doubt = doubt in topology.warnings and len(unplaced) < len(self._flows)
        if unplaced or any(map(self._stale, model.links.values())):
            contest = Contest(self.prober, model, self._hub, k, by, self._stale) if k else None
            await self.prober.connect(self._flows)
            while True:
                self._drop_failed()
                try:
                    in_doubt |= not await (contest.run() if contest else self._survey_all(unplaced))
                    break
                except HostError as error:
                    if error.host == self._hub and error.other is None:  # nothing is left to measure from
                        raise
                    self.prober.give_up(error)
                except BudgetError:
                    in_doubt = True
                    break
            self._drop_failed()
            settle(model)
            topology.warnings = [doubt] if in_doubt else []
            charge(topology, self.prober)
        for record in model.records():
            topology._model.put(record)

    async def measure_by_cartouche(self) -> None:
        """Capacities only. They replace whatever was known of these flows."""
        model, prober = self._model, self.prober
        model.links.clear()
        model.paths.update((flow, Path(*flow)) for flow in self._flows)
        targets = [target for _, target in await prober.connect(self._flows)]
        budget = None if prober.meter.budget == UNLIMITED else prober.meter.budget
        tree = await cartouche_tree(prober.network, self._hub, targets, budget=budget)
        for path in tree.paths:
            model.put(replace(path, measured_at=time.time()))
        for link in tree.links:
            model.put(replace(link, measured_at=time.time()))
        prober.failures |= {(self._hub, peer): error for peer, error in tree.failures.items()}
        self._drop_failed()
        self._topology.warnings = tree.warnings
        charge(self._topology, prober)
        for record in model.records():
            self._topology._model.put(record)

    async def measure_again(self, k: int | None, by: By) -> None:
        """From the topology as it is now, which may have lost peers and gained links."""
        alive = [flow for flow in self._flows if self._topology.path(*flow)]
        await _Survey(self.prober, self._topology, alive, self._hub, self._oldest).measure(k, by)

    def give_up(self, error: HostError) -> None:
        self.prober.give_up(error)
        self._drop_failed()

    async def _survey_all(self, unplaced: list[Flow]) -> bool:
        """Returns whether it finished. It is called again, and goes on, after a host has died."""
        model, prober = self._model, self.prober
        if self._search is None:
            due = [flow for flow, path in model.paths.items() if not path.rate_bps()]
            heard = await measure_paths(
                prober, model, due, self._flows if 2 * len(due) > len(self._flows) else []
            )
            self._drop_failed()
            outside = [
                f
                for f in unplaced
                if f in model.paths and getattr(self._topology.path(*f), "method", "") != PLACED
            ]
            changed = await place(prober, model, outside, self._stale)
            self._search = Search(prober, model, {*unplaced, *changed}, heard, await self._proposals(due))
        await self._search.run()
        for path in list(model.paths.values()):
            model.put(replace(path, method=PLACED))
        return not self._search.cut_short

    async def _proposals(self, due: list[Flow]) -> CartoucheTree:
        """What cartouches make of these flows, where that is cheaper than searching by load alone."""
        prober = self.prober
        outward = [flow for flow in due if flow[0] == self._hub and flow in prober.routes]
        if (
            self._method != "auto"
            or len(outward) <= max(_FEW, len(self._model.paths) // 2)
            or math.isfinite(prober.meter.budget.time_s)
            or statistics.median(prober.routes[flow].rtt_s for flow in outward) > _PROPOSING_RTT_S
        ):
            return CartoucheTree()
        return await cartouche_tree(prober.network, self._hub, [target for _, target in outward])

    def _stale(self, record: Path | Bottleneck) -> bool:
        return record.measured_at is None or record.measured_at <= self._oldest

    def _drop_failed(self) -> None:
        failed = [flow for flow in self._flows if flow in self.prober.failures and flow in self._model.paths]
        self._model.forget(failed)
        for flow in failed:
            error, peer = self.prober.failures[flow], peer_of(flow, self._hub)
            if error.host == self._hub and error.other is None:
                raise error
            self._topology.remove_peer(peer)
            self._topology.failures[peer] = error.reason

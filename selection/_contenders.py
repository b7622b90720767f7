"""Measures only what could change a choice of k peers: branch and bound over their paths.

A burst bounds every path from above. The best choice that those bounds allow names the peers to measure next,
and the best choice among the measured is loaded together, which finds the links that it shares.

Invariants:
- A peer that was only bounded has no rate, so `pick_servers` never chooses it.
- Links that were not looked for can only lower a total. So the hoped-for total is at least the best possible.
- Between steps, the best choice among the measured has carried its predicted rates.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

from probing._internal import (
    SELF,
    UNLIMITED,
    Bottleneck,
    By,
    Flow,
    Found,
    LinkFinder,
    Model,
    Path,
    Prober,
    add_link,
    adopt,
    bound_many_paths,
    bound_paths,
    measure_paths,
    place,
    widen,
)
from selection._servers import pick_servers
from selection._topology import Topology

#: The `method` of a path whose links a full survey has looked for.
PLACED = "survey"

#: Up to this many peers are simply measured, which takes no more rounds than a look at them would.
_MEASURE_ALL = 8
#: Above this many, the first bursts overlap, and the most promising of that many get one to themselves.
_LOOK_AT_ALL = 32
#: A choice within this part of the hoped-for total is settled. Estimates are no better than that.
_SETTLED = 0.98
#: The unmeasured peers that listen when a link is found. Each two dozen of them cost one more load.
_LISTENERS = 72
#: With no budget given, no peer is admitted after this long, so many round trips, and so long for each new peer.
_BASE_S, _ROUND_TRIPS, _PEER_S = 5.0, 40, 0.012
#: Of a budget that was given, the rest is left for loading the last choice.
_ADMITTING = 0.7


def as_downloads(paths: Iterable[Path], links: Iterable[Bottleneck], hub: str = SELF) -> Topology:
    """These records as if each peer sent to "self", which is what `pick_servers` chooses among."""

    def turned(flow: Flow) -> Flow:
        return (flow[flow[0] == hub], SELF)

    return Topology(
        (p if turned(p.flow) == p.flow else replace(p, source=turned(p.flow)[0], target=SELF) for p in paths),
        (replace(link, flows=frozenset(map(turned, link.flows))) for link in links),
    )


def best_flows(
    model: Model, k: int | None, by: By, hub: str = SELF, *, hoping: bool, without: Collection[Flow] = ()
) -> tuple[list[Flow], float]:
    """The best choice among the measured and its total or, `hoping`, if every bound were reached."""
    paths = [path for path in model.paths.values() if path.rate_bps() is not None]
    if hoping:
        bounded = (p for p in model.paths.values() if p.rate_bps() is None and p.flow not in without)
        paths += [
            Path(*path.flow, None, path.available_high_bps) for path in bounded if path.available_high_bps
        ]
    flows = {path.flow[path.source == hub]: path.flow for path in paths}
    choice = pick_servers(as_downloads(paths, model.links.values(), hub), k, by=by, among=flows)
    return [flows[peer] for peer in choice.chosen], choice.predicted_bps


class Contest:
    def __init__(
        self, prober: Prober, model: Model, hub: str, k: int, by: By, stale: Callable[[Bottleneck], bool]
    ) -> None:
        self._prober = prober
        self._model = model
        self._hub = hub
        self._k = k
        self._by: By = by
        self._stale = stale
        self._carried: set[frozenset[Flow]] = set()
        self._began_s = prober.meter.elapsed_s
        self._strangers = sum(not path.available_high_bps for path in model.paths.values())

    async def run(self) -> bool:
        """Returns whether the choice was settled. It is called again, and goes on, after a host has died."""
        model, prober = self._model, self._prober
        self._began_s = prober.meter.elapsed_s  # waiting for a dead peer takes no time from the others
        await self._bound([flow for flow in self._unmeasured() if not model.paths[flow].available_high_bps])
        await self._admit([flow for flow in self._unmeasured() if not model.paths[flow].available_high_bps])
        await place(prober, model, (), self._stale)
        while True:
            known_bps = await self._load_best()
            wanted: list[Flow] = []
            for _ in range(2):  # the runners-up come along, since a round trip costs more than their bytes
                flows, hoped_bps = best_flows(
                    model, self._k, self._by, self._hub, hoping=True, without=wanted
                )
                if known_bps < _SETTLED * hoped_bps:
                    wanted += [flow for flow in flows if model.paths[flow].rate_bps() is None]
            if not wanted or (known_bps and not self._may_go_on()):
                return not wanted
            await self._admit(wanted)

    def _unmeasured(self) -> list[Flow]:
        """The most promising first."""
        paths = [path for path in self._model.paths.values() if path.rate_bps() is None]
        return [path.flow for path in sorted(paths, key=lambda path: -(path.available_high_bps or 0.0))]

    def _listeners(self) -> list[Flow]:
        unmeasured = self._unmeasured()
        return [
            *(flow for flow, path in self._model.paths.items() if path.rate_bps() is not None),
            *unmeasured[:_LISTENERS],
        ]

    def _may_go_on(self) -> bool:
        meter = self._prober.meter
        if meter.budget != UNLIMITED:
            return (
                max(meter.elapsed_s / meter.budget.time_s, meter.spent_bytes / meter.budget.size_bytes)
                < _ADMITTING
            )
        rtt_s = max(route.rtt_s for route in self._prober.routes.values())
        return meter.elapsed_s - self._began_s < _BASE_S + _ROUND_TRIPS * rtt_s + _PEER_S * self._strangers

    async def _bound(self, flows: list[Flow]) -> None:
        if len(flows) > _LOOK_AT_ALL:
            await bound_many_paths(self._prober, self._model, flows)
            lost = [flow for flow in flows if not self._model.paths[flow].available_high_bps]
            flows = [*[flow for flow in self._unmeasured() if flow in flows][:_LOOK_AT_ALL], *lost]
        if len(flows) > _MEASURE_ALL:
            await bound_paths(
                self._prober,
                self._model,
                [flow for flow in dict.fromkeys(flows) if flow in self._prober.routes],
            )

    async def _admit(self, flows: list[Flow]) -> None:
        model, prober = self._model, self._prober
        heard = await measure_paths(prober, model, flows, list(dict.fromkeys([*flows, *self._listeners()])))
        if failed := model.paths.keys() & prober.failures.keys():
            raise prober.failures[min(failed)]
        for found in await adopt(prober, model, heard, self._listeners()):
            await self._widen(found)

    async def _load_best(self) -> float:
        """Load the best of the measured until one choice carries its rates. Returns that choice's total."""
        model, prober = self._model, self._prober
        for _ in range(2 * self._k + 2):
            flows, total_bps = best_flows(model, self._k, self._by, self._hub, hoping=False)
            placed = all(model.paths[flow].method == PLACED for flow in flows)
            if len(flows) < 2 or placed or frozenset(flows) in self._carried:
                break
            rates_bps = Topology(map(model.paths.__getitem__, flows), model.links.values()).predict(
                flows, "available"
            )
            cause = await LinkFinder(prober, model).check(rates_bps, self._listeners())
            if isinstance(cause, Found):
                await self._widen(await add_link(prober, model, cause))
            elif cause:
                model.put(cause)
            else:
                self._carried.add(frozenset(flows))
        return total_bps

    async def _widen(self, found: Found) -> None:
        await widen(self._prober, self._model, found.link, self._listeners())

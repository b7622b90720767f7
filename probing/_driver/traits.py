"""What holds TCP back on a path beside its rate: random loss, a policer, a short queue, and other people's TCP.

These are a path's *traits*. The fit does not infer them: a trickle or a long load reads them directly, by the methods
in `probing._throughput`, and at times reads a link too. This module sends those probes within the budget, and wraps
what they read in rounds.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from probing._budget import BudgetError, Meter
from probing._core.rounds import UNDATED, Round, Sample
from probing._driver.plans import LongLoad, Trickle
from probing._network import MIN_PACKET_BYTES, Route
from probing._records import NEAR, Bottleneck, Flow, Flows, Path
from probing._throughput.competing import FullLink, group_full_links, won_share_bps
from probing._throughput.long_load import LoadPlan, Policer, send_long_loads, tell_policers_apart
from probing._throughput.loss import LossCount
from probing._throughput.policer import with_policer, with_short_queue
from probing._throughput.trickle import packets_wanted, send_trickles, with_full_link, with_route

#: A receiver reads some 80,000 packets a second from a dozen trickles of this many a second.
_TRICKLE_PER_S = 7000
#: A longer load would make slow links dear, and a shorter one empties no bucket that the survey has not.
_LONGEST_LOAD_S, _LEAST_LOAD_BYTES = 0.7, 150_000


class Traits:
    def __init__(self, meter: Meter, routes: Mapping[Flow, Route]) -> None:
        self._meter, self._routes = meter, routes
        self.losses: dict[Flow, LossCount] = {}

    async def trickle(self, plan: Trickle) -> list[Round]:
        paths = {
            path.flow: with_route(path, self._routes[path.flow])
            for path in plan.paths
            if path.flow in self._routes
        }
        most = min(
            int(_TRICKLE_PER_S * plan.duration_s),
            self._meter.left_bytes // 3 // len(plan.paths) // MIN_PACKET_BYTES,
        )
        if most < 30:
            raise BudgetError("no trickle fits")
        counts = {
            f: packets_wanted(path, plan.rates_bps[f], plan.duration_s, most) for f, path in paths.items()
        }
        found = await send_trickles(self._meter, list(paths.values()), counts, plan.duration_s)
        rounds = [
            _traits_round({flow: self._with_loss(paths[flow], each.loss)}, plan.paths)
            for flow, each in found.items()
        ]
        full = {flow: each.full for flow, each in found.items() if each.full}
        return rounds + [
            self._full_link(flows, link, paths) for flows, link in group_full_links(full).items()
        ]

    def _with_loss(self, path: Path, count: LossCount) -> Path:
        loss = self.losses[path.flow] = self.losses.get(path.flow, LossCount()) + count
        return (
            replace(path, loss=loss.share, loss_low=loss.low, loss_high=loss.high) if loss.packets else path
        )

    def _full_link(self, flows: Flows, link: FullLink, paths: Mapping[Flow, Path]) -> Round:
        capacity_bps = link.capacity_bps or max(paths[flow].rate_bps("capacity") or 0.0 for flow in flows)
        behind = [paths[flow] for flow in sorted(flows)]
        won = (won_share_bps(capacity_bps, link.growth, p.rtt_s or 0.0, p.congestion_control) for p in behind)
        won_bps = capacity_bps / (1 + len(behind) / sum(rate / (capacity_bps - rate) for rate in won))
        shared = Bottleneck(
            flows, capacity_bps, 0.0, share_bps=won_bps, throughput_bps=won_bps, method="trickle"
        )
        after = {path.flow: with_full_link(path, capacity_bps, link.growth) for path in behind}
        return _traits_round(after, behind, shared)

    async def long_load(self, plan: LongLoad) -> list[Round]:
        before = {path.flow: path for path in (*plan.paths, *plan.sentinels) if path.flow in self._routes}
        paths = {flow: with_route(path, self._routes[flow]) for flow, path in before.items()}
        size_bytes = min(plan.size_bytes, 0.8 * self._meter.left_bytes / len(plan.paths))
        if size_bytes < _LEAST_LOAD_BYTES:
            raise BudgetError("no long load fits")
        loads = {
            flow: LoadPlan(max(rate_bps, 1e5), max(rate_bps, 1e5), size_bytes, paths[flow].loss_high or 0.0)
            for flow, rate_bps in plan.rates_bps.items()
            if flow in paths
        }
        carried = await send_long_loads(self._meter, loads, self._routes, _LONGEST_LOAD_S) if loads else {}
        sentinels = [path.flow for path in plan.sentinels if path.flow in paths]
        policers = await tell_policers_apart(self._meter, carried, sentinels, self._routes)
        samples = {}
        for flow, each in carried.items():
            paths[flow] = path = replace(paths[flow], policed=False, tried_bytes=each.sent_bytes)
            if each.overload and not each.overload.policed:
                path = with_short_queue(path, [each.delivery])
            delivered_bps = min(each.delivered_bps / (1 - min(path.loss or 0.0, 0.5)), each.offered_bps)
            policed = any(flow in policer.flows for policer in policers)
            traits = _changes(before[flow], path if policed else self._with_loss(path, each.loss))
            samples[flow] = Sample(delivered_bps, each.offered_bps, policed, error=0.02, traits=traits)
        rounds = [Round("udp", UNDATED, _LONGEST_LOAD_S / 2, samples, "long load")]
        return rounds + [self._policer(policer, paths) for policer in policers]

    def _policer(self, policer: Policer, paths: Mapping[Flow, Path]) -> Round:
        """A path that is slower than the policer only shares it."""
        rate_bps, bucket_bytes = policer.overload.rate_bps, round(policer.overload.bucket_bytes)
        behind = [paths[flow] for flow in sorted(policer.flows)]
        after = {
            path.flow: with_policer(path, policer.overload)
            if not behind[1:] or (path.capacity_bps or rate_bps) > (1 - NEAR) * rate_bps
            else path
            for path in behind
        }
        link = Bottleneck(
            policer.flows, rate_bps, rate_bps, sure=policer.sure, policed=True, bucket_bytes=bucket_bytes
        )
        return _traits_round(after, behind, replace(link, method="long load"))


def _traits_round(
    after: Mapping[Flow, Path], before: Iterable[Path], link: Bottleneck | None = None
) -> Round:
    """A round with no rates, which carries only what has changed in these paths, and the link that they share."""
    earlier = {path.flow: path for path in before}
    samples = {flow: Sample(0.0, traits=_changes(earlier[flow], path)) for flow, path in after.items()}
    return Round("trickle", UNDATED, 0.0, samples, "trickle", None, link)


def _changes(before: Path, after: Path) -> dict[str, Any]:
    """The fields that differ. A policer or a full link sets the path's rates too, and then every field counts.

    That includes `measured_at`, which the fit sets to the time of the round.
    """
    sets_rates = (after.policed and not before.policed) or (after.available_bps == 0 and after.share_bps)
    return {
        name: value for name, value in vars(after).items() if sets_rates or value != getattr(before, name)
    }

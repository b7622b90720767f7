"""Measuring one path by any method, within a budget that follows the path unless the caller has set it.

The default method finds the room on the path by UDP. Where both hosts can run a TCP load, one follows, since only
TCP can say what TCP gets where UDP is blocked, treated differently, or too fast for a host to count.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from typing import Any

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing import _papers
from probing._auto.verdict import auto
from probing._budget import DEFAULT, QUICK, Budget, BudgetError, Meter
from probing._capacity import SLOWEST_BPS
from probing._core.likelihood import TCP_ERROR
from probing._core.records import Estimate, Z, confirmed
from probing._core.rounds import Round
from probing._delivery import UnusableRound, deliver
from probing._driver.plans import BESIDE_COMPETING_TCP, Transfer
from probing._driver.transfers import Losses, send_transfer
from probing._estimate import PathEstimate
from probing._network import MIN_PACKET_BYTES, Network, Route, Train
from probing._records import Flow, Path, usable_bps
from probing._throughput.one_path import SHARED_FIELDS, with_tcp
from probing._throughput.tcp import treatment, with_throughput
from probing._throughput.trickle import packets_wanted, send_trickles, with_loss

__all__ = ["DEFAULT", "METHODS", "QUICK", "measure_path", "measure_within", "usual_budget"]

METHODS: Mapping[str, Callable[[Network, str, str, Meter], Awaitable[PathEstimate]]] = {
    "auto": functools.partial(with_tcp, auto),
    **_papers.METHODS,
}

#: The usual time holds at least this many round trips, since each round of probes costs two.
_ROUND_TRIPS = 16
#: On a slow line the usual time also holds this many full packets, up to a minute.
_PACKETS, _LONGEST_S = 100, 60.0
#: Of a time that the caller has set, a TCP load may have this part if that holds so many round trips and this long.
_TCP_PART, _TCP_TRIPS, _TCP_S = 0.4, 12, 0.6
#: A second trickle counts a loss of one in 2,000 to about a third.
_TRICKLE_S, _TRICKLE_PACKETS = 2.5, 20_000


def usual_budget(method: str) -> Budget:
    """What a method gets unless the caller says otherwise. The papers' methods need far more than `auto`."""
    if method not in METHODS:
        raise UsageError(f"no method is called '{printable(method)}'; choose from {', '.join(METHODS)}")
    return _papers.BUDGETS.get(method, DEFAULT)


async def measure_path(
    network: Network, source: str, target: str, *, method: str = "auto", budget: Budget | None = None
) -> PathEstimate:
    """Estimate the available bandwidth from `source` to `target`.

    The budget starts once the path is set up. With none, the time grows on a long or very slow path, and a TCP load
    comes on top. Raises `HostError` if a host cannot be probed.
    """
    return await measure_within(
        network, (source, target), method, dataclasses.asdict(budget) if budget else {}
    )


async def measure_within(
    network: Network, flow: Flow, method: str, limits: Mapping[str, float]
) -> PathEstimate:
    """`limits` are the fields of a `Budget` that the caller has set. They are kept, and the others follow the path."""
    fields: dict[str, object] = dict(limits)
    usual = replace(usual_budget(method), **fields)  # type: ignore[arg-type]
    await network.route(*flow)
    meter = Meter(network, usual)
    route = await meter.route(*flow)
    by_tcp = method == "auto" and route.tcp_loads
    estimate = PathEstimate(method=method, warnings=("UDP is blocked, so TCP alone measured this path",))
    try:
        if route.udp or not by_tcp:
            meter.budget = replace(usual, time_s=await _time_s(meter, flow, route, method, limits, by_tcp))
            estimate = await METHODS[method](network, *flow, meter)
    except BudgetError as error:
        estimate = PathEstimate(method=method, warnings=(f"could not tell, because {error}",))
    if by_tcp:
        meter.budget = Budget(
            limits.get("time_s", math.inf), int(limits.get("size_bytes", 2**62)), usual.rate_bps
        )
        with contextlib.suppress(BudgetError):
            estimate = await _with_transfer(meter, flow, route, estimate)
    warnings = tuple(meter.stalls.warnings(estimate.warnings))
    return replace(
        estimate,
        warnings=warnings,
        rtt_s=route.rtt_s,
        probe_bytes=meter.spent_bytes,
        elapsed_s=meter.elapsed_s,
    )


async def _time_s(
    meter: Meter, flow: Flow, route: Route, method: str, limits: Mapping[str, float], by_tcp: bool
) -> float:
    """For the UDP probes."""
    time_s, tcp_s = meter.budget.time_s, _TCP_S + _TCP_TRIPS * route.rtt_s
    if "time_s" in limits or method != "auto":
        return time_s - tcp_s * (by_tcp and tcp_s < _TCP_PART * time_s)
    time_s = max(time_s, _ROUND_TRIPS * route.rtt_s)
    # The largest ping that set the path up crossed it both ways, so a very slow line has shown by then.
    if route.full_rtt_s is None or 8 * route.mtu_bytes / SLOWEST_BPS > route.full_rtt_s - route.rtt_s:
        return time_s
    meter.budget = replace(meter.budget, time_s=_LONGEST_S)
    with contextlib.suppress(UnusableRound):
        train = Train.paced(*flow, rate_bps=meter.budget.rate_bps, count=4, size_bytes=route.mtu_bytes)
        delivery = await deliver(meter, train)
        time_s = max(
            time_s, meter.elapsed_s + _PACKETS * float(delivery.arrived_s[-1]) / (len(delivery.index) - 1)
        )
    return min(time_s, _LONGEST_S)


async def _with_transfer(meter: Meter, flow: Flow, route: Route, estimate: PathEstimate) -> PathEstimate:
    """Run TCP, and again for longer if it was still far from a rate that UDP had not found."""
    shared: dict[str, Any] = {name: getattr(estimate, name) for name in SHARED_FIELDS}
    path = replace(Path(*flow, **shared), rtt_s=route.rtt_s)
    aim_bps, losses = path.rate_bps("throughput") or Transfer.DEFAULT_BPS, dict[Flow, Losses]()
    patience = BESIDE_COMPETING_TCP if path.available_bps == 0 else 1.0
    rounds = await send_transfer(meter, {flow: route}, Transfer({flow: aim_bps}, patience), losses)
    if rounds and (sample := rounds[0].samples[flow]).held and sample.delivered_bps > 1.5 * aim_bps:
        with contextlib.suppress(BudgetError):
            rounds += await send_transfer(
                meter, {flow: route}, Transfer({flow: 8 * sample.delivered_bps}), losses
            )
    if not rounds:
        return estimate
    path, warnings = _merged(path, rounds[-1], losses[flow]), estimate.warnings
    vague = (path.throughput_low_bps or 0.0) < (path.throughput_high_bps or math.inf) / 2
    if path.loss and route.udp and vague and meter.left_s == math.inf:  # it rests on a handful of losses
        with contextlib.suppress(BudgetError):
            path = await _with_more_losses(meter, path)
    if estimate.lower_bound or estimate.available_bps is None:  # they were about what UDP could not tell
        warnings = warnings if not route.udp else ("probes could not fill this path, so TCP measured it",)
    note = treatment(path)
    fields = {name: getattr(path, name) for name in SHARED_FIELDS}
    return replace(estimate, **fields, warnings=(*warnings, *filter(None, [note])))


async def _with_more_losses(meter: Meter, path: Path) -> Path:
    most = min(_TRICKLE_PACKETS, meter.left_bytes // MIN_PACKET_BYTES)
    count = packets_wanted(path, usable_bps(path) or 0.0, _TRICKLE_S, most)
    for each in (await send_trickles(meter, [path], {path.flow: count}, _TRICKLE_S)).values():
        if each.loss.packets and each.loss.high - each.loss.low < (path.loss_high or 1.0) - (
            path.loss_low or 0.0
        ):
            path = with_loss(path, each.loss)
    return path


def _merged(path: Path, round_: Round, losses: Losses) -> Path:
    sample = round_.samples[path.flow]
    rate_bps, spread = sample.delivered_bps, math.exp(Z * math.hypot(TCP_ERROR, sample.error))
    tcp = Estimate(
        rate_bps, rate_bps / spread, math.inf if sample.held else rate_bps * spread, sample.held, round_, 0.0
    )
    if path.lower_bound or path.available_bps is None:
        # A shaper's bucket can carry a whole probe, so only what TCP got is surely there.
        rates = Path(*path.flow, rate_bps, rate_bps, available_low_bps=tcp.low_bps, lower_bound=True)
        path = replace(
            rates, method=path.method, rtt_s=path.rtt_s, congestion_control=path.congestion_control
        )
    elif (path.loss_low or 0.0) > max(2 * losses.share, losses.random.high):  # that loss was UDP's alone
        path = with_throughput(replace(path, loss=losses.share, loss_low=0.0, loss_high=losses.random.high))
    return confirmed(path, tcp)

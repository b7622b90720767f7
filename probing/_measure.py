"""Measuring one path by any method."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing._auto.verdict import auto
from probing._budget import DEFAULT, QUICK, Budget, BudgetError, Meter
from probing._estimate import PathEstimate
from probing._seam import Network

__all__ = ["DEFAULT", "METHODS", "QUICK", "measure_path"]

METHODS: Mapping[str, Callable[[Network, str, str, Meter], Awaitable[PathEstimate]]] = {
    "auto": auto,
}


async def measure_path(
    network: Network, source: str, target: str, *, method: str = "auto", budget: Budget = DEFAULT
) -> PathEstimate:
    """Estimate the available bandwidth from `source` to `target`.

    The budget starts once the path is set up. Raises `HostError` if a host cannot be probed.
    """
    if method not in METHODS:
        raise UsageError(f"no method is called '{printable(method)}'; choose from {', '.join(METHODS)}")
    await network.route(source, target)
    meter = Meter(network, budget)
    route = await meter.route(source, target)
    try:
        estimate = await METHODS[method](network, source, target, meter)
    except BudgetError as error:
        estimate = PathEstimate(method=method, warnings=(f"could not tell, because {error}",))
    return replace(estimate, rtt_s=route.rtt_s, probe_bytes=meter.spent_bytes, elapsed_s=meter.elapsed_s)

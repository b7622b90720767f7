"""Measuring one path by any method."""

import functools
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing import _papers
from probing._auto.verdict import auto
from probing._budget import DEFAULT, QUICK, Budget, BudgetError, Meter
from probing._estimate import PathEstimate
from probing._network import Network
from probing._throughput.one_path import with_tcp

__all__ = ["DEFAULT", "METHODS", "QUICK", "measure_path", "usual_budget"]

METHODS: Mapping[str, Callable[[Network, str, str, Meter], Awaitable[PathEstimate]]] = {
    "auto": functools.partial(with_tcp, auto),
    **_papers.METHODS,
}


def usual_budget(method: str) -> Budget:
    """What a method gets unless the caller says otherwise. The papers' methods need far more than `auto`."""
    if method not in METHODS:
        raise UsageError(f"no method is called '{printable(method)}'; choose from {', '.join(METHODS)}")
    return _papers.BUDGETS.get(method, DEFAULT)


async def measure_path(
    network: Network, source: str, target: str, *, method: str = "auto", budget: Budget | None = None
) -> PathEstimate:
    """Estimate the available bandwidth from `source` to `target`.

    The budget starts once the path is set up. Raises `HostError` if a host cannot be probed.
    """
    usual = usual_budget(method)
    await network.route(source, target)
    meter = Meter(network, budget or usual)
    route = await meter.route(source, target)
    try:
        estimate = await METHODS[method](network, source, target, meter)
    except BudgetError as error:
        estimate = PathEstimate(method=method, warnings=(f"could not tell, because {error}",))
    warnings = tuple(meter.stalls.warnings(estimate.warnings))
    return replace(
        estimate,
        warnings=warnings,
        rtt_s=route.rtt_s,
        probe_bytes=meter.spent_bytes,
        elapsed_s=meter.elapsed_s,
    )

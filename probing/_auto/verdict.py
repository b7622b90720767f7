"""The default method from end to end, and what its findings allow us to say."""

from probing._auto.search import Search, start_search
from probing._budget import Meter
from probing._capacity import measure_capacity
from probing._estimate import PathEstimate
from probing._seam import Network

#: Of the bytes, for the bursts. They tell nothing of the available bandwidth.
_CAPACITY_SHARE = 0.12


async def auto(network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """Available bandwidth with a 90% interval, and the capacities of the narrow and the tight link."""
    route = await meter.route(source, target)
    capacity = await measure_capacity(network, source, target, meter, share=_CAPACITY_SHARE)
    if capacity.rate_bps is None:
        return PathEstimate(method="auto", warnings=(f"could not tell, because {capacity.failure}",))
    search = start_search(source, target, meter, route.mtu_bytes, capacity)
    await search.run()
    return _judge(search)


def _judge(search: Search) -> PathEstimate:
    fit = search.fit
    if fit is None:
        rate_bps = max([each.passed_bps for each in search.rounds], default=None)
        return PathEstimate(
            method="auto",
            available_bps=rate_bps,
            available_low_bps=rate_bps,
            capacity_bps=search.narrow_bps,
            lower_bound=True,
        )
    narrow_bps = search.narrow_bps
    return PathEstimate(
        method="auto",
        available_bps=min(fit.available_bps, narrow_bps),
        available_low_bps=max(0.0, fit.available_bps - fit.margin_bps),
        available_high_bps=fit.available_bps + fit.margin_bps,
        capacity_bps=narrow_bps,
        tight_capacity_bps=fit.capacity_bps,
    )

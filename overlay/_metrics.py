"""Serving a peer's counters to Prometheus, through its client library. docs/operating.md lists the metrics.

The library answers on threads of its own, while the counters change on the peer's event loop. So each scrape is
collected on that loop, and the counters need no lock.
"""

from collections import Counter
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import trio

from _tightlink.errors import PeerError, UsageError
from _tightlink.forks import close_in_forked_child
from overlay._counters import RateKey
from overlay._members import Membership
from overlay._node import Node
from overlay._wire.address import parse_address

if TYPE_CHECKING:
    from prometheus_client import Metric


@asynccontextmanager
async def serve_metrics(address: str, node: Node, membership: Membership) -> AsyncIterator[None]:
    from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
    from prometheus_client.registry import Collector

    host, port = parse_address(address, listening=True)
    if not address.endswith(f":{port}") or not port:
        raise UsageError(
            f"the address for metrics needs a port, as in 127.0.0.1:9464, and {address!r} has none"
        )
    loop = trio.lowlevel.current_trio_token()

    class OnTheLoop(Collector):
        """Scrapes come on the server's threads, and the counters change on the peer's."""

        def collect(self) -> "list[Metric]":
            return trio.from_thread.run_sync(lambda: list(_families(node, membership)), trio_token=loop)

    registry = CollectorRegistry()
    registry.register(OnTheLoop())
    ProcessCollector(registry=registry)
    try:
        server, _ = await trio.to_thread.run_sync(
            lambda: start_http_server(port, host or "0.0.0.0", registry)
        )
    except (OSError, UnicodeError) as error:
        raise PeerError(f"cannot serve metrics on {address}: {getattr(error, 'strerror', error)}") from None
    close_in_forked_child(server.socket)
    try:
        yield
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(server.shutdown)
        server.server_close()


def _families(node: Node, membership: Membership) -> "Iterator[Metric]":
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    def counter(name: str, about: str, label: str, counts: Mapping[str, int]) -> "Metric":
        family = CounterMetricFamily(f"tightlink_{name}", about, labels=[label])
        for value, count in counts.items():
            family.add_metric([value], count)
        return family

    counters = node.counters
    probe_bytes = {"sent": node.endpoint.sent_bytes, "received": node.endpoint.received_bytes}
    members = GaugeMetricFamily("tightlink_members", "Members known, this one included.", labels=["state"])
    states = Counter(member.state for member in membership.members(dead=True))
    for state in ("alive", "suspect", "dead"):
        members.add_metric([state], states[state])
    yield members
    yield GaugeMetricFamily("tightlink_transfers_running", "Transfers coming in.", counters.transfers_running)
    yield counter("transfers", "Incoming transfers that have ended.", "outcome", counters.transfers)
    yield counter("transfer_bytes", "Payload of files and streams.", "direction", counters.transfer_bytes)
    yield counter("probe_bytes", "Probe traffic.", "direction", probe_bytes)
    yield counter("refusals", "Connections and requests turned down.", "reason", counters.refusals)
    # Prometheus's conventions ask for bytes, not bits.
    rates = GaugeMetricFamily(
        "tightlink_rate_bytes_per_second", "The last measured rate of a path.", labels=RateKey._fields
    )
    times = GaugeMetricFamily(
        "tightlink_rate_timestamp_seconds", "When that rate was measured.", labels=RateKey._fields
    )
    for key, (rate_bps, time_s) in counters.rates_bps.items():
        rates.add_metric(key, rate_bps / 8)
        times.add_metric(key, time_s)
    yield from (rates, times)

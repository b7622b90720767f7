"""A live map over HTTP: its page, its data and its metrics. docs/operating.md lists the metrics.

Invariants:
- It is read-only. Every answer was made when the map was published, so no request costs a probe or a computation.
- Series are by link and by host, so their number grows with the hosts and not with their square.
"""

import ipaddress
import json
import math
import socket
import socketserver
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

import trio
from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from _tightlink.errors import PeerError, UsageError
from _tightlink.forks import close_in_forked_child
from _tightlink.log import log
from _tightlink.tasks import open_nursery
from _tightlink.text import printable
from overlay._wire.address import Address, parse_address
from selection import Topology
from selection._internal import page_data, render

#: How often an open page asks for the map. The answer is made in advance, so asking often costs little.
_REFRESH_S = 2.0
#: A client that says nothing for this long is dropped. Each has a thread, which it could otherwise hold for ever.
_PATIENCE_S = 10.0


def web_address(text: str) -> Address:
    """A port alone, with or without its colon, is on loopback."""
    host, port = parse_address(f":{text}" if text.isdecimal() else text, listening=True)
    if not text.isdecimal() and not text.endswith(f":{port}"):
        raise UsageError(f"{text!r} has no port; write PORT for loopback, or HOST:PORT")
    return Address(host or "127.0.0.1", port)


class MapServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, address: Address, interval_s: float) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__(address, _Handler)
        self.address = Address(*self.socket.getsockname()[:2])
        self.documents: dict[str, tuple[str, bytes]] = {}
        self._metrics = _Metrics(interval_s)
        self._show(Topology(), ["The first map is being measured."])

    def publish(self, topology: Topology, notes: Sequence[str] = (), changes: int = 0) -> None:
        """`changes` is how many this map has shown."""
        self._metrics.add(topology, changes)
        self._show(topology, notes)

    def _show(self, topology: Topology, notes: Sequence[str]) -> None:
        data = page_data(topology._model, topology._atlas(), topology.failures, [*topology.warnings, *notes])
        registry = CollectorRegistry()
        registry.register(self._metrics)
        self.documents = {
            "/": ("text/html; charset=utf-8", render(data, refresh_s=_REFRESH_S).encode()),
            "/map.json": ("application/json", json.dumps(data).encode()),
            "/topology.json": ("application/json", topology.dumps().encode()),
            "/metrics": ("text/plain; version=0.0.4; charset=utf-8", generate_latest(registry)),
        }

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a web client at %s left", client_address[0], exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: MapServer
    timeout = _PATIENCE_S

    def do_GET(self) -> None:
        if _is_local(self.server.address.host) and not _is_local(self._host()):
            return self.send_error(HTTPStatus.FORBIDDEN, explain="Ask for it as localhost")  # DNS rebinding
        if (document := self.server.documents.get(self.path.partition("?")[0])) is None:
            return self.send_error(HTTPStatus.NOT_FOUND)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", document[0])
        self.send_header("Content-Length", str(len(document[1])))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(document[1])

    def do_HEAD(self) -> None:
        self.do_GET()

    def _host(self) -> str:
        with suppress(ValueError):
            return urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname or ""
        return ""

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@asynccontextmanager
async def serve_map(address: Address, interval_s: float) -> AsyncIterator[MapServer]:
    """`interval_s` is how often a map is due, which alerts need in order to tell that one is late."""
    try:
        server = await trio.to_thread.run_sync(MapServer, address, interval_s)
    except (OSError, UnicodeError, TypeError) as error:
        raise PeerError(f"cannot serve the map on {address}: {getattr(error, 'strerror', error)}") from None
    close_in_forked_child(server.socket)

    async def accept() -> None:
        server.socket.setblocking(False)
        while True:
            await trio.lowlevel.wait_readable(server.socket)
            server.handle_request()  # which starts a thread for it

    with server:
        async with open_nursery() as nursery:
            nursery.start_soon(accept)
            yield server
            nursery.cancel_scope.cancel()


class _Metrics(Collector):
    """Rates are in bytes a second, as Prometheus's conventions ask."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._topology, self._at_s = Topology(), time.time()
        self._probe_bytes = self._changes = 0

    def add(self, topology: Topology, changes: int) -> None:
        self._topology, self._at_s = topology, time.time()
        self._probe_bytes += topology.probe_bytes
        self._changes += changes

    def collect(self) -> Iterator[Metric]:
        yield from _of_links_and_hosts(self._topology)
        inferred = sum(path.inferred for path in self._topology.paths)
        pairs = [(["inferred"], inferred), (["measured"], len(self._topology.paths) - inferred)]
        yield _gauge("map_pairs", "Ordered pairs of hosts in the map.", ["how"], pairs)
        yield _gauge("map_timestamp_seconds", "When the last map ended.", [], [([], self._at_s)])
        yield _gauge("map_interval_seconds", "How often a map is due.", [], [([], self._interval_s)])
        yield _gauge(
            "map_duration_seconds", "How long the last map took.", [], [([], self._topology.elapsed_s)]
        )
        yield CounterMetricFamily(
            "tightlink_map_probe_bytes", "Probe traffic of all maps.", self._probe_bytes
        )
        yield CounterMetricFamily("tightlink_map_changes", "Changes that maps have shown.", self._changes)


def _of_links_and_hosts(topology: Topology) -> Iterator[Metric]:
    atlas, best_bps = topology._atlas(), dict[tuple[str, str], float]()
    for flow, rate_bps in topology._rates_bps().items():
        for end in zip(flow, ("up", "down"), strict=True):
            best_bps[end] = max(best_bps.get(end, 0.0), rate_bps)
    given = [topology.names.get(host, host) for host in {*atlas.hosts, *topology.failures}]

    def label(host: str) -> str:
        """Two series must not have the same labels."""
        return name if given.count(name := atlas.label(host)) == 1 else host

    links = atlas.links.items()
    rates = [([name], (link.rate_bps("throughput") or 0.0) / 8) for name, link in links]
    capacities = [([name], (link.capacity_bps or math.nan) / 8) for name, link in links]
    yield _gauge("link_available_bytes_per_second", "What a link has for more traffic.", ["link"], rates)
    yield _gauge(
        "link_capacity_bytes_per_second", "A link's rate with no other traffic.", ["link"], capacities
    )
    yield _gauge(
        "link_pairs", "The pairs that cross a link.", ["link"], [([n], len(x.flows)) for n, x in links]
    )
    up = dict.fromkeys(atlas.hosts, 1) | dict.fromkeys(topology.failures, 0)
    yield _gauge(
        "host_up", "Whether a host could be measured.", ["host"], [([label(h)], x) for h, x in up.items()]
    )
    sites = [([label(host), site], 1) for host, site in atlas.site_of.items()]
    yield _gauge("host_info", "The site of a host.", ["host", "site"], sites)
    best = [([label(host), direction], rate_bps / 8) for (host, direction), rate_bps in best_bps.items()]
    yield _gauge("host_rate_bytes_per_second", "A host's fastest path.", ["host", "direction"], best)


def _gauge(name: str, about: str, labels: list[str], samples: Iterable[tuple[list[str], float]]) -> Metric:
    family = GaugeMetricFamily(f"tightlink_{name}", about, labels=labels)
    for values, value in samples:
        if not math.isnan(value):
            family.add_metric([printable(text, len(text)) for text in values], value)
    return family

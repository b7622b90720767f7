"""Random networks with the Internet's kinds of path, at rates that two cores can shape.

The mix is meant to hold every hard case often, and is no survey of how common each is.

A seed must always give the same network, so the order of the random draws must not change.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import replace

from _tightlink.errors import UsageError
from overlay.testbed._scenario import Scenario
from probing import CrossTraffic, Link, TcpFlows

#: The range of round trips, from within a region to between continents.
_RTT_S = (0.010, 0.200)
#: The range of times that a full queue takes to drain, so that some are shorter than the round trip and some longer.
_QUEUE_S = (0.030, 0.150)
#: A slow link's queue still holds three of TCP's first windows, of ten packets each (RFC 6928).
_MIN_QUEUE_BYTES = 30 * 1500
#: The share of senders that run BBR, so that most networks have both kinds. The rest run CUBIC.
_BBR_SHARE = 1 / 3
#: Competing TCP keeps a link full for as long as the network runs, which costs the machine more than the rest.
_MAX_LINKS_WITH_TCP = 2

# What a link is like, by its place. A kind that stands twice is drawn twice as often.
_SERVER_KINDS = ("plain", "plain", "cross", "loss", "loss", "policer", "jitter", "tcp", "codel", "wifi")
_SHARED_KINDS = ("plain", "plain", "cross", "policer", "tcp", "codel", "fair")
_HOME_KINDS = ("plain", "cable", "wifi", "cellular", "codel", "policer", "loss")


class _Builder:
    def __init__(self, name: str, seed: int, scale: float) -> None:
        if not 0 < scale < math.inf:
            raise UsageError(f"the scale must be above 0, not {scale}")
        self.rng = random.Random(f"{name} {seed}")
        self.scenario = Scenario()
        self._scale = scale
        self._links_with_tcp = 0

    def add_hosts(self, first: str, prefix: str, count: int) -> list[str]:
        """The others' names, shuffled so that they say nothing of places."""
        if count < 1:
            raise UsageError(f"the network needs at least one host beside the {first}, not {count}")
        names = [f"{prefix}{index + 1}" for index in range(count)]
        for name in (first, *names):
            self.scenario.add_host(name, congestion_control=self._congestion_control())
        return self.rng.sample(names, count)

    def spread(self, low: float, high: float) -> float:
        """A log-uniform draw, which is as likely in each factor of two."""
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def link(self, kind: str, low_mbps: int, high_mbps: int, delay_s: float = 0.0) -> Link:
        """A link that sustains a rate in the given range, or on Wi-Fi a little less."""
        rate_bps = round(self.spread(low_mbps, high_mbps)) * 1e6 * self._scale
        queue_bytes = max(_MIN_QUEUE_BYTES, round(rate_bps / 8 * self.spread(*_QUEUE_S)))
        plain = Link(rate_bps, delay_s, queue_bytes)
        if kind == "cross":
            return self._with_cross_traffic(plain)
        if kind == "tcp":
            return self._with_competing_tcp(plain)
        return self._with_line(plain, kind)

    def _with_cross_traffic(self, link: Link) -> Link:
        load = self.rng.uniform(0.2, 0.6)
        return replace(
            link, cross=CrossTraffic(load * link.capacity_bps, "poisson" if load < 0.4 else "pareto")
        )

    def _with_competing_tcp(self, link: Link) -> Link:
        if self._links_with_tcp >= _MAX_LINKS_WITH_TCP:
            return link
        self._links_with_tcp += 1
        rest_s = max(0.0, self.spread(0.020, 0.080) - 2 * link.delay_s)
        return replace(link, tcp=TcpFlows(self.rng.randint(1, 3), self._congestion_control(), rest_s))

    def _with_line(self, link: Link, kind: str) -> Link:
        """The kinds that differ in the line or its queue, and not in who else uses it."""
        rng, rate_bps = self.rng, link.capacity_bps
        match kind:
            case "loss":
                return replace(link, loss=self.spread(0.0005, 0.01))
            case "policer":
                bucket_bytes = round(self.spread(24_000, 1_000_000))
                line_bps = rate_bps * rng.choice((3, 4, 5))
                return replace(
                    link, capacity_bps=line_bps, policer_bps=rate_bps, policer_bucket_bytes=bucket_bytes
                )
            case "jitter":
                return replace(link, jitter_s=self.spread(0.0005, 0.003))
            case "codel":
                return replace(link, codel=True)
            case "fair":
                return replace(link, fair=True)
            case "wifi":
                return replace(link, frame_packets=rng.choice((8, 16, 32)))
            case "cable":
                return replace(link, slot_s=0.002)  # DOCSIS hands out its upstream every 2 ms
            case "cellular":
                steps = tuple((rng.uniform(0.05, 0.3), self.spread(1, 4)) for _ in range(12))
                return replace(link, rate_trace=steps, slot_s=0.001)  # LTE's subframe
        return link

    def any_link(self, kinds: Sequence[str], low_mbps: int, high_mbps: int, delay_s: float = 0.0) -> Link:
        return self.link(self.rng.choice(kinds), low_mbps, high_mbps, delay_s)

    def _congestion_control(self) -> str:
        return "bbr" if self.rng.random() < _BBR_SHARE else "cubic"


def _way_back(link: Link) -> Link:
    return Link(link.capacity_bps, link.delay_s)


def internet_servers(
    seed: int, servers: int | None = None, *, home_link: bool | None = None, scale: float = 1.0
) -> Scenario:
    """A "client" and servers "s1", "s2"... (1 to 12 by default), with round trips of 10 to 200 ms.

    Servers stand alone, or two or three behind a shared link. Links of 8 to 60 Mb/s, times `scale`, are plain
    or have cross traffic, loss, jitter, a policer, CoDel, a fair queue, Wi-Fi frames or competing TCP. A third
    of the hosts run BBR and the rest CUBIC. With `home_link` (by default in one network of three) the client
    has a slow link of its own, of 20 to 60 Mb/s, which may also be cable or cellular.
    """
    build = _Builder("internet servers", seed, scale)
    rng, scenario = build.rng, build.scenario
    drawn_servers, drawn_home = rng.randint(1, 12), rng.random() < 1 / 3
    left = build.add_hosts("client", "s", drawn_servers if servers is None else servers)
    home = build.any_link(_HOME_KINDS, 20, 60, delay_s=0.002)
    if drawn_home if home_link is None else home_link:
        scenario.add_link(
            "core", "client", home, replace(_way_back(home), capacity_bps=home.sustained_bps / 3)
        )
        rest_s = home.delay_s
    else:
        scenario.add_link("core", "client")
        rest_s = 0.0
    while left:
        size = rng.choice((1, 1, 2, 3))
        group, left = left[:size], left[size:]
        one_way_s = build.spread(*_RTT_S) / 2 - rest_s
        if len(group) == 1:
            own = build.any_link(_SERVER_KINDS, 8, 50, one_way_s)
            scenario.add_link(group[0], "core", own, _way_back(own))
            continue
        # The delay is on the servers' own links, where it differs a little, so a plain shared one is cheap.
        router = f"r{sum(not scenario.is_host(node) for node in scenario.graph)}"
        shared = build.any_link(_SHARED_KINDS, 15, 60)
        scenario.add_link(router, "core", shared, _way_back(shared))
        for name in group:
            delay_s = min(one_way_s * rng.uniform(1, 1.5), _RTT_S[1] / 2 - rest_s)
            own = build.any_link(("plain", "plain", "plain", "loss", "jitter"), 25, 80, delay_s)
            scenario.add_link(name, router, own, _way_back(own))
    return scenario


def internet_receivers(seed: int, receivers: int | None = None, *, scale: float = 1.0) -> Scenario:
    """A "source" and receivers "p1", "p2"... (4 to 12 by default), with round trips of 10 to 200 ms.

    The source's uplink is 15 to 50 Mb/s, times `scale`. A home has 15 to 60 down and 3 to 15 up, over cable,
    Wi-Fi, a cellular link, a policer or the like. A site has two to four receivers on a wire, behind one link
    of 15 to 50 each way. A third of the hosts run BBR and the rest CUBIC.
    """
    build = _Builder("internet receivers", seed, scale)
    rng, scenario = build.rng, build.scenario
    drawn = rng.randint(4, 12)
    left = build.add_hosts("source", "p", drawn if receivers is None else receivers)

    def to_core_s() -> float:
        return build.spread(*_RTT_S) / 4  # a round trip crosses two such links, each twice

    uplink = build.any_link(("plain", "plain", "cross", "policer", "codel"), 15, 50, to_core_s())
    scenario.add_link("source", "core", uplink, build.link("plain", 80, 100, uplink.delay_s))
    while left:
        size = rng.choice((1, 1, 1, 1, 2, 3, 4))
        group, left = left[:size], left[size:]
        delay_s = to_core_s()
        if len(group) == 1:
            kind = rng.choice(_HOME_KINDS)
            scenario.add_link(
                group[0], "core", build.link(kind, 3, 15, delay_s), build.link(kind, 15, 60, delay_s)
            )
            continue
        site = f"site{sum(not scenario.is_host(node) for node in scenario.graph)}"
        scenario.add_link(
            site, "core", *(build.any_link(_SHARED_KINDS, 15, 50, delay_s) for _ in ("up", "down"))
        )
        for name in group:
            scenario.add_link(name, site)
    return scenario

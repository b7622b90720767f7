import math
from dataclasses import replace

import numpy as np
import pytest

from _tightlink.errors import UsageError
from probing._errors import HostError
from probing._link import CrossTraffic, Link
from probing._network import MAX_ROUND_PACKETS, Train
from probing._sim import HostClock, Simulator
from probing._sim.traffic import TrafficSource

TRACE = ((0.0, 1500), (0.1, 64), (0.15, 576), (0.9, 1500))
IN_STEP = HostClock(step_s=0)


def train(rate_bps=math.inf, count=100, size_bytes=1500, source="source", target="target"):
    return Train.paced(source, target, rate_bps=rate_bps, count=count, size_bytes=size_bytes)


def rate_bps(arrivals):
    times = np.sort(arrivals.arrived_s[~np.isnan(arrivals.arrived_s)])
    return (len(times) - 1) * 12000 / (times[-1] - times[0])


async def send(links, probe, **options):
    (arrivals,) = await Simulator.chain(links, **options).probe([probe])
    return arrivals


async def test_links_store_and_forward():
    same = {"source": HostClock(), "target": HostClock()}
    got = await send([Link(10e6, 0.01), Link(20e6, 0.02)], train(count=3), hosts=same)
    assert got.arrived_s - got.sent_s[0] == pytest.approx(0.0318 + 0.0012 * np.arange(3))


async def test_a_round_costs_its_length_and_a_round_trip():
    sim = Simulator.chain([Link(1e9, 0.05)])
    assert (await sim.route("source", "target")).rtt_s == pytest.approx(0.1)
    before = sim.now()
    await sim.probe([train(12e6, 101)])
    assert sim.now() - before == pytest.approx(0.2, rel=1e-3)
    assert (sim.rounds, sim.sent_bytes) == (1, 151_500)


@pytest.mark.parametrize("pattern", ["cbr", "poisson", "pareto", "trace"])
async def test_a_fifo_link_is_shared_in_proportion(pattern):
    link = Link(10e6, queue_bytes=10**8, cross=CrossTraffic(4e6, pattern, trace=TRACE))
    assert rate_bps(await send([link], train(12e6, 5000))) == pytest.approx(7.5e6, rel=0.02)


@pytest.mark.parametrize("pattern", ["cbr", "poisson", "pareto", "trace"])
def test_short_windows_keep_the_mean_rate(pattern):
    source = TrafficSource(CrossTraffic(4e6, pattern, trace=TRACE), np.random.default_rng(1))
    total = sum(source.window(n / 100, (n + 1) / 100)[1].sum() for n in range(1500))
    assert total * 8 / 15 == pytest.approx(4e6, rel=0.04)


async def test_the_seed_decides():
    links = [Link(10e6, cross=CrossTraffic(4e6), loss=0.1)]
    first, again, other = [(await send(links, train(5e6), seed=seed)).arrived_s for seed in (1, 1, 2)]
    assert np.array_equal(first, again, equal_nan=True)
    assert not np.array_equal(np.diff(first), np.diff(other), equal_nan=True)


async def test_a_full_queue_drops_the_tail():
    got = await send([Link(1e6, queue_bytes=30_000)], train())
    assert np.flatnonzero(~np.isnan(got.arrived_s)).tolist() == list(range(20))


async def test_an_overloaded_link_is_already_full():
    same = {"source": HostClock(), "target": HostClock()}
    got = await send([Link(10e6, cross=CrossTraffic(12e6))], train(1e5, 9, 64), hosts=same)
    assert np.nanmin(got.arrived_s - got.sent_s) > 0.08


async def test_a_bucket_passes_a_burst_and_takes_time_to_refill():
    sim = Simulator.chain([Link(1e6, bucket_bytes=15_000)])
    fast = []
    for pause_s in (0, 0, 1):
        await sim.sleep(pause_s)
        (got,) = await sim.probe([train(count=20)])
        fast.append(int((np.diff(got.arrived_s) < 0.001).sum()))
        assert np.diff(got.arrived_s)[-1] == pytest.approx(0.012)
    assert fast == [9, 0, 9]


@pytest.mark.parametrize("bucket_bytes", [0, 4600])
async def test_a_fair_queue_protects_the_modest_flow(bucket_bytes):
    link = Link(10e6, fair=True, bucket_bytes=bucket_bytes)
    sim = Simulator({("s", "r"): link}, lambda source, target: [source, "r", target])
    trains = [train(30e6, 1500, source="s", target="a"), train(4e6, 200, source="s", target="b")]
    greedy, modest = await sim.probe(trains)
    assert not np.isnan(modest.arrived_s).any()
    assert rate_bps(modest) == pytest.approx(4e6, rel=0.02)
    assert rate_bps(greedy) == pytest.approx(6e6, rel=0.12)


async def test_a_fair_queue_gives_half_against_heavy_cross_traffic():
    got = await send([Link(10e6, fair=True, cross=CrossTraffic(9e6, "cbr"))], train(count=60))
    assert rate_bps(got) == pytest.approx(5e6, rel=0.03)


async def test_loss_and_reordering():
    got = await send([Link(100e6, loss=0.1, reorder=0.05)], train(50e6, 5000))
    lost = np.isnan(got.arrived_s)
    assert lost.mean() == pytest.approx(0.1, abs=0.015)
    assert (np.diff(got.arrived_s[~lost]) < 0).mean() == pytest.approx(0.05, abs=0.015)


async def test_mtu_and_hop_limits():
    sim = Simulator.chain([Link(10e6), Link(1e6, mtu_bytes=1280)])
    assert (await sim.route("source", "target")).mtu_bytes == 1280
    sizes, limits = np.array([1000, 1000, 1000, 1400]), np.array([0, 1, 2, 0])
    (got,) = await sim.probe([Train("source", "target", np.zeros(4), sizes, limits)])
    assert np.isnan(got.arrived_s).tolist() == [False, True, False, True]
    assert got.arrived_s[2] - got.arrived_s[0] == pytest.approx(0.008)


async def test_host_faults():
    hosts = {"source": HostClock(max_rate_bps=60e6), "target": HostClock(5, 100, moderation_s=0.001)}
    got = await send([Link(1e9)], train(count=2000), hosts=hosts)
    assert np.diff(got.sent_s) == pytest.approx(0.0002)
    assert (np.diff(got.arrived_s) < 1e-5).mean() == pytest.approx(0.8, abs=0.01)
    hosts = {"source": HostClock(jitter_s=1e-4), "target": HostClock(5, 100)}
    got = await send([Link(1e9)], train(1e6), hosts=hosts)
    assert np.diff(got.sent_s).std() > 5e-5
    assert np.polyfit(got.sent_s, got.arrived_s, 1) == pytest.approx([1.0001, 5], abs=2e-5)


async def test_flows_that_feed_each_other_in_a_circle():
    routes = {("a", "c"): "abc", ("b", "a"): "bca", ("c", "b"): "cab"}
    ring = {(u, v): Link(10e6, queue_bytes=10**7) for u, v in ("ab", "bc", "ca")}
    sim = Simulator(ring, lambda *ends: routes[ends], hosts=dict.fromkeys("abc", IN_STEP))
    results = await sim.probe([train(8e6, 300, source=s, target=t) for s, t in routes])
    # Each link has 600 packets to carry and is never idle.
    assert [got.arrived_s[-1] - got.sent_s[0] for got in results] == pytest.approx([0.72] * 3, rel=0.01)


async def test_dead_hosts_missing_routes_and_refusals():
    sim = Simulator.chain([Link(1e6)])
    with pytest.raises(HostError, match="no route"):
        await sim.route("source", "elsewhere")
    with pytest.raises(HostError, match="refuses"):
        await sim.probe([train(count=MAX_ROUND_PACKETS + 1)])
    sim.kill("target")
    with pytest.raises(HostError, match="target: does not answer"):
        await sim.probe([train()])
    with pytest.raises(UsageError, match="trace"):
        await send([Link(1e6, cross=CrossTraffic(1e5, "trace"))], train())


async def test_a_link_can_change():
    sim = Simulator.chain([Link(10e6)])
    await sim.probe([train(count=5)])
    sim.set_link("source", "target", Link(2e6))
    assert rate_bps((await sim.probe([train(count=5)]))[0]) == pytest.approx(2e6)


@pytest.mark.parametrize("catch_up", [False, True])
async def test_a_stalled_sender_delays_the_rest_or_catches_up(catch_up):
    sim = Simulator.chain([Link(1e9)])
    sim.stall(0.3, ["source"])
    (got,) = await sim.probe([replace(train(12e6, 5000), catch_up=catch_up)])
    gaps_s = np.diff(got.sent_s)
    assert gaps_s.max() > 0.015 and gaps_s.min() >= 0
    assert gaps_s.sum() == pytest.approx(5 if catch_up else 5 / 0.72, rel=0.05)
    assert got.receiver_stalled == 0


@pytest.mark.parametrize(("where", "kept"), [({"hosts": ["target"]}, 1), ({"hosts": [], "links": True}, 0.7)])
async def test_a_stalled_receiver_stamps_late_and_a_stalled_link_loses_time(where, kept):
    sim = Simulator.chain([Link(10e6, queue_bytes=10**7)])
    sim.stall(0.3, **where)
    (got,) = await sim.probe([train(12e6, 5000)])
    assert np.diff(got.arrived_s).max() > 0.015
    assert rate_bps(got) == pytest.approx(kept * 10e6, rel=0.05)
    assert got.receiver_stalled == 0.3

"""What each kind of link does to packets, on the simulator. benchmarks/links.py sets the kernel's beside it."""

import math
from dataclasses import replace

import numpy as np
import pytest

from probing import CrossTraffic, HostClock, Link, Simulator, TcpFlows, Train, UsageError
from probing._sim.links import SimLink

SAME_CLOCK = {"source": HostClock(), "target": HostClock()}
TRACE = ((0.1, 1), (0.05, 0), (0.1, 4))


def simulator(link, seed=0):
    return Simulator.chain([link], seed=seed, hosts=SAME_CLOCK)


async def send(network, rate_bps, count, size_bytes=1500):
    """Arrival times and one-way delays of the packets that came."""
    train = Train.paced("source", "target", rate_bps=rate_bps, count=count, size_bytes=size_bytes)
    (got,) = await network.probe([train])
    came = ~np.isnan(got.arrived_s)
    return got.arrived_s[came], (got.arrived_s - got.sent_s)[came]


def rate_bps(times_s):
    return (len(times_s) - 1) * 12000 / np.ptp(times_s)


@pytest.mark.parametrize(
    "habit",
    [
        {"jitter_s": 0.002},
        {"capacity_bps": 100e6, "policer_bps": 20e6, "policer_bucket_bytes": 6000},
        {"codel": True},
        {"codel": True, "bucket_bytes": 6000},
        {"frame_packets": 2},
        {"slot_s": 0.002},
        {"rate_trace": TRACE},
        {"rate_trace": ((0.05, 0), (0.05, 1), (0.05, 0)), "frame_packets": 8, "slot_s": 0.001},
    ],
)
async def test_a_full_link_carries_its_sustained_rate_in_order(habit):
    link = replace(Link(20e6, 0.01, queue_bytes=500_000), **habit)
    times_s, delays_s = await send(simulator(link), 30e6, 10_000)
    assert rate_bps(times_s) == pytest.approx(link.sustained_bps, rel=0.03)
    assert (np.diff(times_s) > 0).all()
    assert delays_s.min() > 0.00999


async def test_jitter_adds_its_mean_to_sparse_packets():
    _, delays_s = await send(simulator(Link(1e9, 0.01, jitter_s=0.001)), 1e5, 1500, 64)
    assert delays_s.mean() == pytest.approx(0.011, abs=1e-4)


async def test_a_policer_passes_a_bucket_then_drops_and_never_queues():
    network = simulator(Link(200e6, policer_bps=1e6, policer_bucket_bytes=30_000))
    counts = []
    for pause_s in (0, 0, 0.12, 10):
        await network.sleep(pause_s)
        times_s, delays_s = await send(network, 100e6, 50)
        counts.append(len(times_s))
        assert (delays_s < 1e-4).all()
    assert counts == pytest.approx([20, 0, 11, 20], abs=1)


async def test_cross_traffic_spends_a_policers_bucket_between_rounds():
    link = Link(100e6, policer_bps=10e6, policer_bucket_bytes=150_000, cross=CrossTraffic(12e6))
    times_s, _ = await send(simulator(link), 50e6, 50)
    assert len(times_s) < 15


async def test_codel_waits_an_interval_and_then_keeps_the_queue_short():
    link = Link(10e6, queue_bytes=10**7)
    _, tail_drop_s = await send(simulator(link), 10.5e6, 6000)
    times_s, codel_s = await send(simulator(replace(link, codel=True)), 10.5e6, 6000)
    assert np.array_equal(codel_s[:100].round(9), tail_drop_s[:100].round(9))
    assert tail_drop_s[-1] > 0.3
    assert codel_s[-2000:].mean() < 0.02
    assert len(times_s) / 6000 == pytest.approx(10 / 10.5, abs=0.01)


async def test_a_frames_packets_arrive_together():
    times_s, _ = await send(simulator(Link(50e6, frame_packets=16)), math.inf, 48)
    assert np.flatnonzero(np.diff(times_s) > 1e-4).tolist() == [15, 31]


async def test_packets_come_only_at_slots():
    times_s, _ = await send(simulator(Link(50e6, slot_s=0.002)), 30e6, 200)
    assert ((times_s + 1e-9) % 0.002 < 2e-5).all()


async def test_the_rate_follows_the_trace():
    times_s, _ = await send(simulator(Link(20e6, queue_bytes=10**7, rate_trace=TRACE)), 50e6, 2500)
    counts, _ = np.histogram(times_s[(times_s >= 0.25) & (times_s < 1.25)] % 0.25, [0, 0.101, 0.15, 0.25])
    assert counts * 12000 / (4 * 0.1) == pytest.approx([10e6, 0, 40e6], rel=0.02)


@pytest.mark.parametrize("congestion_control", ["cubic", "reno", "bbr"])
async def test_competing_tcp_keeps_a_queue_and_gives_way(congestion_control):
    link = Link(20e6, 0.01, queue_bytes=125_000, tcp=TcpFlows(2, congestion_control, rtt_s=0.02))
    network = simulator(link)
    _, delays_s = await send(network, 1e5, 500, 64)
    assert 0.013 < delays_s.mean() < 0.06
    await network.sleep(100)
    times_s, _ = await send(network, 9.4e6, 4000)
    assert rate_bps(times_s) > (7.5e6 if congestion_control == "bbr" else 9e6)  # BBR takes no notice of loss
    assert link.available_bps == 0


async def test_a_burst_finds_no_room_beside_competing_tcp():
    times_s, _ = await send(simulator(Link(20e6, 0.01, queue_bytes=125_000, tcp=TcpFlows(2))), math.inf, 80)
    assert len(times_s) < 45  # alone, all 80 fit


def test_a_second_sweep_meets_the_same_luck():
    link = Link(
        20e6, 0.01, jitter_s=0.001, frame_packets=4, loss=0.1, tcp=TcpFlows(), cross=CrossTraffic(2e6)
    )
    running = SimLink(link, np.random.default_rng(0))
    packets = np.arange(200) * 1e-3, np.full(200, 1500), np.zeros(200, dtype=np.int64)
    assert np.array_equal(running.carry(*packets), running.carry(*packets), equal_nan=True)


@pytest.mark.parametrize(
    ("habit", "cause"),
    [
        ({"jitter_s": -1}, "jitter_s"),
        ({"delay_s": math.nan}, "delay_s"),
        ({"loss": 2}, "loss"),
        ({"cross": CrossTraffic(1e5, "constant")}, "cbr, pareto, trace, not .constant."),
        ({"policer_bps": 0}, "policer"),
        ({"policer_bps": 1e6, "policer_bucket_bytes": 100}, "bucket"),
        ({"rate_trace": ((1, 0),)}, "trace"),
        ({"rate_trace": ((0, 1),)}, "trace"),
        ({"fair": True, "codel": True}, "fair"),
        ({"tcp": TcpFlows(1, "vegas")}, "vegas"),
    ],
)
async def test_a_link_that_cannot_be_built_names_the_cause(habit, cause):
    with pytest.raises(UsageError, match=cause):
        await send(simulator(Link(1e6, **habit)), 1e6, 2)

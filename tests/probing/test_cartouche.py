import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from _tightlink.errors import UsageError
from overlay.testbed import Scenario, open_testbed, scenarios
from probing._budget import Budget, Meter
from probing._cartouche import measure_segment, shared_capacity
from probing._cartouche.shapes import Cartouche, Ends, largest_paced, send
from probing._link import CrossTraffic, Link
from probing._sim import HostClock, Simulator
from tightlink._cli import main


def links(*mbps, load=0.0):
    return [Link(m * 1e6, 0.001, cross=CrossTraffic(load * m * 1e6) if load else None) for m in mbps]


async def segment(path, first, last, *, hosts=None, **options):
    return await measure_segment(
        Simulator.chain(path, hosts=hosts), "source", "target", first, last, **options
    )


async def shared(common, to_a=Link(100e6), to_b=Link(20e6), **options):  # noqa: B008
    scenario = Scenario()
    for host in "sab":
        scenario.add_host(host)
    for u, v, link in (("s", "fork", common), ("fork", "a", to_a), ("fork", "b", to_b)):
        scenario.add_link(u, v, link)
    return await shared_capacity(scenario.simulator(0), "s", "a", "b", **options)


def assert_reads(found, mbps):
    assert not found.lower_bound, found.warnings
    assert found.capacity_bps == pytest.approx(mbps * 1e6, rel=0.03)
    assert found.confidence >= 0.6


def assert_bound(found, least_mbps, truth_mbps, reason):
    assert found.lower_bound and not found.confidence
    assert least_mbps * 0.97e6 <= found.capacity_bps <= truth_mbps * 1.03e6
    assert reason in found.warnings[0]


def test_the_layout_is_the_papers():
    sizes, hops, markers = Cartouche(2, 900, 64, pacer_bytes=1500, pacer_hops=3).layout(5)
    assert sizes.tolist() == [1500, 900, 64, 900, 64, 900, 64]
    assert hops.tolist() == [3, 5, 0, 5, 5, 5, 0]
    assert markers.tolist() == [2, 6]


@pytest.mark.parametrize(("dimension", "mbps"), [(1, 38.5), (2, 50), (3, 50)])
async def test_corollary_1_caps_the_reading(dimension, mbps):
    network = Simulator.chain(links(50, 1), hosts={"source": HostClock(min_packet_bytes=40)})
    shape = Cartouche(dimension, 1500, 40)
    meter, ends = Meter(network, Budget()), Ends("source", "target", 1)
    (markers,) = await send(meter, ends, [shape], repeats=1, period_s=0.01, max_bytes=1e6)
    assert shape.gap_bits / np.diff(markers.arrived_s).item() == pytest.approx(mbps * 1e6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(1, 6.6))
def test_a_cartouche_sized_by_lemma_3_queues_behind_its_pacer(speed_up):
    sizes, _, _ = largest_paced(1500, 2, speed_up).layout(2)
    arrived, free = sizes.cumsum(), sizes[0] + sizes.cumsum() / speed_up
    assert (arrived[1:] <= free[:-1] + 1e-6).all()


@pytest.mark.parametrize("load", [0, 0.3])
@pytest.mark.parametrize(
    ("first", "last", "mbps", "method"),
    [
        (1, 1, 80, "prefix"),
        (1, 3, 20, "prefix"),
        (2, 3, 20, "prefix"),
        (3, 4, 45, "paced"),
        (3, 3, 60, "paced"),
    ],
)
async def test_segments(first, last, mbps, method, load):
    found = await segment(links(80, 20, 60, 45, 15, load=load), first, last)
    assert_reads(found, mbps)
    assert found.method == method


async def test_the_dimension_grows_to_outrun_a_slow_suffix():
    found = await segment(links(200, 1), 1, 1)
    assert_reads(found, 200)
    assert found.dimension > 200 / 24.4


@pytest.mark.parametrize("bucket_bytes", [3100, 32_000, 128_000])
async def test_the_lead_in_is_found(bucket_bytes):
    shaper = Link(50e6, bucket_bytes=bucket_bytes, cross=CrossTraffic(15e6))
    found = await segment([Link(1e9), shaper, Link(10e6)], 1, 2)
    assert_reads(found, 50)
    assert 0.9 * bucket_bytes < found.lead_in_bytes < 2 * bucket_bytes + 15_000


@pytest.mark.parametrize(
    "fault", [{"queue_bytes": 30_000}, {"loss": 0.02}, {"reorder": 0.02}, {"mtu_bytes": 1280}, {"fair": True}]
)
async def test_prefix_on_an_awkward_link(fault):
    first, second = links(30, 10, load=0.2)
    assert_reads(await segment([replace(first, **fault), second], 1, 1), 30)


async def test_rough_clocks():
    assert_reads(await segment(links(20, 60, 40, load=0.2), 2, 2, hosts={"target": HostClock(7, 100)}), 60)
    batches = {"target": HostClock(moderation_s=500e-6)}
    found = await segment(links(37, 90, 10), 1, 1, hosts=batches)
    assert found.capacity_bps == pytest.approx(37e6, rel=0.08)
    assert_bound(await segment(links(37, 90, 50), 2, 2, hosts=batches), 33, 90, "batches")


async def test_bounds_name_the_condition_that_failed():
    assert_bound(await segment(links(10, 200, 100), 2, 2), 10, 200, "Lemma 3")
    assert_bound(
        await segment([Link(10e6), Link(30e6, bucket_bytes=4600), Link(1e9)], 2, 2), 10, 30, "shaper"
    )
    assert_bound(await segment(links(10, 50, 2), 2, 2), 10, 50, "Corollary 1")
    slow = {"source": HostClock(max_rate_bps=100e6)}
    assert_bound(await segment(links(1000, 50), 1, 1, hosts=slow), 100, 1000, "sender")


async def test_a_shaper_inside_a_paced_segment_is_warned_of():
    found = await segment([Link(10e6), Link(30e6), Link(15e6, bucket_bytes=9000), Link(1e9)], 2, 3)
    assert "link 3 shows no store-and-forward delay" in found.warnings[0]


async def test_links_beyond_the_end_of_the_path():
    found = await segment(links(40, 20), 1, 9)
    assert_reads(found, 20)
    assert "only 2 links" in found.warnings[0]
    found = await segment(links(40, 20), 3, 9)
    assert found.capacity_bps is None and "only 2 links" in found.warnings[0]


async def test_a_path_that_loses_everything():
    found = await segment([Link(10e6, loss=1), Link(10e6)], 1, 1)
    assert found.capacity_bps is None and "arrived" in found.warnings[0]


@pytest.mark.parametrize(
    "budget", [Budget(20, 100), Budget(20, 30_000), Budget(20, 400_000), Budget(0.3, 10**7)]
)
async def test_a_small_budget_is_kept_and_gives_no_false_figure(budget):
    found = await segment(links(20, 60, 40), 2, 2, budget=budget)
    assert found.probe_bytes <= budget.size_bytes and found.elapsed_s <= budget.time_s
    if found.capacity_bps is None or found.lower_bound:
        assert found.warnings and (found.capacity_bps or 0) <= 61e6
    else:
        assert_reads(found, 60)


@pytest.mark.parametrize("bucket_bytes", [0, 4600, 64_000])
async def test_shared_capacity(bucket_bytes):
    assert_reads(await shared(Link(50e6, bucket_bytes=bucket_bytes, cross=CrossTraffic(20e6))), 50)


@pytest.mark.parametrize("bucket_bytes", [0, 4600])
async def test_a_shared_fair_queue_is_named_as_a_blind_spot(bucket_bytes):
    found = await shared(Link(50e6, bucket_bytes=bucket_bytes, fair=True))
    assert found.lower_bound
    assert "fair queue" in found.warnings[-1]


async def test_usage():
    with pytest.raises(UsageError, match="3:2"):
        await segment(links(10), 3, 2)
    with pytest.raises(UsageError, match="different"):
        await shared_capacity(Simulator.chain(links(10)), "source", "target", "target")


@pytest.mark.parametrize("text", ["0:1", "3:2", "1:256", "a", "1:", "²", ""])
def test_the_command_refuses_a_bad_range(text, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["segment", "127.0.0.1", "--links", text])
    assert stop.value.code == 2
    assert "is not a range" in capsys.readouterr().err


@pytest.mark.kernel
def test_the_command_on_a_shaped_chain():
    with open_testbed(scenarios.chain([Link(12e6), Link(5e6)])) as bed:
        bed.serve("target")
        found = json.loads(
            bed.tightlink("source", "segment", "target", "--links", "1:1", "--json", check=True).stdout
        )
        beyond = bed.tightlink("source", "segment", "target", "--links", "5:6")
    assert 7e6 < found["capacity_bps"] < 18e6
    assert beyond.returncode == 1 and "only 2 links" in beyond.stderr and "unknown" in beyond.stdout

import math
from dataclasses import replace

import numpy as np
import pytest

from overlay.testbed import scenarios
from probing._budget import QUICK, Budget, Meter
from probing._link import CrossTraffic, Link
from probing._measure import measure_path
from probing._papers import BUDGETS, METHODS
from probing._papers.gap_model import TurningPoint, find_turning_point, igi_bps, ptr_bps
from probing._papers.prc_mt import Point, _bends, _Range, tight_capacity_bps
from probing._papers.trains import Prober, Timed
from probing._sim import HostClock, Simulator

BUSY = Link(10e6, 0.005, cross=CrossTraffic(3e6, "cbr"))
every_method = pytest.mark.parametrize("method", METHODS)


async def measure(links, method, budget=None, **options):
    network = Simulator.chain(links, **options)
    return await measure_path(network, "source", "target", method=method, budget=budget or BUDGETS[method])


def fluid(rate_bps, capacity_bps=75e6, cross_bps=45e6):
    return Point(rate_bps, capacity_bps * rate_bps / (rate_bps + cross_bps))


@every_method
@pytest.mark.parametrize(
    "link", [BUSY, Link(20e6, 0.005), Link(40e6, 0.005, bucket_bytes=32_000, cross=CrossTraffic(8e6, "cbr"))]
)
async def test_one_link(method, link):
    found = await measure([link], method)
    assert (found.method, found.lower_bound, found.warnings) == (method, False, ())
    assert found.available_bps == pytest.approx(link.available_bps, rel=0.17)
    assert found.capacity_bps == pytest.approx(link.capacity_bps, rel=0.03)


@every_method
async def test_a_slow_sender_gives_a_lower_bound(method):
    found = await measure([Link(10e9)], method, hosts={"source": HostClock(max_rate_bps=200e6)})
    assert found.lower_bound and found.available_bps == pytest.approx(200e6, rel=0.05)


@every_method
async def test_a_path_that_loses_everything(method):
    found = await measure([Link(10e6, loss=1)], method)
    assert found.available_bps is None and "could not tell" in found.warnings[0]


@every_method
@pytest.mark.parametrize("budget", [QUICK, Budget(0.2), Budget(30, 120_000), Budget(30, 10**7, 9e6)])
async def test_budgets_are_kept(method, budget):
    found = await measure([BUSY], method, budget)
    assert found.probe_bytes <= budget.size_bytes and found.elapsed_s <= budget.time_s
    assert found.warnings or found.available_bps == pytest.approx(7e6, rel=0.25)


@pytest.mark.parametrize("method", ["prc-mt", "igi", "ptr"])
async def test_a_search_cut_short_gives_its_best_so_far(method):
    found = await measure([Link(10e6, 0.1, cross=CrossTraffic(6e6, "cbr"))], method, Budget(1.5))
    assert 0 < found.available_bps < 10e6
    assert "best answer so far" in found.warnings[0]


@pytest.mark.parametrize(("cross_bps", "phases"), [(0, 4), (5e6, 9)])
async def test_the_search_runs_from_five_eighths_of_the_bottleneck_gap_in_eighths(cross_bps, phases):
    network = Simulator.chain([Link(10e6, cross=CrossTraffic(cross_bps, "cbr", size_bytes=64))])
    point = await find_turning_point(
        Prober(Meter(network, Budget()), "source", "target", 1500, 10e6, 10e6, 0)
    )
    gaps = 0.625 + np.arange(20) / 8
    expected = 1 + np.argmax(gaps / (1 + gaps * cross_bps / 10e6) > 0.9)
    assert point.phases == expected == pytest.approx(phases, abs=1)


async def test_a_train_in_which_the_sender_stalled_is_no_turning_point():
    class Stalling(Simulator):
        async def probe(self, trains):
            (train,) = trains
            pause_s = np.where(np.arange(len(train)) < 30, 0, 0.2 if self.rounds == 0 else 0)
            (result,) = await super().probe([replace(train, offset_s=train.offset_s + pause_s)])
            return [replace(result, train=train)]

    meter = Meter(Stalling.chain([BUSY]), Budget())
    point = await find_turning_point(Prober(meter, "source", "target", 1500, 10e6, 10e6, 0))
    assert ptr_bps(point, 10e6) == pytest.approx(7e6, rel=0.1)


def test_the_formulas():
    point = TurningPoint(np.full(4, 0.002), np.array([0.004, 0.002, 0.001, 0.001]), 1250, 1)  # g_B is 1 ms
    assert igi_bps(point, 10e6) == pytest.approx(10e6 * (1 - 3 / 8))
    assert ptr_bps(point, 10e6) == pytest.approx(5e6)
    assert tight_capacity_bps(fluid(32e6), fluid(50e6)) == pytest.approx(75e6)


def test_gaps_beside_a_lost_or_overtaken_packet_are_left_out():
    input_s, output_s = Timed(np.arange(9.0), np.array([0, 1, 9, 4, 6, math.nan, 10, 13, 17])).gaps_s()
    assert output_s.tolist() == [1, 2, 3, 4] and len(input_s) == 4


def test_the_search_closes_in_on_both_edges_of_a_grey_region():
    bounds = _Range(0, 100)
    while rate := bounds.next_bps(100):
        if rate < 40:
            bounds.low_bps = rate
        elif rate > 60:
            bounds.high_bps = rate
        else:
            bounds.grey_bps.append(rate)
    assert 37 <= bounds.low_bps < 40 and 60 < bounds.high_bps <= 63


def test_a_third_segment_is_noticed():
    assert not _bends([fluid(60e6), fluid(45e6), fluid(32e6)])
    assert _bends([Point(60e6, 0.9 * fluid(60e6).output_bps), fluid(45e6), fluid(32e6)])


async def test_prc_mt_finds_a_tight_link_that_is_not_the_narrow_one():
    found = await measure([Link(6e6), Link(9e6, cross=CrossTraffic(6e6, "cbr"))], "prc-mt")
    assert found.available_low_bps <= found.available_bps <= found.available_high_bps
    assert found.available_bps == pytest.approx(3e6, rel=0.1)
    assert found.tight_capacity_bps == pytest.approx(9e6, rel=0.05)


@pytest.mark.parametrize("case", [3, 5, 6])
async def test_prc_mt_keeps_to_the_second_segment_on_table_one(case):
    """In 3 and 6 the ADR overloads a second link, and in 5 any rate much above it does."""
    scenario = scenarios.kang_loguinov(case, pattern="cbr", delays=True)
    found = await measure_path(
        scenario.simulator(), "source", "target", method="prc-mt", budget=BUDGETS["prc-mt"]
    )
    assert found.tight_capacity_bps == pytest.approx(75e6 if case == 3 else 90e6, rel=0.1)


async def test_prc_mt_says_when_bursty_traffic_makes_the_capacity_rough():
    network = scenarios.kang_loguinov(5).simulator()
    found = await measure_path(network, "source", "target", method="prc-mt", budget=BUDGETS["prc-mt"])
    assert "rough" in found.warnings[0]


async def test_prc_mt_gives_no_capacity_from_a_queue_that_overflowed():
    found = await measure([Link(50e6, 0.01, queue_bytes=30_000, cross=CrossTraffic(20e6))], "prc-mt")
    assert found.available_bps == pytest.approx(30e6, rel=0.15)
    assert found.tight_capacity_bps is None or found.tight_capacity_bps == pytest.approx(50e6, rel=0.3)

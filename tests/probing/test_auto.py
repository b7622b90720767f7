"""The default estimator, the capacity probe and their budgets."""

import json
import math
import time
from dataclasses import replace

import numpy as np
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from _tightlink.errors import UsageError
from overlay.testbed import open_testbed, scenarios
from probing._budget import DEFAULT, QUICK, Budget, BudgetError, Meter
from probing._capacity import measure_capacity
from probing._link import CrossTraffic, Link
from probing._measure import METHODS, measure_path
from probing._network import Arrivals, Route, Train
from probing._sim import HostClock, Simulator
from tests.stalls import assert_right_or_doubted, stalled

LOADED = Link(50e6, 0.002, cross=CrossTraffic(20e6))


class Altered:
    """A simulated path whose results pass through `change`, and which keeps the trains."""

    def __init__(self, links, change=lambda arrivals: arrivals, seed=0, **hosts):
        self.network, self.change, self.trains = Simulator.chain(links, seed=seed, hosts=hosts), change, []
        self.now, self.sleep, self.route = self.network.now, self.network.sleep, self.network.route

    async def probe(self, trains):
        self.trains += trains
        return [self.change(arrivals) for arrivals in await self.network.probe(trains)]


async def measure(links, budget=DEFAULT, **options):
    return await measure_path(Altered(links, **options), "source", "target", budget=budget)


def warned(estimate, words):
    return any(words in warning for warning in estimate.warnings)


@pytest.mark.parametrize("rate_bps", [1e6, 30e6, 1e9])
@pytest.mark.parametrize("bucket_bytes", [0, 4600, 131_072])
async def test_capacity_of_an_idle_link(rate_bps, bucket_bytes):
    network = Simulator.chain([Link(rate_bps, bucket_bytes=bucket_bytes)])
    capacity = await measure_capacity(network, "source", "target", Meter(network, DEFAULT))
    assert capacity.rate_bps == pytest.approx(rate_bps, rel=0.02)
    assert not capacity.lower_bound
    assert capacity.bucket_bytes == pytest.approx(bucket_bytes, rel=0.2, abs=3000)


async def test_capacity_is_not_the_rate_of_a_burst_among_cross_traffic():
    network = Simulator.chain([Link(80e6), LOADED])
    capacity = await measure_capacity(network, "source", "target", Meter(network, DEFAULT))
    assert capacity.burst_bps < 45e6
    assert capacity.rate_bps == pytest.approx(50e6, rel=0.02)


@pytest.mark.parametrize(
    "links",
    [
        [LOADED],
        [replace(LOADED, cross=CrossTraffic(20e6, "pareto"))],
        [replace(LOADED, cross=CrossTraffic(20e6, "cbr", 300))],
        [replace(LOADED, queue_bytes=30_000)],
        [replace(LOADED, loss=0.01)],
        [replace(LOADED, reorder=0.03)],
        [replace(LOADED, mtu_bytes=576)],
        [Link(300e6), replace(LOADED, bucket_bytes=131_072)],
        [Link(2e6, cross=CrossTraffic(0.5e6))],
    ],
    ids=["poisson", "pareto", "smooth", "short queue", "loss", "reordering", "small mtu", "bucket", "slow"],
)
async def test_available_bandwidth(links):
    estimate = await measure(links)
    assert estimate.available_bps == pytest.approx(links[-1].available_bps, rel=0.1)
    assert estimate.capacity_bps == pytest.approx(links[-1].capacity_bps, rel=0.05)
    assert estimate.share_bps is None


async def test_tight_link_is_told_from_narrow_link():
    estimate = await measure([Link(100e6, cross=CrossTraffic(80e6)), Link(40e6)])
    assert estimate.available_bps == pytest.approx(20e6, rel=0.12)
    assert estimate.capacity_bps == pytest.approx(40e6, rel=0.1)
    assert estimate.tight_capacity_bps == pytest.approx(100e6, rel=0.25)


async def test_narrow_link_hidden_by_a_later_loaded_link_is_marked_unsure():
    estimate = await measure([Link(40e6), Link(100e6, cross=CrossTraffic(80e6))])
    assert estimate.available_bps == pytest.approx(20e6, rel=0.12)
    assert warned(estimate, "capacity is unsure")


async def test_interval_holds_the_truth_and_is_not_much_wider_than_the_errors():
    estimates = [await measure([LOADED], QUICK, seed=seed) for seed in range(40)]
    assert sum(e.available_low_bps <= 30e6 <= e.available_high_bps for e in estimates) >= 32
    needed_bps = np.quantile([abs(e.available_bps - 30e6) for e in estimates], 0.9)
    assert np.median([e.available_high_bps - e.available_low_bps for e in estimates]) < 4 * needed_bps


async def test_stops_early_on_a_steady_path():
    link = Link(40e6, cross=CrossTraffic(20e6, "cbr"))
    assert (await measure([link])).probe_bytes < 0.8 * DEFAULT.size_bytes


@pytest.mark.parametrize("clock", [HostClock(moderation_s=500e-6), HostClock(offset_s=1e6, skew_ppm=100)])
async def test_bad_receiver_clocks(clock):
    estimate = await measure([LOADED], target=clock)
    assert estimate.available_bps == pytest.approx(30e6, rel=0.08)
    assert estimate.capacity_bps == pytest.approx(50e6, rel=0.15)


async def test_sender_stalls():
    network = Altered([LOADED])
    probe = network.probe

    async def stalling(trains):
        return await probe(
            [replace(t, offset_s=t.offset_s + 0.02 * (np.arange(len(t)) // 150)) for t in trains]
        )

    network.probe = stalling
    assert (await measure_path(network, "source", "target")).available_bps == pytest.approx(30e6, rel=0.1)


async def test_shaper_that_outlasts_the_bursts():
    estimate = await measure([Link(100e6), Link(15e6, bucket_bytes=131_072)], QUICK)
    assert (estimate.available_bps, estimate.capacity_bps) == pytest.approx((15e6, 15e6), rel=0.05)


async def test_fair_queue_gives_a_share():
    estimate = await measure([Link(50e6, fair=True, cross=CrossTraffic(15e6))])
    assert estimate.share_bps == pytest.approx(35e6, rel=0.1)
    assert estimate.capacity_bps == pytest.approx(50e6, rel=0.05)


class WindowLimited:
    """A 40 Mb/s link that a flow keeps full: each of its packets that leaves lets another in."""

    def __init__(self):
        self.now_s = 0.0

    def now(self):
        return self.now_s

    async def sleep(self, duration_s):
        self.now_s += duration_s

    async def route(self, source, target):
        return Route(0.005, 1500)

    async def probe(self, trains):
        (train,) = trains
        leaving_s = [n * 0.0003 for n in range(1, 17)]
        free_s, arrived_s = leaving_s[-1], []
        for sent_s, size_bytes in zip(train.offset_s, train.size_bytes, strict=True):
            while leaving_s[0] <= sent_s:
                free_s += 0.0003
                leaving_s = [*leaving_s[1:], free_s]
            free_s += 8 * size_bytes / 40e6
            arrived_s.append(free_s)
        self.now_s += free_s
        return [Arrivals(train, train.offset_s, np.array(arrived_s))]


@pytest.mark.parametrize("budget", [DEFAULT, QUICK])
async def test_flow_that_makes_way_is_not_spare_bandwidth(budget):
    estimate = await measure_path(WindowLimited(), "source", "target", budget=budget)
    assert estimate.available_bps == 0 and 4e6 < estimate.share_bps <= 21e6
    assert warned(estimate, "kept full")


@pytest.mark.parametrize("pattern", ["cbr", "poisson"])
async def test_heavy_traffic_that_does_not_make_way_is_not_called_full(pattern):
    estimate = await measure([Link(50e6, cross=CrossTraffic(40e6, pattern))])
    assert estimate.available_bps == pytest.approx(10e6, rel=0.2)


async def test_path_faster_than_the_host():
    estimate = await measure([Link(10e9)], source=HostClock(max_rate_bps=400e6))
    assert estimate.lower_bound and estimate.available_high_bps is None
    assert estimate.available_bps == pytest.approx(400e6, rel=0.05)


async def test_a_host_that_slows_the_bursts_alone_does_not_hide_a_fast_path():
    def slow_bursts(arrivals):
        stretch = 1.0 if arrivals.train.offset_s.any() else 1.1
        first_s = arrivals.arrived_s[0]
        return replace(arrivals, arrived_s=first_s + stretch * (arrivals.arrived_s - first_s))

    estimate = await measure([Link(10e9)], QUICK, change=slow_bursts, source=HostClock(max_rate_bps=400e6))
    assert estimate.lower_bound
    assert 300e6 < estimate.available_bps <= 400e6


async def test_rate_limit_is_kept_and_gives_a_lower_bound():
    network = Altered([LOADED])
    estimate = await measure_path(network, "source", "target", budget=Budget(rate_bps=10e6))
    assert estimate.lower_bound and warned(estimate, "rate limit")
    assert 9e6 < estimate.available_bps <= 10e6
    for train in network.trains:
        assert (np.diff(train.offset_s) >= 0.999 * 8 * train.size_bytes[:-1] / 10e6).all()


async def test_rate_limit_above_the_available_bandwidth_still_finds_it():
    estimate = await measure([LOADED], Budget(rate_bps=42e6))
    assert not estimate.lower_bound
    assert estimate.available_bps == pytest.approx(30e6, rel=0.1)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    rate_mbps=st.sampled_from([1, 3, 20, 200]),
    load=st.sampled_from([0.01, 0.3, 0.7]),
    delay_s=st.sampled_from([0, 0.01, 0.15]),
    time_s=st.sampled_from([0.3, 1, 3]),
    size_bytes=st.sampled_from([100, 20_000, 600_000, 3_000_000]),
    limit_bps=st.sampled_from([math.inf, 1e5, 1e7]),
)
def test_budget_is_never_exceeded(rate_mbps, load, delay_s, time_s, size_bytes, limit_bps):
    link = Link(rate_mbps * 1e6, delay_s, cross=CrossTraffic(load * rate_mbps * 1e6))
    estimate = trio.run(measure, [link], Budget(time_s, size_bytes, limit_bps))
    assert estimate.elapsed_s <= time_s and estimate.probe_bytes <= size_bytes
    assert estimate.available_bps is not None or warned(estimate, "could not tell")
    json.dumps(estimate.to_dict(), allow_nan=False)


async def test_meter_sends_nothing_that_does_not_fit():
    network = Simulator.chain([LOADED])
    meter = Meter(network, Budget(1.0, 100_000, 10e6))
    for rate_bps, count in ((5e6, 100), (1e5, 20), (20e6, 10)):
        with pytest.raises(BudgetError):
            await meter.probe(
                [Train.paced("source", "target", rate_bps=rate_bps, count=count, size_bytes=1500)]
            )
    assert network.sent_bytes == meter.spent_bytes == 0


@pytest.mark.parametrize("method", METHODS)
async def test_every_method_says_so_when_the_budget_is_too_small(method):
    estimate = await measure_path(Altered([LOADED]), "source", "target", method=method, budget=Budget(1, 100))
    assert estimate.available_bps is None and estimate.warnings and estimate.probe_bytes == 0


async def test_wrong_arguments():
    with pytest.raises(UsageError, match="choose from auto"):
        await measure_path(Altered([LOADED]), "source", "target", method="guess")
    with pytest.raises(UsageError):
        Budget(time_s=math.nan)


@pytest.mark.parametrize(
    "spoil",
    [lambda t: t * 1e9, lambda t: t * 0, lambda t: -t, lambda t: t + np.inf, lambda t: t * np.nan],
    ids=["huge", "frozen", "backwards", "infinite", "all lost"],
)
async def test_absurd_timestamps(spoil):
    estimate = await measure([LOADED], change=lambda a: replace(a, arrived_s=spoil(a.arrived_s)))
    assert estimate.available_bps is None and warned(estimate, "could not tell")
    assert estimate.probe_bytes < 100_000


async def test_imprecise_timestamps_widen_the_interval():
    sure, unsure = (
        await measure([LOADED]),
        await measure([LOADED], change=lambda a: replace(a, precise=False)),
    )
    assert unsure.available_low_bps < sure.available_low_bps and warned(unsure, "interval is wider")


async def test_drops_in_the_host_are_not_blamed_on_the_path():
    def drop(arrivals):
        dropped = np.arange(len(arrivals.train)) % 100 >= 70
        arrived_s = np.where(dropped, np.nan, arrivals.arrived_s)
        return replace(arrivals, arrived_s=arrived_s, host_drops=int(dropped.sum()))

    estimate = await measure([LOADED], change=drop)
    assert estimate.available_bps == pytest.approx(30e6, rel=0.1)
    assert warned(estimate, "host itself") and not warned(estimate, "were lost")


async def test_backs_off_under_heavy_loss():
    estimate = await measure([replace(LOADED, loss=0.4)])
    assert warned(estimate, "backed off") and estimate.probe_bytes < DEFAULT.size_bytes / 3


@pytest.mark.kernel
def test_on_the_kernel_with_steady_traffic_and_then_with_tcp():
    with open_testbed(scenarios.chain([None, Link(20e6, cross=CrossTraffic(8e6)), None])) as bed:
        bed.serve("source")
        steady = json.loads(bed.tightlink("target", "measure", "source", "--json", check=True).stdout)
        bed.set_cross("r1", "r2", None)
        bed.set_tcp("r1", "r2", 2)
        time.sleep(0.5)
        full = json.loads(bed.tightlink("target", "measure", "source", "--json", check=True).stdout)
    assert_right_or_doubted(steady, steady["available_bps"], 12e6)
    assert_right_or_doubted(steady, steady["capacity_bps"], 20e6, rel=0.3)
    # Seeing that a link is never idle takes timing to microseconds, so the simulator's tests ask for that.
    assert full["available_bps"] < 0.75 * 20e6 or stalled(full)

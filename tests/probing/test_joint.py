import numpy as np
import pytest

from probing._driver.spacing import spacing_capacity_bps
from probing._joint import Load, joint_trains, read
from probing._joint_rates import available_bps
from probing._link import CrossTraffic, Link
from probing._network import Arrivals, Route
from probing._sim import Simulator

FLOW = ("source", "target")
ROUTES = {FLOW: Route(0.0, 1500)}


async def arrivals_of(link, load):
    network = Simulator.chain([link], seed=1)
    (arrivals,) = await network.probe(joint_trains(load, {FLOW: await network.route(*FLOW)}))
    return arrivals


@pytest.mark.parametrize("queue_bytes", [None, 15_000])
async def test_an_overload_delivers_the_links_rate_by_delay_or_by_loss(queue_bytes):
    load = Load({FLOW: 45e6}, 0.05)
    reading = read(await arrivals_of(Link(30e6, queue_bytes=queue_bytes), load), load)
    assert reading.offered_bps == pytest.approx(45e6, rel=0.01)
    assert reading.delivered_bps == pytest.approx(30e6, rel=0.03)
    assert reading.rise_s > 0.003


async def test_a_primer_empties_a_bucket_that_would_hide_the_link():
    link = Link(30e6, bucket_bytes=100_000)
    plain, primed = Load({FLOW: 40e6}, 0.04), Load({FLOW: 40e6}, 0.04, primer_bytes={FLOW: 100_000})
    assert read(await arrivals_of(link, plain), plain).shortfall < 0.01
    assert read(await arrivals_of(link, primed), primed).delivered_bps == pytest.approx(30e6, rel=0.03)


def test_a_senders_stall_is_not_taken_for_a_queue():
    load = Load({FLOW: 30e6}, 0.04)
    (train,) = joint_trains(load, ROUTES)
    sent_s = np.where((train.offset_s > 0.02) & (train.offset_s < 0.028), 0.028, train.offset_s)
    arrived_s = sent_s.copy()
    for index in range(1, len(train)):  # a link with no room to work off the burst
        arrived_s[index] = max(sent_s[index], arrived_s[index - 1] + 12_000 / 30e6)
    reading = read(Arrivals(train, sent_s, arrived_s + 1000.0), load)
    assert abs(reading.shortfall) < 0.02
    assert reading.blur > 0.01


@pytest.mark.parametrize("survivors", [0, 1, 3, 5])
def test_a_train_that_is_nearly_all_lost_reads_low(survivors):
    load = Load({FLOW: 30e6}, 0.04)
    (train,) = joint_trains(load, ROUTES)
    arrived_s = np.full(len(train), np.nan)
    arrived_s[1 : 1 + survivors] = train.offset_s[1 : 1 + survivors]
    assert 0 <= read(Arrivals(train, train.offset_s, arrived_s), load).delivered_bps < 3e6


def test_nearer_senders_wait_for_the_farthest():
    near, far = ("a", "self"), ("b", "self")
    trains = joint_trains(
        Load({near: 1e7, far: 1e7}, 0.05), {near: Route(0.01, 1500), far: Route(0.21, 1280)}
    )
    assert trains[0].offset_s[0] - trains[1].offset_s[0] == pytest.approx(0.1, abs=0.002)
    assert trains[1].size_bytes.max() == 1280


async def test_spacing_gives_the_capacity_under_cross_traffic():
    load = Load({FLOW: 60e6}, 0.05)
    arrivals = await arrivals_of(Link(50e6, cross=CrossTraffic(20e6)), load)
    delivered_bps = read(arrivals, load).delivered_bps
    assert delivered_bps < 42e6
    assert spacing_capacity_bps([arrivals], delivered_bps) == pytest.approx(50e6, rel=0.02)


def test_the_fluid_model_inverts():
    delivered_bps = 100e6 * 80 / (80 + 40)  # its part of the link, beside 40 Mb/s of cross traffic
    assert available_bps(100e6, 80e6, delivered_bps) == pytest.approx(60e6)

"""What `measure_path` says of TCP: policers, loss, short queues and other people's flows."""

import numpy as np
import pytest

from probing import Budget, Link, Simulator, TcpFlows, Train, measure_path
from probing._delivery import read_delivery
from probing._network import MIN_PACKET_BYTES, Arrivals
from probing._records import Path
from probing._throughput.competing import find_full_link, won_share_bps
from probing._throughput.loss import LossCount, count_loss
from probing._throughput.tcp import with_throughput


async def measure(link, seed=0, **options):
    return await measure_path(Simulator.chain([link], seed=seed), "source", "target", **options)


@pytest.mark.parametrize(
    ("rate_bps", "bucket_bytes", "delay_s"),
    [(8e6, 9_000, 0.002), (20e6, 100_000, 0.03), (45e6, 600_000, 0.01), (15e6, 2_000_000, 0.005)],
)
async def test_a_policers_rate_is_the_capacity(rate_bps, bucket_bytes, delay_s):
    found = await measure(Link(150e6, delay_s, policer_bps=rate_bps, policer_bucket_bytes=bucket_bytes))
    assert found.policed is True
    assert found.capacity_bps == pytest.approx(rate_bps, rel=0.08)
    assert found.available_low_bps <= rate_bps <= found.available_high_bps


async def test_a_bucket_too_deep_for_the_budget_is_missed_and_the_result_says_what_was_tried():
    link = Link(150e6, policer_bps=15e6, policer_bucket_bytes=2_000_000)
    found = await measure(link, budget=Budget(1.0, 600_000))
    assert not found.policed and 0 < found.tried_bytes <= 600_000


@pytest.mark.parametrize("link", [Link(40e6, 0.01, loss=0.03), Link(40e6, 0.01, queue_bytes=15_000)])
async def test_random_loss_and_a_short_queue_are_no_policer(link):
    found = [await measure(link, seed) for seed in range(3)]
    assert [each.policed for each in found] == [False] * 3
    assert [each.capacity_bps for each in found] == pytest.approx([40e6] * 3, rel=0.08)


async def test_loss_over_a_long_round_trip_holds_tcp_far_below_the_room():
    found = [await measure(Link(70e6, 0.04, loss=0.008), seed) for seed in range(6)]
    assert sum(each.loss_low <= 0.008 <= each.loss_high for each in found) >= 4
    assert all(1e6 < each.throughput_bps < 3e6 < 60e6 < each.available_bps for each in found)


async def test_a_clean_path_gives_tcp_its_room():
    found = await measure(Link(25e6, 0.03))
    assert (found.loss, found.policed) == (0, False)
    assert found.throughput_low_bps <= found.throughput_bps == pytest.approx(25e6, rel=0.05)


async def test_a_link_full_of_tcp_has_a_share_to_win():
    found = await measure(Link(40e6, 0.015, tcp=TcpFlows(3)))
    assert found.capacity_bps == pytest.approx(40e6, rel=0.1)
    assert found.available_bps < 4e6 < found.throughput_bps <= 22e6


@pytest.mark.parametrize(("run", "burst_bps"), [(1, 30e6), (1, 50e6), (2, 40e6)])
def test_a_full_links_capacity_shows_whether_its_packets_come_singly_or_in_pairs(run, burst_bps):
    sent_s = np.cumsum(np.random.default_rng(0).uniform(0.0005, 0.003, 400))
    turn_s, own_s = run * 12_000 / 50e6, 8 * MIN_PACKET_BYTES / 50e6
    arrived_s = np.ceil(sent_s / turn_s) * turn_s + own_s * np.arange(400)
    train = Train("a", "b", sent_s, np.full(400, MIN_PACKET_BYTES))
    found = find_full_link(read_delivery(Arrivals(train, sent_s, arrived_s), 1.0), 5e6, burst_bps)
    assert found.capacity_bps == pytest.approx(50e6, rel=0.04)


def test_the_share_falls_with_more_competing_flows_and_a_longer_round_trip():
    few, many, far = (
        won_share_bps(60e6, *each, "cubic") for each in ((0.004, 0.05), (0.02, 0.05), (0.004, 0.2))
    )
    assert 30e6 >= few > far > 0 and few > many > 0


def test_bbr_ignores_the_loss_that_stops_cubic_and_an_unknown_sender_may_run_either():
    cubic, bbr, unknown = (
        with_throughput(Path("a", "b", 90e6, 90e6, rtt_s=0.06, loss=0.004, congestion_control=name))
        for name in ("cubic", "bbr", None)
    )
    assert cubic.throughput_high_bps < 6e6 and bbr.throughput_low_bps > 75e6
    assert unknown.throughput_bps == cubic.throughput_bps and unknown.throughput_high_bps > 75e6


def test_a_path_with_no_loss_figure_gets_no_throughput():
    assert with_throughput(Path("a", "b", 9e6, 9e6, rtt_s=0.1)).throughput_bps is None


def test_a_run_of_losses_counts_once_and_none_seen_rules_little_out():
    assert count_loss(np.array([0, 1, 1, 1, 0, 0], bool)) == LossCount(1, 3)
    assert (LossCount(0, 1000).low, LossCount().high) == (0, 1)
    assert 0.001 < LossCount(0, 1000).high < 0.003

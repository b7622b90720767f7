import doctest
import sys

import numpy as np
import pytest

from _tightlink.errors import TightlinkError, UsageError
from probing import response
from probing._link import CrossTraffic, Link
from probing._sim import Simulator

RATES = np.arange(1, 29) * 0.5e6


@pytest.fixture(scope="module")
def hop():
    return response.Hop(10e6, np.random.default_rng(0).uniform(0, 10, 5000), 750, 10.0)


def test_the_docstring():
    assert doctest.testmod(response) == (0, 2)


def test_fluid_bounds_are_equations_48_and_49():
    lower, upper = response.fluid_bounds([2e6, 5e6, 7e6, 12e6], 10e6, 3e6)
    assert upper == pytest.approx([2e6, 5e6, 7e6, 8e6])
    assert lower == pytest.approx([20e6 / 12, 50e6 / 13, 70e6 / 13, 8e6])


def test_the_residual_follows_equation_26():
    # Busy for the first 2 ms of every 10. Probes take 1 ms, and come every 1.25 ms from 9 ms on.
    hop = response.Hop(10e6, [0], 2500, 0.010)
    assert hop.workload_s([0.0005, 0.005, 0.011]) == pytest.approx([0.0015, 0, 0.001])
    residual_s = response.intrusion_residual(hop, 0.009, 8e6, size_bytes=1250, count=5)
    assert residual_s == pytest.approx([0, 0, 0.001, 0.00125, 0.001])


def test_a_queue_carries_over_from_one_lap_to_the_next():
    assert response.Hop(1e6, [0, 0.009], [125, 500], 0.010).workload_s(0.001) == pytest.approx(0.003)


def test_bias_peaks_at_the_available_bandwidth_and_vanishes_above_the_capacity(hop):
    curve = response.trace_test(hop, RATES, size_bytes=750, count=2)
    lower, upper = response.fluid_bounds(RATES, 10e6, hop.cross_bps)
    assert (curve.output_bps > 0.99 * lower).all() and (curve.output_bps < 1.01 * upper).all()
    bias_s = response.bias_s(curve, 10e6, hop.cross_bps)
    assert RATES[bias_s.argmax()] == 7e6
    assert np.abs(bias_s[RATES >= 10e6]).max() < bias_s.max() / 15


def test_longer_trains_and_larger_packets_lessen_the_bias(hop):
    small, longer, larger = (
        response.nbr(response.trace_test(hop, 7e6, size_bytes=size, count=count), 10e6, 3e6)
        for size, count in ((200, 4), (200, 64), (1500, 4))
    )
    assert small > 2 * max(longer, larger) > 0


async def test_a_measured_curve_matches_the_computed_one():
    network = Simulator.chain([Link(10e6, cross=CrossTraffic(2.5e6, "cbr"))])
    rates = [3e6, 7.5e6, 12e6]
    measured = await response.measure_curve(
        network, "source", "target", rates, size_bytes=250, count=4, trains=1500
    )
    computed = response.period_test(10e6, 2.5e6, rates, size_bytes=250, count=4)
    assert measured.input_bps == pytest.approx(rates)
    assert measured.output_bps == pytest.approx(computed.output_bps, rel=0.04)


async def test_a_curve_cannot_be_measured_on_a_dead_path():
    with pytest.raises(TightlinkError, match="cannot measure a curve"):
        await response.measure_curve(Simulator.chain([Link(1e6, loss=1)]), "source", "target", [1e6])


def test_plot(tmp_path, monkeypatch):
    curve = response.period_test(10e6, 2.5e6, RATES, size_bytes=750, count=2)
    with monkeypatch.context() as patch, pytest.raises(UsageError, match=r"tightlink\[plot\]"):
        patch.setitem(sys.modules, "matplotlib.figure", None)
        response.plot_curve(curve, tmp_path / "a.svg", capacity_bps=10e6, cross_bps=2.5e6)
    pytest.importorskip("matplotlib")
    response.plot_curve(curve, tmp_path / "a.svg", capacity_bps=10e6, cross_bps=2.5e6)
    assert "2 packets of 750 bytes" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    "call",
    [
        lambda: response.Hop(1e6, [], 100),
        lambda: response.Hop(1e6, [0], 100),
        lambda: response.Hop(1e6, [0, 1, 2], [1, 2]),
        lambda: response.Hop(1e3, [0, 1], 1500),
        lambda: response.period_test(10e6, 0, [1e6], size_bytes=100, count=2),
        lambda: response.period_test(10e6, 1e6, [1e6], size_bytes=100, count=1),
        lambda: response.period_test(10e6, 1e6, [0], size_bytes=100, count=2),
        lambda: response.nbr(response.period_test(10e6, 1e6, [1e6], size_bytes=100, count=2), 10e6, 1e6),
        lambda: response.plot_curve([], "a.txt", capacity_bps=10e6, cross_bps=0),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(UsageError):
        call()

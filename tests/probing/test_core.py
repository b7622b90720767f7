"""The edge cases of rounds, the log, likelihoods, levels and records. Nothing here does any I/O."""

import json
import math

import pytest

from _tightlink.errors import UsageError
from probing._core.fit import Fit
from probing._core.levels import fit_levels
from probing._core.likelihood import TCP_ERROR, UNEXPLAINED, Observation, claims, misfit, observe
from probing._core.log import ROUNDS_A_FLOW, Log
from probing._core.model import Model
from probing._core.records import estimate, links_of, write
from probing._core.rounds import Round, Sample, renamed
from probing._records import Bottleneck, Path

A, B, C = (("a", "self"), ("b", "self"), ("c", "self"))


def round_of(kind, at_s=1000.0, **samples):
    return Round(kind, at_s, 0.2, {(name, "self"): each for name, each in samples.items()}, kind)


def tcp(at_s=1000.0, **rates_mbps):
    return round_of("tcp", at_s, **{name: Sample(rate * 1e6) for name, rate in rates_mbps.items()})


def sentinel(rise_s):
    return Sample(0.0, 0.0, rise_s=rise_s)


def fitted(*rounds):
    fit, model = Fit(), Model()
    for each in rounds:
        fit.add(each)
        fit.refit()
    write(fit, model)
    return fit, model


def test_sentinels_and_background_flows_are_no_subjects():
    round_ = round_of("udp", a=Sample(8e6, 10e6), b=sentinel(0.01), c=Sample(1e6, 2e6, background=True))
    assert round_.subjects == {A}
    assert [each.shortfall for each in round_.samples.values()] == pytest.approx([0.2, 0, 0])
    assert renamed([round_], {A: None}) == []


def test_a_round_survives_json():
    round_ = round_of(
        "udp", a=Sample(8e6, 10e6, error=0.1, rtt_s=0.02), b=sentinel(0.01), c=Sample(1.0, held=True)
    )
    again = Round.from_dict(json.loads(json.dumps(round_.to_dict(), allow_nan=False)))
    assert (again.kind, again.at_s, again.samples) == ("udp", 1000.0, round_.samples)


def test_a_kind_of_round_from_a_later_release_is_skipped():
    assert Round.from_dict({"kind": "quic"}) is None


@pytest.mark.parametrize(
    "change",
    [
        {"kind": 1},
        {"at_s": "now"},
        {"duration_s": -1},
        {"flows": [1]},
        {"flows": [{"flow": ["a", "self"]}]},
        {"flows": [{"flow": ["a"], "delivered_bps": 1}]},
        {"flows": [{"flow": ["a", "self"], "delivered_bps": math.nan}]},
    ],
    ids=str,
)
def test_what_is_no_round_is_refused(change):
    with pytest.raises(UsageError):
        Round.from_dict(tcp(a=1).to_dict() | change)


def test_the_log_is_bounded_and_keeps_the_one_round_in_which_two_flows_met():
    log = Log()
    met = log.add(tcp(a=5, b=5))
    for _ in range(10 * ROUNDS_A_FLOW):
        newest = log.add(tcp(a=10))
    assert len(log.rounds) == ROUNDS_A_FLOW
    assert (log.of(A, "tcp")[0], log.of(A, "tcp")[-1]) == (met, newest)


def test_a_round_stays_until_its_last_subject_is_forgotten():
    log = Log()
    number = log.add(tcp(a=5, b=5))
    log.forget(A)
    assert log.of(A, "tcp") == [] and A in log.rounds[number].samples
    log.forget(B)
    assert log.rounds == {}


def test_the_logs_time_never_steps_back():
    log = Log()
    log.add(tcp(2000.0, a=1))
    assert log.rounds[log.add(tcp(1000.0, a=1))].at_s == 2000.0


@pytest.mark.parametrize(
    ("round_", "claimed"),
    [
        (round_of("tcp", a=Sample(1e6), b=Sample(1e6, held=True)), {A}),
        (round_of("udp", a=Sample(9.9e6, 10e6), b=Sample(8e6, 10e6)), {B}),
        (round_of("udp", a=Sample(8e6, 10e6, error=0.2)), set()),
        (round_of("udp", a=Sample(8e6, 10e6, rise_s=0.01), b=sentinel(0.01), c=sentinel(0.0004)), {A, B}),
        (round_of("burst", a=Sample(1e6)), set()),
    ],
    ids=["held", "came through", "within its error", "sentinels", "burst"],
)
def test_who_makes_a_claim(round_, claimed):
    assert claims(round_).keys() == claimed
    assert all(0 < cost <= UNEXPLAINED for cost in claims(round_).values())


def test_a_wild_round_costs_less_than_its_square():
    assert 0 == misfit(0) < misfit(-3) == misfit(3) < misfit(30) < 5 * misfit(3)


def test_an_overload_of_a_fifo_queue_gives_the_fluid_models_available_bandwidth():
    """With 20 Mb/s of cross traffic on a link of 50, an offer of 40 gets 40/60 of the link."""
    round_ = round_of("udp", a=Sample(50e6 * 40 / 60, 40e6))
    assert math.exp(observe(0, round_, {A}, {A}, 50e6).load) == pytest.approx(30e6, rel=0.01)


@pytest.mark.parametrize("kind", ["tcp", "udp"])
def test_a_flow_that_got_nothing_has_a_finite_cost(kind):
    round_ = round_of(kind, a=Sample(0.0, 10e6), b=Sample(0.0, 10e6))
    seen = observe(0, round_, {A, B}, {A, B}, 0.0)
    assert all(map(math.isfinite, [seen.load, seen.error, *(cost for _, cost in seen.full)]))
    assert all(path.rate_bps() < 1e4 for path in fitted(round_)[1].paths.values())


def levels_of(rates, last_gap_s=1.0):
    times_s = [*range(len(rates) - 1), len(rates) - 2 + last_gap_s]
    seen = [
        Observation(n, at_s, math.log(rate), TCP_ERROR, [((n, A), 0.0)], [], 0.0)
        for n, (at_s, rate) in enumerate(zip(times_s, rates, strict=True))
    ]
    return fit_levels(seen, lambda _: UNEXPLAINED, 1.5)


def test_a_limit_with_no_rounds_does_not_bind():
    assert fit_levels([], lambda _: UNEXPLAINED, 1.5).rate_bps == math.inf


@pytest.mark.parametrize("odd", [10, 1000])
def test_one_odd_round_is_outvoted_and_two_are_a_new_level(odd):
    assert levels_of([100] * 6 + [odd] + [100]).rate_bps == pytest.approx(100, rel=0.02)
    changed = levels_of([100] * 6 + [odd] * 2)
    assert (changed.rate_bps, changed.since) == (pytest.approx(odd), 6)


def test_after_a_night_one_round_is_a_new_level():
    assert levels_of([100] * 6 + [10]).rate_bps == pytest.approx(100)
    assert levels_of([100] * 6 + [10], 8 * 3600).rate_bps == pytest.approx(10)


def test_more_rounds_narrow_a_level():
    assert levels_of([100] * 8).error < levels_of([100] * 2).error < TCP_ERROR


def test_flows_that_were_held_back_are_lower_bounds_and_show_no_link():
    held = round_of("tcp", a=Sample(5e6, held=True), b=Sample(5e6, held=True))
    fit, model = fitted(round_of("tcp", a=Sample(10e6, held=True)), held, held)
    assert model.links == {}
    found = estimate(fit, A, "tcp")
    assert found.lower_bound and found.high_bps == math.inf
    assert 9e6 < found.rate_bps <= 10e6


def test_a_burst_only_bounds_its_path():
    path = fitted(round_of("burst", a=Sample(40e6)))[1].paths[A]
    assert (path.available_bps, path.available_high_bps) == (None, 40e6)


def test_a_sentinel_that_waits_as_long_as_the_load_shares_its_link():
    round_ = round_of("udp", a=Sample(30e6, 36e6, rise_s=0.01), b=sentinel(0.01), c=sentinel(0.0))
    assert fitted(round_)[1].links.keys() == {frozenset([A, B])}


def test_equal_rates_at_different_times_are_no_link():
    assert fitted(*[tcp(a=10), tcp(b=10), tcp(c=10)] * 3)[1].links == {}


def test_a_link_goes_with_one_of_its_two_flows():
    fit, model = fitted(tcp(a=10), tcp(b=10), tcp(a=5, b=5))
    assert model.links.keys() == {frozenset([A, B])}
    fit.forget(B)
    write(fit, model := Model())
    assert (model.links, list(model.paths)) == ({}, [A])
    assert model.paths[A].rate_bps() == pytest.approx(10e6, rel=0.1)


def test_work_in_small_steps_gives_the_same_fit():
    rounds = [tcp(a=10), tcp(b=10), tcp(c=7), tcp(a=5, b=5, c=7)]
    fit, model = Fit(), Model()
    for each in rounds:
        fit.add(each)
        while fit.busy:
            fit.refit(1)
    write(fit, model)
    assert model.links == fitted(*rounds)[1].links != {}


@pytest.mark.parametrize("with_rounds", [False, True], ids=["records alone", "solo loads"])
@pytest.mark.parametrize("paths_mbps", [(16, 14, 9), (22, 22, 9), (22, 14, 30)], ids=str)
def test_saved_links_keep_their_rates_without_the_rounds_that_found_them(paths_mbps, with_rounds):
    """Older releases saved no rounds, and a link's rounds are dropped with any peer that took part in them."""
    rates_bps = {flow: 1e6 * rate for flow, rate in zip((A, B, C), paths_mbps, strict=True)}
    links_bps = {frozenset([A, B]): 22e6, frozenset([A, B, C]): 30e6}
    known = Model(
        [Path(*flow, rate, rate, measured_at=900.0) for flow, rate in rates_bps.items()],
        [Bottleneck(flows, rate, rate, measured_at=900.0) for flows, rate in links_bps.items()],
    )
    if with_rounds:
        known.rounds = [round_of("udp", **{f[0]: Sample(rate, 1.2 * rate)}) for f, rate in rates_bps.items()]
    fit = Fit(known)
    assert {link.flows: link.available_bps for link in links_of(fit)} == pytest.approx(links_bps, rel=0.05)
    assert {link.flows: link.rate_bps for link in fit.limits.links} == pytest.approx(links_bps, rel=0.05)


def test_a_saved_link_with_only_a_capacity_limits_its_flows():
    fit = Fit(Model([Path(*A, 40e6), Path(*B, 30e6)], [Bottleneck({A, B}, 50e6)]))
    assert [link.rate_bps for link in fit.limits.links] == [pytest.approx(50e6)]


def test_a_link_is_unsure_once_the_log_has_lost_the_round_that_showed_it():
    fit, _ = fitted(tcp(a=10), tcp(b=10), tcp(a=5, b=5))
    assert [link.sure for link in links_of(fit)] == [True]
    for number in range(ROUNDS_A_FLOW):
        for name in "ab":  # each beside a new stranger, so that no round is a repeat
            beside = {f"x{number}": Sample(1.0, background=True)}
            fit.add(round_of("tcp", **{name: Sample(10e6)}, **beside))
            fit.refit()
    assert [link.sure for link in links_of(fit)] == [False]

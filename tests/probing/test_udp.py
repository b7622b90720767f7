import socket
import types
from array import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from probing._udp import pace
from probing._udp.channel import ListeningChannel
from probing._udp.clock import SteadyClock
from probing._udp.header import PING, PONG, PROBE, Header, parse_header
from probing._udp.port import Port

seeded = settings(derandomize=True, deadline=None)
eight = st.binary(min_size=8, max_size=8)


@seeded
@given(st.sampled_from([PING, PONG]), eight, st.integers(0, 0xFFFF), st.integers(0, 2**32 - 1), eight, eight)
def test_headers_round_trip(kind, token, round_, sequence, nonce, cookie):
    for header in (
        Header(kind, token, round_, sequence, nonce, cookie),
        Header(PROBE, token, round_, sequence),
    ):
        assert parse_header(header.encode() + b"padding") == header
        assert parse_header(header.encode()[:-1]) is None


@seeded
@given(st.sampled_from([b"", b"\1\1", b"\1\2", b"\2\1"]), st.binary(max_size=40))
def test_any_bytes_are_a_header_or_nothing(prefix, data):
    header = parse_header(prefix + data)
    assert header is None or (prefix + data).startswith(header.encode())


@pytest.mark.parametrize("step_s", [3600, -3600, 0.5, -0.5])
def test_a_wall_clock_stepped_during_a_train(step_s):
    steady_ns, offset_ns = 5 * 10**9, 1_700_000_000 * 10**9
    clock = SteadyClock(lambda: steady_ns + offset_ns, lambda: steady_ns)
    stamps, truth, converted = [], [], []
    for packet in range(30):
        steady_ns += 1_000_000
        if packet == 14:  # in the middle of a batch
            offset_ns += int(step_s * 1e9)
        stamps.append(steady_ns + offset_ns)
        truth.append(steady_ns / 1e9)
        if len(stamps) == 10:
            converted += clock.convert(stamps)
            clock.drained()
            stamps = []
    assert converted == pytest.approx(truth, abs=1e-9)


def test_duplicates_stragglers_and_wild_sequence_numbers():
    port = Port(socket.AF_INET, ("127.0.0.1", 0))
    channel = ListeningChannel([port])
    port.close()
    for arrived_s, (round_, sequence) in enumerate(
        [(0xFFFF, 1), (0, 2), (0, 0), (0, 2), (0xFFFF, 3), (0, 2**32 - 1)]
    ):
        channel.take(Header(PROBE, channel.token, round_, sequence), None, arrived_s)
    np.testing.assert_array_equal(channel.arrivals(0, 4), [2, np.nan, 1, np.nan])
    assert channel.has_all(0, 2)
    assert not channel.has_all(0, 3)


def test_a_lone_sender_stops_spinning_after_a_stall(monkeypatch):
    now_s, spun = 0.0, [0]

    def clock():
        nonlocal now_s
        now_s += 1e-6
        spun[-1] += 1
        return now_s

    def sleep(duration_s):
        nonlocal now_s
        now_s += duration_s + 0.004 * (len(spun) == 4)

    monkeypatch.setattr(pace, "time", types.SimpleNamespace(monotonic=clock))
    sock = types.SimpleNamespace(sendto=lambda *_: spun.append(0))
    columns = array("H", [0] * 6), array("d", np.arange(6) / 1000), array("H", [100] * 6), bytes(6)
    sent_s, _ = pace.pace([sock], ([(0, (), [], b"", 28)], 0.0, True, *map(bytes, columns)), sleep)
    assert np.diff(array("d", sent_s)) == pytest.approx([1e-3, 1e-3, 4.8e-3, 1e-3, 1e-3], abs=1e-5)
    assert min(spun[1:3]) > 100 and max(spun[4:]) < 5

"""Real peers on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import trio

import overlay
from overlay._network import open_network
from overlay._node import open_node
from probing._udp import options
from tests.overlay.loopback import SECRET, children, server, train

TIGHTLINK = [sys.executable, "-m", "overlay"]


@pytest.fixture
def key(tmp_path):
    overlay.generate_key(tmp_path / "key")
    return tmp_path / "key"


@pytest.mark.parametrize("direction", ["down", "up"])
async def test_loopback_is_too_fast_to_fill(key, direction):
    async with (
        overlay.open_peer(key_file=key, listen="127.0.0.1:0") as peer,
        overlay.open_peer(key_file=key) as me,
    ):
        estimate = await me.measure(peer.address, direction=direction, quick=True)
    assert estimate.lower_bound
    assert estimate.available_bps > 10e6
    assert estimate.probe_bytes <= 600_000


async def test_a_peer_can_measure_itself():
    async with overlay.open_peer(listen="127.0.0.1:0") as me:
        assert (await me.measure(me.address, quick=True)).probe_bytes > 0


@pytest.mark.parametrize(
    ("theirs", "ours", "cause"),
    [("key", "other", "wrong key"), (None, "key", "wrong key"), ("key", None, "members only")],
)
async def test_keys_that_do_not_match(key, theirs, ours, cause):
    overlay.generate_key(key.parent / "other")
    with pytest.raises(overlay.PeerError, match=cause):  # a plain exception, though it passes nurseries
        async with (
            overlay.open_peer(key_file=theirs and key.parent / theirs, listen="127.0.0.1:0") as peer,
            overlay.open_peer(key_file=ours and key.parent / ours) as me,
        ):
            await me.measure(peer.address)


async def test_a_port_in_use():
    async with overlay.open_peer(listen="127.0.0.1:0") as first:
        with pytest.raises(overlay.PeerError, match="already in use"):
            async with overlay.open_peer(listen=first.address):
                pass


async def test_a_round_with_several_senders_and_a_third_party():
    async with server() as one, server() as two, open_node(SECRET) as me, open_network(me) as network:
        a, b = str(one.address), str(two.address)
        trains = [
            train(a, b, 30),
            train(b, "self", 40),
            train("self", a, 50),
            train(a, b, 7, 5e6),
            train(a, "self"),
        ]
        results = await network.probe(trains)
    for result, sent in zip(results, trains, strict=True):
        assert result.train is sent
        assert result.precise
        assert np.all(result.arrived_s - result.sent_s > -1e-4)
        assert np.all(result.sent_s - sent.offset_s >= result.sent_s[0] - 0.5)
        assert np.all(np.diff(result.sent_s) > 0)


async def test_without_linux_options_or_a_child_process_it_carries_on_and_says_so(monkeypatch):
    monkeypatch.setattr(options, "LINUX", False)
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    before = children()
    async with overlay.open_peer(listen="127.0.0.1:0") as peer, overlay.open_peer() as me:
        estimate = await me.measure(peer.address, quick=True, max_rate_bps=20e6)
        assert children() == before
    assert estimate.probe_bytes > 0
    assert any("timestamps" in warning for warning in estimate.warnings)


async def test_drops_in_our_own_socket_are_reported():
    async with server() as node, open_node(SECRET) as me, open_network(me) as network:
        name = str(node.address)
        await network.route(name, "self")
        me.endpoint.dialling_port(socket.AF_INET).socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        (result,) = await network.probe([train(name, "self", 500, np.inf)])
    assert result.host_drops == np.isnan(result.arrived_s).sum() > 0


async def test_a_killed_pacer_is_replaced():
    before = children()
    async with server() as node, open_node(SECRET) as me, open_network(me) as network:
        await network.route(str(node.address), "self")
        for pid in children() - before:
            os.kill(pid, signal.SIGKILL)
        (result,) = await network.probe([train(str(node.address), "self")])
    assert result.precise
    assert np.isfinite(result.arrived_s).all()


@pytest.mark.parametrize("after_s", [0, 0.002, 0.01, 0.02, 0.04, 0.07, 0.1, 0.3])
async def test_cancelling_leaves_nothing_behind(after_s):
    def resources():
        threads = {thread for thread in threading.enumerate() if not thread.name.startswith("Trio thread")}
        return children(), set(os.listdir("/proc/self/fd")), threads

    before = resources()
    with trio.move_on_after(after_s) as scope:
        async with server() as node, open_node(SECRET) as me, open_network(me) as network:
            await network.probe([train(str(node.address), "self", 2000, 5e6)])
    assert scope.cancelled_caught
    assert resources() == before


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_serve_ends_on_a_signal_with_its_pacer(key, stop):
    command = [*TIGHTLINK, "serve", "--listen", "127.0.0.1:0", "--key-file", key]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as serve:
        try:
            log = serve.stderr.readline()
            address = log.split("listening on ")[1].split()[0]
            measure = [*TIGHTLINK, "measure", address, "--quick", "--json"]
            output = subprocess.check_output(
                measure, env={**os.environ, "TIGHTLINK_KEY_FILE": str(key)}, timeout=30
            )
            (pacer,) = children(serve.pid)
        finally:
            serve.send_signal(stop)
        log += serve.stderr.read()
    assert serve.returncode == (-9 if stop == signal.SIGKILL else 0)
    assert json.loads(output)["source"] == address
    assert "Traceback" not in log
    assert key.read_text().strip()[-16:] not in log
    for _ in range(100):
        try:
            if not os.listdir(f"/proc/{pacer}/fd"):
                return
        except FileNotFoundError:
            return
        time.sleep(0.02)
    pytest.fail("the pacer outlived its peer")

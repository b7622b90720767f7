"""Links that pass through the emulator. A stall can only make a packet later, so no test bounds a time above."""

import json
import os
import signal
import socket
import sys
from dataclasses import replace

import pytest

from overlay.testbed import Link, TcpFlows, TestbedError, open_testbed, scenarios, unavailable_reason
from overlay.testbed._emulator import compiled

emulated = pytest.mark.kernel("cc")

#: Sends a burst, and prints the number and the time since the first was sent of each packet that comes, by the
#: kernel's stamp. Both ends are sockets of one process. It goes on with small packets until one of them has come.
BURST = """
import ctypes, json, os, socket, struct, sys, time
sender = socket.socket(type=socket.SOCK_DGRAM)
assert ctypes.CDLL(None).setns(os.open(sys.argv[1], os.O_RDONLY), 0) == 0
receiver = socket.socket(type=socket.SOCK_DGRAM)
receiver.setsockopt(socket.SOL_SOCKET, 35, 1)
receiver.bind(("", 9))
receiver.settimeout(0.05)
came, start = [], time.time()
for number in range(int(sys.argv[3])):
    sender.sendto(bytes([number]) * 1472, (sys.argv[2], 9))
took = time.time() - start
while not came or came[-1][0] != 255:
    try:
        data, (stamp,), *_ = receiver.recvmsg(1, 64)
        seconds, nanoseconds = struct.unpack("ll", stamp[2])
        came.append((data[0], seconds + nanoseconds * 1e-9 - start))
    except TimeoutError:
        sender.sendto(bytes([255]), (sys.argv[2], 9))
print(json.dumps([took, came[:-1]]))
"""

BASE = Link(6e6, 0.02)  # 2 ms a packet
LINKS = {
    "delay": BASE,
    "jitter": replace(BASE, jitter_s=0.005),
    "loss": replace(BASE, loss=0.5),
    "reorder": replace(BASE, capacity_bps=1e8, reorder=0.3),
    "queue": replace(BASE, capacity_bps=1e5, queue_bytes=3000),
    "policer": replace(BASE, policer_bps=1e4, policer_bucket_bytes=15_000),
    "codel": replace(BASE, capacity_bps=1e6, codel=True),
    "frames": replace(BASE, frame_packets=50),
    "slots": replace(BASE, slot_s=0.05),
    "trace": replace(BASE, rate_trace=((1000, 1), (1000, 3))),
    "fair": replace(BASE, fair=True),
}
COUNT = 40


def burst(name):
    """How long sending took, the numbers that came, their times, and the link's counters."""
    with open_testbed(scenarios.chain([LINKS[name]]), keep_awake=False) as bed:
        argv = [sys.executable, "-ISc", BURST, "/proc/self/fd/0", bed.address("target"), str(COUNT)]
        with open(bed._namespaces.paths["target"]) as there:
            took_s, came = json.loads(bed.run("source", argv, stdin=there, check=True).stdout)
        return took_s, *map(list, zip(*came, strict=True)), bed.counters("source", "target")


@emulated
@pytest.mark.parametrize(
    ("name", "packet_s"), [("delay", 0.002), ("jitter", 0.002), ("slots", 0.002), ("trace", 0.004)]
)
def test_no_packet_comes_early_or_out_of_order(name, packet_s):
    _, numbers, times_s, counters = burst(name)
    assert numbers == list(range(COUNT))
    assert all(time_s >= 0.0199 + (n + 1) * packet_s for n, time_s in enumerate(times_s))
    assert (counters.dropped_packets, counters.sent_bytes // 1500) == (0, COUNT)


@emulated
def test_a_fair_queue_has_its_rate_and_the_delay():
    _, numbers, times_s, _ = burst("fair")
    assert numbers == list(range(COUNT))
    assert all(time_s >= 0.0199 + max(0, n - 2) * 0.002 for n, time_s in enumerate(times_s))


@emulated
@pytest.mark.parametrize(("name", "room", "rate_bps"), [("policer", 10, 1e4), ("queue", 2, 1e5)])
def test_what_does_not_fit_is_dropped(name, room, rate_bps):
    took_s, numbers, _, counters = burst(name)
    assert room - 1 <= len(numbers) <= room + took_s * rate_bps / 12000 + 1
    assert counters.dropped_packets >= COUNT - len(numbers)


@emulated
def test_loss_and_reordering():
    assert 5 <= len(burst("loss")[1]) <= 35
    _, numbers, *_ = burst("reorder")
    assert sorted(numbers) == list(range(COUNT))
    assert numbers != sorted(numbers)


@emulated
def test_codel_drops_from_a_queue_that_stands_but_not_in_its_first_interval():
    took_s, numbers, *_ = burst("codel")
    assert numbers[:8] == list(range(8))
    assert len(numbers) < COUNT or took_s > 0.2


@emulated
def test_a_packet_waits_for_its_frame():
    took_s, numbers, times_s, _ = burst("frames")
    assert numbers == list(range(COUNT))
    # Those sent while the first frame was on the air are all in the second.
    assert times_s[-2] >= 0.0199 + COUNT * 0.002 or took_s > 0.002


def congestion_control(address):
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as sock:
        sock.connect((address, 9))
        return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0").decode()


@emulated
@pytest.mark.parametrize(("family", "as_root"), [("ipv4", False), ("ipv6", True)])
def test_tcp_crosses_with_the_hosts_congestion_control(family, as_root, monkeypatch):
    scenario = scenarios.chain([Link(10e6, 0.005, tcp=TcpFlows(1, "reno", rtt_s=0.01)), None])
    scenario.add_host("source", congestion_control="reno")
    if not as_root:
        monkeypatch.setattr(
            os, "geteuid", lambda: 1000
        )  # which has even root take the way of user namespaces
        if reason := unavailable_reason():
            pytest.skip(reason)
    with open_testbed(scenario, family=family, keep_awake=False) as bed:
        flow = ("source", "target")
        for duration_s in (0.3, 1, 3, 10):  # until a turn that was not all stall
            if rate_bps := bed.tcp_rates([flow], duration_s=duration_s, warm_up_s=0)[flow]:
                break
        assert 0 < rate_bps * duration_s / 8 <= bed.traffic_bytes("target")
        assert bed.counters("source", "r1").sent_bytes > bed.counters("r1", "target").sent_bytes
        listen = "import socket, time; s = socket.create_server(('', 9), family=10, dualstack_ipv6=True)"
        server = bed.popen(
            "target", [sys.executable, "-uISc", f"{listen}; print(); time.sleep(99)"], stdout=-1
        )
        server.stdout.readline()
        assert bed.call("source", congestion_control, bed.address("target")) == "reno"


@emulated
def test_an_emulator_that_died_is_reported():
    with open_testbed(scenarios.chain([BASE]), keep_awake=False) as bed:
        bed._emulator._process.send_signal(signal.SIGKILL)
        bed._emulator._process.wait()
        with pytest.raises(TestbedError, match="emulator has died"):
            bed.counters("source", "target")


@pytest.mark.kernel
def test_only_emulated_links_need_a_compiler(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    assert unavailable_reason(scenarios.download()) is None
    assert "need a C compiler" in unavailable_reason(scenarios.chain([BASE]))


@pytest.mark.kernel
def test_an_unknown_congestion_control_is_named():
    scenario = scenarios.chain([None])
    scenario.add_host("source", congestion_control="nonesuch")
    assert "nonesuch" in unavailable_reason(scenario)
    assert "nonesuch" in unavailable_reason(scenarios.chain([Link(1e6, tcp=TcpFlows(1, "nonesuch"))]))


def test_the_program_is_cached_only_where_nobody_else_can_write(monkeypatch, tmp_path):
    cache, scratch, compiler = tmp_path / "cache", tmp_path / "scratch", tmp_path / "cc.py"
    scratch.mkdir()
    compiler.write_text("import sys; open(sys.argv[sys.argv.index('-o') + 1], 'w')")
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    monkeypatch.setenv("CC", f"{sys.executable} -IS {compiler}")
    program = compiled(scratch)
    assert list((cache / "tightlink").iterdir()) == [program]
    program.parent.chmod(0o777)
    assert compiled(scratch).parent == scratch
    program.parent.chmod(0o700)
    compiler.write_text("raise SystemExit('error: no headers')")
    assert compiled(scratch) == program
    program.unlink()
    with pytest.raises(TestbedError, match="no headers"):
        compiled(scratch)
    assert not list(program.parent.iterdir())

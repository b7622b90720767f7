import contextlib
import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from _tightlink.errors import UsageError
from overlay.testbed import CrossTraffic, Link, TestbedError, open_testbed, scenarios, unavailable_reason

kernel = pytest.mark.kernel


def send(address, count=1, size=1472, hops=64):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, hops)
        for _ in range(count):
            sock.sendto(bytes(size), (address, 9))


def knock(*names, patience_s=30):
    """What each host answers on a closed port. "refused" means that packets went both ways."""
    answers = []
    for name in names:
        try:
            socket.create_connection((name, 9), timeout=patience_s)
        except OSError as error:
            kinds = {ConnectionRefusedError: "refused", TimeoutError: "silent", socket.gaierror: "unknown"}
            answers.append(kinds.get(type(error)) or errno.errorcode[error.errno])
    return answers


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def carries(bed, u, v, size_bytes, most_bps):
    """Wait until the link has carried this much more, and check that it was no faster than it may be.

    A stall can only slow a link. How close it comes to its rate is for benchmarks/links.py.
    """
    start_s, before = time.monotonic(), bed.counters(u, v)
    wait_until(lambda: (bed.counters(u, v) - before).sent_bytes >= size_bytes)
    sent_bytes = (bed.counters(u, v) - before).sent_bytes
    assert sent_bytes <= most_bps / 8 * (time.monotonic() - start_s) + 20_000  # and a bucket


def falls_silent(bed, u, v):
    def is_silent():
        before = bed.counters(u, v)
        time.sleep(0.2)
        return (bed.counters(u, v) - before).sent_bytes < 1500

    wait_until(is_silent)


@kernel
def test_cross_traffic_crosses_one_link_and_can_change():
    scenario = scenarios.chain([None, Link(20e6, cross=CrossTraffic(8e6, "cbr")), None])
    with open_testbed(scenario) as bed:
        carries(bed, "r1", "r2", 300_000, most_bps=8e6)
        bed.set_cross("r1", "r2", CrossTraffic(60e6, "pareto"))
        carries(bed, "r1", "r2", 500_000, most_bps=20e6)
        wait_until(lambda: bed.counters("r1", "r2").dropped_packets > 0)
        bed.set_cross("r1", "r2", None)
        falls_silent(bed, "r1", "r2")
        assert bed.counters("r2", "target").sent_bytes < 1000
        with pytest.raises(UsageError, match="trace"):
            bed.set_cross("r1", "r2", CrossTraffic(1e6, "trace"))
        with pytest.raises(UsageError, match="1500"):
            bed.set_cross("r1", "r2", CrossTraffic(1e6, size_bytes=9000))


@kernel
def test_tcp_flows_cross_a_link_until_they_are_stopped():
    with open_testbed(scenarios.chain([Link(10e6), None])) as bed:
        bed.set_tcp("source", "r1", 2)
        carries(bed, "source", "r1", 400_000, most_bps=10e6)
        bed.set_tcp("source", "r1", 0)
        falls_silent(bed, "source", "r1")


@kernel
@pytest.mark.parametrize(("fair", "family"), [(False, "ipv4"), (True, "ipv4"), (True, "ipv6")])
def test_only_a_fair_queue_lets_a_flow_past_another(fair, family):
    """The queue holds minutes of cross traffic."""
    with open_testbed(scenarios.chain([Link(1e5, queue_bytes=2_000_000, fair=fair)]), family=family) as bed:
        bed.set_cross("source", "target", CrossTraffic(80e6, "cbr"))
        wait_until(lambda: bed.counters("source", "target").dropped_packets > 0)
        expected = ["refused" if fair else "silent"]
        assert bed.call("source", knock, "target", patience_s=30 if fair else 1) == expected


@kernel
def test_routers_count_hops():
    with open_testbed(scenarios.chain([None] * 3)) as bed:
        bed.call("source", send, "target", 10, hops=2)
        assert bed.counters("r1", "r2").sent_bytes // 1500 == 10
        assert bed.counters("r2", "target").sent_bytes < 1500


@kernel("nft")
def test_loss():
    with open_testbed(scenarios.chain([Link(1e9, loss=0.25), None])) as bed:
        bed.call("source", send, "target", 1000, 100)
        assert 650 < bed.counters("r1", "target").sent_packets < 850


@kernel("nft")
def test_cut_heal_and_nat():
    with open_testbed(scenarios.chain([None] * 3), family="dual") as bed:
        both = [bed.address("target", version=version) for version in (4, 6)]
        bed.cut("target", "ipv6")
        assert bed.call("source", knock, both[0]) == ["refused"]
        assert bed.call("source", knock, both[1], patience_s=0.3) == ["silent"]
        bed.cut("r2")
        bed.heal("target")
        assert bed.call("source", knock, both[0], patience_s=0.3) == ["silent"]
        bed.heal("r2")
        bed.nat("r1", inside="source")
        assert bed.call("source", knock, *both) == ["refused", "refused"]
        assert bed.call("target", knock, "source", patience_s=0.3) == ["silent"]


@kernel
def test_a_testbed_has_only_its_own_links_and_names():
    with open_testbed(scenarios.chain([None])) as one, open_testbed(scenarios.download()) as two:
        assert one.call("source", knock, "target", "client") == ["refused", "unknown"]
        assert two.call("A", knock, "target", "client") == ["unknown", "refused"]
        assert one.call("source", socket.if_nameindex)[1:] == [(2, "eth0")]


async def divide(a, b):
    return a / b


@kernel
def test_call_from_a_thread_with_an_async_function_that_raises():
    def work():
        with open_testbed(scenarios.chain([None])) as bed:
            assert bed.call("source", divide, 6, b=2) == 3
            bed.call("source", divide, 1, 0)

    with ThreadPoolExecutor() as pool, pytest.raises(ZeroDivisionError):
        pool.submit(work).result()


@kernel
def test_mistakes_name_their_cause():
    with open_testbed(scenarios.chain([None])) as bed:
        with pytest.raises(UsageError, match="no node called nobody"):
            bed.run("nobody", ["true"])
        with pytest.raises(UsageError, match="top level"):
            bed.call("source", lambda: 1)
        with pytest.raises(TestbedError, match=r"did not start.*--no-such-option"):
            bed.serve("source", "--no-such-option")
    with pytest.raises(TestbedError, match="closed"):
        bed.run("source", ["true"])


OWNER = """
import json, os, time
from overlay.testbed import *
with open_testbed(scenarios.kang_loguinov(1)) as bed:
    bed.run("source", ["sh", "-c", "setsid sleep 100 >/dev/null 2>&1 &"])
    print(json.dumps([str(bed.folder), [os.stat(path).st_ino for path in bed._namespaces.paths.values()]]), flush=True)
    time.sleep(100)
"""


def processes_in(namespaces):
    found = []
    for path in Path("/proc").glob("[0-9]*/ns/net"):
        with contextlib.suppress(OSError):
            if path.stat().st_ino in namespaces:
                found.append(path)
    return found


@kernel
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_behind(number):
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", OWNER], stdout=pipe, stderr=pipe, process_group=0) as owner:
        folder, namespaces = json.loads(owner.stdout.readline())
        with contextlib.ExitStack() as stack:
            for path in processes_in(namespaces):  # or a new namespace could be given one of these numbers
                stack.enter_context(path.open())
            assert len(processes_in(namespaces)) >= 3  # the supervisor, the cross traffic and the daemon
            os.killpg(owner.pid, number)
            deadline = time.monotonic() + 30
            while (processes_in(namespaces) or os.path.exists(folder)) and time.monotonic() < deadline:
                time.sleep(0.05)
            assert not processes_in(namespaces)
            assert not os.path.exists(folder)


@kernel("nft")
def test_an_ordinary_user_can_do_the_same(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)  # which has even root take the way of user namespaces
    if reason := unavailable_reason():
        pytest.skip(reason)
    with open_testbed(scenarios.chain([Link(20e6, fair=True, loss=0.001, cross=CrossTraffic(8e6))])) as bed:
        carries(bed, "source", "target", 300_000, most_bps=20e6)
        assert bed.run("source", ["readlink", "/proc/self/ns/user"]).stdout.strip() != os.readlink(
            "/proc/self/ns/user"
        )


def test_a_missing_program_is_the_reason(monkeypatch):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    assert "not installed" in unavailable_reason() or sys.platform != "linux"

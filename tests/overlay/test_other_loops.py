"""`overlay.blocking` and `overlay.aio`, on loopback."""

import asyncio
import contextlib
import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import trio

import overlay
from overlay import aio, blocking
from overlay._bridge import Block, Job
from tests.overlay.download.mock_mirrors import MockMirror, Pipe, content
from tests.overlay.loopback import children

DATA = content(3_000_000)


def sockets():
    found = set()
    for link in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            found.add(os.readlink(link))
    return {name for name in found if name.startswith("socket:")}


@pytest.fixture(autouse=True)
def nothing_is_left(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    before = sockets(), children()
    yield
    assert not [thread for thread in threading.enumerate() if thread.name == "tightlink"]
    assert sockets() <= before[0] and children() <= before[1]


@pytest.fixture
def silent():
    """Takes connections and never answers, so that a call stays busy."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def server():
    with blocking.open_peer(listen="127.0.0.1:0") as peer:
        yield peer.address


@pytest.fixture
def url():
    @contextlib.asynccontextmanager
    async def serve():
        async with trio.open_nursery() as nursery:
            yield (await MockMirror(DATA, pipe=Pipe(8e6)).start(nursery)).url
            nursery.cancel_scope.cancel()

    with blocking._hold(Block(serve)) as block:
        yield block.opened.result()


@pytest.fixture
def key(tmp_path):
    overlay.generate_key(tmp_path / "key")
    return tmp_path / "key"


def test_blocking_probing(server):
    with blocking.open_peer() as me:
        assert me.measure(server, quick=True).probe_bytes > 0
        topology = me.survey([server])
        with me.monitor([server], known=topology) as monitor:
            changes = monitor.changes()
            assert next(changes).added == (server,)
            monitor.report(server, 1e6)
            monitor.remove(server)
            assert next(changes).dropped == (server,)
        assert list(changes) == []
    with pytest.raises(overlay.UsageError, match="has ended"):
        me.measure(server)


def test_blocking_send(key, tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    with (
        blocking.open_peer(key_file=key, listen="127.0.0.1:0", directory=tmp_path / "in") as other,
        blocking.open_peer(key_file=key, listen="127.0.0.1:0") as me,
    ):
        me.join(other.address)
        assert len(me.members()) == 2
        assert me.plan_tree([other.address]).path("self", other.address)
        me.send(tmp_path / "file")
    assert (tmp_path / "in" / "file").read_bytes() == DATA


def test_blocking_download_and_its_callback(url, tmp_path):
    threads = set()
    blocking.download([url], tmp_path / "a", progress=lambda _: threads.add(threading.current_thread().name))
    assert (tmp_path / "a").read_bytes() == DATA
    assert threads == {"tightlink"}
    with pytest.raises(ZeroDivisionError):
        blocking.download([url], tmp_path / "b", progress=lambda _: 1 / 0)


def test_a_callback_that_would_deadlock_is_refused():
    with blocking.open_peer() as me:

        async def callback():
            me.members()

        with pytest.raises(overlay.UsageError, match="callback"):
            blocking._run(callback, me._block)


def test_errors_come_out_plain(tmp_path):
    with pytest.raises(overlay.FileError), blocking.open_peer(key_file=tmp_path / "missing"):
        pass
    with pytest.raises(overlay.UsageError):
        blocking.survey_mirrors([])
    with pytest.raises(KeyError), blocking.open_peer() as me:
        with pytest.raises(overlay.UsageError), me.monitor([], k=0):
            pass
        raise KeyError

    async def fail_twice():
        raise ExceptionGroup("", [overlay.PeerError("one"), ExceptionGroup("", [overlay.PeerError("two")])])

    with pytest.raises(overlay.PeerError, match="one"):
        blocking._run(fail_twice)


@pytest.mark.parametrize("call", ["measure", "monitor", "download"])
def test_ctrl_c(call, silent, tmp_path):
    timer = threading.Timer(0.3, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT])
    began_s = time.monotonic()
    with pytest.raises(KeyboardInterrupt), blocking.open_peer() as me:
        timer.start()
        if call == "measure":
            me.measure(silent)
        elif call == "download":
            blocking.download([f"http://{silent}/file"], tmp_path / "out")
        else:
            with me.monitor([silent]):
                pass
    timer.join()
    assert time.monotonic() - began_s < 4


def test_closing_a_peer_ends_the_calls_of_other_threads(silent):
    with ThreadPoolExecutor() as pool:
        with blocking.open_peer() as me:
            call = pool.submit(me.measure, silent)
            time.sleep(0.1)
        with pytest.raises(overlay.UsageError, match="has ended"):
            call.result(3)


def test_a_job_cancelled_before_its_start_never_runs():
    job = Job(trio.sleep_forever)
    job.cancel()
    job.start()
    assert job.done.exception(5)
    job.join()


def test_asyncio_probing(server):
    async def main():
        async with aio.open_peer() as me:
            path, topology = await asyncio.gather(me.measure(server, quick=True), me.survey([server]))
            assert path.probe_bytes > 0
            async with me.monitor([server], known=topology) as monitor:
                changes = monitor.changes()
                assert (await anext(changes)).added == (server,)
            assert [change async for change in changes] == []
            with pytest.raises(overlay.UsageError):
                await me.measure(server, direction="sideways")

    asyncio.run(main())


def test_asyncio_callbacks_run_on_the_loop(url, tmp_path):
    threads = set()
    asyncio.run(
        aio.download([url], tmp_path / "a", progress=lambda _: threads.add(threading.current_thread()))
    )
    assert (tmp_path / "a").read_bytes() == DATA
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize("after_s", [0, 0.3])
def test_asyncio_cancellation(after_s, silent, server, tmp_path):
    async def measure():
        async with aio.open_peer() as me:
            await me.measure(server, direction="up", quick=True)  # starts the pacing process
            await me.measure(silent)

    async def main():
        before = sockets()
        tasks = [
            asyncio.create_task(measure()),
            asyncio.create_task(aio.download([f"http://{silent}/file"], tmp_path / "out")),
        ]
        await asyncio.sleep(after_s)
        for _ in range(2):  # the second comes while they clean up
            for task in tasks:
                task.cancel()
            await asyncio.sleep(0)
        await asyncio.wait(tasks, timeout=4)
        assert all(task.cancelled() for task in tasks)
        assert sum(thread.name == "tightlink" for thread in threading.enumerate()) == 1  # the server's
        assert len(sockets() - before) <= 1  # the server may have yet to notice

    asyncio.run(main())

"""A peer left running: among hundreds of strangers, through a thousand clients that are killed at random, and idle."""

import argparse
import json
import os
import random
import signal
import ssl
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgpack
import trio

import overlay
from benchmarks import processes, report
from overlay.testbed import CrossTraffic, Link, Scenario, Testbed, open_testbed

AVAILABLE_BPS = 30e6
STRANGER_HOSTS = [
    f"stranger{number}" for number in range(8)
]  # several, since one address is soon turned away


@contextmanager
def _server(*others: str, link: Link | None = None) -> Iterator[tuple[Testbed, int]]:
    """A peer behind `link` as seen from "member", and on plain wires from the others."""
    scenario = Scenario()
    for host in ("server", "member", *others):
        scenario.add_host(host)
        scenario.add_link("router", host, link if host == "member" else None, None)
    with open_testbed(scenario) as bed:
        yield bed, bed.serve("server", "--guests").pid


def _frame(**fields: object) -> bytes:
    body: bytes = msgpack.packb(fields)
    return len(body).to_bytes(4, "big") + body


async def _stranger(kind: int, guest: ssl.SSLContext, rng: random.Random) -> None:
    """One connection, by docs/protocol.md: silent or sending noise, before the handshake or after it."""
    async with await trio.open_tcp_stream("server", 27182) as tcp:
        if kind < 2:
            await tcp.send_all(rng.randbytes(2000) if kind else b"")
            await tcp.receive_some()
            return
        stream = trio.SSLStream(tcp, guest, https_compatible=True)
        await stream.send_all(_frame(op="hello", version=1, id=rng.randbytes(16)))
        if kind == 3:  # the largest frame that a guest may send, less its last byte
            await stream.send_all((288 << 10).to_bytes(4, "big") + rng.randbytes((288 << 10) - 1))
        while await stream.receive_some():
            if kind == 4:
                await trio.sleep(0.2)
                await stream.send_all(_frame(op="send", tokens=rng.randbytes(1000)))


async def _keep_connecting(count: int, duration_s: float) -> None:
    guest, rng = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), random.Random(count)
    guest.check_hostname, guest.verify_mode = False, ssl.CERT_NONE

    async def pester(kind: int) -> None:
        while True:
            await trio.sleep(rng.random())
            with suppress(OSError, trio.BrokenResourceError):
                await _stranger(kind, guest, rng)

    with trio.move_on_after(duration_s):
        async with trio.open_nursery() as nursery:
            for number in range(count):
                nursery.start_soon(pester, (0, 0, 2, 3, 4, 0, 2, 1)[number % 8])


def strangers(args: argparse.Namespace) -> str:
    def errors() -> list[float]:
        results = [
            bed.tightlink("member", "measure", "server", "--json", check=True) for _ in range(args.runs)
        ]
        return [
            abs((json.loads(result.stdout)["available_bps"] or 0) / AVAILABLE_BPS - 1) for result in results
        ]

    with _server(*STRANGER_HOSTS, link=Link(50e6, cross=CrossTraffic(50e6 - AVAILABLE_BPS))) as (bed, pid):
        alone = errors()
        # A connection that is thrown out comes back within a second, so a few more keep the count up.
        code = (
            f"import trio, benchmarks.robustness as r; trio.run(r._keep_connecting, 32, {20 + 6 * args.runs})"
        )
        for host in STRANGER_HOSTS:
            bed.popen(
                host, [sys.executable, "-c", code], cwd=Path(__file__).parents[1], stdin=subprocess.DEVNULL
            )
        time.sleep(7)
        connections = len(os.listdir(f"/proc/{pid}/fd")) - 10
        among_them = errors()
        peak_mb = processes.memory_mb(pid, peak=True)
    rows = [
        (name, f"{statistics.median(found):.1%}", f"{max(found):.1%}")
        for name, found in (("Alone", alone), (f"With about {connections} connections open", among_them))
    ]
    return (
        f"{report.table([f'{args.runs} measurements', 'Median error', 'Worst error'], rows)}\n\n"
        f"Peak memory of the peer and its pacer: {peak_mb:.0f} MB."
    )


async def _measure_once(key_file: Path, direction: str) -> None:
    async with overlay.open_peer(key_file=key_file) as me:
        await me.measure("server", direction="up" if direction == "up" else "down", quick=True)


def _clients(key_file: Path, count: int, seed: int) -> int:
    """Each client is a forked process. Half are sent SIGKILL at a random moment; returns how many died of it."""
    overlay.open_peer  # noqa: B018 (import once, before forking)
    rng, killed, usual_s = random.Random(seed), 0, 0.2
    for _ in range(count):
        direction, doomed, began_s = rng.choice(["up", "down"]), rng.random() < 0.5, time.monotonic()
        if not (pid := os.fork()):
            status = 1
            try:
                trio.run(_measure_once, key_file, direction)
                status = 0
            finally:
                os._exit(status)
        if doomed:
            time.sleep(rng.uniform(0, usual_s))
            os.kill(pid, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if code > 0:
            raise RuntimeError("a client that was left alone failed")
        killed += code < 0
        usual_s = usual_s if doomed else time.monotonic() - began_s
    return killed


def soak(args: argparse.Namespace) -> str:
    rows, killed, step = [], 0, args.measurements // 5
    with _server(link=Link(200e6)) as (bed, pid):
        for batch in range(1, 6):
            killed += bed.call("member", _clients, bed.key_file, step, batch)
            time.sleep(1)
            files = sum(len(os.listdir(process / "fd")) for process in processes.family(pid))
            rows.append((batch * step, killed, round(processes.memory_mb(pid), 1), files))
        log = bed.log("server")
    if "Traceback" in log:
        raise SystemExit(f"the peer had a fault:\n{log}")
    return report.table(["Measurements", "Killed so far", "Memory, MB", "Open files"], rows)


def idle(args: argparse.Namespace) -> str:
    with _server() as (bed, pid):
        bed.serve("member", "--join", "server")
        bed.tightlink("member", "measure", "server", "--quick", check=True)
        before_s = processes.cpu_s(pid)
        time.sleep(30)
        share = (processes.cpu_s(pid) - before_s) / 30
    return f"Over 30 s, in an overlay of two: {share:.2%} of a core."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="measurements with and without the strangers")
    parser.add_argument("--measurements", type=int, default=1000, help="for the soak")
    report.main("peers.md", {"strangers": strangers, "soak": soak, "idle": idle}, parser)

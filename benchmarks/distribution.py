"""`tightlink send` on the kernel testbed: python -m benchmarks.distribution"""

import argparse
import contextlib
import itertools
import json
import os
import random
import re
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import processes, report
from benchmarks.distribution_rivals import sha256, time_star, time_swarm
from overlay.testbed import Link, Scenario, Testbed, open_testbed, scenarios
from selection import pick_tree

_POLL_S = 0.05
#: The star is slow and steady, so it is timed on this share of the file.
_STAR_SHARE = 0.05

Peers = Mapping[str, subprocess.Popen[bytes]]


@dataclass
class Run:
    result: dict[str, Any]
    status: int
    stderr: str
    whole_s: float
    #: For each receiver, the times at which its file on disk was seen to have grown.
    growth: dict[str, list[float]]
    #: The share of the machine's cores that was in use while data flowed. Near 1, they set the rate.
    load: float


def _make_file(bed: Testbed, name: str, size_bytes: int) -> Path:
    rng, path = random.Random(size_bytes), bed.folder / name
    with open(path, "wb") as file:
        for start in range(0, size_bytes, 1 << 20):
            file.write(rng.randbytes(min(1 << 20, size_bytes - start)))
    return path


@contextlib.contextmanager
def _overlay(bed: Testbed) -> Iterator[Peers]:
    """A peer on every receiver, all joined through the first."""
    first, *rest = receivers = bed.scenario.hosts[1:]
    peers = bed.serve_all([first], "--dir", bed.folder / "{host}")
    peers |= bed.serve_all(rest, "--dir", bed.folder / "{host}", "--join", first)
    listed = json.loads(bed.tightlink("source", "peers", "--join", first, "--json", check=True).stdout)
    if len(listed["members"]) != len(receivers):
        raise SystemExit(f"only {len(listed['members'])} of {len(receivers)} peers joined")
    try:
        yield peers
    finally:
        for peer in peers.values():
            peer.kill()
            peer.wait()


def _on_disk(folder: Path, name: str) -> int:
    for path in (*folder.glob(".tightlink-*.part"), folder / name):
        with contextlib.suppress(FileNotFoundError):
            return path.stat().st_size
    return 0


def _send(
    bed: Testbed, file: Path, *args: str, meddle: Callable[[dict[str, int]], None] | None = None
) -> Run:
    """Run the command, and watch the receivers' disks, so that no timing rests on the command's own word."""
    receivers = bed.scenario.hosts[1:]
    command = bed.command("send", file, *args, "--join", receivers[0], "--json")
    sizes = dict.fromkeys(receivers, 0)
    growth: dict[str, list[float]] = {host: [] for host in receivers}
    with open(bed.folder / "out", "w+") as out, open(bed.folder / "err", "w+") as err:
        began = time.monotonic()
        with bed.popen("source", command, stdout=out, stderr=err) as process:
            running, before = True, processes.ticks()
            while running:
                time.sleep(_POLL_S)
                running = process.poll() is None
                waiting = not any(sizes.values())
                for host in receivers:
                    if (size := _on_disk(bed.folder / host, file.name)) > sizes[host]:
                        sizes[host] = size
                        growth[host].append(time.monotonic())
                if waiting and any(sizes.values()):
                    before = processes.ticks()
                if meddle:
                    meddle(sizes)
        whole_s = time.monotonic() - began
        total, idle, _ = (now - then for now, then in zip(processes.ticks(), before, strict=True))
    stdout, stderr = (bed.folder / "out").read_text(), (bed.folder / "err").read_text()
    if not stdout:
        raise SystemExit(f"send failed: {stderr}")
    return Run(json.loads(stdout), process.returncode, stderr, whole_s, growth, 1 - idle / max(total, 1))


def _right(bed: Testbed, file: Path, hosts: Sequence[str]) -> int:
    wanted = sha256(file)
    copies = [bed.folder / host / file.name for host in hosts]
    return sum(copy.exists() and sha256(copy) == wanted for copy in copies)


def _best_bps(scenario: Scenario) -> float:
    flows = [(u, v) for u, v in itertools.permutations(scenario.hosts, 2) if v != "source"]
    return min(pick_tree(scenario.truth(flows, rename={"source": "self"})).predicted_bps.values())


def rates(args: argparse.Namespace) -> str:
    size_bytes = int(args.megabytes * 1e6)
    rows, shares, errors, speedups = [], [], [], []
    for index in range(args.runs + args.unshared):
        shared = index < args.runs
        scenario = scenarios.random_sites(args.seed + index, sites=None if shared else 0)
        receivers = scenario.hosts[1:]
        with open_testbed(scenario) as bed:
            file = _make_file(bed, "payload", size_bytes)
            with _overlay(bed):
                run = _send(bed, file)
            if run.status or _right(bed, file, receivers) < len(receivers):
                raise SystemExit(f"send failed on network {args.seed + index}: {run.stderr}")
            swarm_s = time_swarm(bed, file)
            star_s = time_star(bed, int(size_bytes * _STAR_SHARE)) / _STAR_SHARE
        times = [moment for moments in run.growth.values() for moment in moments]
        slowest_bps = 8 * size_bytes / (max(times) - min(times) + _POLL_S)
        best_bps, predicted_bps = _best_bps(scenario), min(run.result["predicted_bps"].values())
        error = predicted_bps / slowest_bps - 1
        if shared:
            shares.append(slowest_bps / best_bps)
            errors.append(abs(error))
            speedups.append(swarm_s / run.whole_s)
        sites = sum(node.startswith("site") for node in scenario.graph)
        rows.append(
            [
                f"{args.seed + index}: {len(receivers)} at {sites} sites"
                if shared
                else f"{args.seed + index}: {len(receivers)}, no shared link",
                f"{best_bps / 1e6:.1f}",
                f"{slowest_bps / 1e6:.1f} ({slowest_bps / best_bps:.0%})",
                f"{predicted_bps / 1e6:.1f} ({error:+.0%})",
                f"{run.load:.0%}",
                f"{run.whole_s - run.result['transfer_s']:.1f}",
                f"{run.whole_s:.1f}",
                f"{swarm_s:.1f} ({swarm_s / run.whole_s:.2f}×)",
                f"{star_s:.0f} ({star_s / run.whole_s:.1f}×)",
            ]
        )
    header = ["Seed: receivers", "Best tree, Mb/s", "Slowest receiver, Mb/s", "Predicted, Mb/s", "CPU in use"]
    header += ["Starting and measuring, s", "Whole command, s", "Swarm, s", "Star, s"]
    text = f"{args.megabytes:g} MB.\n\n{report.table(header, rows)}"
    if not shares:
        return text
    median = statistics.median(speedups)
    targets = [
        ["Slowest receiver ≥ 85% of the best tree", f"{min(shares):.0%} at worst", min(shares) >= 0.85],
        ["Prediction within 15%", f"{max(errors):.0%} at worst", max(errors) <= 0.15],
        ["Whole command ≥ 1.5 times as fast as the swarm", f"{median:.2f} at the median", median >= 1.5],
    ]
    verdicts = [[target, found, report.verdict(bool(met))] for target, found, met in targets]
    return f"{text}\n\n{report.table(['Target, on the networks with sites', 'Found', ''], verdicts)}"


def _relay_network() -> Scenario:
    """Only "relay" can feed the others at full rate, and it runs ahead of them, so its disk is read late."""
    scenario = Scenario()
    for host, down_mbps, up_mbps in [
        ("source", 60, 60),
        *((f"p{n}", 40, 45) for n in (1, 2, 3)),
        ("relay", 200, 200),
    ]:
        scenario.add_host(host)
        scenario.add_link(host, "core", Link(up_mbps * 1e6), Link(down_mbps * 1e6))
    return scenario


def _failure(fault: str, size_bytes: int) -> list[object]:
    with open_testbed(_relay_network()) as bed:
        folder, survivors = bed.folder / "relay", ["p1", "p2", "p3"]
        folder.mkdir()
        if fault == "full disk":
            bed.run(
                "relay", ["mount", "-t", "tmpfs", "-o", f"size={2 * size_bytes}", "disk", folder], check=True
            )
        file = _make_file(bed, "payload", size_bytes)
        struck: list[float] = []

        def meddle(sizes: dict[str, int]) -> None:
            if struck or max(sizes[host] for host in survivors) < size_bytes * 0.45:
                return
            struck.append(time.monotonic())
            if fault == "kill -9":
                peers["relay"].kill()
            elif fault == "partition":
                bed.cut("relay")
            elif fault == "full disk":
                bed.run(
                    "relay",
                    ["dd", "if=/dev/zero", f"of={folder}/rest", "bs=1M", f"count={2 * size_bytes >> 20}"],
                )
            else:
                with open(next(folder.glob(".tightlink-*.part")), "r+b") as part:
                    part.seek(-200_000, os.SEEK_END)
                    part.write(b"bit rot")

        with _overlay(bed) as peers:
            run = _send(bed, file, meddle=meddle)
        right, name = _right(bed, file, survivors), f"{bed.address('relay')}:27182"
    pause_s = max(
        after - before for host in survivors for before, after in itertools.pairwise(run.growth[host])
    )
    moved = run.stderr.count("moved to")
    named = list(run.result["failed"]) == [name] and f"{name}: " in run.stderr
    met = right == len(survivors) and pause_s <= 5 and named and run.status == 1 and moved > 0
    reason = re.sub(r"[\d.]+:27182", "PEER", run.result["failed"].get(name, "nothing"))
    return [
        fault,
        moved,
        f"{right} of {len(survivors)}",
        f"{pause_s:.1f}",
        reason,
        run.status,
        report.verdict(met),
    ]


def failures(args: argparse.Namespace) -> str:
    header = [
        "Fault",
        "Changes of parent",
        "Right copies",
        "Longest pause, s",
        "Said of the relay",
        "Exit",
        "",
    ]
    return report.table(header, [_failure(fault, int(args.megabytes * 1e6)) for fault in args.faults])


def crowd(args: argparse.Namespace) -> str:
    scenario = scenarios.random_sites(args.seed, receivers=args.crowd, sites=4)
    receivers = scenario.hosts[1:]
    rows = []
    with open_testbed(scenario) as bed, _overlay(bed) as peers:
        time.sleep(3)
        before = [processes.cpu_s(peer.pid) for peer in peers.values()]
        time.sleep(6)
        idle = (
            max(processes.cpu_s(peer.pid) - used for peer, used in zip(peers.values(), before, strict=True))
            / 6
        )
        file = _make_file(bed, "payload", int(args.megabytes * 1e6))
        rows.append(_memory_row(bed, file, peers, _send(bed, file)))
    chain = Scenario()
    for host in ["source", *receivers[:3]]:
        chain.add_host(host)
        chain.add_link(host, "core")
    with open_testbed(chain) as bed, _overlay(bed) as peers:
        if shutil.disk_usage(bed.folder).free < args.megabytes * 50e6:
            raise SystemExit(f"too little room in {bed.folder}")
        file = _make_file(bed, "payload", int(args.megabytes * 10e6))
        rows.append(_memory_row(bed, file, peers, _send(bed, file, "--max-children", "1")))
    header = ["File, MB", "Right copies", "Whole command, s", "Largest peer, MB", "Under 150 MB"]
    return (
        f"{report.table(header, rows)}\n\nIdle, the busiest of the {args.crowd} members used {idle:.2%} of a core: "
        f"the target of 1% is {report.verdict(idle < 0.01)}."
    )


def _memory_row(bed: Testbed, file: Path, peers: Peers, run: Run) -> list[object]:
    right, peak_mb = (
        _right(bed, file, list(peers)),
        max(processes.memory_mb(peer.pid, peak=True) for peer in peers.values()),
    )
    met = right == len(peers) and peak_mb < 150
    size_mb = file.stat().st_size / 1e6
    return [
        f"{size_mb:g}",
        f"{right} of {len(peers)}",
        f"{run.whole_s:.1f}",
        f"{peak_mb:.0f}",
        report.verdict(met),
    ]


if __name__ == "__main__":
    faults = ["kill -9", "partition", "full disk", "corrupt chunk"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4, help="networks with sites")
    parser.add_argument("--unshared", type=int, default=1, help="networks with no shared link")
    parser.add_argument("--seed", type=int, default=1, help="of the first network")
    parser.add_argument("--megabytes", type=float, default=40)
    parser.add_argument("--faults", nargs="+", choices=faults, default=faults)
    parser.add_argument("--crowd", type=int, default=30, help="peer processes")
    parts = {"rates": rates, "failures": failures, "crowd": crowd}
    report.main("distribution.md", parts, parser)

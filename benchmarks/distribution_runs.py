"""Running `tightlink send` on a testbed whose first host is "source"."""

import contextlib
import json
import random
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import processes
from benchmarks.distribution_swarm import sha256
from overlay.testbed import Testbed

_POLL_S = 0.05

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


def make_file(bed: Testbed, name: str, size_bytes: int) -> Path:
    rng, path = random.Random(size_bytes), bed.folder / name
    with open(path, "wb") as file:
        for start in range(0, size_bytes, 1 << 20):
            file.write(rng.randbytes(min(1 << 20, size_bytes - start)))
    return path


@contextlib.contextmanager
def serving(bed: Testbed, *, joined: bool = True) -> Iterator[Peers]:
    """A peer on every receiver, `joined` through the first."""
    first, *rest = receivers = bed.scenario.hosts[1:]
    peers = bed.serve_all([first] if joined else receivers, "--dir", bed.folder / "{host}")
    if joined:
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
            return 512 * path.stat().st_blocks  # pieces come in any order
    return 0


def send(bed: Testbed, file: Path, *args: str, meddle: Callable[[dict[str, int]], None] | None = None) -> Run:
    """Send to all members, unless `args` names peers. The disks are watched, so no timing rests on its own word."""
    receivers = bed.scenario.hosts[1:]
    command = bed.command("send", file, *(args or ("--join", receivers[0])), "--json")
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


def right_copies(bed: Testbed, file: Path, hosts: Sequence[str]) -> int:
    wanted = sha256(file)
    copies = [bed.folder / host / file.name for host in hosts]
    return sum(copy.exists() and sha256(copy) == wanted for copy in copies)

"""What the machine and a peer's processes use, from /proc."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class Ticks(NamedTuple):
    """Of all cores, since boot."""

    total: int
    idle: int
    #: Withheld by a hypervisor.
    stolen: int


def _stats() -> Iterator[tuple[int, list[str]]]:
    """Each process's id, and the fields after its name."""
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            yield int(path.parent.name), path.read_text().rpartition(")")[2].split()


def ticks() -> Ticks:
    """The testbed's loops that keep cores awake count as idle. Zeros where the system does not tell."""
    try:
        counts = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    except OSError:
        return Ticks(0, 0, 0)
    awake = sum(
        int(fields[11]) + int(fields[12]) for _, fields in _stats() if int(fields[38]) == os.SCHED_IDLE
    )
    return Ticks(sum(counts), counts[3] + counts[4] + awake, counts[7])


def family(pid: int) -> list[Path]:
    """The folders of a peer and of its pacer."""
    return [Path(f"/proc/{other}") for other, fields in _stats() if pid in (other, int(fields[1]))]


def memory_mb(pid: int, *, peak: bool = False) -> float:
    field = "VmHWM:" if peak else "VmRSS:"
    return sum(int((p / "status").read_text().split(field)[1].split()[0]) for p in family(pid)) * 1024 / 1e6


def cpu_s(pid: int) -> float:
    return sum(int((process / "schedstat").read_text().split()[0]) for process in family(pid)) / 1e9

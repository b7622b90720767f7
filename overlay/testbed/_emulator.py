"""Building and starting _emulator.c, which carries the links that the kernel's own queues cannot make."""

import contextlib
import hashlib
import math
import os
import platform
import shlex
import shutil
import stat
import struct
import subprocess
import tempfile
from pathlib import Path

from overlay.testbed._layout import EMULATOR, Layout
from overlay.testbed._namespaces import Namespaces, TestbedError, last_line
from probing import Link
from probing._internal.emulation import (
    CODEL_INTERVAL_S,
    CODEL_TARGET_S,
    FRAME_WAIT_S,
    MAX_HOLD_S,
    OVERTAKEN_BY,
    trace_steps,
)

_SOURCE = Path(__file__).with_suffix(".c")
#: Sent packets, sent bytes, dropped packets and late packets, as in the source's `Counters`.
_COUNTERS = struct.Struct("4Q")


def _cache() -> Path | None:
    """A folder for the program that nobody else can write to or replace, since we may run it as root."""
    with contextlib.suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve()
        # Under sudo, the home may be another user's: leave nothing of root's there.
        if all(_is_trusted(folder) for folder in (base, *base.parents) if folder.exists()):
            folder = base / "tightlink"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
                return folder if os.access(folder, os.W_OK) else None
    return None


def _is_trusted(folder: Path) -> bool:
    status = folder.stat()
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not status.st_mode & stat.S_ISVTX
    return status.st_uid in (0, os.getuid()) and not shared


def compiled(scratch: Path) -> Path:
    """The program, compiled on first use. With no safe cache it is compiled anew, into `scratch`."""
    digest = hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16]
    program = (_cache() or scratch) / f"emulator-{platform.machine()}-{digest}"
    if program.exists():
        return program
    compiler = shlex.split(os.environ.get("CC", "")) or [next(filter(shutil.which, ("gcc", "clang")), "cc")]
    if not shutil.which(compiler[0]):
        raise TestbedError(
            "on the kernel, links with delay, jitter, reordering, a policer, CoDel, frames, slots or a rate "
            f"trace need a C compiler, and {compiler[0]} is not installed (package gcc); the simulator needs none"
        )
    with tempfile.TemporaryDirectory(dir=program.parent) as folder:
        fresh = Path(folder, program.name)
        argv = [*compiler, "-O2", "-o", str(fresh), str(_SOURCE), "-lm"]
        done = subprocess.run(argv, capture_output=True, text=True, errors="replace")
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if "error" in line] or [done.stderr]
            raise TestbedError(f"{compiler[0]} cannot compile the link emulator: {last_line(errors[0])}")
        fresh.replace(program)  # whole or not at all, should another testbed be starting too
    return program


def _settings(layout: Layout, u: str, v: str) -> list[object]:
    """One direction, in the order of the source's `read_way`."""
    devices = [layout.emulator_interface(u, v), layout.emulator_interface(v, u)]
    link = layout.scenario.link(u, v) or Link(math.inf, queue_bytes=1)  # no rate, and so no queue
    byte_s = 8 / link.capacity_bps
    times_s, work_s = trace_steps(link) if link.rate_trace else ([], [])
    return [
        *devices,
        0 if layout.is_shaped_by_kernel(u, v) else byte_s,
        link.queue_limit_bytes,
        link.bucket_bytes,
        link.delay_s,
        link.jitter_s,
        link.loss,
        link.reorder,
        (link.policer_bps or 0) / 8,
        link.policer_bucket_bytes,
        max(CODEL_TARGET_S, link.mtu_bytes * byte_s) if link.codel else 0,
        link.frame_packets,
        link.slot_s,
        link.tcp.rtt_s if link.tcp else 0,
        len(times_s),
        *times_s,
        *work_s,
    ]


class Emulator:
    """The running program, which ends with the namespaces. A layout that needs none starts none."""

    def __init__(self, namespaces: Namespaces, layout: Layout, seed: int) -> None:
        self._ways = layout.emulated
        self._counters = namespaces.folder / "emulator-counters"
        self._process: subprocess.Popen[str] | None = None
        if not self._ways:
            return
        self._counters.write_bytes(bytes(_COUNTERS.size * len(self._ways)))
        mtu_bytes = max(layout.mtu_bytes(*way) for way in self._ways)
        lines: list[list[object]] = [
            [
                seed % 2**31,
                CODEL_INTERVAL_S,
                *FRAME_WAIT_S,
                MAX_HOLD_S,
                OVERTAKEN_BY,
                mtu_bytes,
                len(self._ways),
            ],
            *(_settings(layout, *way) for way in self._ways),
        ]
        with tempfile.TemporaryFile("w+") as settings:
            settings.writelines(" ".join(map(str, line)) + "\n" for line in lines)
            settings.seek(0)
            # Where the scheduler shares time between sessions first, it should not share ours with the hosts.
            self._process = namespaces.popen(
                EMULATOR,
                [compiled(namespaces.folder), self._counters],
                stdin=settings,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                start_new_session=True,
            )
        assert self._process.stdout
        if (line := self._process.stdout.readline()) != "ready\n":
            raise TestbedError(f"the link emulator cannot start: {last_line(line)}")

    def check(self) -> None:
        if self._process and (status := self._process.poll()) is not None:
            raise TestbedError(f"the link emulator has died (exit status {status}), and its links with it")

    def counters(self, u: str, v: str) -> tuple[int, int, int, int]:
        """Packets and bytes sent, packets dropped, and packets that were over 1 ms late."""
        self.check()
        return _COUNTERS.unpack_from(self._counters.read_bytes(), _COUNTERS.size * self._ways.index((u, v)))

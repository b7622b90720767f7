"""Keeping idle cores from going to sleep. Run as a script, with a core's number, it keeps that one awake.

A virtual core that sleeps gives its place back to the hypervisor, and on a busy host can take milliseconds to
get it again. Every shaper runs on timers, so links then ran at as little as 60% of their setting.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

_MAX_CORES = 8  # beyond this, spinning on all of them is too much to do unasked
_CONTENDED_S = 0.001  # longer than any interrupt, and no longer than a scheduler's tick


def worth_it() -> bool:
    """True on a small virtual machine, unless spinning would use up a container's share of processor time."""

    def read(path: str) -> str:
        try:
            return Path(path).read_text()
        except OSError:
            return ""

    rationed = (read("/sys/fs/cgroup/cpu.max") or read("/sys/fs/cgroup/cpu/cpu.cfs_quota_us"))[:1].isdecimal()
    return (
        " hypervisor" in read("/proc/cpuinfo") and len(os.sched_getaffinity(0)) <= _MAX_CORES and not rationed
    )


def _spin(core: int) -> None:
    # Where the scheduler shares time between sessions first, our own session has to give way as well.
    for _ in range(2 * _MAX_CORES):
        try:
            with contextlib.suppress(FileNotFoundError, PermissionError):
                Path("/proc/self/autogroup").write_text("19")
            break
        except BlockingIOError:  # an ordinary user may do this ten times a second
            time.sleep(0.1)
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    # Even an idle task is owed a little time, which would come out of a prober's train. So after it has had to
    # wait for the core, it sleeps until it gets the core at once.
    waited_s = 0.0
    while True:
        due_s = time.monotonic()
        if waited_s > _CONTENDED_S:
            due_s += _CONTENDED_S
            time.sleep(_CONTENDED_S)
        else:
            os.sched_yield()
        waited_s = time.monotonic() - due_s


if __name__ == "__main__":
    with contextlib.suppress(OSError):
        _spin(int(sys.argv[1]))

"""The process that holds a testbed's namespaces, and ends whatever runs in them when its parent goes.

The namespaces have no names, so the kernel frees them once the last process in them has gone. This file is
run as a script, already in a network and a mount namespace of its own, and needs only the standard library.
"""

import contextlib
import ctypes
import json
import os
import select
import shutil
import signal
import sys
import time
from collections.abc import Collection
from pathlib import Path

#: From Linux's sched.h.
_CLONE_NEWNET = 0x40000000
#: From Linux's mount.h.
_MS_BIND = 0x1000
_END_S = 5.0  # a process that outlasts this is stuck in the kernel, and waiting would not help
#: The pause between two searches of /proc. It lets the killed processes go, and adds little to closing.
_POLL_S = 0.005

#: A new namespace inherits some of these from the machine, so none is left to chance.
_SETTINGS = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/icmp_ratelimit": 0,
    "ipv4/tcp_no_metrics_save": 1,  # so that one trial teaches the next nothing
    "ipv4/ip_unprivileged_port_start": 0,
    "ipv6/conf/all/disable_ipv6": 0,
    "ipv6/conf/all/forwarding": 1,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/default/addr_gen_mode": 1,  # no link-local address, and so no chatter from it
    "ipv6/conf/default/mldv2_unsolicited_report_interval": 1,  # in ms: have these over before any trial
    "ipv6/icmp/ratelimit": 0,
}


def end_processes(namespaces: Collection[str]) -> None:
    """Kill every other process in the given network namespaces, which the caller must be holding open."""
    deadline = time.monotonic() + _END_S
    found = True
    while found and time.monotonic() < deadline:  # again, in case one forked meanwhile
        found = False
        for pid in filter(str.isdecimal, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                if int(pid) != os.getpid() and os.readlink(f"/proc/{pid}/ns/net") in namespaces:
                    os.kill(int(pid), signal.SIGKILL)
                    found = True
        time.sleep(_POLL_S * found)


def _check(result: int, doing: str) -> None:
    if result != 0:
        raise SystemExit(f"cannot {doing}: {os.strerror(ctypes.get_errno())}")


def _open_namespace() -> int:
    for name, value in _SETTINGS.items():
        with contextlib.suppress(FileNotFoundError):  # a kernel without IPv6
            Path("/proc/sys/net", name).write_text(str(value))
    return os.open("/proc/self/ns/net", os.O_RDONLY)


def _keep(count: int, folder: Path, parent: int) -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    for file in (folder / "etc").iterdir():
        if (target := Path("/etc", file.name)).exists():
            _check(libc.mount(bytes(file), bytes(target), None, _MS_BIND, None), f"mount {target}")
    if Path("/run/nscd").is_dir():  # it would look names up for us, and on the real network
        _check(libc.mount(b"none", b"/run/nscd", b"tmpfs", 0, None), "hide /run/nscd")
    descriptors = []
    for _ in range(count):
        _check(libc.unshare(_CLONE_NEWNET), "make a network namespace")
        descriptors.append(_open_namespace())
    try:
        print(json.dumps(descriptors), flush=True)
        # The pipe closes when the parent dies, unless a fork of the parent has it too.
        while os.getppid() == parent and not select.select([sys.stdin], [], [], 0.5)[0]:
            pass
    finally:
        end_processes({os.readlink(f"/proc/self/fd/{descriptor}") for descriptor in descriptors})


if __name__ == "__main__":
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    try:
        _keep(int(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
    except OSError as error:
        sys.exit(f"cannot set up a network namespace: {error}")
    finally:
        shutil.rmtree(sys.argv[2], ignore_errors=True)

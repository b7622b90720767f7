"""The loop that sends packets on time.

It runs as a script in a process of its own, because one busy thread in the host program slows a Python loop
that shares its GIL by a factor of ten. So it imports the standard library alone, which also starts it quickly.
"""

import contextlib
import ctypes
import errno
import marshal
import os
import select
import socket
import struct
import sys
import time
from array import array
from collections.abc import Callable, Sequence
from typing import Any

#: Waking from a sleep takes up to about this long on a virtual machine, so the end of a wait is spun.
_SPIN_S = 200e-6
#: Held up for longer than this, a lone sender moves the rest of its schedule and does not catch up in a burst.
_STALL_S = 500e-6
#: From linux/prctl.h.
_PR_SET_TIMERSLACK = 29
#: The number of Linux's sched_setattr call, for which older C libraries have no function.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
#: The shortest time slice that Linux lets a task ask for.
_SLICE_NS = 100_000

#: Index of the socket, address, ancillary data, header with no sequence number, bytes of IP and UDP header.
Flow = tuple[int, tuple[Any, ...], list[tuple[int, int, bytes]], bytes, int]
#: Flows; start on the monotonic clock; whether it is the only sender; then, as the bytes of an array each,
#: every packet's flow ("H"), offset ("d"), size ("H") and hop limit ("B").
Job = tuple[list[Flow], float, bool, bytes, bytes, bytes, bytes]


def pace(sockets: Sequence[socket.socket], job: Job, sleep: Callable[[float], None]) -> tuple[bytes, int]:
    """Send, and return the send times ("d") and how many packets found this host's buffer or queue full."""
    flows, start_s, alone = job[:3]
    flow_of, offsets_s = array("H", job[3]), array("d", job[4])
    sizes, hop_limits = array("H", job[5]), job[6]
    packet = memoryview(bytearray(os.urandom(max(sizes, default=0))))  # random: a VPN cannot compress it
    sequences = [0] * len(flows)
    sent_s = array("d")
    full = 0
    clock = time.monotonic
    # Several senders may share a few cores, where spinning would make all of them late.
    spin_s = _SPIN_S if alone else 0.0
    last_s = clock()
    start_s = max(start_s, last_s)
    for flow, offset_s, size, hop_limit in zip(flow_of, offsets_s, sizes, hop_limits, strict=True):
        index, address, ancillary, header, overhead = flows[flow]
        sock = sockets[index]
        packet[: len(header) + 4] = header + sequences[flow].to_bytes(4, "big")
        sequences[flow] += 1
        payload = packet[: size - overhead]
        if hop_limit:
            ancillary = [*ancillary, hop_limit_message(sock.family, hop_limit)]
        due_s = start_s + offset_s
        while (now_s := clock()) < due_s:
            if due_s - now_s > spin_s:
                sleep(due_s - now_s - spin_s)
        if alone and (stall_s := now_s - max(due_s, last_s)) > _STALL_S:
            start_s += stall_s
            spin_s = 0.0  # others want this core, and a task that spins is soon made to wait for them again
        last_s = now_s
        sent_s.append(now_s)
        full += not send_datagram(sock, payload, ancillary, address)
    return sent_s.tobytes(), full


def send_datagram(
    sock: socket.socket,
    data: bytes | memoryview,
    ancillary: list[tuple[int, int, bytes]],
    address: tuple[Any, ...],
) -> bool:
    """False if this host had no room for it. Waiting for room would slow a train to the pace of our own link.

    An ICMP error about an earlier packet fails one call, so there is a second. After that the cause is a local
    firewall or a route that has gone, and the packet is lost like any other.
    """
    for _ in range(2):
        try:
            if ancillary:
                sock.sendmsg((data,), ancillary, 0, address)
            else:
                sock.sendto(data, address)
            break
        except OSError as error:
            if isinstance(error, BlockingIOError) or error.errno == errno.ENOBUFS:
                return False
    return True


def hop_limit_message(family: int, limit: int) -> tuple[int, int, bytes]:
    if family == socket.AF_INET6:
        return socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT, struct.pack("@i", limit)
    return socket.IPPROTO_IP, socket.IP_TTL, struct.pack("@i", limit)


def _serve(parent: socket.socket) -> None:
    """Jobs come as a length with the sockets attached, then marshalled data. It ends when the parent does."""

    def sleep(duration_s: float) -> None:
        if select.select([parent], [], [], duration_s)[0]:
            raise SystemExit

    parent.setblocking(True)
    parent.sendall(b"\0")
    while True:
        length, descriptors, _, _ = socket.recv_fds(parent, 4, 16)
        if not length:
            return
        job = marshal.loads(parent.recv(int.from_bytes(length, "big"), socket.MSG_WAITALL))
        with contextlib.ExitStack() as stack:
            sockets = [stack.enter_context(socket.socket(fileno=fd)) for fd in descriptors]
            reply = marshal.dumps(pace(sockets, job, sleep))
        parent.sendall(len(reply).to_bytes(4, "big") + reply)


def _ask_for_prompt_wakeups() -> None:
    """Neither request needs a privilege, and a refusal only costs precision."""
    libc = ctypes.CDLL(None)
    # By default the kernel may end a sleep 50 µs late to save power.
    libc.prctl(_PR_SET_TIMERSLACK, *map(ctypes.c_ulong, (1000, 0, 0, 0)))
    # From Linux 6.12, a task with a short time slice takes a busy core as it wakes. Its share stays the same.
    number = _SCHED_SETATTR.get(os.uname().machine)
    if number and sys.maxsize > 2**32 and os.sched_getscheduler(0) == os.SCHED_OTHER:
        attributes = struct.pack("=IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, _SLICE_NS, 0, 0)
        libc.syscall(ctypes.c_long(number), ctypes.c_long(0), attributes, ctypes.c_long(0))


if __name__ == "__main__":
    if sys.platform == "linux":
        _ask_for_prompt_wakeups()
    _serve(socket.socket(fileno=0))

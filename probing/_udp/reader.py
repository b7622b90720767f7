"""Reading datagrams in batches.

Each system call gives up the GIL, and next to a busy thread it takes 5 ms to get back. One `recvmsg` a packet
would then read 200 packets a second, so on Linux one `recvmmsg` reads them all.
"""

import ctypes
import socket
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from probing._udp import options
from probing._udp.header import PING_BYTES

#: About 2 ms of work for the event loop.
BATCH = 256
#: Room for a `sockaddr_in6`, which is 28 bytes, rounded up to a multiple of 8.
_NAME_BYTES = 32
#: Room for the control messages of a timestamp and a local address.
_CONTROL_BYTES = 96
_CMSG = struct.Struct("@Nii")

SocketAddress = tuple[Any, ...]


class Datagram(NamedTuple):
    head: bytes  # no more than our longest header
    size_bytes: int  # the whole UDP payload
    source: SocketAddress
    ancillary: options.Ancillary


def make_reader(sock: socket.socket) -> Callable[[], list[Datagram]]:
    """A function that returns up to `BATCH` waiting datagrams and never blocks."""
    if options.LINUX and hasattr(libc := ctypes.CDLL(None), "recvmmsg"):
        return _BatchReader(sock, libc).read
    return lambda: _read_singly(sock)


def _read_singly(sock: socket.socket) -> list[Datagram]:
    datagrams = []
    for _ in range(BATCH):
        try:
            data, source = sock.recvfrom(1 << 16)
        except BlockingIOError:
            break
        except OSError:  # some systems report an earlier send's ICMP error here
            continue
        datagrams.append(Datagram(data[:PING_BYTES], len(data), source, []))
    return datagrams


class _Slot(ctypes.Structure):
    """Room for one datagram, behind the `struct iovec` that points at its head."""

    _fields_ = (
        ("base", ctypes.c_void_p),
        ("length", ctypes.c_size_t),
        ("control", ctypes.c_ubyte * _CONTROL_BYTES),
        ("name", ctypes.c_ubyte * _NAME_BYTES),
        ("head", ctypes.c_ubyte * PING_BYTES),
    )


class _Msghdr(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint32),
        ("iov", ctypes.c_void_p),
        ("iov_length", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Mmsghdr(ctypes.Structure):
    _fields_ = (("header", _Msghdr), ("length", ctypes.c_uint))


class _BatchReader:
    def __init__(self, sock: socket.socket, libc: ctypes.CDLL) -> None:
        self._socket = sock
        self._recvmmsg = libc.recvmmsg
        self._slots = (_Slot * BATCH)()
        self._messages = (_Mmsghdr * BATCH)()
        for slot, message in zip(self._slots, self._messages, strict=True):
            start = ctypes.addressof(slot)
            slot.base, slot.length = start + _Slot.head.offset, PING_BYTES
            message.header = _Msghdr(
                start + _Slot.name.offset, _NAME_BYTES, start, 1, start + _Slot.control.offset, _CONTROL_BYTES
            )

    def read(self) -> list[Datagram]:
        flags = int(socket.MSG_DONTWAIT | socket.MSG_TRUNC)  # MSG_TRUNC: tell the size, copy only the head
        count = self._recvmmsg(self._socket.fileno(), self._messages, BATCH, flags, None)
        sources: dict[bytes, SocketAddress] = {}
        datagrams = []
        for index in range(count):
            slot, message = self._slots[index], self._messages[index]
            header = message.header
            name = bytes(slot.name)
            if name not in sources:
                sources[name] = _socket_address(self._socket.family, name)
            ancillary = _split_control(bytes(slot.control)[: header.control_length])
            datagrams.append(
                Datagram(bytes(slot.head)[: message.length], message.length, sources[name], ancillary)
            )
            header.name_length, header.control_length = _NAME_BYTES, _CONTROL_BYTES
        return datagrams


def _socket_address(family: int, name: bytes) -> SocketAddress:
    port = int.from_bytes(name[2:4], "big")
    if family == socket.AF_INET:
        return socket.inet_ntop(family, name[4:8]), port
    return socket.inet_ntop(family, name[8:24]), port, 0, struct.unpack_from("@I", name, 24)[0]


def _split_control(control: bytes) -> options.Ancillary:
    items = []
    start = 0
    while start + _CMSG.size <= len(control):
        length, level, kind = _CMSG.unpack_from(control, start)
        items.append((level, kind, control[start + _CMSG.size : start + length]))
        start += socket.CMSG_SPACE(length - _CMSG.size)
    return items

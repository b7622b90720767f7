"""TLS over a trio socket, by the standard library's `SSLObject`.

trio's `SSLStream` refers to itself, so OpenSSL's 40 KB for each closed connection would wait for a full garbage
collection. It also passes through the event loop for every 16 KB record, and cannot share the loop fairly
among handshakes.

Invariants: one task sends and one receives at a time. Only the sender writes to the socket once the handshake
is over, so a reply that OpenSSL owes (to a key update) leaves with the next data, which RFC 8446 allows. A
cancelled receive loses nothing. A cancelled send may have cut a record, so it closes the stream.

Every failure is an `OSError`, of which `ssl.SSLError` is one, or `trio.ClosedResourceError`.
"""

import contextlib
import errno
import os
import socket
import ssl
import sys

import trio

from _tightlink.forks import close_in_forked_child

#: The most that is encrypted, or read from the socket, in one pass of the event loop: about 0.2 ms of work.
_BATCH_BYTES = 256 << 10
#: The most that a TLS record holds (RFC 8446, section 5.1).
_RECORD_BYTES = 1 << 14
#: A record's type, version and length, of which the last two bytes are the length.
_RECORD_HEAD_BYTES = 5
#: The second byte of every record, in every version since SSL 3.0.
_TLS_MAJOR = 3


class TlsStream:
    def __init__(self, sock: trio.socket.SocketType, context: ssl.SSLContext, *, server_side: bool) -> None:
        self.socket = sock
        close_in_forked_child(sock)
        trio.SocketStream(sock)  # for its options: no Nagle delay, and little unsent data in the kernel
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=server_side)
        #: What has been read of a record that is not whole yet. OpenSSL gets only whole ones.
        self._partial = b""
        self._low_water_bytes = 1

    async def shake_hands(self, lock: trio.Lock) -> None:
        """Of the handshakes that share `lock`, one computes in each pass of the loop.

        A step takes up to 3 ms of signing and checking, and when many peers answer at once trio would run all
        of their steps before anything else. None holds the lock while it waits for its peer.
        """
        while True:
            async with lock:
                await trio.lowlevel.checkpoint()
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush()
            else:
                return await self._flush()
            if not await self._read_socket(_RECORD_BYTES):
                raise ConnectionResetError

    @property
    def peer_has_certificate(self) -> bool:
        return bool(self._tls.getpeercert(binary_form=True))

    async def send_all(self, *parts: bytes | bytearray | memoryview) -> None:
        """Send the parts one after another, without joining them first."""
        await trio.lowlevel.checkpoint_if_cancelled()
        try:
            for part in (memoryview(part) for part in parts):
                for start in range(0, len(part), _BATCH_BYTES):
                    self._tls.write(part[start : start + _BATCH_BYTES])
                    if self._outgoing.pending >= _BATCH_BYTES:
                        await self._flush()
            await self._flush()
        except trio.Cancelled:
            self.socket.close()
            raise

    @property
    def has_unread(self) -> bool:
        """Whether the next receive may return without yielding to other tasks."""
        return bool(self._incoming.pending or self._tls.pending())

    async def receive_some(self, coming_bytes: int = 1) -> bytes:
        """One record's worth, or nothing at the end. It yields to other tasks only if it must read the socket.

        The other side is known to send at least `coming_bytes` once it sends anything.
        """
        while True:
            if self.has_unread:
                with contextlib.suppress(ssl.SSLWantReadError):
                    return self._tls.read(_RECORD_BYTES)
            # Small reads keep OpenSSL's buffer small for the many connections that carry only requests.
            if not await self._read_socket(max(4 * _RECORD_BYTES, 2 * coming_bytes), coming_bytes):
                return b""

    async def receive_into(self, buffer: memoryview) -> int:
        """Decrypt straight into `buffer`, which the other side is known to fill. Returns how much, or 0 at the end."""
        filled = 0
        while filled < len(buffer):
            if not self.has_unread and (filled or not await self._read_socket(_BATCH_BYTES, len(buffer))):
                break
            try:
                count: int = self._tls.read(len(buffer) - filled, buffer[filled:])  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                continue
            if not count:
                break
            filled += count
        return filled

    async def _read_socket(self, most_bytes: int, coming_bytes: int = 1) -> bool:
        """Sleep until `coming_bytes` may have come. Waking for every other packet takes several times the CPU."""
        self._set_low_water(min(coming_bytes, _BATCH_BYTES) - len(self._partial))
        while True:
            await trio.lowlevel.wait_readable(self._descriptor())
            # trio's own `recv` would pass through the loop once more.
            with contextlib.suppress(BlockingIOError):
                data = os.read(self._descriptor(), min(most_bytes, _BATCH_BYTES))
                self._take_records(self._partial + data)
                return bool(data)

    def _descriptor(self) -> int:
        if (descriptor := self.socket.fileno()) < 0:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        return descriptor

    def _take_records(self, data: bytes) -> None:
        end = 0
        while (body := end + _RECORD_HEAD_BYTES) <= len(data):
            length = data[body - 2] << 8 | data[body - 1]
            if data[end + 1] != _TLS_MAJOR or length > 2 * _RECORD_BYTES:  # not TLS, as OpenSSL will say
                end = len(data)
            elif body + length <= len(data):
                end = body + length
            else:
                break
        self._incoming.write(memoryview(data)[:end])
        self._partial = data[end:]

    def _set_low_water(self, size_bytes: int) -> None:
        size_bytes = max(size_bytes, 1)
        if sys.platform == "linux" and (size_bytes > 1 or self._low_water_bytes > 1):
            with contextlib.suppress(OSError):  # the next read will say what is wrong
                if size_bytes != self._low_water_bytes:
                    self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size_bytes)
                    self._low_water_bytes = size_bytes
                # Linux holds back the acknowledgement of unread data, which the sender may be waiting for.
                self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    async def _flush(self) -> None:
        data = memoryview(self._outgoing.read())
        while data:
            # Without the flag, a program that has put SIGPIPE back to its default would die with the peer.
            data = data[await self.socket.send(data, getattr(socket, "MSG_NOSIGNAL", 0)) :]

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
import socket
import ssl
import sys

import trio

from _tightlink.forks import close_in_forked_child

#: The most that is encrypted, or read from the socket, in one pass of the event loop: about 0.2 ms of work.
_BATCH_BYTES = 256 << 10
#: The most that a TLS record holds (RFC 8446, section 5.1).
_RECORD_BYTES = 1 << 14


class TlsStream:
    def __init__(self, sock: trio.socket.SocketType, context: ssl.SSLContext, *, server_side: bool) -> None:
        self.socket = sock
        close_in_forked_child(sock)
        trio.SocketStream(sock)  # for its options: no Nagle delay, and little unsent data in the kernel
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=server_side)

    async def shake_hands(self, turn: trio.Lock) -> None:
        """Of the handshakes that share `turn`, one computes in each pass of the loop.

        A step takes up to 3 ms of signing and checking, and when many peers answer at once trio would run all
        of their steps before anything else. None holds the turn while it waits for its peer.
        """
        while True:
            async with turn:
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

    async def receive_some(self) -> bytes:
        """One record's worth, or nothing at the end. It yields to other tasks only if it must read the socket."""
        while True:
            try:
                return self._tls.read(_RECORD_BYTES)
            except ssl.SSLWantReadError:
                # Small reads keep OpenSSL's buffer small for the many connections that carry only requests.
                if not await self._read_socket(4 * _RECORD_BYTES):
                    return b""

    async def receive_into(self, buffer: memoryview) -> int:
        """Decrypt straight into `buffer`, which the other side is known to fill. Returns how much, or 0 at the end."""
        filled = 0
        while filled < len(buffer):
            try:
                count: int = self._tls.read(len(buffer) - filled, buffer[filled:])  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                if filled:
                    break
                # OpenSSL may hold all but the end of one record.
                await self._gather(min(len(buffer) - _RECORD_BYTES, _BATCH_BYTES))
                if not await self._read_socket(_BATCH_BYTES):
                    break
            else:
                if not count:
                    break
                filled += count
        return filled

    async def _gather(self, size_bytes: int) -> None:
        """Sleep until the socket holds this much. Waking for every other packet takes several times the CPU."""
        if size_bytes >= _RECORD_BYTES and sys.platform == "linux":
            with contextlib.suppress(OSError):  # the next read will say what is wrong
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size_bytes)
                try:
                    # Linux holds back the acknowledgement of unread data, which the sender may be waiting for.
                    self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                    await trio.lowlevel.wait_readable(self.socket)
                finally:
                    if self.socket.fileno() >= 0:
                        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)

    async def _read_socket(self, most_bytes: int) -> bool:
        return bool(self._incoming.write(await self.socket.recv(most_bytes)))

    async def _flush(self) -> None:
        data = memoryview(self._outgoing.read())
        while data:
            # Without the flag, a program that has put SIGPIPE back to its default would die with the peer.
            data = data[await self.socket.send(data, getattr(socket, "MSG_NOSIGNAL", 0)) :]

"""The two ends of a byte stream that travels along a tree, as trio streams.

Each peer keeps only the latest chunks, in memory, so the writer waits when the slowest reader is that far behind. A
stream survives a lost relay as a file does, but its tree is not planned again, it cannot be resumed, and nobody
joins it after its start.
"""

from collections.abc import Callable

import trio

from _tightlink.text import printable
from overlay._relay.chunks import MIN_CHUNK_BYTES, WINDOW_CHUNKS, Signal, StreamLog
from overlay._relay.delivery import Delivery, DeliveryError


class OutgoingStream(trio.abc.SendStream):
    """What is written here reaches every receiver, in order. `Peer.open_stream` makes one.

    `send_all` waits while the slowest receiver is 256 chunks behind; a chunk is one write, or 64 KiB of it.
    It raises `DeliveryError` once no receiver is left.
    """

    def __init__(self, log: StreamLog, slowest: Callable[[], int], changed: Signal) -> None:
        #: The outcome, once the `async with` block has ended.
        self.delivery: Delivery | None = None
        self._log = log
        self._slowest = slowest
        self._changed = changed
        self._writing = trio.Lock()

    async def wait_send_all_might_not_block(self) -> None:
        await self._changed.until(lambda: self._log.count - self._slowest() < WINDOW_CHUNKS)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        async with self._writing:
            if self._log.complete:
                raise trio.ClosedResourceError("the stream has been closed")
            view = memoryview(data).cast("B")
            for start in range(0, len(view), MIN_CHUNK_BYTES):
                await self.wait_send_all_might_not_block()
                await self._log.append(bytes(view[start : start + MIN_CHUNK_BYTES]))

    async def aclose(self) -> None:
        """Mark the end. Without this mark, receivers get an error and not a stream that looks whole."""
        async with self._writing:
            if not self._log.complete:
                await self.wait_send_all_might_not_block()
                await self._log.append(b"")


class IncomingStream(trio.abc.ReceiveStream):
    """A stream from another member. `Peer.accept_stream` returns one.

    Every byte is checked before it is handed over. `receive_some` returns b"" only at the true end, and raises
    `DeliveryError` if the stream breaks off.
    """

    def __init__(self, name: str, log: StreamLog) -> None:
        #: As the sender gave it.
        self.name = name
        self._log = log
        self._taken = 0
        self._rest = b""
        self._closed = False
        self._confirmed = False  # the sender has been told that everything arrived
        self._broken: str | None = None

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if max_bytes is not None and max_bytes < 1:
            raise ValueError("max_bytes must be at least 1")
        log = self._log
        await log.changed.until(lambda: self._rest or self._unread() or self._over())
        if self._closed:
            raise trio.ClosedResourceError("the stream has been closed")
        if not self._rest and self._unread():
            self._rest = bytes((await log.read(self._taken)).data)
            self._taken += 1
            log.changed.notify()
        if not self._rest and not log.complete:
            raise DeliveryError(f"the stream {printable(self.name)} broke off: {self._broken}")
        data = self._rest[:max_bytes]
        self._rest = self._rest[len(data) :]
        log.changed.notify()
        return data

    async def aclose(self) -> None:
        self._closed = True
        self._log.changed.notify()
        await trio.lowlevel.checkpoint()

    def _unread(self) -> bool:
        return self._taken < self._log.count - self._log.complete

    def _over(self) -> bool:
        return self._closed or self._confirmed or self._broken is not None

    async def _consumed(self) -> None:
        """Return when the application has read the last byte."""

        def behind() -> bool:
            return bool(self._rest) or self._unread()

        await self._log.changed.until(lambda: self._closed if behind() else self._log.complete)
        if behind():
            raise DeliveryError("its application closed the stream before the end")

    def _end(self, broken: str | None) -> None:
        self._confirmed = self._confirmed or broken is None
        self._broken = broken
        self._log.changed.notify()

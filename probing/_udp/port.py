"""One UDP socket, and the task that hands each datagram to the channel whose token it carries."""

import socket
import time
from typing import Protocol

import trio

from _tightlink.forks import close_in_forked_child
from probing._udp import options
from probing._udp.clock import SteadyClock
from probing._udp.header import PROBE, Header, parse_header
from probing._udp.pace import send_datagram
from probing._udp.reader import BATCH, Datagram, SocketAddress, make_reader
from probing._udp.wakeups import Wakeups

#: With kernel timestamps there is no haste, and a reader that wakes for every packet disturbs the pacing. So
#: it rests during a train, for as long as a quarter of the buffer lasts at 1 Gb/s, where full packets (of
#: about 2,300 bytes each in the kernel's count) take up this much a second.
_FILL_BYTES_PER_S = 192e6
#: However large the buffer, it rests no longer than this, since pings wait for their answers meanwhile.
_MAX_REST_S = 0.01


class Recipient(Protocol):
    def take(self, header: Header, datagram: Datagram, arrived_s: float) -> None: ...


class Port:
    def __init__(self, family: int, address: SocketAddress | None = None) -> None:
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        close_in_forked_child(self.socket)
        #: In probes, headers included.
        self.received_bytes = 0
        try:
            self.features = options.configure(self.socket)
            self.socket.bind(address or ("", 0))
        except OSError:
            self.socket.close()
            raise
        self.overhead_bytes = options.overhead_bytes(family)
        self.recipients: dict[bytes, Recipient] = {}
        self.wakeups = Wakeups()
        self._read = make_reader(self.socket)
        self._clock = SteadyClock()
        buffer_bytes = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._rest_s = (
            min(buffer_bytes / 4 / _FILL_BYTES_PER_S, _MAX_REST_S) if self.features.timestamps else 0
        )
        self._in_train = False

    @property
    def precise(self) -> bool:
        return self.features.timestamps and self.features.no_silent_drops

    async def run(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self.socket)
            if self.drain() and self._in_train:
                await self.wakeups.sleep(self._rest_s)

    def drain(self) -> bool:
        """Hand on one batch, and say whether that emptied the socket."""
        if not (datagrams := self._read()):
            options.discard_errors(self.socket)
            datagrams = self._read()  # the first call may only have reported such an error
        stamps_ns = [options.timestamp_ns(datagram.ancillary) for datagram in datagrams]
        if None in stamps_ns and self.features.timestamps:  # a sandbox may accept the option and ignore it
            self.features, self._rest_s = self.features._replace(timestamps=False), 0
        now_s = time.monotonic()
        stamped_s = iter(self._clock.convert([stamp for stamp in stamps_ns if stamp is not None]))
        self._in_train = False
        for datagram, stamp in zip(datagrams, stamps_ns, strict=True):
            arrived_s = now_s if stamp is None else next(stamped_s)
            header = parse_header(datagram.head)
            if header and (recipient := self.recipients.get(header.token)):
                recipient.take(header, datagram, arrived_s)
                self._in_train = header.kind == PROBE
                self.received_bytes += self._in_train * (datagram.size_bytes + self.overhead_bytes)
        if len(datagrams) == BATCH:
            return False
        self._clock.drained()
        return True

    def send(self, data: bytes, address: SocketAddress, ancillary: options.Ancillary) -> None:
        """A datagram that cannot be sent is lost like any other."""
        send_datagram(self.socket, data, ancillary, address)

    def close(self) -> None:
        self.socket.close()

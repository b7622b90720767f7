"""A UDP flow between two hosts that have each proved, by echoing a random value, that they want it.

The dialler sends pings with a nonce, and the listener answers with pongs that carry a cookie made from the
ping's source address. A pong with the nonce proves the listener; a ping with the cookie proves the dialler.
Until then `destination` is None, and there is nowhere to send a train.
"""

import abc
import hmac
import math
import secrets
import time
from array import array

import numpy as np
import trio

from probing._network import MAX_ROUND_PACKETS, Floats, Route
from probing._udp import options
from probing._udp.header import PING, PING_BYTES, PONG, PROBE, TOKEN_BYTES, Header
from probing._udp.port import Port
from probing._udp.reader import Datagram, SocketAddress

#: How long to wait after each ping that has had no answer: 3 s in all.
_RETRIES_S = (0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 1.0)
#: Ethernet, then PPPoE, common tunnels, IPv6's minimum and IPv4's.
_MTUS = (1500, 1492, 1460, 1440, 1420, 1400, 1380, 1360, 1280, 1200, 1000, 576)
#: Where fragmenting cannot be forbidden, an answer proves nothing about a size. This one fits nearly everywhere.
_SAFE_MTU = 1280
#: A fair queue or a parallel link can let a small ping overtake the large ones before it.
_OVERTAKE_S = 0.03
#: NATs forget an idle UDP flow after as little as 30 s.
_KEEPALIVE_S = 10.0
#: How long a whole train may sit behind others in a queue.
_FIRST_PACKET_S = 0.3
#: The gap assumed until a train shows its own: a full packet at 300 kb/s.
_SLOW_GAP_S = 0.04
#: How often a receiver checks whether a round is complete. Longer delays every round, and shorter disturbs the
#: pacing.
_POLL_S = 0.002


class Channel(abc.ABC):
    """What both ends do: note when probes arrive."""

    def __init__(self, port: Port, token: bytes) -> None:
        self.port = port
        self.token = token
        self.destination: tuple[SocketAddress, options.Ancillary] | None = None
        self.last_arrival_s = -math.inf
        self._gap_s = _SLOW_GAP_S
        self._round = -1
        self._arrived_s = array("d")  # by sequence number
        self._count = 0
        self._dropped = options.dropped(port.socket)
        port.recipients[token] = self

    def take(self, header: Header, datagram: Datagram, arrived_s: float) -> None:
        if header.kind != PROBE:
            self._take_ping(header, datagram, arrived_s)
            return
        if header.round != self._round:
            if self._round >= 0 and (header.round - self._round) % 0x10000 >= 0x8000:
                return  # a straggler from an earlier round
            self._round = header.round
            self._arrived_s, self._count = array("d"), 0
        if header.sequence >= MAX_ROUND_PACKETS:
            return
        if header.sequence >= len(self._arrived_s):
            self._arrived_s += array("d", [math.nan]) * (header.sequence + 256 - len(self._arrived_s))
        if math.isnan(self._arrived_s[header.sequence]):  # of duplicates, the first counts
            self._gap_s = (
                max(0.8 * self._gap_s, arrived_s - self.last_arrival_s) if self._count else _SLOW_GAP_S
            )
            self._arrived_s[header.sequence] = self.last_arrival_s = arrived_s
            self._count += 1

    @abc.abstractmethod
    def _take_ping(self, header: Header, datagram: Datagram, arrived_s: float) -> None: ...

    def has_all(self, round_: int, count: int) -> bool:
        return round_ == self._round and self._count >= count

    def patience_s(self, round_: int) -> float:
        """How long a silence may last in a train that is still coming, going by its latest gaps."""
        return min(3 * self._gap_s, _FIRST_PACKET_S) if round_ == self._round else _FIRST_PACKET_S

    def arrivals(self, round_: int, count: int) -> Floats:
        """When each of the round's packets came, or NaN."""
        arrived_s = np.full(count, np.nan)
        if round_ == self._round:
            known = self._arrived_s[:count]
            arrived_s[: len(known)] = known
        return arrived_s

    def new_drops(self) -> int:
        """What the socket has dropped since the last call."""
        before, self._dropped = self._dropped, options.dropped(self.port.socket)
        return (self._dropped - before) % 2**32

    def close(self) -> None:
        self.port.recipients.pop(self.token, None)


class ListeningChannel(Channel):
    """Waits on all of a host's listening ports, and settles on the one where the dialler proves itself."""

    def __init__(self, ports: list[Port]) -> None:
        super().__init__(ports[0], secrets.token_bytes(TOKEN_BYTES))
        self._secret = secrets.token_bytes(16)
        self._ports = {len(port.socket.getsockname()): port for port in ports}  # one for each family
        for port in ports:
            port.recipients[self.token] = self

    def _take_ping(self, header: Header, datagram: Datagram, arrived_s: float) -> None:
        if header.kind != PING:
            return
        port = self._ports[len(datagram.source)]
        cookie = hmac.digest(self._secret, repr(datagram.source[:2]).encode(), "sha256")[:TOKEN_BYTES]
        ancillary = options.reply_ancillary(datagram.ancillary)
        pong = header._replace(kind=PONG, cookie=cookie).encode()
        if hmac.compare_digest(header.cookie, cookie):
            if port is not self.port:
                self.port = port
                self.new_drops()
            self.destination = datagram.source, ancillary
            pong = pong.ljust(datagram.size_bytes, b"\0")
        port.send(pong, datagram.source, ancillary)

    def close(self) -> None:
        for port in self._ports.values():
            port.recipients.pop(self.token, None)


class DiallingChannel(Channel):
    def __init__(self, port: Port, token: bytes, address: SocketAddress) -> None:
        super().__init__(port, token)
        self._address = address
        self._nonce = secrets.token_bytes(TOKEN_BYTES)
        self._cookie = bytes(TOKEN_BYTES)
        self._pings_s: list[float] = []
        self._rtt_s = self._full_rtt_s = math.inf
        self._mtu_bytes = 0
        self._answered = -1  # the latest ping that has had its pong
        self._pong = trio.Event()
        self._keepalive = trio.CancelScope()

    async def open(self, patience_s: float = math.inf) -> Route | None:
        """Prove both ends and find the largest packet that passes both ways. None if UDP does not get through."""
        with trio.move_on_after(patience_s):
            await self._exchange(())
        if self._answered < 0:
            return None
        sizes = [size for size in _MTUS if self.port.features.no_fragments or size <= _SAFE_MTU]
        for batch in (sizes[:1], sizes, sizes):
            if not await self._exchange(tuple(batch)):
                return None
            with trio.move_on_after(_OVERTAKE_S + self._rtt_s / 2):
                while self._mtu_bytes < sizes[0]:
                    await self._pong.wait()
            if self._mtu_bytes:
                return Route(self._rtt_s, self._mtu_bytes, full_rtt_s=self._full_rtt_s)
        return None

    async def _exchange(self, sizes: tuple[int, ...]) -> bool:
        """Send pings of these sizes, then small ones until one is answered."""
        for size in sizes:
            self._ping(size)
        first = len(self._pings_s)
        for wait_s in _RETRIES_S:
            self._ping()
            with trio.move_on_after(wait_s):
                while self._answered < first:
                    await self._pong.wait()
                return True
        return False

    def _ping(self, size_bytes: int = 0) -> None:
        ping = Header(PING, self.token, 0, len(self._pings_s), self._nonce, self._cookie).encode()
        self._pings_s.append(time.monotonic())
        self.port.send(ping.ljust(size_bytes - self.port.overhead_bytes, b"\0"), self._address, [])

    def _take_ping(self, header: Header, datagram: Datagram, arrived_s: float) -> None:
        ours = hmac.compare_digest(header.nonce, self._nonce) and header.sequence < len(self._pings_s)
        if header.kind != PONG or not ours:
            return
        self.destination = self._address, []
        self._cookie = header.cookie
        self._rtt_s = min(self._rtt_s, max(0.0, arrived_s - self._pings_s[header.sequence]))
        if datagram.size_bytes > PING_BYTES:
            self._full_rtt_s = min(self._full_rtt_s, max(0.0, arrived_s - self._pings_s[header.sequence]))
            size_bytes = min(datagram.size_bytes + self.port.overhead_bytes, _MTUS[0])
            self._mtu_bytes = max(self._mtu_bytes, size_bytes if size_bytes >= _MTUS[-1] else 0)
        self._answered = max(self._answered, header.sequence)
        self._pong.set()
        self._pong = trio.Event()

    async def keep_alive(self) -> None:
        """Returns when the channel is closed."""
        with self._keepalive:
            while True:
                await trio.sleep(_KEEPALIVE_S)
                self._ping()

    def close(self) -> None:
        self._keepalive.cancel()
        super().close()


async def wait_for_trains(due: list[tuple[Channel, int]], round_: int, quiet_s: float) -> None:
    """Return when each channel has its count of packets, or when nothing more is coming."""
    began_s = time.monotonic()
    ports = {channel.port for channel, _ in due}
    while True:
        now_s = time.monotonic()  # before reading, in case the host program holds the loop afterwards
        emptied = all([port.drain() for port in ports])  # noqa: C419 (every port has to be read)
        pending = [channel for channel, count in due if not channel.has_all(round_, count)]
        if not pending:
            return
        last_s = max(began_s, *(channel.last_arrival_s for channel, _ in due))
        if emptied and now_s > last_s + quiet_s + max(channel.patience_s(round_) for channel in pending):
            return
        await pending[0].port.wakeups.sleep(_POLL_S if emptied else 0)

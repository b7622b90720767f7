"""Opening the UDP flow between two hosts, or finding that only TCP gets through.

Either host may be behind NAT, so the client tries each as the dialler. It sends `accept` to the listener, and
`dial` with that token to the dialler. If no UDP passes either way and both hosts answer `load`, the path is
measured by TCP alone.

The two hosts then prove to each other that they want the flow, in `probing._udp.channel`:

1. The dialler sends a 32-byte ping from any port, and repeats it for up to 3 s until it is answered.
2. The listener answers each ping with a pong, from the address that the ping came to. The pong repeats the
   sequence number and nonce, and has a cookie that depends on a secret and on the ping's source address and
   port. It is 32 bytes long unless the ping had the right cookie.
3. A pong with the dialler's nonce proves the listener. A ping with the right cookie proves its source, which
   becomes the destination of the listener's probes, and gets a pong of its own size.
4. The dialler sends pings of 1,500 bytes and, if they fail, of smaller sizes down to 576. The largest that is
   answered is the path's MTU, for both directions.
5. The dialler pings every 10 s to keep NAT mappings alive, always with the latest cookie.

Datagrams are sent with fragmenting forbidden, where the system allows. One with an unknown version, kind or token
gets no answer. Pings count from 0, and their round is 0. Probes count from 0 for each token, direction and round.
"""

import ipaddress
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from overlay._hosting.loads import SUPPORTED
from overlay._hosting.schedule import MAX_PACKET_BYTES
from overlay._hosting.tcp_settings import TcpSettings
from overlay._network.host import Host
from overlay._wire.address import Address
from overlay._wire.connection import Refused
from overlay._wire.frames import Message
from probing import HostError, Route
from probing._internal import SELF, Flow
from probing._internal.transport import TOKEN_BYTES

#: The handshake has four exchanges of pings, and each may need its 3 s of retries.
_DIAL_S = 12.0
#: The size of datagram that every IPv4 host must accept (RFC 791).
_MIN_MTU_BYTES = 576
#: Time for the first four pings, which leave at 0, 0.1, 0.3 and 0.6 s.
_PATIENCE_S = 0.7


class _Way(NamedTuple):
    """One way to open a path: which end dials, and at which of the other's addresses."""

    dialler: Host
    listener: Host
    address: Address


class OpenPath(NamedTuple):
    token: bytes
    route: Route
    #: What each end's TCP does, by the host's name.
    tcp: Mapping[str, TcpSettings]
    #: The host that dials, and the address at which it reaches the other.
    way: tuple[str, Address]

    def route_from(self, source: str, target: str) -> Route:
        windows = (self.tcp[source].send_window_bytes, self.tcp[target].receive_window_bytes)
        return replace(
            self.route,
            congestion_control=self.tcp[source].congestion_control,
            window_bytes=min(filter(None, windows), default=None),
            tcp_loads=self.tcp[source].loads and self.tcp[target].loads,
        )


async def open_path(source: Host, target: Host, listening: Address | None) -> OpenPath:
    """One end dials the other, and the flow then serves both directions.

    This host dials whenever it can, so that it may sit behind NAT. `listening` is its own address.
    """
    ways = _ways(source, target, listening)
    without_udp = None
    for way in ways:
        with way.listener.drop_on_error():
            accepted = await way.listener.call("accept")
            token = accepted.blob("token", TOKEN_BYTES)
            listener_tcp = _tcp(way.listener, way.dialler, accepted)
        # The round trip between the two ends by way of this host, as far as it is known.
        trip_s = sum(host.rtt_s for host in (way.dialler, way.listener) if host.rtt_s < math.inf)
        if path := await _open_udp(way, token, listener_tcp, trip_s):
            return path
        without_udp = without_udp or await _open_without_udp(way, token, listener_tcp, trip_s)
    if without_udp:
        return without_udp
    if not ways and not (source.connection and target.connection):
        raise HostError(
            (source if source.connection else target).name, "cannot be dialled, and neither can this host"
        )
    raise udp_blocked((source.name, target.name), ways[0].address.port if ways else 0)


def _ways(source: Host, target: Host, listening: Address | None) -> list[_Way]:
    """Every way in which one end could dial the other, in the order in which to try them."""
    ways = []
    for dialler, listener in ((source, target), (target, source)):
        if listener.connection:
            addresses = [listener.connection.address, listener.connection.other_address]
        elif listening and dialler.connection and dialler.connection.address is None:
            addresses = [Address(dialler.connection.local_ip, listening.port)]
        else:
            addresses = []
        ways += [_Way(dialler, listener, address) for address in addresses if address]
    # A loopback address means something else on another host, so it is the last resort.
    return sorted(ways, key=lambda way: ipaddress.ip_address(way.address.host).is_loopback)


async def _open_udp(way: _Way, token: bytes, listener_tcp: TcpSettings, trip_s: float) -> OpenPath | None:
    """Have the dialler run the UDP handshake. Returns None if it gets no answer."""
    dialler, listener, address = way
    fields = {"token": token, "host": address.host, "port": address.port}
    if listener_tcp.loads and SUPPORTED:  # TCP can stand in, so a long wait would buy little
        fields["patience_s"] = _PATIENCE_S + 3 * trip_s
    reply = await dialler.try_call("dial", ["udp"], _DIAL_S, **fields)
    if isinstance(reply, Refused):
        return None
    with dialler.drop_on_error():
        mtu_bytes = reply.integer("mtu", _MIN_MTU_BYTES, MAX_PACKET_BYTES)
        tcp = {listener.name: listener_tcp, dialler.name: _tcp(dialler, listener, reply)}
        rtt_s = reply.number("rtt_s", 0, _DIAL_S)
        route = Route(rtt_s, mtu_bytes, full_rtt_s=reply.number("full_rtt_s", 0, _DIAL_S, default=rtt_s))
    return OpenPath(token, route, tcp, (dialler.name, address))


async def _open_without_udp(
    way: _Way, token: bytes, listener_tcp: TcpSettings, trip_s: float
) -> OpenPath | None:
    """A path for TCP loads alone. Returns None unless both ends run them."""
    dialler, listener, address = way
    if not listener_tcp.loads:
        return None
    with dialler.drop_on_error():
        dialler_tcp = _tcp(dialler, listener, await dialler.call("ping"))
    if not dialler_tcp.loads:
        return None
    tcp = {listener.name: listener_tcp, dialler.name: dialler_tcp}
    return OpenPath(token, Route(trip_s, MAX_PACKET_BYTES, udp=False), tcp, (dialler.name, address))


def udp_blocked(flow: Flow, port: int) -> HostError:
    if SELF not in flow:
        return HostError(flow[1], f"exchanges no UDP with {flow[0]}", other=flow[0])
    return HostError(
        flow[flow[0] == SELF], f"UDP is blocked: TCP works, but nothing answers on UDP port {port}"
    )


def _tcp(host: Host, other: Host, reply: Message) -> TcpSettings:
    """A peer says what its TCP does. This host reads it from its own connection to the other end."""
    if host.connection is None and other.connection:
        return TcpSettings.of(other.connection._socket)
    return TcpSettings.from_message(reply)

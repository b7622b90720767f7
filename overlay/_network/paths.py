"""Opening the UDP flow between two hosts."""

import ipaddress
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from overlay._hosting.schedule import MAX_PACKET_BYTES
from overlay._hosting.tcp_settings import TcpSettings
from overlay._network.host import Host
from overlay._wire.address import Address
from overlay._wire.connection import Refused
from overlay._wire.frames import Message
from probing import HostError, Route
from probing._internal import TOKEN_BYTES

_DIAL_S = 12.0  # four exchanges of pings, each of which may need all its retries
_MIN_MTU_BYTES = 576


class OpenPath(NamedTuple):
    token: bytes
    route: Route
    #: By host.
    tcp: Mapping[str, TcpSettings]

    def route_from(self, source: str, target: str) -> Route:
        windows = (self.tcp[source].send_window_bytes, self.tcp[target].receive_window_bytes)
        return replace(
            self.route,
            congestion_control=self.tcp[source].congestion_control,
            window_bytes=min(filter(None, windows), default=None),
        )


async def open_path(source: Host, target: Host, listening: Address | None) -> OpenPath:
    """One end dials the other, and the flow then serves both directions.

    This host dials whenever it can, so that it may sit behind NAT. `listening` is its own address.
    """
    ways = []
    for dialler, listener in ((source, target), (target, source)):
        if listener.connection:
            addresses = [listener.connection.address, listener.connection.other_address]
        elif listening and dialler.connection and dialler.connection.address is None:
            addresses = [Address(dialler.connection.local_ip, listening.port)]
        else:
            addresses = []
        ways += [(dialler, listener, address) for address in addresses if address]
    # A loopback address means something else on another host, so it is the last resort.
    ways.sort(key=lambda way: ipaddress.ip_address(way[2].host).is_loopback)

    for dialler, listener, address in ways:
        with listener.blame():
            accepted = await listener.call("accept")
            token, tcp = (
                accepted.blob("token", TOKEN_BYTES),
                {listener.name: _tcp(listener, dialler, accepted)},
            )
        reply = await dialler.try_call(
            "dial", "udp", _DIAL_S, token=token, host=address.host, port=address.port
        )
        if not isinstance(reply, Refused):
            with dialler.blame():
                mtu_bytes = reply.integer("mtu", _MIN_MTU_BYTES, MAX_PACKET_BYTES)
                tcp[dialler.name] = _tcp(dialler, listener, reply)
                return OpenPath(token, Route(reply.number("rtt_s", 0, _DIAL_S), mtu_bytes), tcp)

    if source.connection and target.connection:
        raise HostError(target.name, f"exchanges no UDP with {source.name}", other=source.name)
    peer = source if source.connection else target
    if not ways:
        raise HostError(peer.name, "cannot be dialled, and neither can this host")
    raise HostError(
        peer.name, f"UDP is blocked: TCP works, but nothing answers on UDP port {ways[0][2].port}"
    )


def _tcp(host: Host, other: Host, reply: Message) -> TcpSettings:
    """A peer says what its TCP does. This host looks at its own connection to the other end."""
    if host.connection is None and other.connection:
        return TcpSettings.of(other.connection._socket)
    return TcpSettings.from_message(reply)

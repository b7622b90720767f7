"""Opening the UDP flow between two hosts."""

import ipaddress
from typing import NamedTuple

from overlay._hosting.schedule import MAX_PACKET_BYTES
from overlay._network.host import Host
from overlay._wire.address import Address
from overlay._wire.connection import Refused
from probing import HostError, Route
from probing._internal import TOKEN_BYTES

_DIAL_S = 12.0  # four exchanges of pings, each of which may need all its retries
_MIN_MTU_BYTES = 576


class OpenPath(NamedTuple):
    token: bytes
    route: Route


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
            token = (await listener.call("accept")).blob("token", TOKEN_BYTES)
        reply = await dialler.try_call(
            "dial", "udp", _DIAL_S, token=token, host=address.host, port=address.port
        )
        if not isinstance(reply, Refused):
            with dialler.blame():
                mtu_bytes = reply.integer("mtu", _MIN_MTU_BYTES, MAX_PACKET_BYTES)
                return OpenPath(token, Route(reply.number("rtt_s", 0, _DIAL_S), mtu_bytes))

    if source.connection and target.connection:
        raise HostError(target.name, f"exchanges no UDP with {source.name}", other=source.name)
    peer = source if source.connection else target
    if not ways:
        raise HostError(peer.name, "cannot be dialled, and neither can this host")
    raise HostError(
        peer.name, f"UDP is blocked: TCP works, but nothing answers on UDP port {ways[0][2].port}"
    )

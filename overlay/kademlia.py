"""Finding members through py-libp2p's Kademlia DHT. It needs the extra: `pip install 'tightlink[dht]'`.

Members are providers of a key made from the overlay's name. A provider record has only libp2p addresses, so each
provider is then asked, over libp2p, for the port of its tightlink peer.
"""

import contextlib
import hashlib
import random
from collections.abc import AsyncIterator, Iterable
from typing import Any

import trio

from _tightlink.errors import PeerError, UsageError
from _tightlink.tasks import gather
from _tightlink.text import printable
from overlay._members import Discovery
from overlay._wire.address import Address

__all__ = ["Kademlia", "open_kademlia"]

_PORT_PROTOCOL = "/tightlink/port/1"
_CONTACT_S = 5.0
_LOOKUP_S = 30.0
#: Joining needs one living member. Asking this many allows for records that have outlived theirs.
_ASKED = 12


class Kademlia(Discovery):
    """A DHT node, as `open_kademlia` gives it. Pass it to `open_peer` as `discovery`."""

    def __init__(self, host: Any, dht: Any, overlay_name: str, bootstrap: list[Any]) -> None:
        self._host = host
        self._dht = dht
        self._bootstrap = bootstrap
        # A multihash: SHA-256, 32 bytes.
        self._key = b"\x12\x20" + hashlib.sha256(f"tightlink overlay {overlay_name}".encode()).digest()
        self._port = 0
        host.set_stream_handler(_PORT_PROTOCOL, self._tell_port)

    @property
    def addresses(self) -> list[str]:
        """Multiaddresses that other nodes can use as `bootstrap`."""
        return [str(address) for address in self._host.get_addrs()]

    async def announce(self, port: int) -> None:
        self._port = port
        await self._connect()
        with trio.move_on_after(_LOOKUP_S):
            await self._dht.provider_store.provide(self._key)

    async def find(self) -> list[str]:
        from libp2p.kad_dht.provider_store import ProviderStore

        await self._connect()
        providers = list(self._dht.provider_store.get_providers(self._key))
        # A store that knows any provider, if only its own node, does not ask the network. An empty one does.
        empty = ProviderStore(host=self._host, peer_routing=self._dht.peer_routing)
        with trio.move_on_after(_LOOKUP_S):
            providers += await empty.find_providers(self._key)
        others = list({p.peer_id: p for p in providers if p.peer_id != self._host.get_id()}.values())
        asked = random.SystemRandom().sample(others, min(_ASKED, len(others)))
        return [str(address) for address in await gather(self._ask_port, asked) if address]

    async def _connect(self) -> None:
        async def attempt(node: Any) -> None:
            # libp2p's failures have no common base class.
            with contextlib.suppress(Exception), trio.move_on_after(_CONTACT_S):
                await self._host.connect(node)
                await self._dht.routing_table.add_peer(node)

        if self._bootstrap and not self._dht.get_routing_table_size():
            await gather(attempt, self._bootstrap)
            if not self._dht.get_routing_table_size():
                raise PeerError("no bootstrap node of the DHT answers")

    async def _tell_port(self, stream: Any) -> None:
        with contextlib.suppress(Exception), trio.move_on_after(_CONTACT_S):
            await stream.write(self._port.to_bytes(2, "big"))
            await stream.close()

    async def _ask_port(self, provider: Any) -> Address | None:
        with contextlib.suppress(Exception), trio.move_on_after(_CONTACT_S):
            await self._host.connect(provider)
            stream = await self._host.new_stream(provider.peer_id, [_PORT_PROTOCOL])
            answer, (ip, _) = await stream.read(2), stream.get_remote_address()
            await stream.close()
            if len(answer) == 2 and (port := int.from_bytes(answer, "big")):
                return Address(ip, port)
        return None


@contextlib.asynccontextmanager
async def open_kademlia(
    overlay_name: str, bootstrap: Iterable[str] = (), *, listen: str = "/ip4/0.0.0.0/tcp/0"
) -> AsyncIterator[Kademlia]:
    """Run a DHT node. It contacts `bootstrap` and the nodes that those lead to; there are no built-in ones.

    Raises `PeerError` if there are bootstrap nodes and none answers. `overlay_name` is no secret: whoever knows
    it can list the members' addresses, though not join them.
    """
    try:
        from libp2p import new_host
        from libp2p.crypto.ed25519 import create_new_key_pair
        from libp2p.kad_dht.kad_dht import DHTMode, KadDHT
        from libp2p.peer.peerinfo import info_from_p2p_addr
        from libp2p.tools.anyio_service import background_trio_service
        from multiaddr import Multiaddr
    except ImportError:
        raise UsageError("discovery by DHT needs py-libp2p: pip install 'tightlink[dht]'") from None
    try:
        names = [bootstrap] if isinstance(bootstrap, str) else bootstrap
        nodes = [info_from_p2p_addr(Multiaddr(name)) for name in names]
        listening = Multiaddr(listen)
    except Exception as error:
        raise UsageError(
            f"not a multiaddress such as /ip4/192.0.2.1/tcp/4001/p2p/ID: {printable(error)}"
        ) from None
    host = new_host(key_pair=create_new_key_pair())
    failure = None
    async with host.run(listen_addrs=[listening]):
        dht = KadDHT(host, DHTMode.SERVER)
        async with background_trio_service(dht):
            try:
                kademlia = Kademlia(host, dht, overlay_name, nodes)
                await kademlia._connect()
                yield kademlia
            except Exception as error:  # libp2p's nurseries would wrap it in exception groups
                failure = error
            finally:
                with trio.move_on_after(_CONTACT_S, shield=True):
                    await host.close()  # leaving `run` alone keeps the port open
    if failure:
        raise failure

"""Finding members through py-libp2p's Kademlia DHT. It needs the extra: `pip install 'tightlink[dht]'`.

Members are providers of a key made from the overlay's name. A provider record has only libp2p addresses, so each
provider is then asked, over libp2p, for the port of its tightlink peer.

A py-libp2p node keeps the first 20 providers of a key for 48 hours and ignores later ones, so dead members would
shut out the living. Members therefore also provide a key made from the hour and a page number, taking the first
page with room. The plain key is what earlier releases look up, and it needs no clock.
"""

import contextlib
import hashlib
import time
from collections.abc import AsyncIterator, Iterable
from typing import Any

import trio

from _tightlink.errors import PeerError, UsageError
from _tightlink.files import StrPath
from _tightlink.tasks import gather
from _tightlink.text import printable
from overlay._dht_identity import hold_identity
from overlay._members import Discovery
from overlay._wire.address import Address

__all__ = ["Kademlia", "open_kademlia"]

_PORT_PROTOCOL = "/tightlink/port/1"
#: The time for one exchange with one node. It allows for a handshake on a slow path, and each batch of providers with
#: a dead one in it takes this long.
_CONTACT_S = 5.0
#: The time for one lookup, which asks several nodes in turn and may meet dead ones. A lookup that hangs delays
#: joining by this much.
_LOOKUP_S = 30.0
#: Providers are asked a page's worth at a time, until one answers. Fewer would wait for more dead ones in turn.
_ASKED = 20
#: Kademlia's k, which py-libp2p also takes as the most providers of one key.
_PAGE = 20
#: With more starts than these pages hold in one period, a newcomer goes unlisted until the next. It still finds others.
_MAX_PAGES = 8
#: Members announce themselves every few minutes, so a period and the one before it list all the living.
_PERIOD_S = 3600


class Kademlia(Discovery):
    """A DHT node, as `open_kademlia` gives it. Pass it to `open_peer` as `discovery`."""

    def __init__(self, host: Any, dht: Any, overlay_name: str, bootstrap: list[Any]) -> None:
        self._host = host
        self._dht = dht
        self._bootstrap = bootstrap
        self._name = f"tightlink overlay {overlay_name}"
        self._port = 0
        host.set_stream_handler(_PORT_PROTOCOL, self._tell_port)

    @property
    def addresses(self) -> list[str]:
        """Multiaddresses that other nodes can use as `bootstrap`."""
        return [str(address) for address in self._host.get_addrs()]

    async def announce(self, port: int) -> None:
        self._port = port
        await self._connect()
        period = _period()
        pages = await self._pages(period)
        me = self._host.get_id()
        page = next((n for n, listed in enumerate(pages) if me in listed), len(pages) - 1)
        store = self._dht.provider_store
        with trio.move_on_after(_LOOKUP_S):
            await gather(store.provide, [self._key(), self._key(period, page)])
        store.providing_keys &= {self._key()}  # or libp2p would renew every past period's for ever

    async def find(self) -> list[str]:
        await self._connect()

        async def listed(period: int | None) -> list[dict[Any, Any]]:
            return [await self._providers(self._key())] if period is None else await self._pages(period)

        oldest_first = await gather(listed, [None, _period() - 1, _period()])
        providers = {key: each for pages in oldest_first for page in pages for key, each in page.items()}
        providers.pop(self._host.get_id(), None)
        left = list(providers.values())
        while left:
            left, asked = left[:-_ASKED], left[-_ASKED:]
            if found := [str(address) for address in await gather(self._ask_port, asked) if address]:
                return found
        return []

    def _key(self, *parts: int) -> bytes:
        """A multihash: SHA-256, 32 bytes."""
        return b"\x12\x20" + hashlib.sha256("\0".join(map(str, [self._name, *parts])).encode()).digest()

    async def _pages(self, period: int) -> list[dict[Any, Any]]:
        """Up to the first that has room."""
        pages: list[dict[Any, Any]] = []
        while len(pages) < _MAX_PAGES and (not pages or len(pages[-1]) >= _PAGE):
            pages.append(await self._providers(self._key(period, len(pages))))
        return pages

    async def _providers(self, key: bytes) -> dict[Any, Any]:
        from libp2p.kad_dht.provider_store import ProviderStore

        # A store that knows any provider, if only its own node, does not ask the network. An empty one does.
        answers = ProviderStore(host=self._host, peer_routing=self._dht.peer_routing)
        with trio.move_on_after(_LOOKUP_S):
            await answers.find_providers(key)
        # What it returns counts a provider once for each node that names it, and stops at 20. Its store does not.
        found = [*self._dht.provider_store.get_providers(key), *answers.get_providers(key)]
        return {provider.peer_id: provider for provider in found}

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


def _period() -> int:
    return int(time.time() // _PERIOD_S)


@contextlib.asynccontextmanager
async def open_kademlia(
    overlay_name: str,
    bootstrap: Iterable[str] = (),
    *,
    listen: str = "/ip4/0.0.0.0/tcp/0",
    identity_file: StrPath | None = None,
) -> AsyncIterator[Kademlia]:
    """Run a DHT node. It contacts `bootstrap` and the nodes that those lead to; there are no built-in ones.

    Raises `PeerError` if there are bootstrap nodes and none answers. `overlay_name` is no secret: whoever knows
    it can list the members' addresses, though not join them.

    The node's identity is kept in `identity_file`, which is made if it is missing. By default that is under
    `$XDG_STATE_HOME/tightlink`, and where nothing can be written the identity lasts for this run.
    """
    try:
        from libp2p import new_host
        from libp2p.crypto.ed25519 import create_new_key_pair
        from libp2p.kad_dht.kad_dht import DHTMode, KadDHT
        from libp2p.peer.peerinfo import info_from_p2p_addr
        from libp2p.tools.anyio_service import background_trio_service
        from multiaddr import Multiaddr
    except ImportError:
        raise UsageError(
            "discovery by DHT needs Python 3.13 or older and py-libp2p: pip install 'tightlink[dht]'"
        ) from None
    try:
        names = [bootstrap] if isinstance(bootstrap, str) else bootstrap
        nodes = [info_from_p2p_addr(Multiaddr(name)) for name in names]
        listening = Multiaddr(listen)
    except Exception as error:
        raise UsageError(
            f"not a multiaddress such as /ip4/192.0.2.1/tcp/4001/p2p/ID: {printable(error)}"
        ) from None
    with hold_identity(identity_file, f"{overlay_name} {listen}") as seed:
        host = new_host(key_pair=create_new_key_pair(seed))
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

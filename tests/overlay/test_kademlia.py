import importlib.util
import sys

import pytest
import trio

import overlay
from _tightlink.errors import PeerError, UsageError
from overlay._wire.keys import generate_key
from overlay.kademlia import open_kademlia

needs_libp2p = pytest.mark.skipif(
    not importlib.util.find_spec("libp2p"), reason="the dht extra is not installed"
)
LOOPBACK = "/ip4/127.0.0.1/tcp/0"


async def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "libp2p", None)
    with pytest.raises(UsageError, match=r"tightlink\[dht\]"):
        async with open_kademlia("ours"):
            pass


@needs_libp2p
async def test_members_that_know_only_a_bootstrap_node_find_each_other(tmp_path):
    generate_key(key := tmp_path / "key")

    async def member(name, task_status):
        async with (
            open_kademlia(name, boot.addresses, listen=LOOPBACK) as dht,
            overlay.open_peer(key_file=key, listen="127.0.0.1:0", discovery=dht) as peer,
        ):
            task_status.started(peer)
            await trio.sleep_forever()

    async with open_kademlia("none", listen=LOOPBACK) as boot, trio.open_nursery() as nursery:
        stranger, *ours = [await nursery.start(member, name) for name in ("theirs", "ours", "ours", "ours")]
        with trio.fail_after(30):
            while any(len(peer.members()) < 3 for peer in ours):  # noqa: ASYNC110
                await trio.sleep(0.1)
        assert {m.name for m in ours[0].members()} == {peer.address for peer in ours}
        assert len(stranger.members()) == 1
        nursery.cancel_scope.cancel()


@needs_libp2p
async def test_bad_and_dead_bootstrap_nodes():
    with pytest.raises(UsageError, match="multiaddress"):
        async with open_kademlia("ours", ["nonsense"], listen=LOOPBACK):
            pass
    async with open_kademlia("ours", listen=LOOPBACK) as gone:
        addresses = gone.addresses
    with pytest.raises(PeerError, match="no bootstrap node"):
        async with open_kademlia("ours", addresses, listen=LOOPBACK):
            pass

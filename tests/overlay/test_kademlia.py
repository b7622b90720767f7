import importlib.util
import sys

import pytest
import trio

import overlay
from _tightlink.errors import FileError, PeerError, UsageError
from overlay._dht_identity import hold_identity
from overlay._wire.keys import generate_key
from overlay.kademlia import open_kademlia

needs_libp2p = pytest.mark.skipif(
    not importlib.util.find_spec("libp2p"), reason="the dht extra is not installed"
)
LOOPBACK = "/ip4/127.0.0.1/tcp/0"


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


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
        with trio.fail_after(120):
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


@needs_libp2p
async def test_a_restarted_node_keeps_its_identity_and_is_found_at_its_new_port():
    async with open_kademlia("none", listen=LOOPBACK) as boot:
        identities = set()
        for port in (1001, 1002):
            async with open_kademlia("ours", boot.addresses, listen=LOOPBACK) as dht:
                identities.add(dht.addresses[0].rpartition("/")[2])
                await dht.announce(port)
                async with open_kademlia("ours", boot.addresses, listen=LOOPBACK) as other:
                    assert await other.find() == [f"127.0.0.1:{port}"]
        assert len(identities) == 1


@needs_libp2p
async def test_dead_providers_do_not_shut_out_a_living_one(monkeypatch):
    from libp2p.crypto.ed25519 import create_new_key_pair
    from libp2p.peer.id import ID
    from libp2p.peer.peerinfo import PeerInfo
    from multiaddr import Multiaddr

    monkeypatch.setattr("overlay.kademlia._period", lambda: 7)
    async with open_kademlia("ours", listen=LOOPBACK) as boot:
        for page, key in enumerate([boot._key(), boot._key(6, 0), boot._key(7, 0), boot._key(7, 1)]):
            for n in range(20):
                dead = ID.from_pubkey(create_new_key_pair(bytes([page, n] * 16)).public_key)
                boot._dht.provider_store.add_provider(key, PeerInfo(dead, [Multiaddr(LOOPBACK)]))
        async with (
            open_kademlia("ours", boot.addresses, listen=LOOPBACK) as living,
            open_kademlia("ours", boot.addresses, listen=LOOPBACK) as newcomer,
        ):
            await living.announce(1001)
            assert await newcomer.find() == ["127.0.0.1:1001"]


def test_nodes_that_run_together_have_different_identities():
    with hold_identity(None, "ours") as first, hold_identity(None, "ours") as second:
        assert first != second
    with hold_identity(None, "ours") as again:
        assert again == first


def test_an_identity_file_serves_one_node_and_is_never_replaced(tmp_path):
    path = tmp_path / "node.key"
    with (
        hold_identity(path, ""),
        pytest.raises(UsageError, match="another DHT node"),
        hold_identity(path, ""),
    ):
        pass
    path.write_text("notes")
    with pytest.raises(FileError, match="not a tightlink key"), hold_identity(path, ""):
        pass
    assert path.read_text() == "notes"


def test_with_nowhere_to_write_a_node_still_gets_an_identity(monkeypatch, caplog):
    monkeypatch.setenv("XDG_STATE_HOME", "/dev/null")
    with hold_identity(None, "ours") as seed:
        assert len(seed) == 32
    assert "this run only" in caplog.text

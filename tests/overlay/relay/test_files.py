"""One file between real peers, both in pieces and along one tree."""

import hashlib
import os
import shutil
from pathlib import Path

import pytest
import trio

from _tightlink.errors import FileError, PeerError, UsageError
from overlay._relay import DeliveryError, outgoing
from overlay._wire.connection import Refused
from tests.overlay.relay.world import CHUNK, DATA, OFFER, contents, until

FIXTURE = Path(__file__).parents[1] / "fixtures" / "partial-v1"


@pytest.mark.parametrize("size", [0, 1, CHUNK, len(DATA)])
async def test_every_receiver_gets_the_file_and_nothing_else(world, either_way, size):
    peers = await world.peers(3)
    world.chain(*peers)
    seen = []
    result = await world.send(peers, DATA[:size], "é 名.bin", progress=seen.append)
    assert (result.delivered, result.failed) == ([peer.name for peer in peers], {})
    assert all(contents(peer) == {"é 名.bin": DATA[:size]} for peer in peers)
    assert result.sha256 == hashlib.sha256(DATA[:size]).hexdigest()
    assert [(status.state, status.received_bytes) for status in seen[-1]] == [("done", size)] * 3
    if size == len(DATA):
        assert sorted(child for _, child in result.edges) == sorted(result.delivered)
        assert either_way == "mesh" or result.edges == list(world.edges)
        assert sum(size for *_, size in result.edge_bytes) >= 3 * size * (either_way == "mesh")
        assert result.predicted_bps.keys() == result.achieved_bps.keys() == set(result.delivered)


async def test_a_leaf_whose_disk_spoils_the_file_never_shows_it_and_the_next_send_mends_it(world, either_way):
    leaf = await world.peer()

    async def rot(copy):
        if world.writes[leaf.dir] == 35:
            os.pwrite(copy.contents.descriptor, b"rot", 30 * CHUNK + 5)

    world.hooks[leaf.dir] = rot
    assert "corrupt" in (await world.send([leaf])).failed[leaf.name]
    assert "file.bin" not in contents(leaf)
    world.hooks.clear(), world.writes.clear()
    assert (await world.send([leaf])).failed == {}
    assert (contents(leaf), world.writes[leaf.dir]) == ({"file.bin": DATA}, 1 if either_way == "mesh" else 11)


@pytest.mark.usefixtures("either_way")
async def test_sending_again_finishes_only_what_is_missing(world):
    whole, half = peers = await world.peers(2)

    async def interrupt(_):
        if world.writes[half.dir] >= 25:
            await until((whole.dir / "file.bin").exists)
            scope.cancel()
            raise PeerError("interrupted")

    world.hooks[half.dir] = interrupt
    with trio.CancelScope() as scope:
        await world.send(peers)
    await until(lambda: not half.receiver._sessions)
    missing = 41 - world.writes[half.dir]
    world.hooks.clear(), world.writes.clear()
    result = await world.send(peers)
    assert (result.delivered, result.edges) == ([whole.name, half.name], [("self", half.name)])
    assert (world.writes, contents(half)) == ({half.dir: missing}, {"file.bin": DATA})


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    ("data", "writes"), [(bytes(range(251)) * 1000, 3), (DATA[:251_000], 4)], ids=["same", "new"]
)
async def test_a_version_1_partial_file_is_resumed_if_it_is_right(world, data, writes):
    peer = await world.peer()
    shutil.copytree(FIXTURE, peer.dir, dirs_exist_ok=True)
    await world.send([peer], data, "old.bin")
    assert (contents(peer), world.writes[peer.dir]) == ({"old.bin": data}, writes)


async def test_a_partial_file_of_a_newer_release_is_left_alone(world):
    peer = await world.peer()
    shutil.copytree(FIXTURE, peer.dir, dirs_exist_ok=True)
    next(peer.dir.glob("*.json")).write_text('{"version": 2}')
    before = contents(peer)
    assert "version 2" in (await world.send([peer], DATA, "old.bin")).failed[peer.name]
    assert contents(peer) == before


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("when", ["before", "during"])
async def test_a_different_file_is_replaced_only_on_request(world, when):
    peer = await world.peer()

    async def put_theirs(_=None):
        (peer.dir / "file.bin").write_bytes(DATA[::-1])

    if when == "before":
        await put_theirs()
    world.hooks[peer.dir] = put_theirs
    assert "--overwrite" in (await world.send([peer])).failed[peer.name]
    assert contents(peer)["file.bin"] == DATA[::-1]
    assert (await world.send([peer], overwrite=True)).failed == {}
    assert contents(peer) == {"file.bin": DATA}


async def test_links_in_the_directory_are_never_written_through(world):
    peer, outside = await world.peer(), world.folder / "outside"
    outside.write_bytes(b"mine")
    (peer.dir / "file.bin").symlink_to(outside)
    assert (await world.send([peer], overwrite=True)).failed == {}
    (peer.dir / next(FIXTURE.glob("*.part")).name).symlink_to(outside)
    assert peer.name in (await world.send([peer], name="old.bin")).failed
    assert outside.read_bytes() == b"mine"


async def test_no_name_leads_out_of_the_directory(world):
    peer, source = await world.peers(2)
    names = [
        "../x",
        str(world.folder / "x"),
        "a/b",
        "..\\x",
        "",
        ".",
        "..",
        "a\0",
        "a\n",
        "é" * 128,
        ".TightLink-1",
    ]
    with await source.dial(peer.name) as connection:
        for name in names:
            with pytest.raises(Refused, match="refuses the name"):
                await connection.call("offer", name=name, **OFFER)
    assert [path for path in world.folder.rglob("*") if path.is_file()] == []


async def test_a_guest_can_neither_send_nor_fetch(world):
    peer, guest = await world.peer(), await world.peer(secret=None)
    with await guest.dial(peer.name) as connection:
        for op in ("offer", "feed", "fetch", "push", "pull", "members", "link", "call_back", "forward"):
            with pytest.raises(Refused, match="guests"):
                await connection.call(op, name="x", **OFFER)
    assert contents(peer) == {}


async def test_each_refusal_has_its_reason_and_the_others_get_the_file(world, monkeypatch):
    small, closed = await world.peer(max_file_bytes=1000), await world.peer(directory=False)
    gone, good = await world.peers(2)
    gone.stop()
    result = await world.send([small, closed, gone, good])
    assert result.delivered == [good.name]
    for peer, reason in [(small, "--max-size"), (closed, "--dir"), (gone, "")]:
        assert reason in result.failed[peer.name]
    monkeypatch.setattr(os, "statvfs", lambda _: os.statvfs_result((512, 512, 9, 1, 1, 1, 1, 1, 0, 255)))
    assert "disk is full" in (await world.send([good], name="second")).failed[good.name]
    await until(lambda: not good.receiver._sessions)  # it tidies up once the sender has hung up
    assert (contents(small), list(contents(good))) == ({}, ["file.bin"])


@pytest.mark.usefixtures("either_way")
async def test_a_file_that_changes_while_it_is_sent_reaches_nobody(world):
    peer = await world.peer()

    async def change_once_hashed(_):
        await hashed.wait()
        world.hooks.clear()
        with open(world.folder / "file.bin", "r+b") as file:  # noqa: ASYNC230
            file.write(DATA[::-1] * 8)

    hashed, prepare = trio.Event(), outgoing.OutgoingFile.prepare

    async def prepare_and_tell(*args):
        await prepare(*args)
        hashed.set()

    world.monkeypatch.setattr(outgoing.OutgoingFile, "prepare", prepare_and_tell)
    world.hooks[peer.dir] = change_once_hashed
    assert "changed" in (await world.send([peer], DATA * 8)).failed[peer.name]
    assert "file.bin" not in contents(peer)


async def test_bad_arguments(world):
    me = await world.peer()
    for path in (world.folder / "missing", "/dev/null"):
        with pytest.raises(FileError, match="cannot read"):
            await me.sender.send(path)
    with pytest.raises(DeliveryError, match="nobody"):
        await me.sender.send(__file__)
    for options in (
        {"peers": []},
        {"peers": ["a b"]},
        {"peers": [me.name], "max_children": 0},
        {"peers": [me.name], "max_rate_bps": 0},
        {"peers": [me.name], "name": "a/b"},
        {"peers": [me.name], "by": "luck"},
    ):
        with pytest.raises(UsageError):
            await me.sender.send(__file__, **options)


async def test_with_no_peers_named_every_member_with_a_directory_gets_it_even_behind_nat(world, either_way):
    seed, hidden, closed = (
        await world.peer(),
        await world.peer(listen=False),
        await world.peer(directory=False),
    )
    source = await world.peer(listen=False)
    for peer in (hidden, closed, source):
        await peer.membership.join(seed.name)
    world.chain(hidden, seed)  # tempting, but it cannot be a parent
    (world.folder / "file.bin").write_bytes(DATA)
    result = await source.sender.send(world.folder / "file.bin")
    assert (sorted(result.delivered), result.failed) == (sorted([seed.name, hidden.name]), {})
    assert hidden.name not in [parent for parent, *_ in result.edges + result.edge_bytes]
    assert contents(hidden) == contents(seed) == {"file.bin": DATA}
    (world.folder / "second").write_bytes(DATA)
    await source.sender.send(world.folder / "second")
    assert either_way == "mesh" or world.plans[-1].paths == result.topology.paths  # offered for reuse

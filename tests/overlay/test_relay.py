"""Transfers between real peers on loopback. Measuring is replaced by a topology that each test gives."""

import errno
import hashlib
import itertools
import os
import random
import shutil
from pathlib import Path

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

import selection
from _tightlink.errors import FileError, PeerError, UsageError
from overlay._hosting.limits import Limits
from overlay._members import Membership
from overlay._network import open_network
from overlay._node import open_node
from overlay._relay import DeliveryError, Receiver, chunks, files, remote, sender, transfer
from overlay._relay.repair import adopt, ancestors
from overlay._wire.address import Address
from overlay._wire.connection import Refused
from overlay._wire.frames import Message

SECRET = bytes(32)
CHUNK = chunks.MIN_CHUNK_BYTES
DATA = random.Random(1).randbytes(40 * CHUNK + 123)
FIXTURE = Path(__file__).parent / "fixtures" / "partial-v1"


class World:
    def __init__(self, nursery, folder, monkeypatch):
        self.nursery, self.folder, self.monkeypatch = nursery, folder, monkeypatch
        self.edges, self.plans, self.hooks, self.writes = {}, [], {}, {}
        monkeypatch.setattr(sender, "plan_tree", self.plan_tree)
        store = files.IncomingFile._store

        async def hooked(log, chunk):
            where = log._partial.target.parent
            if where in self.hooks:
                await self.hooks[where](log)
            await store(log, chunk)
            self.writes[where] = self.writes.get(where, 0) + 1

        monkeypatch.setattr(files.IncomingFile, "_store", hooked)

    async def plan_tree(self, network, peers, *, known, **_):
        self.plans.append(known)
        topology = selection.Topology(
            selection.Path(*flow, available_bps=r) for flow, r in self.edges.items()
        )
        topology.merge(known or selection.Topology())
        return topology

    def chain(self, *peers, rate_bps=50e6):
        names = ["self", *(peer.name for peer in peers)]
        self.edges |= dict.fromkeys(itertools.pairwise(names), rate_bps)

    async def peer(self, *, listen=True, directory=True, secret=SECRET, **options):
        async def run(task_status):
            address = Address("127.0.0.1", 0) if listen else None
            with trio.CancelScope() as scope:
                async with open_node(secret, address, guest_limits=Limits()) as node:
                    node.dir, node.stop = self.folder / node.id.hex(), scope.cancel
                    node.receiver = Receiver(node, node.dir if directory else None, **options)
                    node.membership = Membership(node, files=directory, streams=options.get("streams", False))
                    node.sender = sender.Sender(node, node.membership, lambda: open_network(node))
                    node.name = node.membership.members()[0].name
                    task_status.started(node)
                    await trio.sleep_forever()

        return await self.nursery.start(run)

    async def peers(self, count, **options):
        return [await self.peer(**options) for _ in range(count)]

    async def send(self, peers, data=DATA, name="file.bin", **options):
        (self.folder / name).write_bytes(data)
        source = await self.peer(listen=False)
        with trio.fail_after(30):
            return await source.sender.send(self.folder / name, [peer.name for peer in peers], **options)


@pytest.fixture
async def world(nursery, tmp_path, monkeypatch):
    return World(nursery, tmp_path, monkeypatch)


def contents(peer):
    return {path.name: path.read_bytes() for path in peer.dir.iterdir()}


async def hang(*_):
    await trio.sleep_forever()


async def until(condition):
    with trio.fail_after(15):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(0.005)


@pytest.mark.parametrize("size", [0, 1, CHUNK, len(DATA)])
async def test_every_receiver_gets_the_file_and_nothing_else(world, size):
    peers = await world.peers(3)
    world.chain(*peers)
    seen = []
    result = await world.send(peers, DATA[:size], "é 名.bin", progress=seen.append)
    assert (result.delivered, result.failed) == ([peer.name for peer in peers], {})
    assert all(contents(peer) == {"é 名.bin": DATA[:size]} for peer in peers)
    assert result.sha256 == hashlib.sha256(DATA[:size]).hexdigest()
    assert [(status.state, status.received_bytes) for status in seen[-1]] == [("done", size)] * 3
    if size == len(DATA):
        assert result.edges == list(world.edges)
        assert result.predicted_bps.keys() == result.achieved_bps.keys() == set(result.delivered)


async def test_chunks_are_passed_on_before_the_file_is_whole_or_has_its_name(world):
    relay, leaf = await world.peers(2)
    world.chain(relay, leaf)

    async def wait_for_leaf(log):
        await until(lambda: world.writes.get(leaf.dir, 0) == log.count)
        assert not (relay.dir / "file.bin").exists()

    world.hooks[relay.dir] = wait_for_leaf
    assert (await world.send([relay, leaf])).failed == {}


async def test_a_slow_receiver_does_not_hold_up_its_sibling(world):
    relay, slow, fast = await world.peers(3)
    world.chain(relay, slow)
    world.chain(relay, fast)
    world.hooks[slow.dir] = lambda _: until((fast.dir / "file.bin").exists)
    result = await world.send([relay, slow, fast], DATA * 8)  # more than the sockets can hold
    assert result.failed == {}
    assert (relay.name, fast.name) in result.edges


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("dies", "lost: closed"),
        ("silent", "lost: silent"),
        ("full", "disk is full"),
        ("rots", "corrupt"),
    ],
)
async def test_children_of_a_failed_relay_go_on_from_what_they_have(world, monkeypatch, fault, said):
    monkeypatch.setattr(transfer, "_PATIENCE_S", 0.5)
    monkeypatch.setattr(remote, "GIVE_UP_S", 2.0)
    relay, *children = peers = await world.peers(3)
    for child in children:
        world.chain(relay, child)

    async def no_room(offset, data):
        with files.explained("write"):
            raise OSError(errno.ENOSPC, "")

    async def strike(log):
        if log.count == 20:
            await until(lambda: all(world.writes.get(child.dir) == 20 for child in children))
            if fault == "dies":
                relay.stop()
            elif fault == "silent":
                (session,) = relay.receiver._sessions.values()
                session._control.send = hang
                await trio.sleep_forever()
            elif fault == "full":
                log._partial.write = no_room
            else:
                write = log._partial.write
                log._partial.write = lambda offset, data: write(offset, data[::-1])

    world.hooks[relay.dir] = strike
    result = await world.send(peers)
    assert list(result.failed) == [relay.name]
    assert said in result.failed[relay.name]
    assert all(contents(child) == {"file.bin": DATA} for child in children)
    assert [world.writes[child.dir] for child in children] == [41, 41]
    assert not (relay.dir / "file.bin").exists()


async def test_a_child_that_cannot_get_data_from_a_healthy_parent_moves(world, monkeypatch):
    monkeypatch.setattr(transfer, "_PATIENCE_S", 0.3)
    relay, leaf = await world.peers(2)
    world.chain(relay, leaf)
    relay.handlers["fetch"] = hang
    result = await world.send([relay, leaf])
    assert result.failed == {}
    assert ("self", leaf.name) in result.edges


async def test_a_child_that_arrives_as_the_transfer_ends_is_no_fault(world):
    relay, source = await world.peers(2)
    with await source.dial(relay.name) as control:
        await control.call("offer", name="x", **OFFER)
        (session,) = relay.receiver._sessions.values()
        await until(lambda: session.log)

        class SlowChild:
            _socket, wait_readable = None, hang

            async def send(self, _):
                control.close()
                await until(lambda: not relay.receiver._sessions)

        await relay.receiver._on_fetch(SlowChild(), Message({"transfer": OFFER["transfer"], "start": 0}))


async def test_a_leaf_whose_disk_spoils_the_file_never_shows_it_and_the_next_send_mends_it(world):
    leaf = await world.peer()

    async def rot(log):
        if log.count == 35:
            os.pwrite(log._descriptor, b"rot", 30 * CHUNK + 5)

    world.hooks[leaf.dir] = rot
    assert "corrupt" in (await world.send([leaf])).failed[leaf.name]
    assert "file.bin" not in contents(leaf)
    world.hooks.clear(), world.writes.clear()
    assert (await world.send([leaf])).failed == {}
    assert (contents(leaf), world.writes[leaf.dir]) == ({"file.bin": DATA}, 11)


async def test_sending_again_finishes_only_what_is_missing(world):
    whole, half = peers = await world.peers(2)

    async def interrupt(log):
        if log.count == 25:
            await until((whole.dir / "file.bin").exists)
            scope.cancel()
            await trio.sleep_forever()

    world.hooks[half.dir] = interrupt
    with trio.CancelScope() as scope:
        await world.send(peers)
    world.hooks.clear(), world.writes.clear()
    result = await world.send(peers)
    assert (result.delivered, result.edges) == ([whole.name, half.name], [("self", half.name)])
    assert (world.writes, contents(half)) == ({half.dir: 16}, {"file.bin": DATA})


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


OFFER = {"transfer": bytes(16), "size": 0, "chunk": CHUNK, "sha256": hashlib.sha256().digest(), "report_s": 1}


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
        for op in ("offer", "feed", "fetch", "members", "link", "call_back", "forward"):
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
    monkeypatch.setattr(os, "fstatvfs", lambda _: os.statvfs_result((512, 512, 9, 1, 1, 1, 1, 1, 0, 255)))
    assert "disk is full" in (await world.send([good], name="second")).failed[good.name]
    await until(lambda: not good.receiver._sessions)  # it tidies up once the sender has hung up
    assert (contents(small), list(contents(good))) == ({}, ["file.bin"])


async def test_a_file_that_changes_while_it_is_sent_reaches_nobody(world):
    peer = await world.peer()
    plan = world.plan_tree

    async def change_and_plan(*args, **options):
        (world.folder / "file.bin").write_bytes(DATA[::-1])
        return await plan(*args, **options)

    world.monkeypatch.setattr(sender, "plan_tree", change_and_plan)
    assert "changed" in (await world.send([peer])).failed[peer.name]
    assert "file.bin" not in contents(peer)


async def test_bad_arguments(world):
    me = await world.peer()
    for path in (world.folder / "missing", world.folder):
        with pytest.raises(FileError, match="cannot read"):
            await me.sender.send(path)
    with pytest.raises(DeliveryError, match="nobody"):
        await me.sender.send(__file__)
    for options in ({"peers": []}, {"peers": ["a b"]}, {"peers": [me.name], "max_children": 0}):
        with pytest.raises(UsageError):
            await me.sender.send(__file__, **options)


async def test_with_no_peers_named_every_member_with_a_directory_gets_it_even_behind_nat(world):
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
    assert hidden.name not in [parent for parent, _ in result.edges]
    assert contents(hidden) == contents(seed) == {"file.bin": DATA}
    (world.folder / "second").write_bytes(DATA)
    await source.sender.send(world.folder / "second")
    assert world.plans[-1].paths == result.topology.paths  # the last measurements are offered for reuse


async def test_an_edge_that_falls_short_leads_to_a_new_plan(world, monkeypatch):
    for module in (remote, transfer):
        monkeypatch.setattr(module, "RATE_WINDOW_S", 0.4)
    relay, leaf = await world.peers(2)
    world.edges[("self", relay.name)] = 12e6
    world.edges[(relay.name, leaf.name)] = 11e6
    world.edges[("self", leaf.name)] = 1e6

    async def crawl(log):
        await trio.sleep(0.1 if len(world.plans) == 1 else 0)

    async def slow_until_replanned(log):
        if log.count == 100:
            world.edges[("self", leaf.name)] = 10e6
            await until(lambda: len(world.plans) == 2)

    world.hooks |= {leaf.dir: crawl, relay.dir: slow_until_replanned}
    result = await world.send([relay, leaf], DATA * 4)
    assert result.failed == {}
    seen = world.plans[1].path(relay.name, leaf.name)
    assert (seen.method, seen.available_bps < 7e6) == ("transfer", True)
    assert ("self", leaf.name) in result.edges
    assert contents(leaf) == {"file.bin": DATA * 4}


async def read_all(peer, into, on_data=None):
    stream = await peer.receiver.accept_stream()
    into[peer.name] = bytearray()
    try:
        while data := await stream.receive_some(50_000):
            into[peer.name] += data
            if on_data:
                await on_data(stream)
    except PeerError as error:
        into[peer.name] = error


async def test_a_stream_longer_than_the_window_survives_the_loss_of_a_relay(world):
    relay, *others = peers = await world.peers(3, streams=True)
    source, got = await world.peer(), {}
    world.chain(*peers)
    pieces = [DATA[start : start + 3000] for start in range(0, len(DATA), 3000)] + [b"", DATA]
    for peer in peers:
        world.nursery.start_soon(read_all, peer, got)
    with trio.fail_after(30):
        async with source.sender.open_stream("live", [peer.name for peer in peers]) as stream:
            for index, piece in enumerate(pieces):
                await stream.send_all(piece)
                if index == 400:
                    relay.stop()
    assert list(stream.delivery.failed) == [relay.name]
    assert [got[peer.name] for peer in others] == [DATA * 2] * 2
    assert isinstance(got[relay.name], DeliveryError)


async def test_a_reader_that_stops_holds_the_writer_at_the_window(world):
    peer, source = await world.peer(streams=True), await world.peer()
    async with source.sender.open_stream("live", [peer.name]) as stream:
        for _ in range(chunks.WINDOW_CHUNKS):
            await stream.send_all(b"x")
        with trio.move_on_after(0.4) as timer:
            await stream.send_all(b"x")
        assert timer.cancelled_caught
        got = {}
        world.nursery.start_soon(read_all, peer, got)
    assert (got[peer.name], stream.delivery.failed) == (b"x" * chunks.WINDOW_CHUNKS, {})


async def test_a_stream_that_breaks_off_does_not_look_whole(world):
    peer, source, got = await world.peer(streams=True), await world.peer(), {}
    world.nursery.start_soon(read_all, peer, got)
    with pytest.raises(KeyError):
        async with source.sender.open_stream("live", [peer.name]) as stream:
            await stream.send_all(b"half")
            raise KeyError
    await until(lambda: isinstance(got.get(peer.name), DeliveryError))


async def test_the_writer_hears_when_no_reader_is_left(world):
    peer, source = await world.peer(streams=True), await world.peer()
    with pytest.raises(DeliveryError, match="accepts no streams"):
        async with peer.sender.open_stream("live", [source.name]):
            pass
    with pytest.raises(DeliveryError, match="closed the stream"), trio.fail_after(15):
        async with source.sender.open_stream("live", [peer.name]) as stream:
            await (await peer.receiver.accept_stream()).aclose()
            while True:
                await stream.send_all(b"x")


def test_one_orphan_stands_in_for_the_lost_relay():
    parents = {"top": "self", "lost": "top", "a": "lost", "b": "lost", "c": "lost"}
    hosts = ["top", "a", "b", "c"]
    new = adopt(parents, ["a", "b", "c"], relays=hosts, hungry=hosts, broken=(), max_children=1)
    assert new == {"a": "top", "b": "a", "c": "b"}


@settings(derandomize=True, deadline=None)
@given(st.randoms(), st.integers(2, 12), st.sampled_from([None, 1, 2]))
def test_repair_always_leaves_a_tree_of_living_relays(rng, count, max_children):
    hosts = [f"p{n}" for n in range(count)]
    parents = {host: rng.choice(["self", *hosts[:n]]) for n, host in enumerate(hosts)}
    living = rng.sample(hosts, rng.randrange(1, count))
    orphans = [host for host in living if parents[host] not in ["self", *living] or rng.random() < 0.2]
    broken = {(parents[host], host) for host in orphans}
    parents |= adopt(parents, orphans, relays=living, hungry=living, broken=broken, max_children=max_children)
    for host in living:
        line = [above for above, _ in zip(ancestors(parents, host), range(count + 1), strict=False)]
        assert line[-1] == "self"
        assert set(line[:-1]) <= set(living)


async def test_the_file_arrives_even_if_nothing_can_be_measured(world):
    async def refuse(*_, **__):
        raise PeerError("UDP is blocked")

    world.monkeypatch.setattr(sender, "plan_tree", refuse)
    peer = await world.peer()
    result = await world.send([peer])
    assert (contents(peer), result.predicted_bps) == ({"file.bin": DATA}, {})
    assert "UDP is blocked" in result.warnings[0]

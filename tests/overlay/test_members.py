import random
from dataclasses import replace

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from _tightlink.errors import PeerError
from overlay._members import Membership, links, membership, roster
from overlay._members.roster import Record, Roster
from overlay._node import open_node
from overlay._wire.address import Address
from overlay._wire.frames import Message, ProtocolError, decode_body, encode_frame

SECRET = bytes(32)


def record(number, **fields):
    return Record(bytes([number]) * 16, **{"address": Address("127.0.0.1", 1000 + number), **fields})


def test_a_full_list_still_fits_the_reply_to_a_newcomer():
    mine = Roster(record(0))
    dead = [Record(n.to_bytes(16), 0, Address("127.0.0.2", n), died_at=0.0) for n in range(1, 4000)]
    mine.merge([record(1), *dead], 10.0)
    reply = decode_body(encode_frame({"ok": True, "members": mine.to_wire(10.0)})[4:])
    told = [Record.from_wire(fields, 10.0) for fields in reply.messages("members")]
    assert len(told) > 2900
    assert {each.id for each in told if each.alive} == {record(0).id, record(1).id}


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(0, 3), st.booleans())), st.randoms())
def test_lists_agree_whatever_the_order_of_the_news(news, rng):
    records = [record(n, incarnation=i, died_at=0.0 if dead else None) for n, i, dead in news]
    first, second = Roster(record(0)), Roster(record(0))
    first.merge(records, 0.0)
    second.merge(rng.sample(records, len(records)), 0.0)
    assert first.others == second.others
    assert first.merge(records, 0.0) == []  # or news would circle for ever


def test_a_member_denies_its_own_death_before_it_is_dropped():
    watcher, accused = Roster(record(0)), Roster(record(1))
    watcher.merge([accused.me], 0)
    denial = accused.merge(watcher.accuse(accused.me.id, 10), 10)
    assert watcher.others[accused.me.id].state(10.5) == "suspect"
    assert watcher.others[accused.me.id].state(15) == "dead"
    watcher.merge(denial, 15)
    assert watcher.others[accused.me.id].state(15) == "alive"


def test_an_old_report_of_a_living_members_death_can_still_be_denied():
    mine = Roster(record(0))
    mine.merge([record(1)], 0)
    mine.merge([record(1, died_at=5.0)], 500)
    assert mine.others[record(1).id].state(500) == "suspect"


def test_the_dead_are_forgotten_and_stay_forgotten():
    mine, dead = Roster(record(0)), record(1, died_at=0.0)
    mine.merge([dead], 0)
    later = roster.FORGET_S + 1
    mine.sweep(later)
    mine.merge([Record.from_wire(Message(dead.to_wire(later)), later)], later)
    assert mine.others == {}


def test_a_member_behind_nat_is_dropped_with_its_only_watcher():
    mine, hidden = Roster(record(0)), record(2, address=None, via=record(1).id)
    mine.merge([record(1), hidden], 0)
    assert mine.sweep(1) == []
    mine.accuse(record(1).id, 1)
    assert mine.sweep(10) == [replace(hidden, died_at=10)]


@pytest.mark.parametrize("address", ["a.example:1", "127.0.0.1:0", "\x1b[2J", 7])
def test_only_numeric_addresses_are_taken_from_others(address):
    with pytest.raises(ProtocolError):
        Record.from_wire(Message({**record(1).to_wire(0), "address": address}), 0)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(roster, "GRACE_S", 0.2)
    monkeypatch.setattr(membership, "HEARTBEAT_S", 0.2)


async def start(nursery, join=None, *, port=0, listen=True, secret=SECRET, **options):
    async def run(task_status):
        with trio.CancelScope() as scope:
            async with open_node(secret, Address("127.0.0.1", port) if listen else None) as node:
                member = Membership(node, **options)
                member.node, member.stop = node, scope.cancel
                task_status.started(member)
                await trio.sleep_forever()

    member = await nursery.start(run)
    if join:
        await member.join(name(join))
    return member


def name(member):
    return member.members()[0].name


async def agree(members, wanted=None):
    wanted = sorted(map(name, wanted or members))
    with trio.move_on_after(15):
        while any(sorted(m.name for m in member.members()) != wanted for member in members):  # noqa: ASYNC110
            await trio.sleep(0.02)
    for member in members:
        assert sorted(m.name for m in member.members()) == wanted


async def test_joining_through_any_member_gives_everybody_the_whole_list(nursery):
    rng, members = random.Random(1), [await start(nursery)]
    for _ in range(19):
        members.append(await start(nursery, rng.choice(members)))
    await agree(members)
    await trio.sleep(0.4)
    assert sum(len(member._links) for member in members) <= 2 * 4 * len(members)  # not a full mesh


async def test_the_dead_are_dropped_and_one_that_returns_with_no_join_is_taken_back(nursery, quick):
    first = await start(nursery)
    others = [await start(nursery, first) for _ in range(3)]
    await agree([first, *others])
    first.stop()
    await agree(others)
    assert [m.name for m in others[0].members(dead=True) if m.state == "dead"] == [name(first)]
    again = await start(nursery, port=first.node.address.port)
    await agree([again, *others])


async def test_a_member_that_falls_silent_is_dropped(nursery, quick, monkeypatch):
    monkeypatch.setattr(links, "SILENCE_S", 0.5)
    watcher = await start(nursery)
    async with open_node(SECRET) as mute:
        with await mute.dial(watcher.node.address) as connection:
            await connection.call("link", dialled=name(watcher))
            await connection.call("news", members=[Record(mute.id, via=watcher.node.id).to_wire(0)])
            assert len(watcher.members()) == 2
            await agree([watcher])


async def test_a_member_that_starts_before_its_seed_joins_later(nursery, quick):
    seed = await start(nursery)
    seed.stop()
    await trio.sleep(0.05)
    early = await start(nursery)
    with pytest.raises(PeerError, match=r"cannot join through 127.*refused"):
        await early.join(name(seed))
    await agree([early, await start(nursery, port=seed.node.address.port)])


async def test_another_key_cannot_join_and_a_guest_sees_no_list(nursery):
    seed = await start(nursery)
    with pytest.raises(PeerError, match="wrong key"):
        await start(nursery, seed, secret=bytes([1]) * 32)
    with pytest.raises(PeerError, match="members only"):
        await (await start(nursery, secret=None)).visit(name(seed))
    assert len(seed.members(dead=True)) == 1


@pytest.mark.parametrize("asker", ["via", "listening", "not listening"])
async def test_a_member_that_cannot_be_dialled_is_reached_by_its_name(nursery, asker):
    seed = await start(nursery)
    hidden = await start(nursery, seed, listen=False)
    visitor = seed
    if asker != "via":
        visitor = await start(nursery, listen=asker == "listening")
        await visitor.visit(name(seed))

    async def who(connection, request):
        return {"id": hidden.node.id, "port": connection.address.port}

    hidden.node.handlers["who"] = who
    assert [m.behind_nat for m in visitor.members() if m.name == name(hidden)] == [True]
    with await visitor.node.connect(name(hidden)) as connection:
        reply = await connection.call("who")
        assert connection.address is None
        assert connection.peer_id == reply.blob("id") == hidden.node.id
        assert reply.integer("port") == (visitor.node.address or seed.node.address).port


async def test_a_visitor_finds_this_hosts_peer_on_any_port_and_leaves_no_trace(nursery):
    secret = random.SystemRandom().randbytes(32)  # other peers may run on this host
    served = await start(nursery, secret=secret)
    other = await start(nursery, served, secret=secret)
    served.serve_locally()
    visitor = await start(nursery, secret=secret)
    await visitor.visit(None)
    assert [(m.name, m.is_self) for m in visitor.members()] == [(name(served), True), (name(other), False)]
    assert len(served.members(dead=True)) == 2


async def test_discovery_joins_members_that_were_told_of_nobody(nursery):
    class Board:
        def __init__(self):
            self.names = set()

        async def announce(self, port):
            self.names.add(f"127.0.0.1:{port}")

        async def find(self):
            return self.names

    board = Board()
    await agree([await start(nursery, discovery=board) for _ in range(3)])

import pytest

from benchmarks.fleet import Fleet, star
from overlay._members.own_address import OwnAddress
from overlay._members.roster import Record, Roster
from overlay._wire.address import Address
from overlay._wire.frames import Message
from overlay.testbed import open_testbed

OLD, NEW = Address("192.0.2.1", 7), Address("192.0.2.2", 7)


class Neighbour:
    """A member on another host, which finds us at `finds`. It also stands in for our own node."""

    address, peer_id, remote_ip, local_ip = Address("", 7), bytes(16), "192.0.2.9", OLD.host
    finds = OLD

    async def call(self, op, **fields):
        self.asked = fields
        return Message({"address": str(self.finds) if self.finds and "port" in fields else None})


@pytest.fixture
async def proven():
    neighbour, roster = Neighbour(), Roster(Record(bytes([1]) * 16))
    own = OwnAddress(neighbour, roster, lambda news: None)
    await own.ask_for_link(neighbour)
    assert roster.me.address == OLD
    return own, neighbour, roster


async def test_an_address_is_checked_again_only_when_in_doubt(proven):
    own, neighbour, roster = proven
    neighbour.finds = NEW
    await own.ask_for_link(neighbour)
    own.reached_at(neighbour, Message({"dialled": str(NEW)}))  # a second address of the same host
    assert roster.me.address == OLD
    own.doubt()
    await own.ask_for_link(neighbour)
    assert (roster.me.address, neighbour.asked["claimed"], own.in_doubt) == (NEW, str(OLD), False)


async def test_an_address_is_given_up_after_three_failures_and_can_be_regained(proven):
    own, neighbour, roster = proven
    neighbour.finds = None
    own.doubt()
    for left in (OLD, OLD, None):
        await own.ask_for_link(neighbour)
        assert roster.me.address == left
    assert (own.in_doubt, roster.me.via) == (False, neighbour.peer_id)
    neighbour.finds = NEW
    await own.ask_for_link(neighbour)
    assert (roster.me.address, roster.me.via) == (NEW, None)


@pytest.mark.kernel
def test_a_member_is_followed_move_after_move():
    with open_testbed(star(4), keep_awake=False) as bed:
        fleet = Fleet(bed)
        for host in bed.scenario.hosts:
            fleet.start(host, ["m0"])
        assert fleet.time_to_agree_s() is not None
        for _ in range(2):
            before = bed.address("m1")
            bed.move("m1")
            assert bed.address("m1") != before
            assert fleet.time_to_agree_s() is not None

"""Taking turns, in virtual time."""

import functools
import random

import pytest
import trio

from overlay._hosting.agent import Agent, Client
from overlay._hosting.endpoint import Endpoint
from overlay._hosting.turns import Turns
from overlay._network.host import Host
from overlay._network.turns import TurnTaker


async def wait_for_turn(turns, ticket, address="a", member=False):
    while not await turns.ask(ticket, address, member=member, hold_s=4, wait_s=1):
        pass


async def order_served(clients):
    turns, served = Turns(), []

    async def client(number, address, member):
        await trio.sleep(number / 100)
        await wait_for_turn(turns, bytes([number]), address, member)
        served.append(address)
        await trio.sleep(3)
        turns.release(bytes([number]))

    async with trio.open_nursery() as nursery:
        for number, (address, member) in enumerate(clients):
            nursery.start_soon(client, number, address, member)
    return "".join(served)


async def test_first_come_first_served(autojump_clock):
    assert await order_served([(address, False) for address in "abcd"]) == "abcd"


async def test_many_connections_buy_no_more_turns(autojump_clock):
    assert await order_served([(address, False) for address in "aaaabb"]) == "ababaa"


async def test_a_crowd_of_guests_does_not_hold_up_a_member(autojump_clock):
    assert await order_served([*((address, False) for address in "abcd"), ("M", True)]) == "aMbcd"


async def test_a_silent_holder_loses_the_turn_and_a_silent_waiter_its_place(autojump_clock):
    turns = Turns()
    await wait_for_turn(turns, b"dead")
    assert not await turns.ask(b"gone", "b", member=False, hold_s=4, wait_s=1)
    await wait_for_turn(turns, b"alive", "c")
    assert trio.current_time() == pytest.approx(4)
    assert not turns.holds(b"dead")


async def test_insisting_has_an_end(autojump_clock):
    turns = Turns()
    await wait_for_turn(turns, b"hog")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(wait_for_turn, turns, b"other", "b")
        for _ in range(100):
            await trio.sleep(1)
            if not await turns.ask(b"hog", "a", member=False, hold_s=4, wait_s=0, insist=True):
                break
    assert 4 < trio.current_time() <= 21


@pytest.mark.parametrize("seed", range(10))
async def test_jobs_on_overlapping_hosts_never_overlap_or_deadlock(
    seed, nursery, monkeypatch, autojump_clock
):
    monkeypatch.setattr("time.monotonic", trio.current_time)
    rng = random.Random(seed)
    stations = [Endpoint(nursery) for _ in range(4)]
    in_use, finished = set(), []

    async def job(number):
        mine = rng.sample(range(4), rng.randint(2, 4))
        hosts = [Host(str(i), bytes([i]), Agent(stations[i], Client(str(number), True, None))) for i in mine]
        taker = TurnTaker()
        await trio.sleep(rng.choice([0, rng.random()]))
        for _ in range(8):
            await taker.take(hosts, 0.8)
            assert not in_use.intersection(mine)
            in_use.update(mine)
            await trio.sleep(0.8)
            in_use.difference_update(mine)
        for host in hosts:
            host.close()
        finished.append(number)

    with trio.fail_after(120):
        async with trio.open_nursery() as jobs:
            for number in range(5):
                jobs.start_soon(functools.partial(job, number))
    assert len(finished) == 5

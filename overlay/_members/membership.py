"""Joining an overlay, and keeping the member list true as members come, move and die.

A member links to the next living member that has an address, in the circular order of ids, and to others at random
until it has dialled three. It reports another dead when their last link breaks or falls silent, when it cannot dial
it, or when the other has no address and its `via` is dead.

Every 3 s a member dials one dead address, with a probability of 2 * dead / living. That takes back a host that has
returned, and ends a partition.

A command that only needs the list is a *visitor*: it copies one member's list, and does not join.
"""

import contextlib
import dataclasses
import random
from collections.abc import Iterable, Mapping

import trio

from _tightlink.errors import PeerError, TightlinkError
from _tightlink.log import log
from _tightlink.text import printable
from _tightlink.version import __version__
from overlay._counters import MAX_RATES, RateKey
from overlay._members import local
from overlay._members.callbacks import CallBacks
from overlay._members.discovery import Discovery
from overlay._members.links import HEARTBEAT_S, Link
from overlay._members.own_address import DIAL_BACK_S, OwnAddress, dial_back
from overlay._members.roster import Member, Record, Roster, is_address, is_loopback, plain_ip
from overlay._node import Node
from overlay._wire.address import Address, parse_address
from overlay._wire.connection import Connection, ConnectionLost, Refused
from overlay._wire.frames import Message
from probing._internal import SELF

#: The successor and two more. Three random links each give a graph of logarithmic diameter.
_LINKS = 3
#: A member that we failed to dial is left alone for this long. If others can dial it, it denies its death, and we
#: would otherwise report it again without pause. A longer wait would leave it unwatched for longer.
_SHUN_S = 30.0
#: Discovery is asked at the first interval while this member is alone, so that it joins promptly. After that it
#: serves only to unite overlays that grew up apart, which is worth few lookups.
_FIND_ALONE_S, _FIND_S = 3.0, 300.0


class Membership:
    def __init__(
        self, node: Node, *, files: bool = False, streams: bool = False, discovery: Discovery | None = None
    ) -> None:
        self._node = node
        # A guess until another host has dialled it.
        address = node.address and local.reachable_here(node.address)
        self._roster = Roster(
            Record(
                node.id,
                address=address,
                files=files,
                streams=streams,
                given_name=node.name,
                version=__version__,
            )
        )
        self._own_address = OwnAddress(node, self._roster, self._spread)
        self._links: list[Link] = []
        self._dialling: set[Address] = set()
        #: By id and name, since a member that has moved deserves another try.
        self._shunned: dict[tuple[bytes, str], float] = {}
        self._seeds: list[Address] = []
        self._random = random.Random(node.id)
        self._changed = trio.Event()
        self._visiting = False
        self._self_id = node.id
        self._call_backs = CallBacks(node, self._roster, self._link_to)
        node.handlers.update(link=self._on_link, members=self._on_members)
        node.connect, node.resolve = self._connect, self._resolve
        #: What the hosts that were dialled call themselves, by what they were dialled as.
        self._heard: dict[str, str] = {}
        self._local: Address | None = None
        node.nursery.start_soon(self._tend)
        if discovery is not None:
            node.nursery.start_soon(self._discover, discovery)

    def members(self, *, dead: bool = False) -> list[Member]:
        """This peer first. With `dead`, also those that have been dropped."""
        now = trio.current_time()
        members = [
            Member(
                name,
                r.state(now),
                r.address is None,
                r.files,
                r.streams,
                r.id == self._self_id,
                address=r.name,
                given_name=r.given_name,
                version=r.version,
            )
            for name, r in self._roster.listed().items()
            if (dead or r.state(now) != "dead") and not (self._visiting and r is self._roster.me)
        ]
        return sorted(members, key=lambda member: (not member.is_self, member.name))

    def everybody(self) -> dict[str, Member]:
        """The living and the dead, by what this peer probes them as. To a visitor, nobody is "self"."""
        return {SELF if m.is_self and not self._visiting else m.name: m for m in self.members(dead=True)}

    def given_names(self, hosts: Iterable[str]) -> dict[str, str]:
        """What these hosts call themselves, where that is something else."""
        names = {r.name: r.given_name for r in self._roster.by_name().values() if r.given_name} | self._heard
        names |= {SELF: self._node.name} if self._node.name else {}
        return {host: name for host in hosts if (name := names.get(host)) and name != host}

    def _resolve(self, name: str) -> str:
        found = [] if is_address(name) else self._roster.called(name)
        if len(found) > 1:
            addresses = " and ".join(sorted(record.name for record in found))
            raise PeerError(f"several members have that name, so give an address: {addresses}")
        return found[0].name if found else name

    async def join(self, peers: str | Iterable[str]) -> None:
        """Return once one of `peers` has given us its list. Whenever we are alone, they are tried again."""
        names = [peers] if isinstance(peers, str) else list(peers)
        seeds = {name: parse_address(name) for name in names}
        self._seeds += [seed for seed in seeds.values() if seed not in self._seeds]
        self._changed.set()
        errors: list[PeerError] = []

        async def attempt(name: str) -> None:
            try:
                if await self._link(seeds[name]) != self._node.id:
                    nursery.cancel_scope.cancel()
            except PeerError as error:
                kind = ConnectionLost if isinstance(error, ConnectionLost) else PeerError
                errors.append(kind(f"cannot join through {printable(name)}: {error}"))

        async with trio.open_nursery() as nursery:
            for name in seeds:
                nursery.start_soon(attempt, name)
        if errors and not nursery.cancel_scope.cancel_called:
            raise min(errors, key=lambda error: isinstance(error, ConnectionLost))

    def serve_locally(self) -> None:
        """Let `visit` find this peer from other processes of this host."""
        local.advertise(self._node)

    async def visit(self, peer: str | None) -> None:
        """Copy a member's list without joining. With no `peer`, ask this host's, which then counts as self."""
        self._visiting = True
        failure: PeerError | None = None
        for address in [parse_address(peer)] if peer else await local.local_peers():
            try:
                with await self._node.dial(address) as connection:
                    await self._copy_list(connection)
            except PeerError as error:
                failure = failure or error
            else:
                self._self_id = self._node.id if peer else connection.peer_id
                self._local = None if peer else address
                return
        if peer:
            raise PeerError(f"{printable(peer)}: {failure}")
        raise PeerError(f"no member runs on this host, so name one with --join ({failure})")

    async def tell_local(self, rates: Iterable[tuple[RateKey, float]]) -> None:
        """Give the member on this host, if one was visited, the rates that were found of its paths."""
        if self._local and (fields := [{**key._asdict(), "rate_bps": float(rate)} for key, rate in rates]):
            with contextlib.suppress(PeerError), await self._node.dial(self._local) as connection:
                await connection.call("rates", rates=fields[:MAX_RATES])

    async def _copy_list(self, connection: Connection) -> None:
        reply = await connection.call("members", dialled=str(connection.address))
        host, now = plain_ip(connection.remote_ip), trio.current_time()
        for fields in reply.messages("members"):
            record = Record.from_wire(fields, now)
            if record.id == connection.peer_id and not is_loopback(host):
                record = dataclasses.replace(record, address=connection.address)
            elif record.address and is_loopback(record.address.host) and not is_loopback(host):
                record = dataclasses.replace(record, address=Address(host, record.address.port))
            self._roster.merge([record], now)

    async def _on_members(self, connection: Connection, request: Message) -> Mapping[str, object]:
        self._own_address.reached_at(connection, request)
        return {"members": self._roster.to_wire(trio.current_time())}

    async def _connect(self, name: str) -> Connection:
        record = self._roster.by_name().get(name) if name.startswith("nat-") else None
        if record and record is not self._roster.me:
            return await self._call_backs.connect(record.id)
        connection = await self._node.dial(name)
        self._heard.pop(name, None)
        if connection.peer_name:
            self._heard[name] = connection.peer_name
        return connection

    # Links

    def _link_to(self, member_id: bytes) -> Link | None:
        return next((link for link in self._links if link.peer_id == member_id and not link.released), None)

    async def _link(self, address: Address) -> bytes:
        """Link to whoever is at `address`, unless linked already, and return its id."""
        with contextlib.ExitStack() as unless_linked:
            connection = unless_linked.enter_context(await self._node.dial(address))
            if connection.peer_id == self._node.id or self._link_to(connection.peer_id):
                return connection.peer_id
            await self._own_address.ask_for_link(connection)
            if self._roster.me.address is None and not self._links:
                self._spread(self._roster.update_me(via=connection.peer_id))
            # Each list is in place before `join` returns, so whoever asks either side next sees both.
            now = trio.current_time()
            theirs = await connection.call("news", members=[self._roster.me.to_wire(now)])
            self._spread(self._roster.merge(_records(theirs), now))
            self._node.nursery.start_soon(self._run, self._add(connection, dialled=True))
            unless_linked.pop_all()
            return connection.peer_id

    async def _on_link(self, connection: Connection, request: Message) -> None:
        if self._visiting:
            raise Refused("visitor", "is not a member of the overlay")
        self._own_address.reached_at(connection, request)
        await connection.send(await dial_back(self._node, connection, request))
        with trio.move_on_after(DIAL_BACK_S) as timer:
            first = await connection.receive()
        if not timer.cancelled_caught:
            self._spread(self._roster.merge(_records(first), trio.current_time()))
            await self._run(self._add(connection, dialled=False))

    def _add(self, connection: Connection, *, dialled: bool) -> Link:
        link = Link(connection, dialled=dialled)
        link.tell(self._roster.records())
        self._links.append(link)
        self._changed.set()
        return link

    async def _run(self, link: Link) -> None:
        try:
            await link.run(self._on_message)
        finally:
            self._links.remove(link)
        if not link.released:
            self._own_address.doubt()
        if not link.released and not self._link_to(link.peer_id):
            self._spread(self._roster.accuse(link.peer_id, trio.current_time()))
        self._changed.set()

    def _on_message(self, link: Link, message: Message) -> None:
        op = message.text("op")
        if op == "news":
            self._spread(self._roster.merge(_records(message), trio.current_time()), heard_from=link)
        elif op == "call":
            self._call_backs.on_call(link, message)

    def _spread(self, news: list[Record], heard_from: Link | None = None) -> None:
        for link in self._links:
            link.tell(record for record in news if link is not heard_from or record.id == self._node.id)
        for record in news:
            log.info("member %s is %s", record.name, "alive" if record.alive else "reported dead")
        if news:
            self._changed.set()

    # Upkeep

    async def _tend(self) -> None:
        await self._changed.wait()  # a peer that nobody joins never wakes
        retry_at = trio.current_time() + HEARTBEAT_S
        while not self._visiting:
            self._changed = trio.Event()
            now = trio.current_time()
            self._choose_links(now)
            if now >= retry_at:
                retry_at = now + HEARTBEAT_S
                self._spread(self._roster.sweep(now))
                self._redial_the_lost()
                self._check_own_address()
            with trio.move_on_at(retry_at):
                await self._changed.wait()
                await trio.sleep(0.1)  # news comes in bursts

    def _choose_links(self, now: float) -> None:
        """Keep a link to the successor in the ring, and make the number of dialled links up to `_LINKS`."""
        self._shunned = {key: until for key, until in self._shunned.items() if until > now}
        ring = [record for record in self._roster.ring() if (record.id, record.name) not in self._shunned]
        mine = [link for link in self._links if link.dialled and not link.released]
        me = self._roster.me
        if me.address is None and mine and not self._link_to(me.via or b""):
            self._spread(self._roster.update_me(via=mine[0].peer_id))
        needed = {self._roster.me.via, *(record.id for record in ring[:1])}
        for link in [link for link in mine if link.peer_id not in needed][: max(0, len(mine) - _LINKS)]:
            link.release()  # the oldest, so that the member through which everybody joins is let go
        linked = {link.peer_id for link in self._links if not link.released}
        strangers = [r for r in ring[1:] if r.id not in linked and r.address not in self._dialling]
        wanted = [record for record in ring[:1] if record.id not in linked]
        room = _LINKS - len(mine) - len(self._dialling) - len(wanted)
        for record in wanted + self._random.sample(strangers, max(0, min(room, len(strangers)))):
            self._start_link(record.address, record)

    def _redial_the_lost(self) -> None:
        """This is what takes back a member that has nobody to join through, and what ends a partition."""
        if not self._links:
            for seed in self._seeds:
                self._start_link(seed)
        records = self._roster.by_name().values()
        dead = [record.address for record in records if record.address and not record.alive]
        # However large the overlay, each lost address is dialled about twice in a heartbeat.
        if dead and self._random.random() < 2 * len(dead) / (len(records) - len(dead)):
            self._start_link(self._random.choice(dead))

    def _check_own_address(self) -> None:
        if self._own_address.in_doubt:
            here = self._roster.me.address
            hosts = [r.address for r in self._roster.ring() if r.address and not is_loopback(r.address.host)]
            if hosts := [host for host in hosts if not here or host.host != here.host]:
                self._node.nursery.start_soon(self._own_address.check_with, self._random.choice(hosts))

    def _start_link(self, address: Address | None, expected: Record | None = None) -> None:
        async def attempt(address: Address) -> None:
            found = None
            with contextlib.suppress(PeerError):
                found = await self._link(address)
            self._dialling.discard(address)
            if expected and found != expected.id and not self._link_to(expected.id):
                self._shunned[expected.id, expected.name] = trio.current_time() + _SHUN_S
                if self._roster.others.get(expected.id, expected).address == address:  # or it has moved since
                    self._spread(self._roster.accuse(expected.id, trio.current_time()))

        if address and address not in self._dialling:
            self._dialling.add(address)
            self._node.nursery.start_soon(attempt, address)

    async def _discover(self, discovery: Discovery) -> None:
        while True:
            with contextlib.suppress(TightlinkError, OSError):
                if self._node.address:
                    await discovery.announce(self._node.address.port)
                known = {member.name for member in self.members()}
                new = [name for name in await discovery.find() if name not in known]
                for name in self._random.sample(new, min(_LINKS, len(new))):
                    self._start_link(parse_address(name))
            asked_at = trio.current_time()
            await trio.sleep(_FIND_ALONE_S)
            while self._links and trio.current_time() < asked_at + _FIND_S:  # noqa: ASYNC110
                await trio.sleep(_FIND_ALONE_S)


def _records(message: Message) -> list[Record]:
    now = trio.current_time()
    return [Record.from_wire(fields, now) for fields in message.messages("members")]

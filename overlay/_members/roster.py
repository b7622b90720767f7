"""The member list, and the rule by which two copies of it come to agree. No I/O here; time is an argument.

The rule is SWIM's. Only a member itself raises its incarnation number, which it does at every change. A record
replaces the one held for its id if its number is higher, or if the numbers are equal and only the new one says
"dead". It is then passed on over every other link. A member that receives such a record of itself announces its own,
with that incarnation plus one.

The finer rules of the wire are these:

- A member that was held as alive stays listed, as "suspect", for 2 s after a report of its death arrives.
- Dead records are dropped, and not accepted, after three days, or after ten minutes if they have no address.
- A list has at most 4,096 records. The reply to `members` has one for each address, as far as a frame holds them.
- A record's `name` has up to 253 characters and its `version` up to 64. Neither ever changes, so a record that lacks
  one does not remove it.
- A member with no address goes by `nat-` and the first four bytes of its id in hexadecimal.
- An address is numeric. The zone of a link-local one is ignored, and it is dialled on every interface that has a
  route to it.
"""

import ipaddress
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from _tightlink.errors import UsageError
from overlay._wire.address import Address, parse_address
from overlay._wire.connection import ID_BYTES, MAX_NAME
from overlay._wire.frames import MAX_ITEMS, Message, ProtocolError
from probing._internal import SELF

#: An accused member is still listed for this long: time for a denial to cross a few slow links.
GRACE_S = 2.0
#: The dead are remembered, and dialled now and then, for a weekend's outage.
FORGET_S = 3 * 24 * 3600.0
#: One that cannot be dialled comes back by itself, so it is remembered only until its death is common news.
FORGET_UNDIALLABLE_S = 600.0
#: The longest list that a message may hold. It bounds the memory, and is far above the few hundred members intended.
MAX_RECORDS = 4096
#: A record and its nine fields count as 11 of a frame's items, and a few are left for the reply around them.
_MOST_IN_A_REPLY = (MAX_ITEMS - 16) // 11
#: In characters. It leaves room for any version that PEP 440 gives as an example.
_MAX_VERSION = 64

State = Literal["alive", "suspect", "dead"]


@dataclass(frozen=True)
class Member:
    """One peer of the overlay."""

    #: What `send`, `measure` and the rest take as a peer: the name that it gave itself, or else its `address`.
    name: str
    #: "suspect" while a report of its death is fresh enough to be denied.
    state: State
    #: It cannot be dialled, so it is asked to call back, and is only ever a leaf of a tree.
    behind_nat: bool
    accepts_files: bool
    accepts_streams: bool
    is_self: bool
    _: KW_ONLY
    #: `HOST:PORT`, or `nat-` and eight digits. Either is taken as a peer too.
    address: str = ""
    #: What it calls itself. That is not its `name` if another member has it too, or if no host could be called so.
    given_name: str | None = None
    #: The release that it runs, such as "0.3.0". Releases before that one do not say.
    version: str | None = None


@dataclass(frozen=True)
class Record:
    """What members tell each other about one of them."""

    id: bytes
    incarnation: int = 0
    address: Address | None = None
    #: With no address: a member that it keeps a link to, and that can ask it to call back.
    via: bytes | None = None
    files: bool = False
    streams: bool = False
    died_at: float | None = None  # on this host's clock
    #: These two never change, and older releases leave them out of the records that they pass on.
    given_name: str | None = None
    version: str | None = None

    @property
    def name(self) -> str:
        return str(self.address) if self.address else f"nat-{self.id[:4].hex()}"

    @property
    def alive(self) -> bool:
        return self.died_at is None

    def state(self, now: float) -> State:
        return "alive" if self.died_at is None else "suspect" if now - self.died_at < GRACE_S else "dead"

    def completed_by(self, other: "Record") -> "Record":
        """With what never changes taken from another record of the same member, wherever that one has it."""
        return replace(
            self, given_name=other.given_name or self.given_name, version=other.version or self.version
        )

    def to_wire(self, now: float) -> dict[str, object]:
        return {
            "id": self.id,
            "incarnation": self.incarnation,
            "address": self.address and str(self.address),
            "via": self.via,
            "files": self.files,
            "streams": self.streams,
            "name": self.given_name,
            "version": self.version,
            "dead_s": None if self.died_at is None else now - self.died_at,
        }

    @classmethod
    def from_wire(cls, fields: Message, now: float) -> "Record":
        return cls(
            fields.blob("id", ID_BYTES),
            fields.integer("incarnation", 0, 2**62),
            read_address(fields, "address") if "address" in fields else None,
            fields.blob("via", ID_BYTES) if "via" in fields else None,
            fields.flag("files"),
            fields.flag("streams"),
            now - fields.number("dead_s", 0) if "dead_s" in fields else None,
            fields.text("name", MAX_NAME, default="") or None,
            fields.text("version", _MAX_VERSION, default="") or None,
        )


def check_name(name: str) -> None:
    """Any text will do that could not be taken for another host."""
    if not isinstance(name, str) or not name.strip() or len(name) > MAX_NAME:
        raise UsageError(f"a name is text of 1 to {MAX_NAME} characters")
    if re.search("[\ud800-\udfff]", name):
        raise UsageError("a name must be valid Unicode")
    if _is_taken(name):
        raise UsageError(
            f"{name!r} cannot be a name, since it would be taken for this host or for an address"
        )


def _is_taken(name: str) -> bool:
    return name == SELF or is_address(name) or bool(re.fullmatch(r"nat-[0-9a-f]{8}", name))


def is_address(name: str) -> bool:
    """Whether it is a numeric address or has a port, so that no member list is needed to reach it."""
    try:
        host = parse_address(name).host
        return host != name.strip() or bool(ipaddress.ip_address(host))
    except (UsageError, ValueError):
        return False


def _is_host_name(name: str) -> bool:
    try:
        return parse_address(name).host == name
    except UsageError:
        return False


def read_address(fields: Message, key: str) -> Address:
    """A numeric address, so that no message can make this host look up a name.

    The zone of a link-local address names an interface of whoever wrote it (RFC 4007, section 6), so it is dropped.
    """
    try:
        address = parse_address(fields.text(key, 100))
        ipaddress.ip_address(address.host)
    except (UsageError, ValueError):
        raise ProtocolError(f"sent a message whose {key!r} is not a numeric address") from None
    return Address(address.host.partition("%")[0], address.port)


def plain_ip(host: str) -> str:
    """A dual-stack socket shows an IPv4 peer as ::ffff:a.b.c.d, which an IPv4-only host could not dial."""
    return host.removeprefix("::ffff:") if "." in host else host


def is_loopback(host: str) -> bool:
    return ipaddress.ip_address(plain_ip(host)).is_loopback


class Roster:
    """Methods that change the list return the records that the other members should now be told."""

    def __init__(self, me: Record) -> None:
        self.me = me
        self.others: dict[bytes, Record] = {}

    def records(self) -> list[Record]:
        return [self.me, *self.others.values()]

    def update_me(self, **changes: Any) -> list[Record]:
        if replace(self.me, **changes) == self.me:
            return []
        self.me = replace(self.me, incarnation=self.me.incarnation + 1, **changes)
        return [self.me]

    def merge(self, records: Iterable[Record], now: float) -> list[Record]:
        news = []
        for record in records:
            if record.id == self.me.id:
                if _rank(record) > _rank(self.me):
                    self.me = replace(self.me, incarnation=record.incarnation + 1)
                    news.append(self.me)
                continue
            old = self.others.get(record.id)
            if old is None:
                if _forgotten(record, now) or not self._make_room():
                    continue
            elif _rank(record) <= _rank(old):
                record = old.completed_by(record.completed_by(old))
                if record == old:
                    continue
            elif old.alive and not record.alive:
                # The end of a partition brings old reports of deaths. They too can be denied in time.
                record = replace(record, died_at=now)
            if old:
                record = record.completed_by(old)
            self.others[record.id] = record
            news.append(record)
        return news

    def accuse(self, member_id: bytes, now: float) -> list[Record]:
        record = self.others.get(member_id)
        return self.merge([replace(record, died_at=now)], now) if record else []

    def sweep(self, now: float) -> list[Record]:
        """Forget the long dead, and accuse those whose only watcher may have died with them."""
        self.others = {key: record for key, record in self.others.items() if not _forgotten(record, now)}
        watchers = {record.id for record in self.records() if record.state(now) != "dead"}
        unwatched = [
            r.id for r in self.others.values() if r.alive and not r.address and r.via not in watchers
        ]
        return [record for member_id in unwatched for record in self.accuse(member_id, now)]

    def ring(self) -> list[Record]:
        """The living members that can be dialled, in the order of their ids, starting after this one's."""
        living = (record for record in self.others.values() if record.alive and record.address)
        return sorted(living, key=lambda record: (record.id < self.me.id, record.id))

    def by_name(self) -> dict[str, Record]:
        """A restarted peer has a new id. Of all that have had one address, the last to live counts."""
        in_order = sorted(self.records(), key=lambda record: (record.alive, record.died_at or 0.0))
        return {record.name: record for record in in_order}

    def to_wire(self, now: float) -> list[dict[str, object]]:
        """The list for a newcomer. If one frame cannot hold it, those that died first are left out."""
        records = sorted(self.by_name().values(), key=lambda r: (r is self.me, r.alive, r.died_at or 0.0))
        return [record.to_wire(now) for record in records[-_MOST_IN_A_REPLY:]]

    def called(self, name: str) -> list[Record]:
        """The members that gave themselves this name. The dead count only if none of them lives."""
        found = [r for r in self.by_name().values() if r.given_name == name and not _is_taken(name)]
        return [r for r in found if r.alive] or sorted(found, key=lambda r: r.died_at or 0.0)[-1:]

    def listed(self) -> dict[str, Record]:
        """By the name that each goes by. A member that has come back at another address is listed once."""
        records = self.by_name().values()
        counts = Counter(record.given_name for record in records)
        found = {}
        for record in records:
            name = record.given_name
            namesakes = self.called(name) if name and counts[name] > 1 else [record]
            if record in namesakes or not namesakes:
                usable = name and len(namesakes) == 1 and _is_host_name(name) and not _is_taken(name)
                found[name if name and usable else record.name] = record
        return found

    def _make_room(self) -> bool:
        if len(self.others) + 1 < MAX_RECORDS:
            return True
        dead = [(record.died_at, key) for key, record in self.others.items() if record.died_at is not None]
        if dead:
            del self.others[min(dead)[1]]
        return bool(dead)


def _rank(record: Record) -> tuple[int, bool]:
    return record.incarnation, not record.alive


def _forgotten(record: Record, now: float) -> bool:
    limit_s = FORGET_S if record.address else FORGET_UNDIALLABLE_S
    return record.died_at is not None and now - record.died_at > limit_s

"""A receiver's part in a mesh: it takes pieces from several suppliers, and sends on those that the source orders.

It decides nothing. Hosts are known by the numbers that the source gave them, and the source is 0. The finer rules of
its messages are these:

- `supplier` asks for a number of connections to a relay, up to 8, and 0 closes the edge. A higher `turn` closes the
  earlier ones. `full_mtu` says that the path carries 1,500-byte packets, so that TCP segments need no limit.
- `send` has, for each child, the pieces to take out of its queue and then those to add. A piece that has not arrived
  here yet goes when it does.
- In `progress`, `got` is supplier, piece, supplier, piece and so on, since the last report. `edges` has `{child,
  turn, size_bytes, busy_s, rtt_s, lossy, capped}` for each child that is new or was served since then, with the
  meanings of `uploader.Sample`. `faults` has `{supplier, turn, corrupt, reason}` for each edge that failed.

Invariant: the connections from one supplier stand or fall together. Pieces may have been lost with one of them, so
the source is told, and starts the edge afresh under a higher `turn`.
"""

import dataclasses
import functools

import trio

from _tightlink.errors import PeerError
from _tightlink.tasks import open_nursery
from overlay._members.roster import read_address
from overlay._relay import tcp
from overlay._relay.chunks import DIGEST_BYTES, CorruptChunk
from overlay._relay.pieces import PieceStore
from overlay._relay.session import Session
from overlay._relay.uploader import Uploader
from overlay._wire.address import Address
from overlay._wire.connection import Connection
from overlay._wire.frames import MAX_LIST, Message, ProtocolError
from selection._internal import SMALL_PIECE_BYTES

#: The source's number on the wire. Receivers are numbered from 1.
SOURCE = 0
#: On one edge. Eight lossy connections fill most access links, and more would be unfair to others on the path.
MAX_CONNECTIONS = 8
#: Reports and orders that are gathered for this many times as long take, on average, what the scheduler allows for.
_MID_COURSE_GATHERING = 4


def gathering_factor(size_bytes: int, total_bytes: int, piece_bytes: int) -> int:
    """How many times as long as usual reports and orders are gathered, since each costs as much as a small piece.

    Full windows hide the delay. In the first twentieth they are still growing, and in the last tenth running out.
    """
    mid_course = total_bytes / 20 < size_bytes < 0.9 * total_bytes
    return _MID_COURSE_GATHERING if mid_course and piece_bytes <= SMALL_PIECE_BYTES else 1


@dataclasses.dataclass
class _Supplier:
    turn: int
    connections: list[trio.CancelScope] = dataclasses.field(default_factory=list)

    def hang_up(self) -> None:
        for scope in self.connections:
            scope.cancel()


class MeshMember:
    def __init__(self, session: Session, store: PieceStore, number: int) -> None:
        self._session = session
        self._store = store
        self._number = number
        self._total_bytes = store.size_of(store.wanted)
        self._uploader = Uploader(store, session.outlet)
        self._suppliers: dict[int, _Supplier] = {}
        self._got: list[int] = []  # supplier, piece, supplier, piece...
        self._faults: list[dict[str, object]] = []
        session.orders.update(supplier=self._on_supplier, send=self._on_send)
        session.requests.update(push=self._on_push, pull=self._on_pull)
        session.progress = self._progress
        session.start(self._make_zeros)
        session.enter("receiving")

    def _progress(self) -> dict[str, object]:
        got, self._got = self._got[:MAX_LIST], self._got[MAX_LIST:]
        faults, self._faults = self._faults, []
        edges = [sample._asdict() for sample in self._uploader.samples()]
        return {"bytes": self._store.size_bytes, "got": got, "faults": faults, "edges": edges}

    def _pieces(self, order: Message, key: str) -> list[int]:
        pieces = order.items(key, int)
        if not all(0 <= piece < self._store.count for piece in pieces):
            raise ProtocolError("was given the number of a piece that does not exist")
        return pieces

    async def _make_zeros(self) -> None:
        while True:
            await self._store.put_zeros(self._pieces(await self._session.expect("zeros"), "pieces"))

    # As a supplier

    def _on_send(self, order: Message) -> None:
        for edge in order.messages("edges"):
            self._uploader.order(
                edge.integer("child"), self._pieces(edge, "drop"), self._pieces(edge, "send")
            )

    async def _on_pull(self, connection: Connection, request: Message) -> None:
        with self._session.outside_task():
            await connection.send({})
            self._session.report_soon()
            await self._uploader.serve(request.integer("child"), request.integer("turn"), connection)

    # As a child

    def _supplier(self, number: int, turn: int) -> _Supplier | None:
        """None if a later turn has overtaken this one."""
        supplier = self._suppliers.setdefault(number, _Supplier(turn))
        if supplier.turn < turn:
            supplier.hang_up()
            supplier = self._suppliers[number] = _Supplier(turn)
        return supplier if supplier.turn == turn else None

    def _on_supplier(self, order: Message) -> None:
        number = order.integer("number", 1)
        if supplier := self._supplier(number, order.integer("turn")):
            for _ in range(len(supplier.connections), order.integer("connections", 0, MAX_CONNECTIONS)):
                supplier.connections.append(scope := trio.CancelScope())
                where = read_address(order, "address"), order.flag("full_mtu")
                self._session.start(functools.partial(self._pull, number, supplier, scope, *where))

    async def _pull(
        self, number: int, supplier: _Supplier, scope: trio.CancelScope, address: Address, full_mtu: bool
    ) -> None:
        try:
            with scope, await self._session.node.dial(address, full_mtu=full_mtu) as connection:
                await connection.call(
                    "pull", transfer=self._session.transfer, child=self._number, turn=supplier.turn
                )
                await self._take_pieces(number, connection)
        except PeerError as error:
            self._fault(number, supplier, error)

    async def _on_push(self, connection: Connection, request: Message) -> None:
        if supplier := self._supplier(SOURCE, request.integer("turn")):
            with self._session.outside_task() as scope:
                supplier.connections.append(scope)
                try:
                    await self._take_pieces(SOURCE, connection)
                except PeerError as error:
                    self._fault(SOURCE, supplier, error)

    async def _take_pieces(self, number: int, connection: Connection) -> None:
        """A piece that takes a thread is stored while the next is read, since unread data goes unacknowledged."""
        storing = trio.Semaphore(1)

        async def store_aside(piece: int, digest: bytes, data: bytes) -> None:
            await self._store_piece(number, piece, digest, data)
            storing.release()

        async with open_nursery() as nursery:
            while True:
                message = await connection.receive(self._store.shortest_missing_bytes)
                tcp.acknowledge(connection)
                piece, data = message.integer("piece", 0, self._store.count - 1), message.blob("data")
                self._session.count_received(len(data))
                if self._store.is_quick:
                    await self._store_piece(number, piece, message.blob("digest", DIGEST_BYTES), data)
                else:
                    await storing.acquire()
                    nursery.start_soon(store_aside, piece, message.blob("digest", DIGEST_BYTES), data)

    async def _store_piece(self, number: int, piece: int, digest: bytes, data: bytes) -> None:
        """Nothing yields after the store, so what is stored is reported even if this edge is being closed."""
        await self._store.put(piece, digest, data)
        self._uploader.arrived(piece)
        self._got += (number, piece)
        self._session.report_soon(
            gathering_factor(self._store.size_bytes, self._total_bytes, self._store.piece_bytes)
        )

    def _fault(self, number: int, supplier: _Supplier, error: PeerError) -> None:
        supplier.hang_up()
        corrupt = isinstance(error, CorruptChunk)
        self._faults.append(
            {"supplier": number, "turn": supplier.turn, "corrupt": corrupt, "reason": str(error)}
        )
        self._session.report_soon()

"""Deciding which host sends which piece to which, from what the transfer has shown so far. No I/O here.

The aim is to keep every useful edge busy while each piece crosses a thin link only once. The source runs the one
scheduler. It tells it what has arrived and what each edge has carried, and `assign` answers with orders for the
edges' parents. The pieces that may be queued on an edge at once are its *window*. These are the rules:

- A window is twice what the edge carries while a report and the next order travel. So the edge never idles, and one
  that has slowed can show that it is fast again (`_window`).
- Near the end, an edge gets only what it can bring in half the time that is left, so that little is tied to an edge
  that turns slow (`_window`).
- The rarest piece goes first, so that every receiver has something that the others want (`_take_rarest`).
- What a supplier at under half the cost has, or is about to get, is left to that supplier while it keeps up. This is
  what brings a piece into a site once (`_fill`).
- Nobody can finish before the source has sent every piece once. Until then it prefers new pieces, and receivers that
  pass them on (`_worth_the_uplink`).
- An idle edge is given pieces that its parent still awaits, so that they go on with no word from the source
  (`_order_ahead`).
- At the end, a piece moves to an edge that would bring it in half the time, so that a slow edge holds up neither the
  last piece nor the site behind it (`_take_over`).
- An edge that owes a piece and carries nothing for 2.5 s is reported, so that it can be closed and its pieces given
  to others (`stalled`).

Invariants:

- A piece that a receiver awaits is queued on exactly one of its edges, and it awaits only what it is missing.
- An edge's parent holds each queued piece or awaits it. Following "awaits" from parent to parent ends at a holder,
  since a piece is taken from those further down before it is taken from, or moved at, a host.
- `_by_copies[k]` is the pieces that exactly k relays hold or await.
- While a receiver misses a piece that the source holds, and has an edge from the source, some piece is on its way
  to some receiver after each call of `assign`.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from selection._distribution.edge import Edge, Host, unmeasured_piece_s
from selection._distribution.pieces import SMALL_PIECE_BYTES, each, lowest

Flow = tuple[str, str]

#: What the loop of report and order takes beyond its round trips. Reports and orders are each sent in batches, and a
#: busy host answers late. With less, edges would idle; with more, more pieces would be tied to each.
_BATCHING_S = 0.15
#: A window holds this many times what its edge carries in one loop of report and order, as BBR's holds twice the
#: pipe. An edge's rate is measured with its window in force, so with less, one that has slowed can hardly recover.
_WINDOW_GAIN = 2.0
#: One piece on its way, and the next at hand.
_LEAST_WINDOW = 2
#: Of the round trips that an order and its report cross, half each would do if queues stood on both ways alike.
_LOOP_SHARE = 0.75
#: Pieces for an edge that has not been measured. The source's are all useful; a relay's may cross a thin link twice.
_FIRST_FROM_SOURCE, _FIRST_FROM_RELAY = 3, 1
#: An edge of the plan starts with what the plan gives it, up to the window that slow start reaches in its sixth
#: round: ten segments (RFC 6928), doubled five times.
_FIRST_PLANNED_BYTES = 10 * 1448 * 2**5
#: The most that one order holds, which bounds its size. It fills 10 Gb/s with the largest pieces.
MAX_WINDOW = 512
#: An edge is nearer than another if a piece takes this much less time on it. Equal paths differ by less under load.
_NEARER = 2.0
#: A supplier keeps up with a receiver if it could bring all that it has for it within this long. With less, more
#: pieces would cross a thin link twice; with more, a receiver would wait on a near supplier while far ones idle.
_KEEPS_UP_S = 0.5
#: A relay gets no new piece while this much of its intake from the source waits to be passed on. With less, the
#: source's uplink would idle; with more, pieces that nobody else has would pile up behind a relay that uploads
#: slowly.
_UNSHARED_S = 1.0
#: A piece moves to another edge only if that is this much sooner, since the first may send it all the same.
_SOONER = 2.0
#: An edge that brings nothing for this long is stalled. It outlasts three TCP retransmissions (0.2, 0.6 and 1.4 s),
#: and leaves time for data to flow again within 5 s.
PATIENCE_S = 2.5
#: On a path with long queues, an edge counts as stalled only after this many round trips, which leaves time for a
#: retransmission and the report of it.
_PATIENCE_RTTS = 4


@dataclass
class Order:
    """For one edge's parent: pieces to take out of its queue, and then pieces to add."""

    drop: list[int] = field(default_factory=list)
    send: list[int] = field(default_factory=list)


class PieceScheduler:
    def __init__(self, source: str, count: int, piece_bytes: int) -> None:
        #: Each edge's part in the best plan for what was known before the transfer, if anything was.
        self.planned_bps: Mapping[Flow, float] = {}
        self._source = Host(source, held=0, missing=0, relays=False)
        self._hosts = {source: self._source}
        self._piece_bytes = piece_bytes
        self._copies = [0] * count
        self._by_copies = [(1 << count) - 1]
        self._orders: defaultdict[Flow, Order] = defaultdict(Order)

    # What happens

    def publish(self, pieces: int) -> None:
        """The source can now send these."""
        self._source.held |= pieces

    def add_receiver(self, name: str, *, held: int, missing: int, relays: bool) -> None:
        host = self._hosts[name] = Host(name, held, missing, relays=relays)
        for piece in each(held):
            self._count(host, piece, 1)

    def remove_receiver(self, name: str) -> None:
        if host := self._hosts.get(name):
            for edge in (*host.outbound.values(), *host.inbound.values()):
                self.close_edge(edge.parent.name, edge.child.name)
            for piece in each(host.held):
                self._count(host, piece, -1)
            del self._hosts[name]

    def open_edge(self, parent: str, child: str, rtt_s: float, known_bps: float | None = None) -> None:
        if parent in self._hosts and child in self._hosts and not self._edge(parent, child):
            piece_s = 8 * self._piece_bytes / known_bps if known_bps else unmeasured_piece_s(rtt_s)
            edge = Edge(self._hosts[parent], self._hosts[child], rtt_s, rtt_s, piece_s)
            edge.parent.outbound[child] = edge.child.inbound[parent] = edge

    def close_edge(self, parent: str, child: str) -> None:
        if edge := self._edge(parent, child):
            for piece in each(edge.queued):
                self._withdraw(edge, piece)
            del edge.parent.outbound[child], edge.child.inbound[parent]

    def set_control_rtt(self, name: str, rtt_s: float) -> None:
        if host := self._hosts.get(name):
            host.control_rtt_s = rtt_s

    def measured(
        self, flow: Flow, size_bytes: int, busy_s: float, rtt_s: float, now: float, *, capped: bool = False
    ) -> None:
        """Since the last call the edge has carried this much, and has had data to carry for this long.

        One that is `capped` is waiting for its parent's rate limit, so its silence is no fault.
        """
        if edge := self._edge(*flow):
            edge.speed.add(size_bytes, busy_s, now)
            edge.rtt_s, edge.min_rtt_s = rtt_s, min(edge.min_rtt_s, rtt_s)
            edge.carried_bytes += size_bytes
            if size_bytes or capped:
                edge.alive_at = now
            if size_bytes and edge.carried_bytes >= self._piece_bytes // 2:  # less may be the handshake's end
                edge.piece_s = edge.speed.seconds_for(self._piece_bytes) or edge.piece_s
                edge.measured = True

    def arrived(self, parent: str, child: str, piece: int, now: float) -> None:
        if edge := self._edge(parent, child):
            edge.waiting_since = now
        host = self._hosts.get(child)
        if host is None or not host.missing >> piece & 1:
            return
        host.held |= 1 << piece
        host.missing ^= 1 << piece
        if bringing := host.bringing.get(piece):
            self._dequeue(bringing, piece, tell=bringing is not edge)
        self._count(host, piece, 1)
        host.intake.add(self._piece_bytes, max(now - host.last_arrival_at, 0.0), now)
        host.last_arrival_at = now

    def not_needed(self, name: str, pieces: int) -> None:
        """The receiver has made these itself, before any was published."""
        self._hosts[name].missing &= ~pieces

    # Questions

    def missing(self, name: str) -> int:
        return self._hosts[name].missing

    def can_supply(self, parent: str, child: str) -> bool:
        """False if the child misses only pieces that the parent will never have."""
        there, missing = self._hosts[parent], self._hosts[child].missing
        return not missing or bool(missing & (there.held | there.missing))

    def intake_bps(self, name: str) -> float | None:
        """The rate at which it is getting the payload now."""
        piece_s = self._hosts[name].intake.seconds_for(self._piece_bytes)
        return 8 * self._piece_bytes / piece_s if piece_s else None

    def edges(self) -> list[Flow]:
        return [(parent, host.name) for host in self._hosts.values() for parent in host.inbound]

    def stalled(self, now: float) -> list[Flow]:
        """Edges that owe a piece and have long carried nothing."""
        return [
            (edge.parent.name, host.name)
            for host in self._hosts.values()
            for edge in host.inbound.values()
            if edge.ready
            and now - max(edge.waiting_since, edge.alive_at) > max(PATIENCE_S, _PATIENCE_RTTS * edge.rtt_s)
        ]

    def assign(self, now: float) -> dict[Flow, Order]:
        """Fill every edge's window, and return all that has been decided since the last call."""
        hungry = [host for host in self._hosts.values() if host.missing]
        hungry.sort(key=lambda host: -host.missing.bit_count())
        wanted_by_relays = 0
        for host in hungry:
            wanted_by_relays |= host.missing * host.relays
        for host in hungry:
            self._fill(host, wanted_by_relays, now)
        if not any(edge.queued for edge in self._source.outbound.values()):
            for host in hungry:  # holding pieces back for better relays must not leave the source idle
                self._fill(host, 0, now)
        for host in hungry:
            for edge in host.inbound.values():
                edge.waiting_since = min(edge.waiting_since, now) if edge.ready else math.inf
        orders, self._orders = self._orders, defaultdict(Order)
        return dict(orders)

    # Choosing

    def _fill(self, host: Host, wanted_by_relays: int, now: float) -> None:
        """Order pieces on each edge into this host that has room, the nearest supplier first."""
        edges = sorted(host.inbound.values(), key=lambda edge: edge.cost_s)
        nearer = reserved = coming_nearby = 0
        for edge in edges:
            # What a nearer supplier has or will soon have is left to it. This is what sends a piece into a site
            # once: the first member to await it is nearer to the others than anybody outside.
            while _NEARER * edges[nearer].cost_s < edge.cost_s:
                if self._keeps_up(edges[nearer]):
                    reserved |= edges[nearer].parent.held | edges[nearer].parent.awaited
                    coming_nearby |= edges[nearer].parent.held | edges[nearer].queued
                nearer += 1
            room = self._window(edge) - edge.ready.bit_count()
            if room <= 0:
                continue
            allowed = edge.parent.held
            if edge.parent is self._source:
                allowed &= self._worth_the_uplink(edge, wanted_by_relays)
            room -= self._take_rarest(edge, allowed & ~reserved & host.missing & ~host.awaited, room)
            if room and (edge.measured or (edge.parent.name, host.name) in self.planned_bps):
                self._order_ahead(edge, edges, reserved)
            if room and not host.missing & ~host.awaited & ~reserved:
                # Not all that is reserved: a neighbour may await a piece from this very host.
                self._take_over(edge, allowed & ~coming_nearby, now)

    def _loop_s(self, edge: Edge) -> float:
        """From a piece leaving the edge's queue until the order for its successor is there."""
        return _BATCHING_S + _LOOP_SHARE * (edge.parent.control_rtt_s + edge.rtt_s + edge.child.control_rtt_s)

    def _window(self, edge: Edge) -> int:
        """How many pieces that its parent holds may be queued on this edge."""
        host, loop_s = edge.child, self._loop_s(edge)
        planned_bps = self.planned_bps.get((edge.parent.name, host.name), 0.0)
        if not edge.measured:
            planned_bytes = min(_WINDOW_GAIN * loop_s * planned_bps / 8, _FIRST_PLANNED_BYTES)
            first = _FIRST_FROM_SOURCE if edge.parent is self._source else _FIRST_FROM_RELAY
            return max(first, round(planned_bytes / self._piece_bytes))
        window = min(max(math.ceil(_WINDOW_GAIN * loop_s / edge.piece_s), _LEAST_WINDOW), MAX_WINDOW)
        # Near the end, a slow edge gets only what it can bring well before the others would be through.
        left_s = host.missing.bit_count() * (host.intake.seconds_for(self._piece_bytes) or math.inf)
        in_time = max(left_s / _SOONER, _WINDOW_GAIN * loop_s) / edge.piece_s
        return window if window <= in_time else max(int(in_time), int(not host.awaited))

    def _keeps_up(self, edge: Edge) -> bool:
        host = edge.child
        backlog = edge.parent.held & host.missing & (edge.queued | ~host.awaited)
        return backlog.bit_count() * edge.piece_s <= max(_KEEPS_UP_S, self._loop_s(edge))

    def _worth_the_uplink(self, edge: Edge, wanted_by_relays: int) -> int:
        """What the source may send on this edge, as a set of pieces. -1 is the set of them all.

        Nobody can finish before the source has sent every piece once. Until then it sends to those who pass pieces
        on, and repeats itself only for a receiver that the relays leave behind.
        """
        host, unsent = edge.child, self._by_copies[0] & wanted_by_relays
        if not unsent or len(host.inbound) == 1:
            return -1
        slack = self._window(edge) + _UNSHARED_S / edge.piece_s
        unshared = host.held & self._by_copies[1] & wanted_by_relays if host.relays and host.held else 0
        if host.relays and unshared.bit_count() <= slack and unsent & host.missing:
            return unsent
        elsewhere = 0
        for other in host.inbound.values():
            elsewhere |= other.parent.held if other is not edge else 0
        return -1 if (elsewhere & host.missing & ~host.awaited).bit_count() > slack else 0

    def _take_rarest(self, edge: Edge, candidates: int, most: int) -> int:
        taken = 0
        for equally_rare in self._by_copies:
            if not candidates or taken == most:
                break
            pieces = candidates & equally_rare
            candidates ^= pieces
            if pieces.bit_length() == len(self._copies) and self._short_piece_first(edge.child):
                self._enqueue(edge, len(self._copies) - 1)
                pieces ^= 1 << len(self._copies) - 1
                taken += 1
            while pieces and taken < most:
                self._enqueue(edge, lowest(pieces))
                pieces &= pieces - 1
                taken += 1
        return taken

    def _short_piece_first(self, host: Host) -> bool:
        """A receiver that has the last piece can sleep until a whole one has come, on edges that are often idle.

        That gives its partial file the full length at once, which is worth it only where pieces, and files, are small.
        """
        return len(host.inbound) > 1 and self._piece_bytes <= SMALL_PIECE_BYTES

    def _order_ahead(self, edge: Edge, edges: list[Edge], reserved: int) -> None:
        """Give an idle edge pieces that its parent still awaits, so that they go on with no word from the source."""
        host = edge.child
        candidates = edge.parent.awaited & host.missing & ~host.awaited & ~reserved
        for other in edges:
            if candidates and other.parent is not self._source and other.cost_s < _NEARER * edge.cost_s:
                candidates &= ~other.parent.held
        self._take_rarest(edge, candidates, max(0, 2 * self._window(edge) - edge.queued.bit_count()))

    def _take_over(self, edge: Edge, allowed: int, now: float) -> None:
        """At the end, move the piece that would come last to this edge, if that helps."""
        host = edge.child
        due = [
            (self._due_s(host.bringing[p], p, now), p) for p in each(allowed & host.awaited & ~edge.queued)
        ]
        for due_s, piece in sorted(due, reverse=True):
            if due_s < _SOONER * (edge.ready.bit_count() + 1) * edge.piece_s + self._loop_s(edge):
                break
            self._dequeue(host.bringing[piece], piece, tell=True)  # those further down go on waiting for it
            self._enqueue(edge, piece)

    def _due_s(self, edge: Edge, piece: int, now: float) -> float:
        """When a queued piece should arrive. An edge that is overdue is expected to be as late again."""
        due_s = max(edge.ready.bit_count() * edge.piece_s, edge.cost_s, now - edge.waiting_since)
        upstream = edge.parent.bringing.get(piece)
        return due_s if upstream is None else max(due_s, self._due_s(upstream, piece, now) + edge.cost_s)

    # Bookkeeping

    def _edge(self, parent: str, child: str) -> Edge | None:
        return host.inbound.get(parent) if (host := self._hosts.get(child)) else None

    def _count(self, host: Host, piece: int, change: int) -> None:
        if host.relays:
            before = self._copies[piece]
            self._copies[piece] = after = before + change
            if after == len(self._by_copies):
                self._by_copies.append(0)
            self._by_copies[before] ^= 1 << piece
            self._by_copies[after] ^= 1 << piece

    def _enqueue(self, edge: Edge, piece: int) -> None:
        edge.queued |= 1 << piece
        edge.child.awaited |= 1 << piece
        edge.child.bringing[piece] = edge
        self._count(edge.child, piece, 1)
        self._orders[edge.parent.name, edge.child.name].send.append(piece)

    def _dequeue(self, edge: Edge, piece: int, *, tell: bool) -> None:
        edge.queued ^= 1 << piece
        edge.child.awaited ^= 1 << piece
        del edge.child.bringing[piece]
        self._count(edge.child, piece, -1)
        if tell:
            order = self._orders[edge.parent.name, edge.child.name]
            order.send.remove(piece) if piece in order.send else order.drop.append(piece)

    def _withdraw(self, edge: Edge, piece: int) -> None:
        for onward in edge.child.outbound.values():
            if onward.queued >> piece & 1:
                self._withdraw(onward, piece)
        self._dequeue(edge, piece, tell=True)

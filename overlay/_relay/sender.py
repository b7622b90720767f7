"""The start of `Peer.send` and `Peer.open_stream`: choosing the receivers, and running a transfer to them.

Pieces need no probing, since the transfer itself shows each edge's rate. A tree keeps its shape, so it is planned by
probing first, unless the payload is small, the rate is capped or a file has only one receiver.
"""

import contextlib
import functools
import itertools
import os
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, BinaryIO

import trio

import selection
from _tightlink.errors import PeerError, UsageError
from _tightlink.files import StrPath
from _tightlink.tasks import gather, open_nursery
from overlay._members import Membership
from overlay._node import Node
from overlay._relay.chunks import Outlet, StreamLog
from overlay._relay.delivery import Delivery, DeliveryError
from overlay._relay.outcome import outcome, probed_topology
from overlay._relay.outgoing import open_outgoing
from overlay._relay.streams import OutgoingStream
from overlay._relay.transfer import Options, Progress, Transfer
from overlay._relay.tree import Plan
from overlay._wire.address import Address, parse_address
from probing._internal import SELF, By, check_by, check_count
from selection import Flow, Topology, TreeChoice, pick_tree
from selection._internal import Forecast

if TYPE_CHECKING:
    from probing import Network

#: Measuring one path sends about this much, so a smaller file is delivered sooner without it.
_WORTH_MEASURING_BYTES = 250_000
#: A stream's name may have as many characters as a file's may have bytes (NAME_MAX).
_STREAM_NAME_CHARACTERS = 255


class Sender:
    def __init__(
        self,
        node: Node,
        membership: Membership,
        probing: Callable[[], AbstractAsyncContextManager["Network"]],
    ) -> None:
        self._node = node
        self._membership = membership
        self._probing = probing
        self._known = Topology()  # the planner decides what in it is still fresh

    async def send(
        self,
        path: StrPath | BinaryIO,
        peers: Iterable[str] | None = None,
        *,
        overwrite: bool = False,
        max_children: int | None = None,
        known: Topology | None = None,
        progress: Progress | None = None,
        also: Iterable[StrPath] = (),
        name: str | None = None,
        max_rate_bps: float | None = None,
        by: By = "throughput",
    ) -> Delivery:
        began = trio.current_time()
        check_count("max_children", max_children)
        check_by(by)
        outlet = Outlet(self._node.counters, max_rate_bps)
        known = self._known if known is None else known
        others = [also] if isinstance(also, str | os.PathLike) else list(also)
        async with open_outgoing(path, others, name) as data:
            names, absent = self._receivers(peers, stream=False)

            async def plan(peers: Sequence[str], leaves: Sequence[str]) -> Plan:
                # Probes would not keep to a rate limit, and one receiver leaves no choice.
                measure = data.payload.contents.size_bytes >= _WORTH_MEASURING_BYTES and len(peers) > 1
                return await self._plan_tree(
                    options, peers, leaves, by, measure=measure and max_rate_bps is None
                )

            options = Options(plan, outlet, known, self._forecast(known, names, by), max_children, overwrite)
            transfer = Transfer(self._node, data.name, data, names, options)
            async with open_nursery() as nursery:
                if progress is not None:
                    nursery.start_soon(transfer.report, progress)
                await transfer.run()
                nursery.cancel_scope.cancel()
        if progress is not None:
            progress(transfer.statuses())
        self._known = probed_topology(transfer)
        return outcome(transfer, self._known, data.size_bytes, data.sha256, began, data.warnings, absent)

    @contextlib.asynccontextmanager
    async def open_stream(
        self,
        name: str,
        peers: Iterable[str] | None = None,
        *,
        max_children: int | None = None,
        known: Topology | None = None,
        by: By = "throughput",
    ) -> AsyncIterator[OutgoingStream]:
        async def plan(peers: Sequence[str], leaves: Sequence[str]) -> Plan:
            return await self._plan_tree(options, peers, leaves, by, measure=True)

        began = trio.current_time()
        if len(name) > _STREAM_NAME_CHARACTERS or not name.isprintable():
            raise UsageError(
                f"a stream's name is printable text of up to {_STREAM_NAME_CHARACTERS} characters"
            )
        check_count("max_children", max_children)
        check_by(by)
        names, absent = self._receivers(peers, stream=True)
        known = self._known if known is None else known
        log, outlet = StreamLog(), Outlet(self._node.counters, None)
        options = Options(plan, outlet, known, self._forecast(known, names, by), max_children)
        transfer = Transfer(self._node, name, log, names, options)
        stream = OutgoingStream(log, transfer.slowest_reader, transfer.changed)
        async with open_nursery() as nursery:
            nursery.start_soon(transfer.run)
            await transfer.changed.until(lambda: transfer.started or transfer.settled)
            await stream.wait_send_all_might_not_block()  # raises if everybody has refused
            yield stream
            await stream.aclose()
        self._known = probed_topology(transfer)
        stream.delivery = outcome(transfer, self._known, log.size_bytes, log.sha256, began, (), absent)

    def _forecast(self, known: Topology, receivers: Sequence[str], by: By) -> Forecast:
        """A topology may spell a receiver's address in another way, and a map may have this host by its address."""
        peers = known.peers
        spellings = {_address(name): name for name in peers}
        names = {host: host if host in peers else spellings.get(_address(host), host) for host in receivers}
        if len(set(names.values())) < len(names):  # one receiver was named twice
            names = {host: host for host in receivers}
        own = (spellings.get(_address(m.name)) for m in self._membership.members() if m.is_self)
        source = next((name for name in own if name and name not in names.values()), SELF)
        return Forecast(known, {SELF: source, **names}, by)

    def _receivers(self, peers: Iterable[str] | None, *, stream: bool) -> tuple[list[str], list[str]]:
        """Those to send to, and those that would have been but are down."""
        if peers is None:
            others = [member for member in self._membership.members(dead=True) if not member.is_self]
            willing = [m for m in others if (m.accepts_streams if stream else m.accepts_files)]
            names = [member.name for member in willing if member.state != "dead"]
            absent = [member.name for member in willing if member.state == "dead"]
            if names:
                return names, absent
            if absent:
                raise DeliveryError(f"there is nobody to send to: these are down: {', '.join(absent)}")
            how = "streams; open them with streams=True" if stream else "files; serve with --dir"
            why = f"no other member accepts {how}" if others else "the overlay has no other member"
            raise DeliveryError(f"there is nobody to send to: {why}")
        names = [peers] if isinstance(peers, str) else list(dict.fromkeys(peers))
        if not names or "self" in names:
            raise UsageError('name one or more receivers other than "self", or none at all for every member')
        for name in names:
            parse_address(name)
        return names, []

    async def _plan_tree(
        self, options: Options, peers: Sequence[str], leaves: Sequence[str], by: By, *, measure: bool
    ) -> Plan:
        def choose(topology: Topology) -> TreeChoice:
            among = [peer for peer in peers if peer not in topology.failures]
            return pick_tree(topology, max_children=options.max_children, by=by, among=among, leaves=leaves)

        if not measure:
            tree = await trio.to_thread.run_sync(choose, options.known)
            return Plan(tree.edges, tree.predicted_bps)
        try:
            async with self._probing() as network:
                known = await selection.plan_tree(
                    network,
                    peers,
                    max_children=options.max_children,
                    known=options.known,
                    by=by,
                    leaves=leaves,
                )
                tree = await trio.to_thread.run_sync(choose, known)
                full = await gather(functools.partial(_carries_full_packets, network), tree.edges)
        except PeerError as error:  # a poor tree is better than no file
            return Plan(warnings=[f"the receivers were placed without measuring: {error}"])
        warnings = [
            f"{peer} was placed without measuring: {known.failures.get(peer, 'no path to it has a known rate')}"
            for peer in peers
            if peer not in tree.predicted_bps
        ]
        return Plan(
            tree.edges, tree.predicted_bps, known, warnings, frozenset(itertools.compress(tree.edges, full))
        )


def _address(name: str) -> Address | str:
    try:
        return parse_address(name)
    except UsageError:  # such as a mirror's URL
        return name


async def _carries_full_packets(network: "Network", edge: Flow) -> bool:
    from overlay._hosting.schedule import MAX_PACKET_BYTES

    try:
        return (await network.route(*edge)).mtu_bytes == MAX_PACKET_BYTES
    except PeerError:
        return False

"""Sending a file or a stream: choose the receivers, plan with what is already known, and run the transfer."""

import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager

import trio

from _tightlink.errors import FileError, PeerError, UsageError
from _tightlink.files import StrPath
from _tightlink.tasks import gather, open_nursery
from _tightlink.text import printable
from overlay._hosting.schedule import MAX_PACKET_BYTES
from overlay._members import Membership
from overlay._node import Node
from overlay._relay.chunks import StreamLog
from overlay._relay.delivery import Delivery, DeliveryError
from overlay._relay.files import SourceFile, name_problem
from overlay._relay.streams import OutgoingStream
from overlay._relay.transfer import Plan, Planner, Progress, Transfer
from overlay._wire.address import parse_address
from probing import Network
from probing._internal import check_count
from selection import Flow, Path, Topology, pick_tree, plan_tree

#: Measuring one path sends about this much, so a smaller file is delivered sooner without it.
_WORTH_MEASURING_BYTES = 250_000


class Sender:
    def __init__(
        self, node: Node, membership: Membership, probing: Callable[[], AbstractAsyncContextManager[Network]]
    ) -> None:
        self._node = node
        self._membership = membership
        self._probing = probing
        self._known: Topology | None = None  # the planner decides what in it is still fresh

    async def send(
        self,
        path: StrPath,
        peers: Iterable[str] | None = None,
        *,
        overwrite: bool = False,
        max_children: int | None = None,
        known: Topology | None = None,
        progress: Progress | None = None,
    ) -> Delivery:
        began = trio.current_time()
        with contextlib.closing(SourceFile(path)) as file:
            if problem := name_problem(file.name):
                raise UsageError(f"cannot send {printable(file.name)}: the name {problem}")
            names = self._receivers(peers, stream=False)
            planner = self._planner(max_children, known, measure=file.total_bytes >= _WORTH_MEASURING_BYTES)
            await file.scan()
            if not file.complete or file.modified():
                raise FileError(
                    f"{printable(file.name)} changed while it was read; send it when it is finished"
                )
            offer = {"name": file.name, "size": file.size_bytes, "chunk": file.chunk_bytes}
            transfer = Transfer(self._node, file, names, planner, max_children)
            async with open_nursery() as nursery:
                if progress is not None:
                    nursery.start_soon(transfer.report, progress)
                await transfer.start(nursery, offer | {"sha256": file.sha256, "overwrite": overwrite})
                await transfer.finished()
                nursery.cancel_scope.cancel()
        if progress is not None:
            progress(transfer.statuses())
        return transfer.outcome(file.name, began)

    @contextlib.asynccontextmanager
    async def open_stream(
        self,
        name: str,
        peers: Iterable[str] | None = None,
        *,
        max_children: int | None = None,
        known: Topology | None = None,
    ) -> AsyncIterator[OutgoingStream]:
        began = trio.current_time()
        if len(name) > 255 or not name.isprintable():
            raise UsageError("a stream's name is printable text of up to 255 characters")
        log = StreamLog()
        planner = self._planner(max_children, known, measure=True)
        transfer = Transfer(self._node, log, self._receivers(peers, stream=True), planner, max_children)
        stream = OutgoingStream(log, transfer.slowest_reader, transfer.changed)
        async with open_nursery() as nursery:
            await transfer.start(nursery, {"name": name, "stream": True})
            await stream.wait_send_all_might_not_block()  # raises if everybody has refused
            yield stream
            await stream.aclose()
            await transfer.finished()
            nursery.cancel_scope.cancel()
        stream.delivery = transfer.outcome(name, began)

    def _receivers(self, peers: Iterable[str] | None, *, stream: bool) -> list[str]:
        if peers is None:
            others = [member for member in self._membership.members() if not member.is_self]
            names = [m.name for m in others if (m.accepts_streams if stream else m.accepts_files)]
            if not others:
                raise DeliveryError("there is nobody to send to: the overlay has no other member")
            if not names:
                how = "streams; open them with streams=True" if stream else "files; serve with --dir"
                raise DeliveryError(f"there is nobody to send to: no other member accepts {how}")
            return names
        names = [peers] if isinstance(peers, str) else list(dict.fromkeys(peers))
        if not names or "self" in names:
            raise UsageError('name one or more receivers other than "self", or none at all for every member')
        for name in names:
            parse_address(name)
        return names

    def _planner(self, max_children: int | None, known: Topology | None, *, measure: bool) -> Planner:
        check_count("max_children", max_children)
        if known is None:
            known = self._known

        async def plan(peers: Sequence[str], leaves: Sequence[str], slow_bps: Mapping[Flow, float]) -> Plan:
            nonlocal known
            if not measure:
                return Plan()
            if known is not None:
                known = corrected(known, slow_bps)
            try:
                async with self._probing() as network:
                    known = await plan_tree(
                        network, peers, max_children=max_children, known=known, leaves=leaves
                    )
                    among = [peer for peer in peers if peer not in known.failures]
                    choose = functools.partial(
                        pick_tree, known, max_children=max_children, among=among, leaves=leaves
                    )
                    tree = await trio.to_thread.run_sync(choose)
                    full = await gather(functools.partial(_carries_full_packets, network), tree.edges)
            except PeerError as error:  # a poor tree is better than no file
                return Plan(warnings=[f"the receivers were placed without measuring: {error}"])
            self._known = known
            warnings = [
                f"{peer} was placed without measuring: {known.failures.get(peer, 'no path to it has a known rate')}"
                for peer in peers
                if peer not in tree.predicted_bps
            ]
            return Plan(
                tree.edges,
                tree.predicted_bps,
                known,
                warnings,
                frozenset(itertools.compress(tree.edges, full)),
            )

        return plan


async def _carries_full_packets(network: Network, edge: Flow) -> bool:
    try:
        return (await network.route(*edge)).mtu_bytes == MAX_PACKET_BYTES
    except PeerError:
        return False


def corrected(known: Topology, slow_bps: Mapping[Flow, float]) -> Topology:
    """`known`, with what a transfer has shown.

    A slow edge keeps the rate that it really gave, since probes cannot see what only slows TCP. The cause may be
    at either end, so the other paths that share an end with it are forgotten, and get measured again.
    """
    result = known.copy()
    result.failures.clear()
    sources, targets = {flow[0] for flow in slow_bps}, {flow[1] for flow in slow_bps}
    result.remove_flows([flow for flow in known.flows if flow[0] in sources or flow[1] in targets])
    for flow, rate_bps in slow_bps.items():
        seen = Path(*flow, available_bps=rate_bps, method="transfer", measured_at=time.time())
        if before := known.path(*flow):
            seen = dataclasses.replace(seen, capacity_bps=before.capacity_bps, rtt_s=before.rtt_s)
        result.add_path(seen)
    return result

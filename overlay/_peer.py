"""`open_peer`, and what a program can ask of its peer.

A `Peer` checks arguments and hands the work to `probing`, `selection`, the member list or the relay. The probing
code is imported where it is first used, since with numpy it would be a third of the start-up of `send`.
"""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import TYPE_CHECKING, BinaryIO, Literal

import trio

from _tightlink.errors import PeerError, UsageError
from _tightlink.files import StrPath
from overlay._hosting.limits import MEMBER_LIMITS, Limits
from overlay._members import Discovery, Member, Membership
from overlay._members.roster import check_name
from overlay._metrics import serve_metrics
from overlay._node import Node, open_node
from overlay._relay import MAX_FILE_BYTES, Delivery, IncomingStream, OutgoingStream, Receiver, ReceiverStatus
from overlay._relay.sender import Sender
from overlay._wire.address import check_peers, parse_address
from overlay._wire.keys import parse_key, read_key
from probing._internal import SELF, By
from selection import Topology

if TYPE_CHECKING:
    from probing import Network, PathEstimate, SegmentEstimate
    from selection._internal import Monitor

Direction = Literal["down", "up"]


class Peer:
    """This host, as `open_peer` gives it. Peers are `HOST`, `HOST:PORT` or a member's name, and this host "self"."""

    def __init__(self, node: Node, membership: Membership, receiver: Receiver) -> None:
        self._node = node
        self._membership = membership
        self._receiver = receiver
        self._sender = Sender(node, membership, self.network)

    @property
    def address(self) -> str | None:
        """Where it listens, as `HOST:PORT`, or `:PORT` for every address. None if it does not."""
        return str(self._node.address) if self._node.address else None

    def network(self) -> AbstractAsyncContextManager["Network"]:
        """This host and any peers as a `probing.Network`, for a method of your own."""
        from overlay._network import open_network

        return open_network(self._node)

    def _need_key(self, purpose: str) -> None:
        if not self._node.identity.member:
            raise UsageError(f"{purpose} needs the overlay's key, and no key file was given")

    async def measure(
        self,
        peer: str,
        *,
        direction: Direction = "down",
        method: str = "auto",
        quick: bool = False,
        max_time_s: float | None = None,
        max_bytes: int | None = None,
        max_rate_bps: float | None = None,
    ) -> "PathEstimate":
        """The available bandwidth and capacity of the path from `peer` ("down") or to it ("up").

        The `max_` arguments are kept to. Without them the budget follows the path, or with `quick` is small.
        Raises `PeerError` if the peer cannot be probed.
        """
        from overlay._network import open_network
        from probing._internal.trains import QUICK, measure_within

        check_peers([peer])
        if direction not in ("down", "up"):
            raise UsageError(f'the direction must be "down" or "up", not {direction!r}')
        source, target = (peer, SELF) if direction == "down" else (SELF, peer)
        given = {"time_s": max_time_s, "size_bytes": max_bytes, "rate_bps": max_rate_bps}
        limits = (vars(QUICK) if quick else {}) | {
            name: limit for name, limit in given.items() if limit is not None
        }
        async with open_network(self._node) as network:
            estimate = await measure_within(network, (source, target), method, limits)
            await network.report({(source, target): estimate})
        return estimate

    async def segment(self, peer: str, first: int, last: int) -> "SegmentEstimate":
        """The capacity of links `first` to `last` of the path to `peer`, counted from 1."""
        from probing import measure_segment

        check_peers([peer])
        async with self.network() as network:
            return await measure_segment(network, SELF, peer, first, last)

    async def survey(
        self,
        peers: Iterable[str],
        *,
        direction: Direction = "down",
        known: Topology | None = None,
        k: int | None = None,
        by: By = "throughput",
        method: str = "auto",
        max_time_s: float | None = None,
        max_bytes: int | None = None,
        progress: Callable[[Topology], None] | None = None,
    ) -> Topology:
        """Measure the path from (or to) each peer, and find the links that those paths share.

        What `known` holds from the last five minutes is not measured again. A peer that cannot be probed
        goes to the result's `failures`, and the others are still measured. With `k`, only what could change the
        choice of `k` peers `by` that rate is measured, and the rest are in the result's `unmeasured`. The `max_`
        arguments replace the usual budget. `progress` is shown what is known after each round of probes.
        """
        from overlay._network import open_network
        from selection import survey

        async with open_network(self._node) as network:
            topology = await survey(
                network,
                check_peers(peers),
                direction=direction,
                known=known,
                k=k,
                by=by,
                method=method,
                max_time_s=max_time_s,
                max_bytes=max_bytes,
                progress=progress,
            )
            await network.report({path.flow: path for path in topology.paths})
        return self._with_names(topology)

    async def map(
        self,
        peers: Iterable[str] | None = None,
        *,
        known: Topology | None = None,
        max_age_s: float = 300.0,
        by: By = "throughput",
        max_time_s: float | None = None,
        max_bytes: int | None = None,
        progress: Callable[[Topology], None] | None = None,
    ) -> Topology:
        """One topology for every ordered pair of `peers`, or of all members. This host is in it only as "self".

        The arguments are those of `selection.map_hosts`. A member that is down goes to the result's `failures`.
        """
        from selection import map_hosts

        self._need_key("measuring between peers")
        members = self._membership.everybody()
        down = [name for name, member in members.items() if member.state == "dead" and peers is None]
        if peers is None:
            if len(hosts := [name for name in members if name not in down]) < 2:
                raise PeerError("a map needs two members, and the overlay has only one that is up")
        else:
            listed = peers if isinstance(peers, str) else list(peers)
            hosts = check_peers(listed if isinstance(listed, str) else (p for p in listed if p != SELF))
            hosts += [SELF] * (SELF in listed)
        async with self.network() as network:
            topology = await map_hosts(
                network,
                hosts,
                known=known,
                max_age_s=max_age_s,
                by=by,
                max_time_s=max_time_s,
                max_bytes=max_bytes,
                progress=progress,
            )
        topology.failures |= dict.fromkeys(down, "is down")
        if hidden := [
            name for name in hosts if name in members and members[name].behind_nat and name != SELF
        ]:
            topology.warnings.append(
                f"behind NAT, so mapped by paths that it opened itself: {', '.join(hidden)}"
            )
        self._with_names(topology)
        if known:
            topology._keep_names_of(topology._in_our_terms(known))
        return topology

    def _with_names(self, topology: Topology) -> Topology:
        topology.names |= self._membership.given_names([*topology._hosts(), *topology.failures])
        return topology

    def monitor(
        self,
        peers: Iterable[str],
        *,
        k: int | None = None,
        direction: Direction = "down",
        by: By = "throughput",
        budget_bps: float | None = None,
        known: Topology | None = None,
        seed: int | None = None,
        wait: bool = True,
    ) -> AbstractAsyncContextManager["Monitor"]:
        """Survey `peers`, choose `k` to download from (or "up" to), and keep that choice fresh during the block.

        After the survey, probes average at most `budget_bps`: by default 1.5% of the capacity that the paths
        have together. `by="available"` starts sooner, and is blind to loss and policers. `seed` fixes how
        near-ties are broken. With `wait=False` the block is entered at once, with a choice that improves.
        """
        from selection._internal import run_monitor

        return run_monitor(
            self.network,
            peers,
            k=k,
            direction=direction,
            by=by,
            budget_bps=budget_bps,
            known=known,
            seed=seed,
            wait=wait,
            check_peers=check_peers,
        )

    async def plan_tree(
        self,
        peers: Iterable[str],
        *,
        max_children: int | None = None,
        by: By = "throughput",
        known: Topology | None = None,
    ) -> Topology:
        """Measure what `selection.pick_tree` needs to choose a tree from this host to `peers`."""
        from selection import plan_tree

        names = check_peers(peers)
        if len(names) > 1:
            self._need_key("measuring between peers")
        async with self.network() as network:
            topology = await plan_tree(network, names, max_children=max_children, by=by, known=known)
        return self._with_names(topology)

    async def join(self, peers: str | Iterable[str]) -> None:
        """Enter the overlay through any of these members.

        Raises `PeerError` if none answers, and goes on trying in the background all the same.
        """
        self._need_key("joining an overlay")
        await self._membership.join(peers)

    def members(self) -> list[Member]:
        """The overlay as this peer knows it now, itself first."""
        return self._membership.members()

    async def send(
        self,
        path: StrPath | BinaryIO,
        peers: Iterable[str] | None = None,
        *,
        overwrite: bool = False,
        max_children: int | None = None,
        known: Topology | None = None,
        progress: Callable[[Sequence[ReceiverStatus]], None] | None = None,
        also: Iterable[StrPath] = (),
        name: str | None = None,
        max_rate_bps: float | None = None,
        by: By = "throughput",
    ) -> Delivery:
        """Deliver a file or a folder to `peers`, or to every member that accepts files. They relay to each other.

        `also` adds more paths. `name` is what `path` is called there; with it, `path` may be an open binary file,
        which is read to its end. `max_rate_bps` caps what this host sends. With `max_children`, the data goes along
        one tree, which is measured first and chosen `by` that rate.

        The transfer starts from the best plan for what is `known`, and goes on adapting. The result's `topology` has
        that, and what the transfer showed.

        Receivers that fail are named in the result. Sending again finishes what they lack.
        """
        self._need_key("sending")
        return await self._sender.send(
            path,
            peers,
            overwrite=overwrite,
            max_children=max_children,
            known=known,
            progress=progress,
            also=also,
            name=name,
            max_rate_bps=max_rate_bps,
            by=by,
        )

    def open_stream(
        self,
        name: str,
        peers: Iterable[str] | None = None,
        *,
        max_children: int | None = None,
        known: Topology | None = None,
        by: By = "throughput",
    ) -> AbstractAsyncContextManager[OutgoingStream]:
        """A byte stream along the best tree, to members that were opened with `streams=True`."""
        self._need_key("sending")
        return self._sender.open_stream(name, peers, max_children=max_children, known=known, by=by)

    async def accept_stream(self) -> IncomingStream:
        """Wait for the next stream that a member opens to this peer."""
        return await self._receiver.accept_stream()


@asynccontextmanager
async def open_peer(
    *,
    key_file: StrPath | None = None,
    key: bytes | str | None = None,
    listen: str | None = None,
    guests: bool = False,
    join: str | Iterable[str] = (),
    discovery: Discovery | None = None,
    directory: StrPath | None = None,
    max_file_bytes: float = MAX_FILE_BYTES,
    streams: bool = False,
    on_event: Callable[[str], None] | None = None,
    guest_limits: Limits | None = None,
    member_limits: Limits | None = None,
    metrics: str | None = None,
    max_rate_bps: float | None = None,
    name: str | None = None,
) -> AsyncIterator[Peer]:
    """Run a peer for the length of an `async with` block. Nothing of it outlives the block.

    - `key_file`: the overlay's key; or `key`: that file's contents. With neither, the peer is a guest elsewhere
      and serves guests only.
    - `listen`: `HOST`, `HOST:PORT` or `:PORT`, for TCP and UDP. With none it opens no port for others to dial.
    - `guests`: with a key, also let hosts without it measure.
    - `join`: members through which to enter the overlay; `discovery`: a way to find some.
    - `directory`: accept files of up to `max_file_bytes` into this folder; `streams`: accept streams.
    - `max_rate_bps`: the most at which it relays, over all transfers together.
    - `on_event`: called with a line of text as each incoming transfer starts and ends.
    - `guest_limits`, `member_limits`: how much it does for others.
    - `metrics`: a `HOST:PORT` at which to serve Prometheus's format.
    - `name`: what members see this host as, and may ask for it by. It is any text of up to 253 characters that is
      not "self", an address or like `nat-1a2b3c4d`. Guests and older releases do not learn it. Results and JSON use
      the address instead if two living members have one name, or if it could not be a host's name, as with a space
      in it. A peer that was given by its address stays so, and the result's `names` has its name.
    """
    if name is not None:
        check_name(name)
    if key is not None and key_file is not None:
        raise UsageError("give `key` or `key_file`, not both")
    secret = None if key is None else parse_key(key)
    if key_file is not None:
        secret = await trio.to_thread.run_sync(read_key, key_file)
    if secret is None and (join or discovery or streams or directory is not None):
        raise UsageError("joining an overlay or accepting files needs its key, and no key file was given")
    async with open_node(
        secret,
        None if listen is None else parse_address(listen, listening=True),
        guest_limits=(guest_limits or Limits()) if guests or secret is None else None,
        member_limits=member_limits or MEMBER_LIMITS,
    ) as node:
        node.name = name
        receiver = Receiver(
            node, directory, max_file_bytes, streams=streams, on_event=on_event, max_rate_bps=max_rate_bps
        )
        membership = Membership(node, files=directory is not None, streams=streams, discovery=discovery)
        peer = Peer(node, membership, receiver)
        async with nullcontext() if metrics is None else serve_metrics(metrics, node, membership):
            if join:
                await peer.join(join)
            yield peer

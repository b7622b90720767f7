"""`open_peer`, and what a program can ask of its peer."""

import dataclasses
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Literal

import trio

from _tightlink.errors import UsageError
from _tightlink.files import StrPath
from overlay._hosting.limits import MEMBER_LIMITS, Limits
from overlay._network import PeerNetwork, open_network
from overlay._node import Node, open_node
from overlay._wire.address import parse_address
from overlay._wire.keys import read_key
from probing._estimate import PathEstimate
from probing._measure import DEFAULT, QUICK, measure_path
from selection import Topology
from selection._model import SELF, By

Direction = Literal["down", "up"]


class Peer:
    """This host, as `open_peer` gives it. Peers are named `HOST` or `HOST:PORT`, and this host "self"."""

    def __init__(self, node: Node) -> None:
        self._node = node

    @property
    def address(self) -> str | None:
        """Where it listens, as `HOST:PORT`, or `:PORT` for every address. None if it does not."""
        return str(self._node.address) if self._node.address else None

    def _probing(self) -> AbstractAsyncContextManager[PeerNetwork]:
        return open_network(self._node)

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
    ) -> PathEstimate:
        """The available bandwidth and capacity of the path from `peer` ("down") or to it ("up")."""
        (peer,) = _check_peers([peer])
        source, target = (peer, SELF) if _check_direction(direction) == "down" else (SELF, peer)
        limits = {"time_s": max_time_s, "size_bytes": max_bytes, "rate_bps": max_rate_bps}
        budget = QUICK if quick else DEFAULT
        budget = dataclasses.replace(
            budget, **{name: limit for name, limit in limits.items() if limit is not None}
        )
        async with self._probing() as network:
            return await measure_path(network, source, target, method=method, budget=budget)

    async def survey(
        self, peers: Iterable[str], *, direction: Direction = "down", known: Topology | None = None
    ) -> Topology:
        """Measure the path from (or to) each peer, and find the links that they share."""
        from overlay._survey import survey

        async with self._probing() as network:
            return await survey(
                network, _check_peers(peers), direction=_check_direction(direction), known=known
            )

    async def plan_tree(
        self,
        peers: Iterable[str],
        *,
        max_children: int | None = None,
        by: By = "available",
        known: Topology | None = None,
    ) -> Topology:
        """Measure what `selection.pick_tree` needs to choose a tree from this host to `peers`."""
        from overlay._planning import plan_tree

        async with self._probing() as network:
            return await plan_tree(
                network, _check_peers(peers), max_children=max_children, by=by, known=known
            )


def _check_peers(peers: Iterable[str]) -> list[str]:
    if isinstance(peers, str):
        raise UsageError(f"expected a list of peers, not the one string {peers!r}")
    names = list(dict.fromkeys(peers))
    for name in names:
        if name == SELF:
            raise UsageError(f"{SELF!r} stands for this host; for a host of that name write {SELF}:PORT")
        parse_address(name)
    return names


def _check_direction(direction: Direction) -> Direction:
    if direction not in ("down", "up"):
        raise UsageError(f'the direction is "down" or "up", not {direction!r}')
    return direction


@asynccontextmanager
async def open_peer(
    *,
    key_file: StrPath | None = None,
    listen: str | None = None,
    guests: bool = False,
    guest_limits: Limits | None = None,
    member_limits: Limits | None = None,
) -> AsyncIterator[Peer]:
    """Run a peer for the length of an `async with` block. Nothing of it outlives the block."""
    secret = None if key_file is None else await trio.to_thread.run_sync(read_key, key_file)
    async with open_node(
        secret,
        None if listen is None else parse_address(listen, listening=True),
        guest_limits=(guest_limits or Limits()) if guests or secret is None else None,
        member_limits=member_limits or MEMBER_LIMITS,
    ) as node:
        yield Peer(node)

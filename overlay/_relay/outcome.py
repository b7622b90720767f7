"""Summing up a transfer that has ended, as the `Delivery` that its sender gets."""

import functools
from collections.abc import Mapping, Sequence
from typing import cast

import trio

from overlay._relay.delivery import Delivery
from overlay._relay.transfer import Transfer
from probing._internal import SELF
from selection import Flow, Topology
from selection._internal import TransferLog, ancestors


def outcome(
    transfer: Transfer,
    probed: Topology,
    size_bytes: int,
    sha256: bytes,
    began: float,
    warnings: Sequence[str],
    absent: list[str],
) -> Delivery:
    meshes, started_at = transfer.meshes, transfer.started_at
    remotes = [remote for remote in transfer.remotes if not remote.same_as]
    done = [remote for remote in remotes if remote.state == "done"]
    fed = [r for r in done if r.name in transfer.start_bytes and r.filled_at > started_at]
    edge_bytes = {(parent, r.name): size for r in remotes for parent, size in r.supplied_bytes.items()}
    parents = transfer.fixed_parents
    parents = _main_tree([name for name in transfer.start_bytes if name not in parents], edge_bytes) | parents
    log = transfer.pieces.log if transfer.pieces else TransferLog()
    return Delivery(
        name=transfer.name,
        size_bytes=size_bytes,
        sha256=sha256.hex(),
        delivered=[remote.name for remote in done],
        failed={r.name: r.reason for r in remotes if r.reason is not None},
        edges=[
            (parents[c], c) for c in sorted(parents, key=lambda child: len(list(ancestors(parents, child))))
        ],
        predicted_bps={name: rate for mesh in meshes for name, rate in mesh.predicted_bps.items()},
        achieved_bps={
            r.name: 8 * (r.size_bytes - transfer.start_bytes[r.name]) / (r.filled_at - started_at)
            for r in fed
        },
        transfer_s=max((remote.done_at - started_at for remote in fed), default=0.0),
        elapsed_s=trio.current_time() - began,
        warnings=[
            *warnings,
            *(f"{name} is left out: it is down" for name in absent),
            *(f"{r.name} is the same peer as {r.same_as.name}" for r in transfer.remotes if r.same_as),
            *(warning for mesh in meshes for warning in mesh.warnings),
        ],
        topology=cast(Topology, functools.partial(log.taught, probed, transfer.options.forecast.names)),
        absent=absent,
        edge_bytes=[(*flow, size) for flow, size in edge_bytes.items()],
    )


def _main_tree(receivers: list[str], edge_bytes: Mapping[Flow, int]) -> dict[str, str]:
    """Each receiver's parent in a tree of the edges that carried most, grown from the source as Prim's is."""
    parents: dict[str, str] = {}
    best = {name: (edge_bytes.get((SELF, name), 0), SELF) for name in receivers}
    while best:
        host = max(best, key=lambda name: best[name][0])
        parents[host] = best.pop(host)[1]
        for name, (most_bytes, _) in best.items():
            if edge_bytes.get((host, name), 0) > most_bytes:
                best[name] = edge_bytes[host, name], host
    return parents


def probed_topology(transfer: Transfer) -> Topology:
    """What was known, or what the planning of a tree has made of it."""
    plans = [mesh.tree.plan for mesh in transfer.meshes if mesh.tree and mesh.tree.plan]
    first, *others = [plan.topology for plan in plans if plan.topology.paths] or [
        transfer.options.known.copy()
    ]
    for other in others:
        first.merge(other)
    return first

"""A transfer that has ended, as its sender is told of it."""

import time
from collections.abc import Mapping, Sequence

import trio

from overlay._rate_limit import IP_OVERHEAD
from overlay._relay.delivery import Delivery
from overlay._relay.transfer import Transfer
from probing._internal import SELF
from selection import Flow, Path, Topology
from selection._internal import ancestors

#: An edge that carried less than this was mostly in slow start, and says nothing of its path.
_TELLING_BYTES = 250_000


def outcome(
    transfer: Transfer,
    size_bytes: int,
    sha256: bytes,
    began: float,
    warnings: Sequence[str],
    absent: list[str],
) -> Delivery:
    tree, mesh, started_at = transfer.tree, transfer.mesh, transfer.started_at
    remotes = [remote for remote in transfer.remotes if not remote.same_as]
    done = [remote for remote in remotes if remote.state == "done"]
    fed = [r for r in done if r.name in transfer.start_bytes and r.filled_at > started_at]
    edge_bytes = {(parent, r.name): size for r in remotes for parent, size in r.supplied_bytes.items()}
    parents = tree.parents if tree else {}
    parents = _main_tree([name for name in transfer.start_bytes if name not in parents], edge_bytes) | parents
    plan = tree.plan if tree else None
    return Delivery(
        name=transfer.name,
        size_bytes=size_bytes,
        sha256=sha256.hex(),
        delivered=[remote.name for remote in done],
        failed={r.name: r.reason for r in remotes if r.reason is not None},
        edges=[
            (parents[c], c) for c in sorted(parents, key=lambda child: len(list(ancestors(parents, child))))
        ],
        predicted_bps={**(plan.predicted_bps if plan else {}), **(mesh.predicted_bps if mesh else {})},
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
            *(tree.warnings if tree else ()),
            *(mesh.warnings if mesh else ()),
        ],
        topology=_topology(transfer),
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


def _topology(transfer: Transfer) -> Topology:
    """What was known or probed, and for other paths what the transfer got: a lower bound, since it shared them."""
    topology = transfer.options.known.copy()
    if transfer.tree and transfer.tree.plan and transfer.tree.plan.topology.paths:
        topology = transfer.tree.plan.topology
    for flow, carried in transfer.mesh.carried.items() if transfer.mesh else ():
        before = topology.path(*flow)
        if (
            carried.size_bytes > _TELLING_BYTES
            and carried.busy_s
            and (not before or before.method == "transfer")
        ):
            rate_bps = 8 * carried.size_bytes * IP_OVERHEAD / carried.busy_s
            path = Path(
                *flow,
                available_bps=rate_bps,
                throughput_bps=rate_bps / carried.connections,
                lower_bound=True,
                rtt_s=carried.rtt_s,
                method="transfer",
                measured_at=time.time(),
            )
            topology.add_path(path)
    return topology

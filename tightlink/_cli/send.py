"""`tightlink send`."""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from _tightlink.errors import PeerError, UsageError
from _tightlink.files import check_writable
from _tightlink.text import format_rate, printable
from tightlink._cli import options, output

if TYPE_CHECKING:
    from overlay import Delivery, ReceiverStatus

HELP = "deliver a file to members along the best tree"
EXAMPLE = "tightlink send --key-file overlay.key image.iso"

_LOG_EVERY_S = 5.0
_ROWS = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="arrives under its own name in each receiver's --dir")
    parser.add_argument("peers", metavar="PEER", nargs="*", help="default: every member that accepts files")
    parser.add_argument(
        "--join", metavar="PEER", help="the member to ask for the others (default: the one on this host)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a different file of the same name")
    parser.add_argument(
        "--max-children", metavar="N", type=options.count, help="the most that one host feeds"
    )
    parser.add_argument("--load", metavar="FILE", help="reuse what is fresh in a saved topology")
    parser.add_argument(
        "--save", metavar="FILE", type=options.file_name, help="write what was measured, for a later --load"
    )
    options.add_key_file(parser)
    options.add_json(parser)


async def run(args: argparse.Namespace) -> int:
    from overlay import open_peer
    from overlay._internal import SourceFile
    from selection import Topology

    if args.key_file is None:
        raise UsageError("only members may send; give the overlay's key with --key-file")
    SourceFile(args.file).close()  # a misspelt name should not wait for the network
    check_writable(args.save)
    known = Topology.load(args.load) if args.load else None
    # It listens so that members behind NAT can call back.
    async with open_peer(key_file=args.key_file, listen=":0") as me:
        if not args.peers or any(peer.startswith("nat-") for peer in args.peers):
            try:
                await me._membership.visit(args.join)
            except PeerError:
                if not args.peers or args.join:  # otherwise it may be an ordinary host's name
                    raise
        for member in [] if args.peers else me.members():
            if not (member.accepts_files or member.is_self):
                output.say(f"{member.name} is left out: it serves without --dir")
        with _bars() if sys.stderr.isatty() else contextlib.nullcontext(_lines()) as progress:
            delivery = await me.send(
                args.file,
                args.peers or None,
                overwrite=args.overwrite,
                max_children=args.max_children,
                known=known,
                progress=progress,
            )
    for warning in delivery.warnings:
        output.say(warning)
    if args.json:
        output.print_json(delivery.to_dict())
    else:
        _print_tree(delivery)
    for peer, reason in delivery.failed.items():
        output.say(f"{peer}: {reason}")
    if args.save:
        # Nothing is measured for a small file, or when everybody has it, and what was loaded must not be lost.
        (delivery.topology if delivery.topology.paths or known is None else known).save(args.save)
    return 1 if delivery.failed else 0


_Progress = Callable[[Sequence["ReceiverStatus"]], None]


@contextlib.contextmanager
def _bars() -> Iterator[_Progress]:
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.DownloadColumn(),
        rich.TextColumn("{task.fields[state]}", markup=False),
    )
    # Redrawn from the event loop: rich's own thread would compete with probing for the interpreter.
    with rich.Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as bars:
        tasks: dict[str, rich.TaskID] = {}

        def show(statuses: Sequence["ReceiverStatus"]) -> None:
            slowest = sorted(statuses, key=lambda s: (s.state == "failed", s.received_bytes))[:_ROWS]
            for status in statuses:
                if status.peer not in tasks:
                    tasks[status.peer] = bars.add_task(printable(status.peer), state="")
                bars.update(
                    tasks[status.peer],
                    total=status.total_bytes,
                    completed=status.received_bytes,
                    state=_describe(status),
                    visible=status in slowest,
                )
            bars.refresh()

        yield show


def _lines() -> _Progress:
    """For a log: a line for each receiver under way, every few seconds."""
    due = time.monotonic() + _LOG_EVERY_S

    def show(statuses: Sequence["ReceiverStatus"]) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_EVERY_S
            for status in statuses:
                if status.state not in ("done", "failed"):
                    share = status.received_bytes / (status.total_bytes or 1)
                    output.say(f"{status.peer}: {share:.0%}, {_describe(status)}")

    return show


def _describe(status: "ReceiverStatus") -> str:
    if status.state == "receiving":
        return f"from {printable(status.parent)}"
    return "measuring" if status.state == "waiting" else status.state


def _print_tree(delivery: "Delivery") -> None:
    def row(peer: str, label: str) -> list[str]:
        rates = (delivery.predicted_bps.get(peer), delivery.achieved_bps.get(peer))
        result = "FAILED" if peer in delivery.failed else "delivered" if peer in in_tree else "already there"
        return [label, *("-" if rate is None else format_rate(rate) for rate in rates), result]

    in_tree = {child for _, child in delivery.edges}
    rows, stack = [["self", "", "", ""]], [("self", 0)]
    while stack:
        host, depth = stack.pop()
        if depth:
            rows.append(row(host, "  " * depth + host))
        stack += [(child, depth + 1) for parent, child in reversed(delivery.edges) if parent == host]
    rows += [row(peer, peer) for peer in (*delivery.delivered, *delivery.failed) if peer not in in_tree]
    output.print_table(["tree", "predicted", "achieved", ""], rows)
    output.print_text(
        f"\n{printable(delivery.name)} ({delivery.size_bytes:,} bytes) is on {len(delivery.delivered)} of "
        f"{len(delivery.delivered) + len(delivery.failed)} receivers. "
        f"The transfer took {delivery.transfer_s:.1f} s of {delivery.elapsed_s:.1f} s."
    )

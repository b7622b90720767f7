"""`tightlink send` delivers files to members, and shows the progress and the tree that carried them."""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, BinaryIO

from _tightlink.errors import UsageError
from _tightlink.files import check_writable
from _tightlink.text import format_rate, printable
from tightlink._cli import options, output, surveys

if TYPE_CHECKING:
    from overlay import Delivery, ReceiverStatus

HELP = "deliver files and folders to members, who pass them on to each other"
DETAILS = """
Standard input needs --name, and is first read into a temporary file. Without
--overwrite, a receiver that has a different file of the same name refuses.
With --max-children, this host also feeds any receiver that has nobody else.
A map from --load knows hosts by address, so it is no help for one that moved.
--save leaves its file alone if the transfer showed no path's rate.
"""
EXAMPLE = """
tightlink send --key-file overlay.key image.iso
tightlink send site b.example c.example --also notes.txt --overwrite
tar c src | tightlink send - --name src.tar
"""

#: Bars for this many receivers, the slowest, fit a terminal.
_ROWS = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a file, a folder, or - for standard input; it arrives in each receiver's --dir",
    )
    parser.add_argument("peers", metavar="PEER", nargs="*", help="default: every member that accepts files")
    parser.add_argument(
        "--also", metavar="PATH", action="append", default=[], help="one more file or folder; may be repeated"
    )
    parser.add_argument("--name", metavar="NAME", help="what FILE is called there (default: its own name)")
    options.add_join(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace different files of the same name")
    parser.add_argument(
        "--max-rate", metavar="RATE", type=options.rate, help="the most that this host sends, such as 20M"
    )
    parser.add_argument(
        "--max-children",
        metavar="N",
        type=options.count,
        help="use one tree, in which a host feeds at most N",
    )
    surveys.add_by(parser)
    parser.add_argument("--load", metavar="FILE", help="start with the best plan for a saved topology or map")
    parser.add_argument(
        "--save", metavar="FILE", type=options.file_name, help="write that with what the transfer showed"
    )
    options.add_key_file(parser)
    options.add_json(parser)


def _what_to_send(args: argparse.Namespace) -> str | BinaryIO:
    from overlay._internal import named_paths

    if args.file != "-" and "-" not in args.also:
        named_paths([args.file, *args.also], args.name)  # a misspelt name should not wait for the network
        return str(args.file)
    if args.also:
        raise UsageError("standard input cannot be sent together with other paths")
    if args.name is None:
        raise UsageError("give --name NAME, for what standard input is called at the receivers")
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("standard input is a terminal or closed; pipe or redirect something into it")
    # Unbuffered: a thread that still waits in a buffered read would hold a lock that Python needs in order to exit.
    return open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)


async def run(args: argparse.Namespace) -> int:
    import trio

    from selection import Topology

    if args.key_file is None:
        raise UsageError("only members may send; give the overlay's key with --key-file")
    what = _what_to_send(args)
    check_writable(args.save)
    known = Topology.load(args.load) if args.load else None
    async with surveys.open_visitor(args) as me:
        for member in [] if args.peers else me.members():
            if not (member.accepts_files or member.is_self):
                output.say(f"{member.name} is left out: it serves without --dir")
        with _bars() if sys.stderr.isatty() else contextlib.nullcontext(_lines()) as progress:
            delivery = await me.send(
                what,
                args.peers or None,
                overwrite=args.overwrite,
                max_children=args.max_children,
                known=known,
                progress=progress,
                also=args.also,
                name=args.name,
                max_rate_bps=args.max_rate,
                by=args.by,
            )
    for warning in delivery.warnings:
        output.say(warning)
    if args.json:
        output.print_json(delivery.to_dict())
    else:
        _print_tree(delivery)
    for peer, reason in delivery.failed.items():
        output.say(f"{peer}: {reason}")
    # A transfer that showed nothing must not replace a good file.
    if args.save and (delivery.topology.paths or not await trio.Path(args.save).exists()):
        delivery.topology.save(args.save)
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
    due = time.monotonic() + output.LOG_EVERY_S

    def show(statuses: Sequence["ReceiverStatus"]) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + output.LOG_EVERY_S
            for status in statuses:
                if status.state not in ("done", "failed"):
                    share = status.received_bytes / (status.total_bytes or 1)
                    output.say(f"{status.peer}: {share:.0%}, {_describe(status)}")

    return show


def _describe(status: "ReceiverStatus") -> str:
    return f"from {printable(status.parent)}" if status.state == "receiving" else status.state


def _print_tree(delivery: "Delivery") -> None:
    def row(peer: str, label: str) -> list[str]:
        rates = (delivery.predicted_bps.get(peer), delivery.achieved_bps.get(peer))
        result = "FAILED" if peer in delivery.failed else "delivered" if peer in in_tree else "already there"
        return [
            label,
            *("-" if rate is None else format_rate(rate) for rate in rates),
            passed_on(peer),
            result,
        ]

    def passed_on(host: str) -> str:
        size_bytes = sum(size for parent, _, size in delivery.edge_bytes if parent == host)
        return f"{size_bytes / 1e6:.1f} MB" if size_bytes else "-"

    in_tree = {child for _, child in delivery.edges}
    rows, stack = [["self", "", "", passed_on("self"), ""]], [("self", 0)]
    while stack:
        host, depth = stack.pop()
        if depth:
            rows.append(row(host, "  " * depth + host))
        stack += [(child, depth + 1) for parent, child in reversed(delivery.edges) if parent == host]
    rows += [row(peer, peer) for peer in (*delivery.delivered, *delivery.failed) if peer not in in_tree]
    output.print_table(["tree", "predicted", "achieved", "sent", ""], rows)
    output.print_text(
        f"\n{printable(delivery.name)} ({delivery.size_bytes:,} bytes) is on {len(delivery.delivered)} of "
        f"{len(delivery.delivered) + len(delivery.failed)} receivers. "
        f"The transfer took {delivery.transfer_s:.1f} s of {delivery.elapsed_s:.1f} s."
    )

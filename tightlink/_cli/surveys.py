"""What `topology`, `pick` and `tree` share: where a topology comes from and where it goes."""

import argparse
from collections.abc import Collection
from typing import TYPE_CHECKING

from _tightlink.errors import UsageError
from _tightlink.files import check_writable
from tightlink._cli import options
from tightlink._cli.output import print_json, print_text, say

if TYPE_CHECKING:
    from selection import Topology


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--load", metavar="FILE", help="start from a saved topology; with no peer named, use it as it is"
    )
    parser.add_argument("--save", metavar="FILE", type=options.file_name, help="save the topology as JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw it as .svg or .png, or export .dot or .graphml")
    options.add_key_file(parser)
    options.add_json(parser)


def add_by(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by",
        choices=["available", "capacity"],
        default="available",
        help="what to go by (default: available)",
    )


def start(args: argparse.Namespace) -> "Topology":
    """The loaded topology or an empty one. Fails now for what would otherwise fail after a long survey."""
    from selection import Topology
    from selection._internal import check_plot

    if not args.peers and not args.load:
        raise UsageError("name at least one peer, or a saved topology with --load")
    if args.plot:
        check_plot(args.plot)
    check_writable(args.save, args.plot)
    return Topology.load(args.load) if args.load else Topology()


def finish(
    args: argparse.Namespace,
    topology: "Topology",
    fields: dict[str, object],
    text: str,
    chosen: Collection[str] = (),
) -> int:
    """Show the result, name each peer that failed, and write the files."""
    if args.json:
        print_json({**topology.to_dict(), **fields})
    elif topology.paths:
        print_text(text)
    for warning in topology.warnings:
        say(warning)
    for peer, reason in topology.failures.items():
        say(f"{peer}: {reason}")
    if not topology.paths and not topology.failures:
        say("the topology has no paths")
    if topology.paths:  # a survey that found nothing must not replace a good file
        if args.save:
            topology.save(args.save)
        if args.plot:
            topology.plot(args.plot, chosen)
    return 1 if topology.failures or not topology.paths else 0

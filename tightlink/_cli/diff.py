"""`tightlink diff`. Its exit status is diff(1)'s: 0 for no change, 1 for a change, and 2 for trouble."""

import argparse
from typing import TYPE_CHECKING

from _tightlink.errors import FileError, UsageError
from tightlink._cli import options, surveys
from tightlink._cli.output import print_json, print_text, say

if TYPE_CHECKING:
    from selection import Topology

HELP = "say what has changed between two saved maps, by cause"
EXAMPLE = "tightlink diff last-week.json today.json"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", metavar="OLD", help="a file that --save wrote")
    parser.add_argument("new", metavar="NEW", help="a later one")
    options.add_threshold(parser)
    surveys.add_by(parser)
    options.add_json(parser)


async def run(args: argparse.Namespace) -> int:
    try:
        old, new = _load(args.old), _load(args.new)
        if not _related(old, new):
            raise UsageError(f"{args.old} and {args.new} are unrelated: they have no path in common")
        changes = new.changes_since(old, threshold=args.threshold, by=args.by)
        if args.json:
            print_json({"changes": [change.to_dict() for change in changes]})
        elif changes:
            print_text("\n".join(map(str, changes)))
        else:
            say("nothing has changed")
    except FileError as error:
        say(error)
        return 2
    return 1 if changes else 0


def _load(name: str) -> "Topology":
    from selection import Topology

    topology = Topology.load(name)
    if not topology.flows:
        raise FileError(f"{name} has no paths to compare")
    return topology


def _related(old: "Topology", new: "Topology") -> bool:
    return not set(new.flows).isdisjoint(new._in_our_terms(old).flows)

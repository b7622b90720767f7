"""`tightlink tree` measures the paths that a tree from this host could use, and prints the best tree."""

import argparse

from _tightlink.errors import UsageError
from _tightlink.text import printable
from tightlink._cli import options, surveys
from tightlink._cli.output import say

HELP = "pick the best tree for distributing from this host"
EXAMPLE = "tightlink tree --key-file overlay.key b.example c.example"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peers", metavar="PEER", nargs="*", help="the receivers (default: every member)")
    parser.add_argument(
        "--max-children", metavar="N", type=options.count, help="the most that one host sends to"
    )
    surveys.add_by(parser)
    surveys.configure(parser)


async def run(args: argparse.Namespace) -> int:
    from selection import pick_tree

    topology = surveys.start(args)
    if surveys.will_probe(args):
        async with surveys.open_prober(args) as me:
            topology = await me.plan_tree(
                args.peers, max_children=args.max_children, by=args.by, known=topology
            )
    choice = pick_tree(topology, max_children=args.max_children, by=args.by, among=args.peers or None)
    if not choice.edges and not args.peers and topology.paths:
        raise UsageError(f"{args.load} has no path from this host; name the peers, so that they are measured")
    text = f"{choice.to_text()}\n\n{printable(choice.reason, 2000)}".lstrip()
    status = surveys.finish(args, topology, choice.to_dict(), text)
    for peer in choice.unreached:
        if peer not in topology.failures:
            say(f"{peer}: no path to it has a known rate")
    return 1 if choice.unreached else status

"""`tightlink topology` surveys some peers, and prints the links that their paths share."""

import argparse

from tightlink._cli import options, surveys

HELP = "find which peers' paths share a bottleneck"
DETAILS = """
At --max-time or --max-bytes it stops with the best answer so far and a
warning. Without them, the time allowed grows with the round trip and on slow
lines.

With --load, only what is missing or over five minutes old is measured, and
with neither a peer nor --join nothing is. Once peers are named, the result
and --save leave out the loaded topology's other peers.

--method cartouche needs --direction up, and gives only capacities. Drawing
.svg or .png needs the plot extra.
"""
EXAMPLE = "tightlink topology a.example b.example c.example --save net.json --plot net.svg"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peers", metavar="PEER", nargs="*", help="HOST or HOST:PORT (default: every member)")
    options.add_direction(parser)
    parser.add_argument(
        "--method",
        choices=["auto", "cartouche", "load"],
        default="auto",
        help="how to find shared links (default: auto)",
    )
    surveys.add_by(parser)
    surveys.add_budget(parser)
    surveys.configure(parser)


async def run(args: argparse.Namespace) -> int:
    topology = surveys.start(args)
    if surveys.will_probe(args):
        topology = await surveys.survey(
            args, topology, direction=args.direction, by=args.by, method=args.method
        )
    return surveys.finish(args, topology, {}, topology.to_text())

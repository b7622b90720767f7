"""`tightlink segment` measures a stretch of one path with cartouches."""

import argparse
import re

from _tightlink.text import format_rate, printable
from tightlink._cli import options, surveys
from tightlink._cli.output import print_json, print_text, say

HELP = "measure the capacity of some links of the path to a peer"
EXAMPLE = """
tightlink segment a.example --links 1:3
tightlink segment a.example --links 4:6 --json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peer", metavar="PEER", help="HOST or HOST:PORT")
    parser.add_argument(
        "--links",
        metavar="I:J",
        type=_links,
        required=True,
        help="the first and last link, counted from 1 at this host as traceroute counts hops; I alone is one link",
    )
    options.add_join(parser)
    options.add_key_file(parser)
    options.add_json(parser)


def _links(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,3})(?::([0-9]{1,3}))?", text.strip())
    first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
    if not 1 <= first <= last <= 255:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 2:4, with 1 <= I <= J <= 255")
    return first, last


async def run(args: argparse.Namespace) -> int:
    first, last = args.links
    args.peers = [args.peer]
    async with surveys.open_visitor(args) as me:
        found = await me.segment(args.peers[0], first, last)
    if args.json:
        print_json({"source": "self", "target": args.peer, "links": [first, last], **found.to_dict()})
    else:
        print_text(
            printable(
                f"self -> {args.peer}, " + (f"links {first} to {last}" if first < last else f"link {first}")
            )
        )
        print_text(f"  capacity    {format_rate(found.capacity_bps, lower_bound=found.lower_bound)}")
        if found.confidence:
            print_text(
                f"  confidence  {found.confidence:.0%}, by {found.method} cartouches of dimension {found.dimension}"
            )
        print_text(f"  cost        {found.probe_bytes / 1e6:.2f} MB in {found.elapsed_s:.1f} s")
    for warning in found.warnings:
        say(warning)
    return 1 if found.capacity_bps is None else 0

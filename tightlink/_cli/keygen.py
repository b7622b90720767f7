"""`tightlink keygen` makes the key that the members of an overlay share."""

import argparse

from tightlink._cli.output import say

HELP = "write a new overlay key, readable by its owner alone"
EXAMPLE = "tightlink keygen overlay.key"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="where to write it; an existing file is never replaced")


async def run(args: argparse.Namespace) -> int:
    from overlay import generate_key

    generate_key(args.file)
    say(f"wrote {args.file}; copy it to each member, and keep it secret")
    return 0

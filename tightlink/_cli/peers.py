"""`tightlink peers` asks one member for its list of the others, and prints it."""

import argparse
import dataclasses

from _tightlink.errors import UsageError
from tightlink._cli import options, output

HELP = "list the overlay's members"
EXAMPLE = "tightlink peers --key-file overlay.key --join a.example"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--join", metavar="PEER", help="the member to ask (default: the one on this host)")
    options.add_key_file(parser)
    options.add_json(parser)


async def run(args: argparse.Namespace) -> int:
    from overlay import open_peer

    if args.key_file is None:
        raise UsageError("only members may see the list; give the overlay's key with --key-file")
    async with open_peer(key_file=args.key_file) as me:
        await me._membership.visit(args.join)
        everybody = me._membership.members(dead=True)
    if args.json:
        rows = [dataclasses.asdict(member) for member in everybody]
        living = [row for row in rows if row["state"] != "dead"]
        output.print_json({"members": living, "dropped": [row for row in rows if row not in living]})
        return 0
    named = any(member.given_name for member in everybody)
    output.print_table(
        ["member", *["address"] * named, "state", "version", "accepts", ""],
        (
            [
                member.given_name or member.name,
                *[member.address] * named,
                member.state,
                member.version or "before 0.3",
                ", ".join(["files"] * member.accepts_files + ["streams"] * member.accepts_streams)
                or "nothing",
                ", ".join(["self"] * member.is_self + ["behind NAT"] * member.behind_nat),
            ]
            for member in everybody
        ),
    )
    return 0

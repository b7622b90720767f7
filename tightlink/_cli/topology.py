import argparse

from tightlink._cli import options, surveys

HELP = "find which peers' paths share a bottleneck"
EXAMPLE = "tightlink topology a.example b.example c.example --save net.json --plot net.svg"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peers", metavar="PEER", nargs="*", help="HOST or HOST:PORT")
    options.add_direction(parser)
    surveys.configure(parser)


async def run(args: argparse.Namespace) -> int:
    from overlay import open_peer

    topology = surveys.start(args)
    if args.peers:
        async with open_peer(key_file=args.key_file) as me:
            topology = await me.survey(args.peers, direction=args.direction, known=topology)
    return surveys.finish(args, topology, {}, topology.to_text())

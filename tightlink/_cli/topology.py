import argparse

from tightlink._cli import options, surveys

HELP = "find which peers' paths share a bottleneck"
EXAMPLE = "tightlink topology a.example b.example c.example --save net.json --plot net.svg"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peers", metavar="PEER", nargs="*", help="HOST or HOST:PORT (default: every member)")
    options.add_direction(parser)
    surveys.configure(parser)


async def run(args: argparse.Namespace) -> int:
    topology = surveys.start(args)
    if surveys.will_probe(args):
        async with surveys.open_prober(args) as me:
            topology = await me.survey(args.peers, direction=args.direction, known=topology)
    return surveys.finish(args, topology, {}, topology.to_text())

import argparse

from tightlink._cli import options, surveys

HELP = "find which peers' paths share a bottleneck"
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

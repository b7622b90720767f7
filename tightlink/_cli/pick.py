import argparse

from _tightlink.errors import UsageError
from _tightlink.text import format_rate, printable
from tightlink._cli import options, surveys

HELP = "pick the servers that are fastest together"
EXAMPLE = """
tightlink pick -k 2 a.example b.example c.example
tightlink pick -k 2 https://a.example/big.iso https://b.example/big.iso https://c.example/big.iso
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "peers",
        metavar="PEER_OR_URL",
        nargs="*",
        help="peers, or URLs of one file on mirrors (default: every member)",
    )
    parser.add_argument(
        "-k", type=options.count, help="how many (default: the fewest that reach 95%% of the best total)"
    )
    surveys.add_by(parser)
    surveys.add_budget(parser)
    surveys.configure(parser)


async def run(args: argparse.Namespace) -> int:
    import overlay
    from selection import pick_servers

    topology = surveys.start(args)
    urls = [name for name in args.peers if "://" in name]
    if urls and len(urls) < len(args.peers):
        raise UsageError("give peers or URLs, not both: a probe and a download cannot be loaded together")
    if urls:
        topology = await overlay.survey_mirrors(urls)
    elif surveys.will_probe(args):
        topology = await surveys.survey(args, topology, k=args.k, by=args.by)
    choice = pick_servers(topology, args.k, by=args.by, among=None if urls else args.peers or None)
    lines = [topology.to_text(choice.chosen), "", printable(choice.reason, 2000)]
    if choice.chosen:
        total = format_rate(choice.predicted_bps, lower_bound=choice.lower_bound)
        lines.insert(2, f"Use {', '.join(map(printable, choice.chosen))}: {total}")
    if count := len(topology.unmeasured):
        lines.append(
            f"{count} of the peers were not measured; any rate shown for them is the most that they could give."
        )
    status = surveys.finish(args, topology, choice.to_dict(), "\n".join(lines), choice.chosen)
    return status if choice.chosen else 1

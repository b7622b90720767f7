"""`tightlink pick` chooses among peers by probing them, or among mirrors by a trial download."""

import argparse
import math
from typing import TYPE_CHECKING

from _tightlink.errors import UsageError
from _tightlink.text import format_rate, printable
from tightlink._cli import get, options, surveys

if TYPE_CHECKING:
    from selection import ServerChoice, Topology

HELP = "pick the servers that are fastest together"
DETAILS = """
Give peers or mirrors, but not both. Mirrors are always tried afresh, even
with --load, for up to 9 s and 500 MB by default. A dead mirror in a list is
named, and leaves the exit status 0.

--rank prints the chosen first, then the others by rate, the untried by round
trip, and last those that failed. A list's priorities are numbered again, and
its comment lines are left out.
"""
EXAMPLE = """
tightlink pick -k 2 a.example b.example c.example
tightlink pick -k 2 https://a.example/big.iso https://b.example/big.iso https://c.example/big.iso
tightlink pick --rank --mirrors mirrorlist --repo core --name core.db > mirrorlist.new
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
    parser.add_argument(
        "--rank", action="store_true", help="print every candidate, best first, in the list's own format"
    )
    get.add_list_options(parser)
    surveys.add_by(parser)
    surveys.add_budget(parser)
    surveys.configure(parser)


async def run(args: argparse.Namespace) -> int:
    import overlay
    from overlay._internal import ranked
    from selection import pick_servers

    urls = [name for name in args.peers if "://" in name]
    on_the_web = bool(urls or args.mirrors or args.metalink)
    if on_the_web and len(urls) < len(args.peers):
        raise UsageError("give peers or URLs, not both: a probe and a download cannot be loaded together")
    if not on_the_web and (args.name or args.repo or args.arch or args.var or args.header):
        raise UsageError("--name, --repo, --arch, --var and --header are for mirrors; give URLs or --mirrors")
    topology = surveys.start(args, needs_peers=not on_the_web)
    if on_the_web:
        wanted = await get.wanted_from(args, urls)
        limits = {"max_time_s": args.max_time, "max_bytes": args.max_bytes}
        topology = await overlay.survey_mirrors(wanted, k=args.k, headers=get.headers_from(args), **limits)
        topology.warnings += wanted.notes
    elif surveys.will_probe(args):
        topology = await surveys.survey(args, topology, k=args.k, by=args.by)
    choice = pick_servers(topology, args.k, by=args.by, among=None if on_the_web else args.peers or None)
    order = _best_first(topology, choice, args)
    if args.rank:
        text = ranked(wanted, order) if on_the_web else "\n".join(map(printable, order))
    else:
        text = _describe(topology, choice)
    status = surveys.finish(args, topology, choice.to_dict() | {"ranked": order}, text, choice.chosen)
    # A long list nearly always has a few dead mirrors, and finding them is part of the job.
    return 1 if not choice.chosen else 0 if args.mirrors or args.metalink else status


def _best_first(topology: "Topology", choice: "ServerChoice", args: argparse.Namespace) -> list[str]:
    """The chosen, then the others by their rates alone, the unmeasured by their round trips, and those that failed."""
    paths = [path for path in topology.paths if path.target == "self"]
    paths.sort(key=lambda path: (-(path.rate_bps(args.by) or 0.0), path.rtt_s or math.inf))
    return list(dict.fromkeys([*choice.chosen, *(path.source for path in paths), *topology.failures]))


def _describe(topology: "Topology", choice: "ServerChoice") -> str:
    lines = [topology.to_text(choice.chosen), "", printable(choice.reason, 2000)]
    if choice.chosen:
        total = format_rate(choice.predicted_bps, lower_bound=choice.lower_bound)
        lines.insert(2, f"Use {', '.join(map(printable, choice.chosen))}: {total}")
    if count := len(topology.unmeasured):
        lines.append(f"{count} were not measured; any rate shown for them is the most that they could give.")
    return "\n".join(lines)

"""What the commands that measure peers share: how they reach the peers, and where a topology comes from and goes."""

import argparse
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import TYPE_CHECKING, Any

from _tightlink.errors import PeerError, UsageError
from _tightlink.files import check_writable
from tightlink._cli import options
from tightlink._cli.output import print_json, print_text, say

if TYPE_CHECKING:
    from overlay import Peer
    from selection import Topology

_ERASE_LINE = "\r\x1b[K"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--load", metavar="FILE", help="start from a saved topology; with no peer named, use it as it is"
    )
    parser.add_argument("--save", metavar="FILE", type=options.file_name, help="save the topology as JSON")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw it as .html, .svg or .png, or export .dot or .graphml"
    )
    options.add_join(parser)
    options.add_key_file(parser)
    options.add_json(parser)


def add_by(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by",
        choices=["throughput", "available", "capacity"],
        default="throughput",
        help="what to go by (default: throughput, which is what TCP gets)",
    )


def add_budget(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-time", metavar="SECONDS", type=options.seconds, help="the longest that it probes"
    )
    parser.add_argument(
        "--max-bytes",
        metavar="SIZE",
        type=options.size,
        help="the most that it sends (default: no limit for peers)",
    )


async def survey(args: argparse.Namespace, known: "Topology", **how: Any) -> "Topology":
    """Survey the peers within the budget."""
    async with open_prober(args) as me:
        with progress_line() as progress:
            limits = {"max_time_s": args.max_time, "max_bytes": args.max_bytes}
            return await me.survey(args.peers, known=known, progress=progress, **limits, **how)


@contextmanager
def progress_line() -> Iterator["Callable[[Topology], None] | None"]:
    """A way to show how far the measuring has come, where standard error is a terminal."""

    def show(topology: "Topology") -> None:
        paths = topology.paths
        measured = sum(path.rate_bps() is not None for path in paths)
        line = f"{measured} of {len(paths)} paths, {len(topology.bottlenecks)} shared links"
        cost = f"{topology.probe_bytes / 1e6:.1f} MB, {topology.elapsed_s:.0f} s"
        print(f"{_ERASE_LINE}{line}, {cost}", end="", file=sys.stderr, flush=True)

    shown = sys.stderr.isatty()
    try:
        yield show if shown else None
    finally:
        print(_ERASE_LINE * shown, end="", file=sys.stderr, flush=True)


def start(args: argparse.Namespace, *, needs_peers: bool = True) -> "Topology":
    """The loaded topology or an empty one. Fails now for what would otherwise fail after a long survey."""
    from selection import Topology
    from selection._internal import check_plot

    if needs_peers and _means_everybody(args) and args.key_file is None:
        raise UsageError(
            "name at least one peer, a saved topology with --load, or the key of an overlay with --key-file"
        )
    if args.join and args.key_file is None:
        raise UsageError("only members may use --join; give the overlay's key with --key-file")
    if args.plot:
        check_plot(args.plot)
    check_writable(args.save, args.plot)
    return Topology.load(args.load) if args.load else Topology()


def _means_everybody(args: argparse.Namespace) -> bool:
    return not args.peers and bool(args.join or not args.load)


def will_probe(args: argparse.Namespace) -> bool:
    return bool(args.peers) or _means_everybody(args)


@asynccontextmanager
async def open_visitor(args: argparse.Namespace) -> AsyncIterator["Peer"]:
    """A peer that can reach `args.peers`, and that has the member list if none was named."""
    from overlay import open_peer
    from overlay._internal import is_address

    if args.join and args.key_file is None:
        raise UsageError("only members may use --join; give the overlay's key with --key-file")
    needs_list = not args.peers or args.join or (args.key_file and not all(map(is_address, args.peers)))
    # It listens so that members behind NAT can call back.
    async with open_peer(key_file=args.key_file, listen=":0" if needs_list else None) as me:
        if needs_list or args.key_file:
            try:
                await me._membership.visit(args.join)
            except PeerError:
                if not args.peers or args.join:  # otherwise it may be an ordinary host's name
                    raise
        given = Counter(member.given_name for member in me.members())
        listed = {m.given_name: m.name for m in me.members() if given[m.given_name] == 1}
        args.peers = [listed.get(peer, peer) for peer in args.peers]  # for names that no host could have
        yield me
        await me._membership.tell_local((key, rate) for key, (rate, _) in me._node.counters.rates_bps.items())


@asynccontextmanager
async def open_prober(args: argparse.Namespace) -> AsyncIterator["Peer"]:
    """A peer that can reach `args.peers`, which become all the other members if none was named."""
    async with open_visitor(args) as me:
        if not args.peers:
            others = [member for member in me._membership.members(dead=True) if not member.is_self]
            args.peers = [member.name for member in others if member.state != "dead"]
            for name in sorted({member.name for member in others} - set(args.peers)):
                say(f"{name} is left out: it is down")
            if not args.peers:
                raise PeerError("the overlay has no other member")
        yield me


def finish(
    args: argparse.Namespace,
    topology: "Topology",
    fields: dict[str, object],
    text: str,
    chosen: Collection[str] = (),
) -> int:
    """Show the result, name each peer that failed, and write the files."""
    if args.json:
        print_json({**topology.to_dict(), "unmeasured": topology.unmeasured, **fields})
    elif topology.paths:
        print_text(text)
    say_doubts(topology)
    write_files(args, topology, chosen)
    return 1 if topology.failures or not topology.paths else 0


def say_doubts(topology: "Topology") -> None:
    for warning in topology.warnings:
        say(warning)
    for peer, reason in topology.failures.items():
        say(f"{topology.names.get(peer, peer)}: {reason}")
    if not topology.paths and not topology.failures:
        say("the topology has no paths")


def write_files(args: argparse.Namespace, topology: "Topology", chosen: Collection[str] = ()) -> None:
    if topology.paths:  # a survey that found nothing must not replace a good file
        if args.save:
            topology.save(args.save)
        if args.plot:
            topology.plot(args.plot, chosen)

"""`tightlink map` maps every pair of hosts, once or at intervals."""

import argparse
from collections import deque
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from _tightlink.errors import FileError, PeerError, UsageError
from tightlink._cli import options, surveys
from tightlink._cli.output import print_json, print_text, say

if TYPE_CHECKING:
    from selection import Difference, Topology

HELP = "map every pair of hosts, their sites and the links that they share"
EXAMPLE = """
tightlink map --save today.json --plot map.html
tightlink map --watch 300 --web 8080
"""
#: The live page lists this many of the latest changes.
_CHANGES_SHOWN = 8


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peers", metavar="PEER", nargs="*", help="HOST or HOST:PORT (default: every member)")
    parser.add_argument(
        "--watch",
        metavar="SECONDS",
        type=options.seconds,
        help="refresh it at this interval, and say what changes",
    )
    parser.add_argument(
        "--web",
        metavar="ADDR",
        help="with --watch: serve the page and metrics at HOST:PORT, or PORT on loopback",
    )
    options.add_threshold(parser)
    surveys.add_by(parser)
    surveys.add_budget(parser)
    surveys.configure(parser)


async def run(args: argparse.Namespace) -> int:
    if args.web and not args.watch:
        raise UsageError("--web needs --watch SECONDS; for a page of one map, use --plot FILE.html")
    topology = surveys.start(args)
    if args.key_file is None and (args.watch or surveys.will_probe(args)):
        raise UsageError("only members may measure between peers; give the overlay's key with --key-file")
    if args.watch:
        await _watch(args, topology)
    elif surveys.will_probe(args):
        topology = await _measure(args, topology)
    return surveys.finish(args, topology, {}, topology.to_text())


async def _measure(args: argparse.Namespace, known: "Topology") -> "Topology":
    async with surveys.open_visitor(args) as me:
        with surveys.progress_line() as progress:
            topology = await me.map(
                args.peers or None,
                known=known,
                max_age_s=0 if args.watch else 300,
                by=args.by,
                max_time_s=args.max_time,
                max_bytes=args.max_bytes,
                progress=progress,
            )
    return topology


async def _watch(args: argparse.Namespace, known: "Topology") -> None:
    """Each refresh opens a peer of its own, so that it has today's member list and holds nothing open in between."""
    import trio

    from overlay._internal import serve_map, web_address

    report = _Report(args, known)
    async with AsyncExitStack() as stack:
        if server := args.web and await stack.enter_async_context(
            serve_map(web_address(args.web), args.watch)
        ):
            say(f"serving the map at http://{server.address}/ and its metrics at /metrics")
        args.runs_until_stopped = True
        while True:
            next_s = trio.current_time() + args.watch
            try:
                known = await _measure(args, known)
            except PeerError as error:  # an outage is what a watcher is there to see
                say(error)
            else:
                changes = report.add(known)
                if server:
                    await trio.to_thread.run_sync(server.publish, known, list(report.latest), changes)
            await trio.sleep_until(next_s)


class _Report:
    """Each map is compared with the last that showed a change, so that a slow drift is noticed too."""

    def __init__(self, args: argparse.Namespace, loaded: "Topology") -> None:
        self._args, self._usual, self._first = args, loaded, True
        self.latest: deque[str] = deque(maxlen=_CHANGES_SHOWN)

    def add(self, topology: "Topology") -> int:
        """Tell what has changed, write the files, and return the number of changes."""
        import datetime

        args, changes = self._args, list["Difference"]()
        if self._usual.paths or not self._first:
            changes = topology.changes_since(self._usual, threshold=args.threshold, by=args.by)
        if changes or not self._usual.paths:
            self._usual = topology
        lines = [f"{datetime.datetime.now():%Y-%m-%d %H:%M:%S}  {change}" for change in changes]
        self.latest.extendleft(lines)
        if args.json:
            print_json(topology.to_dict() | {"changes": [change.to_dict() for change in changes]})
        elif lines := [topology.to_text()] * self._first + lines:
            print_text("\n".join(lines))
        if self._first:
            surveys.say_doubts(topology)
        self._first = False
        try:
            surveys.write_files(args, topology)
        except FileError as error:  # a full disk must not end the watch
            say(error)
        return len(changes)

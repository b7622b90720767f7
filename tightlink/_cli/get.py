"""`tightlink get`."""

import argparse
import contextlib
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from _tightlink.errors import TightlinkError, UsageError
from _tightlink.files import check_writable
from _tightlink.text import format_rate, printable
from tightlink._cli import options, output

if TYPE_CHECKING:
    from overlay import MirrorList, Progress
    from selection import Topology

HELP = "download one file from its HTTP mirrors at once"
EXAMPLE = (
    "tightlink get -k 2 https://a.example/x.iso https://b.example/x.iso https://c.example/x.iso -o x.iso"
)

_LOG_EVERY_S = 5.0
_ROWS = 16
_PROBED_HOSTS = 12  # as many as a trial opens


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("urls", metavar="URL", nargs="*", help="the file's address on each mirror")
    add(
        "-o",
        "--output",
        metavar="FILE",
        type=options.file_name,
        help="a file or a folder (default: this folder)",
    )
    add("-k", type=options.count, help="keep the K mirrors that are fastest together (default: use up to 16)")
    add("--sha256", metavar="HEX", help="the file's checksum")
    add("--checksum", metavar="ALGORITHM=HEX", help="the same, with sha512, sha1, md5 or another hash")
    add("--metalink", metavar="FILE", help="a Metalink 3 or 4, or its URL")
    add("--mirrors", metavar="FILE", help="a list of URLs or a dnf, apt or pacman mirror list, or its URL")
    add("--name", help="the file wanted from a list of folders or a Metalink (default: the output's name)")
    add("--repo", help="the value of $repo in a list")
    add("--arch", help="the value of $arch and $basearch (default: this host's)")
    add("--var", metavar="NAME=VALUE", type=_variable, action="append", default=[], help="another variable")
    add(
        "--header",
        metavar="'NAME: VALUE'",
        type=_header,
        action="append",
        default=[],
        help="sent to the servers that you name, and to no other",
    )
    add(
        "--connections",
        metavar="N",
        type=options.count,
        default=8,
        help="the most to one server (default: 8)",
    )
    add("--max-rate", metavar="RATE", type=options.rate, help="in bits a second, such as 50M")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add("--timeout", metavar="SECONDS", type=options.seconds, default=20.0, help="of silence (default: 20)")
    add("--load", metavar="FILE", help="start from a saved topology, in place of a trial")
    add("--save", metavar="FILE", type=options.file_name, help="save what it learnt, as a topology")
    add("--probe", action="store_true", help="first probe the mirrors that also run a peer")
    add("-q", "--quiet", action="store_true", help="show no progress")
    options.add_key_file(parser)
    options.add_json(parser)


def _variable(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"\$?(\w+)=(.*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return match[1], match[2]


def _header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:  # the text may be a secret
        raise argparse.ArgumentTypeError("a header must look like 'NAME: VALUE'")
    return name.strip().lower(), value.strip()


async def run(args: argparse.Namespace) -> int:
    from overlay import download
    from overlay._internal import shown
    from selection import Topology

    headers: dict[str, str] = {}
    for name, value in args.header:
        headers[name] = (
            f"{headers[name]}{';' if name == 'cookie' else ','} {value}" if name in headers else value
        )
    check_writable(args.save)
    wanted = await _read_sources(args, headers)
    known = Topology.load(args.load) if args.load else Topology()
    if args.probe:
        known.merge(await _probe(wanted, args.key_file))
    with _bars() if sys.stderr.isatty() and not args.quiet else contextlib.nullcontext(_lines()) as progress:
        result = await download(
            wanted,
            args.output,
            k=args.k,
            sha256=args.sha256,
            overwrite=args.overwrite,
            progress=None if args.quiet else progress,
            known=known,
            timeout_s=args.timeout,
            checksum=args.checksum,
            headers=headers,
            connections=args.connections,
            max_rate_bps=args.max_rate,
        )
    for warning in result.warnings:
        output.say(warning)
    if args.json:
        output.print_json(result.to_dict())
    else:
        rate = format_rate(8 * (result.size_bytes - result.resumed_bytes) / result.elapsed_s)
        check = "checksum verified" if result.verified else "no checksum given"
        output.print_text(
            f"{printable(result.path)}: {result.size_bytes:,} bytes in {result.elapsed_s:.1f} s ({rate}), {check}"
        )
        for url in result.chosen:
            output.print_text(f"  from {shown(url)}")
    if args.save:
        result.topology.save(args.save)
    return 0


async def _read_sources(args: argparse.Namespace, headers: dict[str, str]) -> "MirrorList":
    from overlay import MirrorList
    from overlay._internal import ListOptions, load_mirrors, merge

    urls, paths = args.urls, [path for path in (args.metalink, args.mirrors) if path is not None]
    if not paths and not urls:
        raise UsageError("give the file's URLs, --mirrors FILE or --metalink FILE")
    if args.name and not paths and len(urls) == 1 and re.search("meta(4|link)", urls[0]):
        urls, paths = [], urls
    given = ListOptions(args.name, args.repo, args.arch, dict(args.var), _output_name(args.output))
    lists = [await load_mirrors(path, given, headers, args.timeout) for path in paths]
    given.check_used()
    return merge([MirrorList(tuple(urls)), *lists])


def _output_name(path: str | None) -> str | None:
    return os.path.basename(path) or None if path and not os.path.isdir(path) else None


async def _probe(wanted: "MirrorList", key_file: str | None) -> "Topology":
    from overlay import open_peer
    from overlay._internal import from_urls
    from selection import Topology

    hosts = dict.fromkeys(urlsplit(url).hostname or "" for url in from_urls(wanted.urls).urls)
    peers = [f"[{host}]" if ":" in host else host for host in hosts][:_PROBED_HOSTS]
    async with open_peer(key_file=key_file) as me:
        try:
            topology = await me.survey(peers, direction="down")
        except TightlinkError as error:
            output.say(f"no mirror was probed: {error}")
            return Topology()
    for peer, reason in topology.failures.items():
        output.say(f"{peer} is not probed: {reason}")
    return topology


_Show = Callable[["Progress"], None]


@contextlib.contextmanager
def _bars() -> Iterator[_Show]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    from overlay._internal import shown

    def show(progress: "Progress") -> None:
        table = Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True, max_width=max(20, live.console.width - 42))
        for _ in range(2):
            table.add_column(justify="right", min_width=10, no_wrap=True)
        table.add_column(no_wrap=True, max_width=16)
        rate = format_rate(sum(mirror.rate_bps for mirror in progress.mirrors))
        bar = ProgressBar(progress.size_bytes, progress.done_bytes)
        table.add_row(bar, f"{progress.done_bytes / 1e6:,.1f} MB", rate, "trying mirrors" * progress.in_trial)
        used = [mirror for mirror in progress.mirrors if mirror.received_bytes or mirror.state != "idle"]
        first = sorted(used, key=lambda mirror: mirror.state != "active")[:_ROWS]
        for mirror in filter(first.__contains__, used):
            received = f"{mirror.received_bytes / 1e6:,.1f} MB"
            table.add_row(Text(shown(mirror.url)), received, format_rate(mirror.rate_bps), mirror.state)
        live.update(table, refresh=True)

    with Live(console=Console(stderr=True), transient=True, auto_refresh=False) as live:
        yield show


def _lines() -> _Show:
    """For a log: the total and a line for each mirror at work, every few seconds."""
    from overlay._internal import shown

    due = time.monotonic() + _LOG_EVERY_S

    def show(progress: "Progress") -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_EVERY_S
            size = "" if progress.size_bytes is None else f" of {progress.size_bytes / 1e6:,.1f}"
            output.say(f"{progress.done_bytes / 1e6:,.1f}{size} MB")
            for mirror in progress.mirrors:
                if mirror.state in ("active", "paused"):
                    doing = format_rate(mirror.rate_bps) if mirror.state == "active" else mirror.problem
                    output.say(f"  {shown(mirror.url)}: {doing or 'paused'}")

    return show

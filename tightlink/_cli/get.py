"""`tightlink get` turns its options into a call of `download` or `download_many`. `pick` shares those for lists."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from _tightlink.errors import FileError, TightlinkError, UsageError
from _tightlink.files import check_writable
from _tightlink.text import format_rate, printable
from tightlink._cli import options, output
from tightlink._cli.get_progress import showing

if TYPE_CHECKING:
    from overlay import Download, MirrorList
    from selection import Topology

HELP = "download a file from its HTTP mirrors at once, or many files"
DETAILS = """
URLs, --metalink and --mirrors add up. With --name, each line of a list is a
folder unless it ends in that name or has a query. Without it, a URL that ends
in / is a folder, and the output's name is looked for there. It is an error if
--name, --repo, --arch or --var has no effect.

An input file (-i) may be packed with gzip. Each file has a line of mirrors,
separated by tabs, and may have indented options under it: out=, dir=,
checksum=, and for its own servers header=, referer= and user-agent=. aria2's
tuning options, such as split=, are ignored with a note. The whole list is
checked before anything is fetched.

With -o -, the file is fetched into $TMPDIR and checked first, so a pipe gets
all of it or nothing. If -o names a symbolic link, --overwrite replaces the
file behind it. --probe surveys the first 12 hosts on the default port, which
pays only for large files.
"""
EXAMPLE = (
    "tightlink get -k 2 https://a.example/x.iso https://b.example/x.iso https://c.example/x.iso -o x.iso"
)

#: The library's `DEFAULT_TIMEOUT_S`, repeated so that `--help` need not load the library.
_TIMEOUT_S = 20.0
_FOR_ONE_FILE = ("output", "sha256", "metalink", "mirrors", "name", "repo", "arch", "var", "probe")
#: What a pipe holds on Linux.
_COPY_BYTES = 1 << 16
#: As many as a trial opens (`TRIAL_WIDTH`).
_PROBED_HOSTS = 12


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("urls", metavar="URL", nargs="*", help="the file's address on each mirror")
    add("-o", "--output", metavar="FILE", type=_output, help="a file, a folder, or - for standard output")
    add(
        "-i",
        "--input-file",
        metavar="FILE",
        help="many files, one a line, in aria2's format; - is standard input",
    )
    add("--dir", metavar="DIR", type=options.file_name, help="the folder to save in (default: this one)")
    add("-k", type=options.count, help="keep the K mirrors that are fastest together (default: use up to 16)")
    add("--sha256", metavar="HEX", help="the file's checksum")
    add(
        "--checksum",
        metavar="ALGORITHM=HEX",
        help="the same with any hash; HEX may be the URL or path of a list of sums",
    )
    add_list_options(parser)
    _add_transfer_options(parser)
    add("--load", metavar="FILE", help="start from a saved topology, in place of a trial")
    add("--save", metavar="FILE", type=options.file_name, help="save what it learnt, as a topology")
    add("--probe", action="store_true", help="first probe the mirrors that also run a peer")
    add("-q", "--quiet", action="store_true", help="show no progress")
    options.add_key_file(parser)
    options.add_json(parser)


def _add_transfer_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--connections",
        metavar="N",
        type=options.count,
        default=8,
        help="the most to one server (default: 8)",
    )
    add(
        "--max-rate",
        metavar="RATE",
        type=options.rate,
        help="the most over all mirrors, in bits a second, such as 50M",
    )
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add("--content-disposition", action="store_true", help="let the server name the file")
    add("--remote-time", action="store_true", help="give the file the server's date")
    add(
        "--timeout",
        metavar="SECONDS",
        type=options.seconds,
        default=_TIMEOUT_S,
        help="how long a mirror may be silent (default: 20)",
    )


def add_list_options(parser: argparse.ArgumentParser) -> None:
    """The options that `wanted_from` and `headers_from` read."""
    add = parser.add_argument
    add("--metalink", metavar="FILE", help="a Metalink 3 or 4, or its URL")
    add("--mirrors", metavar="FILE", help="a list of URLs or a dnf, apt or pacman mirror list, or its URL")
    add("--name", help="the file wanted from a list of folders or a Metalink")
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


def _output(text: str) -> str:
    return text if text == "-" else options.file_name(text)


def _variable(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"\$?(\w+)=(.*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return match[1], match[2]


def _header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:  # the text may be a secret
        raise argparse.ArgumentTypeError("a header must look like 'NAME: VALUE'")
    return name.strip().lower(), value.strip()


def headers_from(args: argparse.Namespace) -> dict[str, str]:
    from overlay._internal import join_headers

    return join_headers(args.header)


async def wanted_from(args: argparse.Namespace, urls: Sequence[str]) -> "MirrorList":
    """`urls` and the lists that the options name, as one. It also reads `output` and `timeout`, if `args` has them."""
    from overlay import MirrorList
    from overlay._internal import ListOptions, load_mirrors, merge

    paths = [path for path in (args.metalink, args.mirrors) if path is not None]
    if not paths and not urls:
        raise UsageError("give the file's URLs, --mirrors FILE or --metalink FILE")
    if args.name and not paths and len(urls) == 1 and re.search("meta(4|link)", urls[0]):
        urls, paths = [], list(urls)
    given = ListOptions(
        args.name, args.repo, args.arch, dict(args.var), _output_name(getattr(args, "output", None))
    )
    timeout_s = getattr(args, "timeout", None) or _TIMEOUT_S
    lists = [await load_mirrors(path, given, headers_from(args), timeout_s) for path in paths]
    given.check_used()
    return merge([MirrorList(tuple(urls)), *lists])


def _output_name(path: str | None) -> str | None:
    return os.path.basename(path) or None if path and path != "-" and not os.path.isdir(path) else None


async def run(args: argparse.Namespace) -> int:
    check_writable(args.save)
    if args.input_file is not None:
        return await _get_many(args)
    if args.output == "-" and (args.json or args.dir):
        raise UsageError(
            f"-o - sends the file to standard output, so {'--json' if args.json else '--dir'} cannot be used"
        )
    wanted = await wanted_from(args, args.urls)
    if args.output == "-":
        result = await _to_standard_output(args, wanted)
    else:
        result = await _download(args, wanted, _in_folder(args.dir, args.output))
    for warning in result.warnings:
        output.say(warning)
    if args.json:
        output.print_json(result.to_dict())
    elif args.output != "-":
        _print_result(result)
    if args.save:
        result.topology.save(args.save)
    return 0


async def _get_many(args: argparse.Namespace) -> int:
    from overlay import download_many

    if args.urls:
        raise UsageError("with -i, every URL goes in the input file")
    for name in _FOR_ONE_FILE:
        if getattr(args, name):
            hint = "; name the folder with --dir" if name == "output" else ""
            raise UsageError(f"--{name} is for one file, and cannot be used with -i{hint}")
    known = _loaded(args.load)
    with showing(args.quiet) as show:
        result = await download_many(
            args.input_file, args.dir, progress=show, known=known, **_shared_options(args)
        )
    for message in (*result.warnings, *(f"{path}: {reason}" for path, reason in result.failed.items())):
        output.say(message)
    if args.json:
        output.print_json(result.to_dict())
    else:
        rate = format_rate(8 * result.size_bytes / max(result.elapsed_s, 1e-3))
        output.print_text(
            f"{len(result.fetched):,} fetched, {len(result.skipped):,} there already, {len(result.failed):,} failed: "
            f"{result.size_bytes:,} bytes in {result.elapsed_s:.1f} s ({rate})"
        )
    if args.save:
        result.topology.save(args.save)
    return 1 if result.failed else 0


def _in_folder(folder: str | None, name: str | None) -> str | None:
    if folder is None:
        return name
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot make the folder {folder}: {error.strerror}") from None
    return os.path.join(folder, name or "")


def _loaded(path: str | None) -> "Topology | None":
    if not path:
        return None
    from selection import Topology

    return Topology.load(path)


def _shared_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that one file and many have in common."""
    return {
        "k": args.k,
        "overwrite": args.overwrite,
        "timeout_s": args.timeout,
        "checksum": args.checksum,
        "headers": headers_from(args),
        "connections": args.connections,
        "max_rate_bps": args.max_rate,
        "content_disposition": args.content_disposition,
        "remote_time": args.remote_time,
    }


async def _download(args: argparse.Namespace, wanted: "MirrorList", path: str | None) -> "Download":
    from overlay import download

    known = _loaded(args.load)
    if args.probe:
        probed = await _probe(wanted, args.key_file)
        if known is not None:
            known.merge(probed)
        known = probed if known is None else known
    with showing(args.quiet) as show:
        return await download(
            wanted, path, sha256=args.sha256, progress=show, known=known, **_shared_options(args)
        )


async def _to_standard_output(args: argparse.Namespace, wanted: "MirrorList") -> "Download":
    """What has gone down a pipe cannot be taken back, so the file is whole and checked before any of it goes."""
    import tempfile

    import trio

    from overlay._internal import name_in_url

    if sys.stdout is None:
        raise FileError("cannot write to standard output: it is closed")
    with tempfile.TemporaryDirectory(prefix="tightlink-") as folder:
        name = None if wanted.name or name_in_url(wanted.urls[0] if wanted.urls else "") else "output"
        result = await _download(args, wanted, os.path.join(folder, name or ""))
        await trio.to_thread.run_sync(_copy_out, result.path, abandon_on_cancel=True)
    return result


def _copy_out(path: "os.PathLike[str]") -> None:
    """It goes past Python's buffer, whose lock a write that is stuck would hold when the command is stopped."""
    try:
        with open(path, "rb") as file:
            while block := memoryview(file.read(_COPY_BYTES)):
                while block:
                    block = block[os.write(sys.stdout.fileno(), block) :]
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(f"cannot write to standard output: {error.strerror}") from None


def _print_result(result: "Download") -> None:
    from overlay._internal import shown

    if not result.mirrors:
        output.print_text(
            f"{printable(result.path)}: {result.size_bytes:,} bytes are there already, checksum verified"
        )
        return
    rate = format_rate(8 * (result.size_bytes - result.resumed_bytes) / result.elapsed_s)
    check = "checksum verified" if result.verified else "no checksum given"
    output.print_text(
        f"{printable(result.path)}: {result.size_bytes:,} bytes in {result.elapsed_s:.1f} s ({rate}), {check}"
    )
    for url in result.chosen:
        output.print_text(f"  from {shown(url)}")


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

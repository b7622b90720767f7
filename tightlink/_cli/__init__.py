"""The `tightlink` command.

Each command is a module with `HELP`, `EXAMPLE`, `configure(parser)` and `async def run(args) -> int`. It may also
have `DETAILS`, which are paragraphs for its own `--help`.

Those modules import trio, numpy, rich and the rest inside `run`, which keeps `--help` quick.
"""

import argparse
import atexit
import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from _tightlink.errors import FileError, TightlinkError, UsageError
from _tightlink.version import __version__
from tightlink._cli.output import print_text, say, show_log

COMMANDS = (
    "demo",
    "keygen",
    "serve",
    "measure",
    "segment",
    "topology",
    "map",
    "diff",
    "pick",
    "tree",
    "get",
    "send",
    "peers",
    "completion",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"{message} (see `{self.prog} --help`)")
        raise SystemExit(2)

    def print_help(self, file: object = None) -> None:
        print_text(self.format_help().rstrip())


class _Version(argparse.Action):
    def __call__(self, *_: object, **__: object) -> NoReturn:
        print_text(f"tightlink {__version__}")
        raise SystemExit(0)


def build_parsers() -> tuple[argparse.ArgumentParser, dict[str, _Parser]]:
    """The parser of the whole, and each command's."""
    parser = _Parser(
        prog="tightlink",
        description="Peer selection with bandwidth probing built in.",
        epilog="example:\n  tightlink demo",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or any new flag could break somebody's script
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"tightlink._cli.{name}")
        examples = "\n".join(f"  {line.strip()}" for line in module.EXAMPLE.strip().splitlines())
        command = commands.add_parser(
            name,
            help=module.HELP,
            description=f"{module.HELP}\n{getattr(module, 'DETAILS', '')}".rstrip(),
            epilog=f"example:\n{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.configure(command)
        command.add_argument(
            "-v", "--verbose", action="count", default=0, help="log what it does; twice for every request"
        )
        command.set_defaults(run=module.run, parser=parser, commands=commands.choices)
    return parser, commands.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, commands = build_parsers()
    if argv and argv[0] in commands:  # only a command's own parser lets options stand between peers
        return commands[argv[0]].parse_intermixed_args(argv[1:])
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    if sys.stderr is None:  # closed; `print` would put the messages among the results
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks a character is no reason to fail
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its spinning workers would compete with the pacer
    # Loading libraries makes many objects and no garbage. Looking through them, then and again at exit,
    # would take a tenth of a second, which is much of a small download.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        if args.verbose:
            show_log(args.verbose)
        import trio

        return trio.run(_run, args)
    except FileError as error:  # the help could not be written
        say(error)
        return 1
    except (KeyboardInterrupt, BrokenPipeError):
        return 1


async def _run(args: argparse.Namespace) -> int:
    """Ctrl-C and SIGTERM cancel the command, so that it cleans up as it would for any other caller."""
    import trio

    # A command that has no end of its own sets this, because being stopped is then no failure.
    args.runs_until_stopped = False
    status = None

    async def stop_on_signal() -> None:
        await anext(signals)
        nursery.cancel_scope.cancel()

    try:
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(stop_on_signal)
                status = await args.run(args)
                nursery.cancel_scope.cancel()
    except* TightlinkError as group:
        errors = _leaves(group)
        for message in dict.fromkeys(str(error) for error in errors):
            say(message)
        status = 2 if all(isinstance(error, UsageError) for error in errors) else 1
    except* BrokenPipeError:  # as after `| head`
        status = 1
    if status is None and not args.runs_until_stopped:
        say("interrupted")
        return 1
    return status or 0


def _leaves(error: BaseException) -> list[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in _leaves(inner)]
    return [error]

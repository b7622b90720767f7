"""`tightlink serve` runs a peer until it is stopped."""

import argparse

from overlay._internal import DEFAULT_PORT
from tightlink._cli import options
from tightlink._cli.output import say

HELP = "run a peer that others can measure, and send files to"
EXAMPLE = """
tightlink serve
tightlink serve --key-file overlay.key --join a.example --name fra-1 --dir incoming
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--listen",
        metavar="ADDR",
        type=_address,
        default=f":{DEFAULT_PORT}",
        help=f"HOST, HOST:PORT or :PORT, for TCP and UDP (default: port {DEFAULT_PORT} on every address)",
    )
    parser.add_argument(
        "--join", metavar="PEER", action="append", help="any member of the overlay; may be repeated"
    )
    parser.add_argument("--name", help="what members see this host as, and may ask for it by")
    parser.add_argument("--dir", metavar="DIR", help="accept files from members into this folder")
    parser.add_argument(
        "--max-size", metavar="SIZE", type=options.size, help="the largest file to accept (default: 100G)"
    )
    parser.add_argument(
        "--max-rate", metavar="RATE", type=options.rate, help="the most at which to relay, such as 20M"
    )
    parser.add_argument("--guests", action="store_true", help="with a key: also let hosts without it measure")
    parser.add_argument(
        "--metrics", metavar="ADDR", type=_address, help="serve Prometheus's format at HOST:PORT or :PORT"
    )
    options.add_key_file(parser)


def _address(text: str) -> str:
    if text.isdecimal():  # the resolver would take it for an IPv4 address
        raise argparse.ArgumentTypeError(f"write a port as :{text}")
    return text


async def run(args: argparse.Namespace) -> int:
    import trio

    from overlay import open_peer
    from overlay._internal import MAX_FILE_BYTES, ConnectionLost

    args.runs_until_stopped = True
    async with open_peer(
        key_file=args.key_file,
        listen=args.listen,
        guests=args.guests,
        directory=args.dir,
        max_file_bytes=args.max_size or MAX_FILE_BYTES,
        on_event=say,
        metrics=args.metrics,
        max_rate_bps=args.max_rate,
        name=args.name,
    ) as me:
        if args.key_file:
            me._membership.serve_locally()
        if args.join:
            try:
                await me.join(args.join)
            except ConnectionLost as error:  # hosts boot in any order
                say(f"{error}; still trying")
        whom = "guests" if not args.key_file else "members and guests" if args.guests else "members"
        say(f"listening on {me.address} (TCP and UDP) for {whom}")
        await trio.sleep_forever()
    return 0

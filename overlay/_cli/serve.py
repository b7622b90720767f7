import argparse

from overlay._cli import options
from overlay._cli.output import say
from overlay._wire.address import DEFAULT_PORT

HELP = "run a peer that others can measure"
EXAMPLE = "tightlink serve --key-file overlay.key"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--listen",
        metavar="ADDR",
        default=f":{DEFAULT_PORT}",
        help=f"HOST, HOST:PORT or :PORT, for TCP and UDP (default: port {DEFAULT_PORT} on every address)",
    )
    parser.add_argument("--guests", action="store_true", help="with a key: also let hosts without it measure")
    options.add_key_file(parser)


async def run(args: argparse.Namespace) -> int:
    import trio

    from overlay import open_peer

    args.runs_until_stopped = True
    async with open_peer(key_file=args.key_file, listen=args.listen, guests=args.guests) as me:
        whom = "guests" if not args.key_file else "members and guests" if args.guests else "members"
        say(f"listening on {me.address} (TCP and UDP) for {whom}")
        await trio.sleep_forever()
    return 0

import argparse
from typing import TYPE_CHECKING

from _tightlink.errors import PeerError
from _tightlink.text import format_rate, printable
from tightlink._cli import options
from tightlink._cli.output import print_json, print_text, say

if TYPE_CHECKING:
    from overlay import Peer
    from probing import PathEstimate

HELP = "measure the available bandwidth and capacity of one path"
EXAMPLE = """
tightlink measure a.example
tightlink measure a.example --direction up --quick --watch 10 --json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("peer", metavar="PEER", help="HOST or HOST:PORT")
    options.add_direction(parser)
    parser.add_argument(
        "--method", choices=["auto", "prc-mt", "igi", "ptr", "ise"], default="auto", help="default: auto"
    )
    parser.add_argument("--quick", action="store_true", help="spend at most 1 s and 0.6 MB")
    parser.add_argument("--max-time", metavar="SECONDS", type=options.seconds, help="default for auto: 3")
    parser.add_argument("--max-bytes", metavar="SIZE", type=options.size, help="default for auto: 5M")
    parser.add_argument(
        "--max-rate", metavar="RATE", type=options.rate, help="peak probing rate, such as 50M"
    )
    parser.add_argument(
        "--watch", metavar="SECONDS", type=options.seconds, help="measure again at this interval"
    )
    options.add_key_file(parser)
    options.add_json(parser)


async def run(args: argparse.Namespace) -> int:
    import trio

    from overlay import open_peer

    async with open_peer(key_file=args.key_file) as me:
        if not args.watch:
            return 1 if (await _measure(me, args)).available_bps is None else 0
        args.runs_until_stopped = True
        while True:
            next_s = trio.current_time() + args.watch
            try:
                await _measure(me, args)
            except PeerError as error:  # an outage is what a watcher is there to see
                say(error)
            await trio.sleep_until(next_s)


async def _measure(me: "Peer", args: argparse.Namespace) -> "PathEstimate":
    import datetime

    estimate = await me.measure(
        args.peer,
        direction=args.direction,
        method=args.method,
        quick=args.quick,
        max_time_s=args.max_time,
        max_bytes=args.max_bytes and int(args.max_bytes),
        max_rate_bps=args.max_rate,
    )
    source, target = (args.peer, "self") if args.direction == "down" else ("self", args.peer)
    now = datetime.datetime.now()
    if args.json:
        print_json({"source": source, "target": target, "measured_at": now.timestamp(), **estimate.to_dict()})
    elif args.watch:
        print_text(
            f"{now:%H:%M:%S}  " + ", ".join(f"{name} {value}" for name, value in _rows(estimate)[:2]),
        )
    else:
        print_text(printable(f"{source} -> {target}"))
        for name, value in _rows(estimate):
            print_text(f"  {name:<12}{value}")
    for warning in estimate.warnings:
        say(warning)
    return estimate


def _rows(estimate: "PathEstimate") -> list[tuple[str, str]]:
    available = format_rate(estimate.available_bps, lower_bound=estimate.lower_bound)
    if estimate.available_low_bps is not None and estimate.available_high_bps is not None:
        available += (
            f" ({format_rate(estimate.available_low_bps)} to {format_rate(estimate.available_high_bps)})"
        )
    rows = [
        ("available", available),
        ("capacity", format_rate(estimate.capacity_bps, lower_bound=estimate.lower_bound)),
    ]
    if estimate.tight_capacity_bps is not None:
        rows.append(("tight link", f"{format_rate(estimate.tight_capacity_bps)} of capacity"))
    if estimate.share_bps is not None:
        rows.append(("fair share", f"{format_rate(estimate.share_bps)} for one more bulk flow"))
    if estimate.rtt_s is not None:
        rows.append(("round trip", f"{estimate.rtt_s * 1e3:.1f} ms"))
    rows.append(
        ("cost", f"{estimate.probe_bytes / 1e6:.2f} MB in {estimate.elapsed_s:.1f} s, by {estimate.method}")
    )
    return rows

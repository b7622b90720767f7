"""`tightlink measure` measures one path, once or at intervals."""

import argparse
from typing import TYPE_CHECKING

from _tightlink.errors import PeerError
from _tightlink.text import format_rate, format_share, printable
from tightlink._cli import options, surveys
from tightlink._cli.output import print_json, print_text, say

if TYPE_CHECKING:
    from overlay import Peer
    from probing import PathEstimate

HELP = "measure one path: what TCP will get, the available bandwidth and the capacity"
DETAILS = """
The method auto sends UDP probes and then, if both hosts run release 0.3 or
later, makes a short TCP transfer. That also measures a path that blocks UDP
or is too fast for probes to fill. By default it probes for 3 s and 5 MB, or
longer on a distant or slow path, and the transfer comes on top.

A budget starts once the path is open, and leaves out waiting for the peer's
other clients. --watch goes on through outages.
"""
EXAMPLE = """
tightlink measure a.example
tightlink measure a.example --direction up --quick --watch 10 --json
"""

_WATCHED = ("throughput", "available", "capacity")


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
    options.add_join(parser)
    options.add_key_file(parser)
    options.add_json(parser)


async def run(args: argparse.Namespace) -> int:
    import trio

    args.peers = [args.peer]
    async with surveys.open_visitor(args) as me:
        (args.peer,) = args.peers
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
            f"{now:%H:%M:%S}  "
            + ", ".join(f"{name} {value}" for name, value in _rows(estimate) if name in _WATCHED),
        )
    else:
        print_text(printable(f"{source} -> {target}"))
        for name, value in _rows(estimate):
            print_text(f"  {name:<12}{value}")
    for warning in estimate.warnings:
        say(warning)
    return estimate


def _with_interval(rate_bps: float | None, low_bps: float | None, high_bps: float | None, bound: bool) -> str:
    text = format_rate(rate_bps, lower_bound=bound)
    if low_bps is None or high_bps is None:
        return text
    return f"{text} ({format_rate(low_bps)} to {format_rate(high_bps)})"


def _tcp_rows(estimate: "PathEstimate") -> list[tuple[str, str]]:
    rows = []
    if estimate.loss is not None:
        low, high = (format_share(share or 0.0) for share in (estimate.loss_low, estimate.loss_high))
        rows.append(
            ("loss", f"{format_share(estimate.loss)} ({low} to {high})" if estimate.loss else f"under {high}")
        )
    if estimate.policed:
        rows.append(("policer", f"yes, with a bucket of about {(estimate.bucket_bytes or 0) / 1e3:,.0f} KB"))
    elif estimate.policed is not None:
        rows.append(("policer", f"none met in a load of {(estimate.tried_bytes or 0) / 1e6:.2f} MB"))
    return rows


def _rows(estimate: "PathEstimate") -> list[tuple[str, str]]:
    rows, bound = [], estimate.lower_bound
    if estimate.throughput_bps is not None:
        rates_bps = (estimate.throughput_bps, estimate.throughput_low_bps, estimate.throughput_high_bps)
        sender = estimate.congestion_control or "cubic, assumed"
        rows.append(("throughput", f"{_with_interval(*rates_bps, bound)} for one TCP connection ({sender})"))
    free_bps = (estimate.available_bps, estimate.available_low_bps, estimate.available_high_bps)
    rows += [
        ("available", _with_interval(*free_bps, bound)),
        ("capacity", format_rate(estimate.capacity_bps, lower_bound=bound)),
    ]
    if estimate.tight_capacity_bps is not None:
        rows.append(("tight link", f"{format_rate(estimate.tight_capacity_bps)} of capacity"))
    if estimate.share_bps is not None:
        rows.append(("fair share", f"{format_rate(estimate.share_bps)} for one more bulk flow"))
    rows += _tcp_rows(estimate)
    if estimate.rtt_s is not None:
        rows.append(("round trip", f"{estimate.rtt_s * 1e3:.1f} ms"))
    rows.append(
        ("cost", f"{estimate.probe_bytes / 1e6:.2f} MB in {estimate.elapsed_s:.1f} s, by {estimate.method}")
    )
    return rows

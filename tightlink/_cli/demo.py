"""`tightlink demo` runs the scenes of `tightlink._demo` and prints them."""

import argparse
from typing import TYPE_CHECKING

from _tightlink.files import check_writable
from _tightlink.text import format_rate, printable
from tightlink._cli import options
from tightlink._cli.output import print_json, print_table, print_text, say

if TYPE_CHECKING:
    from selection import Bottleneck, Path
    from tightlink._demo import Outcome

HELP = "do the whole job on a built-in network, and show the truth beside each estimate"
DETAILS = """
The scenes are a shared link, a tree, and distant servers with loss and a
policer. By default they run on the kernel where that is allowed, and move to
the simulator if the machine stalls. The third needs a C compiler to run on
the kernel. --plot uses the simulator unless --network kernel is given.
"""
EXAMPLE = """
tightlink demo
tightlink demo --plot map.html
tightlink demo --network simulated --json
"""
_KERNEL = "Network: the kernel testbed. Each host is a process in a network namespace, behind shaped links."


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--network",
        choices=["auto", "kernel", "simulated"],
        default="auto",
        help="real peers in network namespaces, or the simulator (default: the kernel if allowed and steady)",
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="map a fleet of twelve hosts instead, and draw it, best as .html"
    )
    options.add_json(parser)


async def run(args: argparse.Namespace) -> int:
    from tightlink._demo import choose_network, download, internet, overlay, try_on_kernel

    if args.plot:
        return await _plot(args)
    tell = say if args.json else print_text
    network, why = choose_network(args.network)
    tell(_KERNEL if network == "kernel" else f"Network: the simulator, because {why}.")
    scenes = [download, overlay, internet]
    results: dict[str, object] = {}
    while left := [scene for scene in scenes if scene.__name__ not in results]:
        wary = network == "kernel" and args.network == "auto"
        outcome = await (try_on_kernel(left[0]) if wary else left[0](network))
        if isinstance(outcome, str):
            network, why = "simulated", outcome
            tell(f"Network: the simulator from here on, because {why}.")
            if args.json:  # which names one network for all scenes
                results.clear()
            continue
        results[left[0].__name__] = outcome.to_dict()
        if not args.json:
            _show(outcome)
    if args.json:
        print_json({"network": network, "reason": why, **results})
    return 0


async def _plot(args: argparse.Namespace) -> int:
    """Twelve peers are more than a small machine holds steady, so the kernel is used only if it is asked for."""
    from selection._internal import check_plot
    from tightlink._demo import choose_network, fleet

    check_plot(args.plot)
    check_writable(args.plot)
    network, _ = choose_network("kernel" if args.network == "kernel" else "simulated")
    found, truth = await fleet(network)
    found.plot(args.plot)
    if args.json:
        print_json({"network": network, "fleet": {"topology": found.to_dict(), "truth": truth.to_dict()}})
        return 0
    got_bps = found._rates_bps()
    right = sum(
        abs(got_bps.get(flow, 0) / rate_bps - 1) <= 0.15 for flow, rate_bps in truth._rates_bps().items()
    )
    print_text(f"{_KERNEL if network == 'kernel' else 'Network: the simulator.'}\n\n{found.to_text()}\n")
    print_text(f"Measured in {found.elapsed_s:.1f} s with {found.probe_bytes / 1e6:.1f} MB of probes.")
    print_text(
        f"{right} of the {len(truth.paths)} pairs are within 15% of the truth. Now open {printable(args.plot)}."
    )
    return 0


def _show(outcome: "Outcome") -> None:
    found, truth = outcome.found, outcome.truth
    print_text(f"\n{outcome.story}\n")
    rates = ["capacity", "available", *["throughput"] * outcome.tcp_differs]
    rows = [
        _row(_arrows([path.flow]), rates, path, truth.path(*path.flow))
        for path in found.paths
        if path.rate_bps() is not None
    ]
    seen, real = ({link.flows: link for link in view.bottlenecks} for view in (found, truth))
    # Of the links that were not found, show those that matter to either choice.
    choices = (outcome.ours.flows, outcome.greedy.flows)
    missed = [flows for flows in real if any(len(flows.intersection(chosen)) > 1 for chosen in choices)]
    rows += [
        _row(f"shared by {_arrows(sorted(flows))}", rates, seen.get(flows), real.get(flows))
        for flows in dict.fromkeys([*seen, *missed])
    ]
    print_table(["", *(title for rate in rates for title in (rate, "(truth)"))], rows)
    print_text(f"\nMeasured in {found.elapsed_s:.1f} s with {found.probe_bytes / 1e6:.1f} MB of probes.\n")
    print_table(
        ["", "choice", "predicted", "(truth)"],
        [
            [who, _arrows(choice.flows), _rates(choice.predicted_bps), _rates(choice.true_bps)]
            for who, choice in (("tightlink", outcome.ours), ("greedy", outcome.greedy))
        ],
    )
    for warning in found.warnings:
        print_text(f"\nWarning: {warning}.")
    if any(path.lower_bound for path in found.paths):  # no link here is too fast for an idle machine
        print_text(
            '\n"At least" means that this machine was too busy to fill a path, so the choice may not be the best.\n'
            "Run it again when the machine is idle, or use --network simulated."
        )


def _row(label: str, rates: list[str], *records: "Path | Bottleneck | None") -> list[str]:
    return [label] + [
        format_rate(getattr(record, f"{rate}_bps"), lower_bound=record.lower_bound) if record else "none"
        for rate in rates
        for record in records
    ]


def _arrows(flows: list[tuple[str, str]]) -> str:
    return ", ".join(f"{source} -> {target}" for source, target in flows)


def _rates(rates_bps: dict[str, float]) -> str:
    return ", ".join(f"{name} {format_rate(rate_bps)}" for name, rate_bps in rates_bps.items())

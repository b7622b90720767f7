"""The main job through the installed command: two servers of three, and a tree for two receivers."""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

from benchmarks import report
from overlay.testbed import Scenario, open_testbed, scenarios

#: How far off a figure of a right answer may be.
TOLERANCE = 0.10

#: Whether a command's answer is the right one, and each of its figures beside the true rate at full scale.
Verdict = tuple[bool, list[tuple[float | None, float]]]


def _shared(result: dict[str, Any], flows: list[list[str]]) -> Verdict:
    """Those flows share 30 Mb/s, and (among flows with the same end here) no others share anything."""
    end = flows[0].index("self")
    links = [link for link in result["bottlenecks"] if all(flow[end] == "self" for flow in link["flows"])]
    right = [sorted(link["flows"]) for link in links] == [flows]
    return right, [(links[0]["capacity_bps"], 30e6)] if right else []


def _download_topology(result: dict[str, Any]) -> Verdict:
    return _shared(result, [["A", "self"], ["B", "self"]])


def _pick(result: dict[str, Any]) -> Verdict:
    right, figures = _download_topology(result)
    return right and sorted(result["chosen"]) in (["A", "C"], ["B", "C"]), [
        *figures,
        (result["predicted_bps"], 50e6),
    ]


def _overlay_topology(result: dict[str, Any]) -> Verdict:
    return _shared(result, [["self", "B"], ["self", "C"]])


def _tree(result: dict[str, Any]) -> Verdict:
    rates_bps = result["predicted_bps"]
    right = sorted(result["edges"]) == [["B", "C"], ["self", "B"]]
    return right, [(rates_bps.get("B"), 30e6), (rates_bps.get("C"), 20e6)]


JOBS: list[tuple[Callable[[float], Scenario], str, Callable[[dict[str, Any]], Verdict]]] = [
    (scenarios.download, "topology", _download_topology),
    (scenarios.download, "pick -k 2", _pick),
    (scenarios.overlay, "topology --direction up", _overlay_topology),
    (scenarios.overlay, "tree", _tree),
]


def choices(args: argparse.Namespace) -> str:
    rows = []
    for scale in args.scales:
        for make, command, judge in JOBS:
            scenario = make(scale)
            me, *peers = scenario.hosts
            good, errors, times_s = 0, [], []
            with open_testbed(scenario) as bed:
                bed.serve_all(peers)
                for _ in range(args.runs):
                    start_s = time.monotonic()
                    done = bed.tightlink(me, *command.split(), *peers, "--json")
                    times_s.append(time.monotonic() - start_s)
                    right, figures = judge(json.loads(done.stdout)) if done.returncode == 0 else (False, [])
                    misses = [abs((found or 0.0) / (true * scale) - 1) for found, true in figures]
                    errors += misses
                    if right and max(misses) <= TOLERANCE:
                        good += 1
                    else:
                        print(
                            f"wrong: {command} at scale {scale}: {done.stdout}{done.stderr}", file=sys.stderr
                        )
            rows.append(
                [
                    make.__name__,
                    f"{scale:g}",
                    f"`{command}`",
                    f"{good} of {args.runs}",
                    f"{statistics.median(errors):.1%}, {max(errors):.1%}" if errors else "no figure",
                    f"{statistics.median(times_s):.1f} s, {max(times_s):.1f} s",
                ]
            )
    header = ["Scenario", "Scale", "Command", "Right", "Error: median, worst", "Time: median, worst"]
    return report.table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="runs of each command at each scale")
    parser.add_argument("--scales", type=float, nargs="+", default=[1.0, 0.1], help="factors on all rates")
    report.main(None, {"choices": choices}, parser)

"""The parts that run the installed command on the kernel testbed."""

import argparse
import contextlib
import dataclasses
import json
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator

from _tightlink.text import format_rate
from benchmarks.bandwidth import rivals
from benchmarks.bandwidth.score import SUMMARY, Run, coverage, errors, quantile, summary
from benchmarks.report import table, verdict
from overlay.testbed import CrossTraffic, Link, Scenario, Testbed, open_testbed, scenarios
from probing._estimate import PathEstimate

#: The command inside a program in which another thread never lets go of the interpreter.
_BUSY_COMMAND = """
import threading, tightlink._cli, overlay._peer

def spin():
    while True:
        pass

threading.Thread(target=spin, daemon=True).start()
raise SystemExit(tightlink._cli.main())
"""


@contextlib.contextmanager
def _serving(scenario: Scenario) -> Iterator[Testbed]:
    with open_testbed(scenario) as bed:
        bed.serve("source")
        yield bed


def _measure(bed: Testbed, *options: str) -> Run:
    return _read(bed, bed.tightlink("target", "measure", "source", "--json", *options).stdout)


def _read(bed: Testbed, output: str) -> Run:
    found = json.loads(output or '{"method": "auto"}')
    fields = {
        field.name: found[field.name] for field in dataclasses.fields(PathEstimate) if field.name in found
    }
    return Run(bed.scenario.path_links("source", "target"), PathEstimate(**fields))


def _targets(rows: list[tuple[str, str, bool]]) -> str:
    return table(["Target", "Result", ""], [(name, result, verdict(met)) for name, result, met in rows])


def _cost(runs: list[Run], time_s: float, size_bytes: float) -> tuple[str, bool]:
    longest_s = max(run.estimate.elapsed_s for run in runs)
    most_bytes = max(run.estimate.probe_bytes for run in runs)
    return f"{longest_s:.2f} s, {most_bytes / 1e6:.2f} MB", longest_s <= time_s and most_bytes <= size_bytes


def table_one(args: argparse.Namespace) -> str:
    runs: dict[str, list[Run]] = defaultdict(list)
    for case in args.cases:
        with _serving(scenarios.kang_loguinov(case)) as bed:
            links = bed.scenario.path_links("source", "target")
            for _ in range(args.runs):
                runs["default"].append(_measure(bed))
                runs["`--quick`"].append(_measure(bed, "--quick"))
                runs["20 MB"].append(_measure(bed, "--max-bytes", "20M", "--max-time", "6"))
                if args.yaz:
                    runs["yaz"].append(Run(links, rivals.yaz(bed, args.yaz)))
            if args.pathload:
                runs["pathload"].append(Run(links, rivals.pathload(bed, args.pathload)))

    default, quick = runs["default"], runs["`--quick`"]
    tight, tight_20 = (quantile(run.tight_error for run in runs[name]) for name in ("default", "20 MB"))
    needed, width = errors(default, 0.9), quantile(run.half_width for run in default)
    answers = sum(run.answered for run in quick)
    targets = [
        ("Default: median error ≤ 4%", f"{errors(default):.1%}", errors(default) <= 0.04),
        ("Default: 90th percentile ≤ 10%", f"{needed:.1%}", needed <= 0.1),
        ("Default: every run ≤ 3 s and ≤ 5 MB", *_cost(default, 3, 5e6)),
        ("Tight-link capacity: median error ≤ 15%", f"{tight:.1%}", tight <= 0.15),
        ("The same with 20 MB: ≤ 7%", f"{tight_20:.1%}", tight_20 <= 0.07),
        ("Quick: every run ≤ 1 s and ≤ 0.6 MB", *_cost(quick, 1, 6e5)),
        ("Quick: always an answer", f"{answers} of {len(quick)}", answers == len(quick)),
        ("Default: the interval holds the truth in ≥ 85%", f"{coverage(default):.0%}", coverage(default) >= 0.85),
        ("Quick: the same", f"{coverage(quick):.0%}", coverage(quick) >= 0.85),
        ("Default: half the interval ≤ 1.5 × the 90th percentile", f"{width / needed:.2f} ×", width <= 1.5 * needed),
    ]  # fmt: skip
    if args.yaz:
        rival = errors(run for run in runs["yaz"] if run.answered)
        targets.append(
            ("Quick: median error ≤ yaz's", f"{errors(quick):.1%} to {rival:.1%}", errors(quick) <= rival)
        )
    results = table(["Tool", *SUMMARY], [[name, *summary(each)] for name, each in runs.items()])
    return f"{results}\n\n{_targets(targets)}"


def capacity(args: argparse.Namespace) -> str:
    links = [Link(rate * 1e6) for rate in (1, 10, 100, 500, 1000)]
    links += [Link(50e6, bucket_bytes=32_768)] + [
        Link(rate * 1e6, bucket_bytes=131_072) for rate in (1, 50, 1000)
    ]
    rows = []
    for link in links:
        with _serving(scenarios.chain([None, link])) as bed:
            runs = [_measure(bed) for _ in range(max(1, args.runs // 2))]
        worst = max(runs, key=lambda run: run.narrow_error)
        bucket = f"{link.bucket_bytes // 1024} KB" if link.bucket_bytes else "least"
        read = format_rate(worst.estimate.capacity_bps, lower_bound=worst.estimate.lower_bound)
        error = worst.narrow_error
        rows.append([format_rate(link.capacity_bps), bucket, read, f"{error:.1%}", verdict(error <= 0.05)])
    with _serving(scenarios.chain([None])) as bed:
        wire = _measure(bed).estimate
    read = format_rate(wire.capacity_bps, lower_bound=wire.lower_bound)
    rows.append(["unshaped: must say “at least”", "", read, "", verdict(wire.lower_bound)])
    return table(["Idle link", "Bucket", "Worst reading", "Error", "≤ 5%"], rows)


def rough(args: argparse.Namespace) -> str:
    loaded = Link(50e6, cross=CrossTraffic(25e6))
    four = scenarios.kang_loguinov(1).path_links("source", "target")
    paths = {
        "Pareto on/off, one link": [dataclasses.replace(loaded, cross=CrossTraffic(25e6, "pareto"))],
        "Pareto on/off, case I": scenarios.kang_loguinov(1, pattern="pareto").path_links("source", "target"),
        "20-packet queue, one link": [dataclasses.replace(loaded, queue_bytes=30_000)],
        "20-packet queues, case I": [dataclasses.replace(link, queue_bytes=30_000) for link in four],
        "1% random loss, one link": [dataclasses.replace(loaded, loss=0.01)],
    }
    rows = []
    for name, links in paths.items():
        with _serving(scenarios.chain([None, *links, None])) as bed:
            runs = [_measure(bed) for _ in range(max(1, args.runs * 3 // 5))]
        worst = errors(runs, 1.0)
        rows.append([name, len(runs), f"{errors(runs):.1%}", f"{worst:.1%}", verdict(worst <= 0.15)])
    return table(["Path", "Runs", "Median error", "Worst", "≤ 15%"], rows)


def tcp(args: argparse.Namespace) -> str:
    """A full 50 Mb/s link has a share of 25 for a new flow: more than an idle 10, less than an idle 40."""
    rows = []
    for algorithm, flows in (("cubic", 1), ("bbr", 1), ("cubic", 4))[: args.runs]:
        scenario = Scenario()
        for host in ("target", "source", "slow", "fast"):
            scenario.add_host(host)
        scenario.add_link("hub", "target")
        scenario.add_link("source", "edge")
        for node, rate_bps in (("edge", 50e6), ("slow", 10e6), ("fast", 40e6)):
            scenario.add_link(node, "hub", Link(rate_bps))
        with open_testbed(scenario) as bed:
            bed.serve_all(["source", "slow", "fast"])
            bed.set_tcp("edge", "hub", flows, algorithm=algorithm)
            time.sleep(1)
            estimate = _measure(bed).estimate
            chosen = [
                json.loads(
                    bed.tightlink("target", "pick", "-k", "1", "source", other, "--json", check=True).stdout
                )
                for other in ("slow", "fast")
            ]
        said = any("full" in warning for warning in estimate.warnings)
        first, second = (choice["chosen"] == ["source"] for choice in chosen)
        words = ["yes" if each else "no" for each in (said, first, not second)]
        rows.append(
            [f"{flows} {algorithm}", format_rate(estimate.share_bps), *words, verdict("no" not in words)]
        )
    return table(
        ["Flows on 50 Mb/s", "Share", "Says full", "Picked over idle 10", "Idle 40 picked over it", ""], rows
    )


def busy_thread(args: argparse.Namespace) -> str:
    calm, busy = [], []
    count = max(1, args.runs * 3 // 5)
    for case in args.cases:
        with _serving(scenarios.kang_loguinov(case)) as bed:
            calm += [_measure(bed) for _ in range(count)]
            command = ["env", f"TIGHTLINK_KEY_FILE={bed.key_file}", sys.executable, "-c", _BUSY_COMMAND]
            with bed.popen(
                "source", [*command, "serve", "--listen", ":27183"], stderr=subprocess.PIPE
            ) as server:
                try:
                    assert server.stderr and any(b"listening on" in line for line in server.stderr)
                    for _ in range(count):
                        output = bed.run("target", [*command, "measure", "source:27183", "--json"]).stdout
                        busy.append(_read(bed, output))
                finally:
                    server.kill()
    growth = 100 * (errors(busy) - errors(calm))
    results = table(["Programs", *SUMMARY], [["calm", *summary(calm)], ["busy at both ends", *summary(busy)]])
    return (
        f"{results}\n\n{_targets([('The median error grows by ≤ 2 points', f'{growth:+.1f}', growth <= 2)])}"
    )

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

from benchmarks.bandwidth import rivals
from benchmarks.bandwidth.kinds import KINDS, path_of_kind
from benchmarks.bandwidth.score import SUMMARY, Run, errors, quantile, summary
from benchmarks.report import mbps, table
from overlay.testbed import CrossTraffic, Link, Scenario, Testbed, open_testbed, scenarios
from probing import PathEstimate

#: The sender's congestion control, and the number and kind of the flows that it meets.
_CONTESTS = [("cubic", 1, "cubic"), ("cubic", 4, "cubic"), ("cubic", 1, "bbr"), ("bbr", 1, "cubic")]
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


def table_one(args: argparse.Namespace) -> str:
    runs: dict[str, list[Run]] = defaultdict(list)
    for case in args.cases:
        with _serving(scenarios.kang_loguinov(case)) as bed:
            links = bed.scenario.path_links("source", "target")
            for _ in range(args.runs):
                runs["default"].append(_measure(bed))
                runs["`--quick`"].append(_measure(bed, "--quick"))
                runs["20 MB"].append(_measure(bed, "--max-bytes", "20M", "--max-time", "6"))
                for options in rivals.YAZ_SETTINGS if args.yaz else ():
                    name = f"yaz `{' '.join(options)}`" if options else "yaz"
                    runs[name].append(Run(links, rivals.yaz(bed, args.yaz, *options)))
            if args.pathload:
                runs["pathload"].append(Run(links, rivals.pathload(bed, args.pathload)))

    rows = [
        [
            name,
            *summary(each),
            f"{max(run.estimate.elapsed_s for run in each):.2f} s, "
            f"{max(run.estimate.probe_bytes for run in each) / 1e6:.2f} MB",
            f"{quantile(run.tight_error for run in each):.1%}" * (not name.startswith(("yaz", "pathload"))),
        ]
        for name, each in runs.items()
    ]
    return table(["Tool", *SUMMARY, "Dearest run", "Tight link's capacity, median error"], rows)


def kinds(args: argparse.Namespace) -> str:
    rows = []
    for kind in KINDS:
        runs = []
        for seed in range(max(1, args.runs * 3 // 5)):
            with _serving(scenarios.chain([None, *path_of_kind(kind, seed, 50e6), None])) as bed:
                runs.append(_measure(bed))
        rows.append([kind, len(runs), f"{errors(runs):.1%}", sum(run.covered for run in runs)])
    return table(["Link", "Runs", "Median error", "Intervals that hold"], rows)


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
        read = mbps(worst.estimate.capacity_bps, at_least=worst.estimate.lower_bound)
        error = worst.narrow_error
        rows.append([mbps(link.capacity_bps), bucket, read, f"{error:.1%}"])
    with _serving(scenarios.chain([None])) as bed:
        wire = _measure(bed).estimate
    read = mbps(wire.capacity_bps, at_least=wire.lower_bound)
    rows.append(["unshaped", "", read, ""])
    return table(["Idle link", "Bucket", "Worst reading", "Error"], rows)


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
        rows.append([name, len(runs), f"{errors(runs):.1%}", f"{worst:.1%}"])
    return table(["Path", "Runs", "Median error", "Worst"], rows)


def tcp(args: argparse.Namespace) -> str:
    rows = []
    for sender, flows, algorithm in _CONTESTS[: args.runs]:
        scenario = Scenario()
        for host in ("target", "source", "slow", "fast"):
            scenario.add_host(host, congestion_control=sender)
        scenario.add_link("hub", "target", Link(1e9, delay_s=0.01))
        scenario.add_link("source", "edge")
        for node, rate_bps in (("edge", 50e6), ("slow", 10e6), ("fast", 45e6)):
            scenario.add_link(node, "hub", Link(rate_bps))
        with open_testbed(scenario) as bed:
            bed.serve_all(["source", "slow", "fast"])
            bed.set_tcp("edge", "hub", flows, algorithm=algorithm)
            time.sleep(1)
            estimate = _measure(bed).estimate
            picks = [
                bed.tightlink("target", "pick", "-k", "1", "source", other, "--json", check=True).stdout
                for other in ("slow", "fast")
            ]
            (got_bps,) = bed.tcp_rates([("source", "target")], duration_s=8, warm_up_s=4).values()
        chosen = ["full" if json.loads(pick)["chosen"] == ["source"] else "idle" for pick in picks]
        said = "yes" if any("full" in warning for warning in estimate.warnings) else "no"
        rates = mbps(estimate.throughput_bps), mbps(got_bps)
        rows.append([sender, f"{flows} {algorithm}", said, *rates, *chosen])
    header = ["Sender", "Flows on the link", "Says full", "Throughput", "TCP got"]
    return table([*header, "Picked, against 10", "Against 45"], rows)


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
    return table(["Programs", *SUMMARY], [["calm", *summary(calm)], ["busy at both ends", *summary(busy)]])

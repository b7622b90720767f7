"""The library inside other programs: the monitor, the event loop and start-up."""

import argparse
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import trio

import overlay
from benchmarks import report
from benchmarks.embedding_loop import measure_holds
from benchmarks.embedding_monitor import (
    History,
    capacity_bps,
    quality,
    random_move,
    simulate,
    with_load,
)
from overlay.testbed import Link, Scenario, open_testbed, scenarios

_FOLLOW_S, _STEADY_S, _HOLD_S = 15.0, 300.0, 0.010


async def _follow(servers: Sequence[str], k: int, duration_s: float, ready: Path) -> History:
    """Runs on the client. Times are on the clock that all the testbed's hosts share."""
    history = History(0.0)
    async with overlay.open_peer() as me, me.monitor(servers, k=k) as monitor:
        history.survey_bytes = monitor.topology.probe_bytes
        await trio.Path(ready).touch()
        with trio.move_on_after(duration_s):
            async for change in monitor.changes():
                history.note(time.monotonic(), change.choice.chosen)
    return history


def _on_kernel(
    scenario: Scenario, k: int, duration_s: float, moves: Sequence[tuple[float, tuple[str, str], Scenario]]
) -> History:
    """The bytes are all that crossed the client's own link both ways, handshakes and control included."""
    client, *servers = scenario.hosts
    (router,) = scenario.graph[client]
    with ThreadPoolExecutor() as pool, open_testbed(scenario) as bed:
        bed.serve_all(servers, "--guests")
        run = pool.submit(bed.call, client, _follow, servers, k, duration_s, bed.folder / "ready")
        while not (run.done() or (bed.folder / "ready").exists()):
            time.sleep(0.01)
        began_s = time.monotonic()

        def carried_bytes() -> int:
            return bed.counters(router, client).sent_bytes + bed.counters(client, router).sent_bytes

        survey_bytes = carried_bytes()
        for at_s, edge, after in moves:
            time.sleep(max(0.0, began_s + at_s - time.monotonic()))
            link = after.link(*edge)
            bed.set_cross(*edge, link.cross if link else None)
        (_, first), *later = run.result().choices
        choices = [(0.0, first), *((time_s - began_s, chosen) for time_s, chosen in later)]
        return History(capacity_bps(scenario), survey_bytes, carried_bytes(), duration_s, choices)


def moves(args: argparse.Namespace) -> str:
    edge, idle = ("shared", "core"), scenarios.download()
    loaded = with_load(idle, edge, 0.7)
    plan = [(args.phase_s / 2, edge, loaded), (1.5 * args.phase_s, edge, idle)]
    history = _on_kernel(idle, 1, 2.5 * args.phase_s, plan)
    rows = []
    for name, (at_s, _, after) in zip(("Onto the chosen path", "Off it again"), plan, strict=True):
        before_the_next = [choice for choice in history.choices if choice[0] < at_s + args.phase_s]
        took_s = History(0.0, choices=before_the_next).followed_s(at_s, after, 1)
        rows.append([name, f"followed in {took_s:.1f} s" if took_s else "not followed"])
    rows.append(["Changes of choice", str(len(history.choices) - 1)])
    rows.append(["Traffic after the survey", f"{history.share():.2%}"])
    rows.append(["The survey", f"{history.survey_bytes / 1e6:.1f} MB"])
    return report.table(["", "Measured"], rows)


def steady(args: argparse.Namespace) -> str:
    """Four servers in two near-ties, all behind Poisson traffic, which is where noise could tip the choice."""
    scenario = Scenario()
    scenario.add_host("client")
    scenario.add_link("client", "core")
    for name, router, capacity in (
        ("A", "shared", 60e6),
        ("B", "shared", 60e6),
        ("C", "core", 30e6),
        ("D", "core", 30e6),
    ):
        scenario.add_host(name)
        scenario.add_link(name, router, Link(capacity))
        scenario = with_load(scenario, (name, router), 0.3)
    scenario.add_link("shared", "core", Link(40e6))
    history = _on_kernel(with_load(scenario, ("shared", "core"), 0.3), 2, args.steady_s, [])
    changes, share = len(history.choices) - 1, history.share(with_survey=True)
    return f"Changes of choice in {args.steady_s:g} s: {changes}. Traffic, with the survey: {share:.2%}."


def simulated_moves(args: argparse.Namespace) -> str:
    rows = []
    for name, onto in (("Onto a chosen path", True), ("Off an unchosen path", False)):
        times_s, shares, extra = [], [], 0
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            before, after, edge, k = random_move(seed, onto=onto)
            at_s, link = random.Random(seed).uniform(10, 20), after.link(*edge)
            assert link
            history = simulate(before, k, seed, 60.0, (at_s, edge, link))
            shares.append(history.share())
            extra += len(history.choices) > 2
            if (took_s := history.followed_s(at_s, after, k)) != 0:  # 0: it had the later choice all along
                times_s.append(took_s or float("inf"))
        in_time = sum(time_s <= _FOLLOW_S for time_s in times_s)
        never = times_s.count(float("inf"))
        cost = f"{statistics.fmean(shares):.2%}"
        followed = f"{in_time} of {len(times_s)}"
        rows.append(
            [name, followed, f"{statistics.median(times_s):.1f} s", never, extra, cost, f"{max(shares):.2%}"]
        )
    header = ["Traffic moves", "Followed in 15 s", "Median", "Not followed", "Changed twice or more"]
    return report.table([*header, "Probes, mean", "Probes, most"], rows)


def simulated_steady(args: argparse.Namespace) -> str:
    kept, shares, qualities = 0, [], []
    seeds = range(args.first_seed, args.first_seed + args.seeds // 2)
    for seed in seeds:
        scenario, k = (
            scenarios.random_tree(seed, 3 + seed % 6, delay_s=0.01),
            random.Random(seed).randint(1, 3),
        )
        history = simulate(scenario, k, seed, _STEADY_S)
        kept += len(history.choices) == 1
        shares.append(history.share(with_survey=True))
        qualities.append(quality(scenario, history.choices[-1][1], k))
    row = [
        f"{kept} of {len(seeds)}",
        f"{statistics.fmean(qualities):.0%}, at worst {min(qualities):.0%}",
        f"{statistics.fmean(shares):.2%}",
        f"{max(shares):.2%}",
    ]
    header = [
        "Choice kept for 300 s",
        "Its rate against the best",
        "Probes with the survey, mean",
        "Probes, most",
    ]
    return report.table(header, [row])


def loop(_: argparse.Namespace) -> str:
    scenario = scenarios.random_tree(0, 8)
    with open_testbed(scenario) as bed:
        bed.serve_all(scenario.hosts[1:])
        runs = [bed.call("hub", measure_holds, str(bed.key_file), scenario.hosts[1:]) for _ in range(5)]
    rows = []
    for name in runs[0]:
        holds = [run[name] for run in runs]
        longest = max(holds, key=lambda held: held.step_s)
        print(f"{name}: the longest step ran from {longest.place}", file=sys.stderr)
        times_s = max(held.busy_s for held in holds), longest.step_s, max(held.late_s for held in holds)
        within = sum(max(held.step_s, held.late_s) <= _HOLD_S for held in holds)
        rows.append([name, *(f"{s * 1e3:.1f} ms" for s in times_s), f"{within} of {len(holds)}"])
    header = ["While running", "Processor time", "Task step", "Heartbeat delay", "Runs within 10 ms"]
    return report.table(header, rows)


def start(_: argparse.Namespace) -> str:
    times_s = []
    for _run in range(11):
        began_s = time.monotonic()
        subprocess.run(
            [Path(sys.executable).with_name("tightlink"), "--help"], check=True, capture_output=True
        )
        times_s.append(time.monotonic() - began_s)
    return (
        f"`tightlink --help` takes {statistics.median(times_s):.3f} s in the median of {len(times_s)} runs, and "
        f"{max(times_s):.3f} s at most."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phase-s", type=float, default=24.0, help="time between moves on the kernel")
    parser.add_argument(
        "--steady-s", type=float, default=_STEADY_S, help="length of the steady run on the kernel"
    )
    parser.add_argument(
        "--seeds", type=int, default=30, help="simulated moves of each kind; half as many steady runs"
    )
    parser.add_argument("--first-seed", type=int, default=1000)
    parts = [moves, steady, simulated_moves, simulated_steady, loop, start]
    named = {part.__name__.replace("_", "-"): part for part in parts}
    report.main("peers.md", named, parser, timed=[name for name in named if "simulated" not in name])

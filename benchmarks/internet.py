"""Score `tightlink pick` on Internet-like networks by what real TCP then gets from the servers that it chose."""

import argparse
import hashlib
import json
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from benchmarks import report
from benchmarks.internet_tcp import CLIENT, TcpRates, edges
from overlay.testbed import Link, Scenario, Testbed, open_testbed, scenarios

#: With fewer servers there is hardly a choice to get wrong.
SERVERS = range(4, 13)
PICK_TIMEOUT_S = 90.0
#: Competing TCP leaves slow start, and the peers finish starting, before anything is measured.
SETTLE_S = 1.0


@dataclass(frozen=True)
class Pick:
    chosen: Sequence[str]
    predicted_bps: float | None = None
    elapsed_s: float | None = None
    bytes_per_server: float | None = None


def networks(args: argparse.Namespace, count: int) -> dict[str, Scenario]:
    """Each name ends in a digest of the network, so that a cache never answers for another."""
    made = {}
    for seed in range(args.seed, args.seed + count):
        servers = args.servers or SERVERS[seed % len(SERVERS)]
        scenario = scenarios.internet_servers(seed, servers, scale=args.scale)
        graph = scenario.graph
        digest = hashlib.sha256(repr((graph.nodes(data=True), graph.edges(data=True))).encode()).hexdigest()
        made[f"{seed} {digest[:8]}"] = scenario
    return made


def how_many(scenario: Scenario) -> int:
    return min(3, math.ceil(len(scenario.hosts[1:]) / 3))


def _command(bed: Testbed, program: str, *args: object) -> list[str]:
    return ["env", f"TIGHTLINK_KEY_FILE={bed.key_file}", program, *map(str, args)]


def _serve(bed: Testbed, program: str) -> None:
    logs = {host: bed.folder / f"{host}.log" for host in bed.scenario.hosts[1:]}
    peers = {}
    for host, path in logs.items():
        with path.open("w") as log:
            peers[host] = bed.popen(host, _command(bed, program, "serve"), stdout=log, stderr=log)
    for host, path in logs.items():
        while "listening on" not in path.read_text():
            if peers[host].poll() is not None:
                raise SystemExit(f"{program} serve failed: {path.read_text()}")
            time.sleep(0.05)


def _pick(bed: Testbed, program: str) -> Pick:
    """A command that fails has chosen nothing, and is scored so."""
    servers = bed.scenario.hosts[1:]
    argv = _command(bed, program, "pick", "-k", how_many(bed.scenario), *servers, "--json")
    before_bytes, start_s = bed.traffic_bytes(CLIENT), time.monotonic()
    try:
        done = bed.run(CLIENT, argv, timeout=PICK_TIMEOUT_S)
        result = json.loads(done.stdout)
    except (subprocess.TimeoutExpired, json.JSONDecodeError) as error:
        cause = error if isinstance(error, subprocess.TimeoutExpired) else done.stderr
        print(f"{program} pick gave no answer: {cause}", file=sys.stderr)
        result = {"chosen": [], "predicted_bps": None, "probe_bytes": 0}
    elapsed_s = time.monotonic() - start_s
    # Probes that a link drops never reach the client's interface, and control messages are not in its own count.
    size_bytes = max(bed.traffic_bytes(CLIENT) - before_bytes, result["probe_bytes"])
    return Pick(result["chosen"], result["predicted_bps"], elapsed_s, size_bytes / len(servers))


def run_picks(
    named: Mapping[str, Scenario], commands: Mapping[str, str], side_by_side: int
) -> dict[tuple[str, str], Pick]:
    """Each command on each scenario, in a network of its own. None runs while any peer is starting."""
    picks: dict[tuple[str, str], Pick] = {}
    jobs = [(name, label) for name in named for label in commands]
    for first in range(0, len(jobs), side_by_side):
        batch = jobs[first : first + side_by_side]
        programs = [commands[label] for _, label in batch]
        with ExitStack() as stack, ThreadPoolExecutor(side_by_side) as pool:
            beds = [
                stack.enter_context(open_testbed(named[name], keep_awake=False if index else None))
                for index, (name, _) in enumerate(batch)
            ]
            list(pool.map(_serve, beds, programs))
            time.sleep(SETTLE_S)
            picks.update(zip(batch, pool.map(_pick, beds, programs), strict=True))
        for name, label in batch:
            pick = picks[name, label]
            print(
                f"seed {name.split()[0]}, {label}: {pick.chosen} in {pick.elapsed_s:.1f} s", file=sys.stderr
            )
    return picks


def _kinds(link: Link) -> Iterable[str]:
    kinds = {
        "cross traffic": link.cross,
        f"{link.loss:.2%} loss": link.loss,
        "jitter": link.jitter_s,
        "policer": link.policer_bps,
        "CoDel": link.codel,
        "fair": link.fair,
        "Wi-Fi": link.frame_packets,
        "cellular" if link.rate_trace else "cable": link.slot_s,
        f"{link.tcp.count} {link.tcp.congestion_control} competing" if link.tcp else "": link.tcp,
    }
    return (kind for kind, present in kinds.items() if present)


def describe(scenario: Scenario, server: str) -> str:
    links = [(u, link) for u, v in edges(scenario, server) if (link := scenario.link(u, v))]
    rtt_ms = 2e3 * sum(link.delay_s for _, link in links)
    hops = (" ".join([f"{u} {link.sustained_bps / 1e6:.0f}", *_kinds(link)]) for u, link in links)
    return f"{scenario.congestion_control(server)}, {rtt_ms:.0f} ms, {' > '.join(hops)}"


def _tcp(args: argparse.Namespace, named: Mapping[str, Scenario]) -> TcpRates:
    return TcpRates(named, args.seconds, args.warm_up, args.load * 1e6, args.cache)


def _commands(args: argparse.Namespace) -> dict[str, str]:
    pairs = (word.rpartition("=") for word in args.commands)
    return {label or program: str(Path(program).absolute()) for label, _, program in pairs}


def _error(pick: Pick, got_bps: float) -> float:
    return abs(pick.predicted_bps / got_bps - 1) if pick.predicted_bps and got_bps else math.inf


def _median_and_worst(values: Sequence[float | None], form: str) -> str:
    known = [value for value in values if value is not None]
    return f"{form.format(statistics.median(known))}, {form.format(max(known))}" if known else ""


def choices(args: argparse.Namespace) -> str:
    named, commands = networks(args, args.runs), _commands(args)
    picks, tcp = run_picks(named, commands, args.side_by_side), _tcp(args, named)
    tcp.measure((name, [server]) for name, scenario in named.items() for server in scenario.hosts[1:])
    sizes = {name: how_many(scenario) for name, scenario in named.items()}
    for name, scenario in named.items():
        servers = scenario.hosts[1:]
        rtt_s = {
            path.source: path.rtt_s or 0.0 for path in scenario.truth((s, CLIENT) for s in servers).paths
        }
        alone_bps = {server: tcp.rate_bps(name, [server]) for server in servers}
        picks[name, "Lowest latency"] = Pick(sorted(servers, key=rtt_s.__getitem__)[: sizes[name]])
        fastest = sorted(servers, key=alone_bps.__getitem__)[-sizes[name] :]
        picks[name, "Fastest alone"] = Pick(fastest, sum(alone_bps[server] for server in fastest))
    tcp.find_best(sizes, [(name, pick.chosen) for (name, _), pick in picks.items()])

    labels = [*commands, "Lowest latency", "Fastest alone"]
    got_bps = {(name, label): tcp.rate_bps(name, pick.chosen) for (name, label), pick in picks.items()}
    best = {name: tcp.best(name, size) for name, size in sizes.items()}
    for name, scenario in named.items():
        print(
            f"\nseed {name.split()[0]}: best {sorted(best[name][1])}, {best[name][0] / 1e6:.1f} Mb/s",
            file=sys.stderr,
        )
        for server in scenario.hosts[1:]:
            print(
                f"  {tcp.rate_bps(name, [server]) / 1e6:5.1f} alone: {describe(scenario, server)}",
                file=sys.stderr,
            )
        for label in labels:
            pick, got = picks[name, label], got_bps[name, label] / 1e6
            predicted = f", predicted {pick.predicted_bps / 1e6:.1f}" if pick.predicted_bps else ""
            print(f"  {label}: {sorted(pick.chosen)} got {got:.1f}{predicted}", file=sys.stderr)
    rows = []
    for label in labels:
        own = [picks[name, label] for name in named]
        shares = [got_bps[name, label] / best[name][0] for name in named]
        errors = [_error(picks[name, label], got_bps[name, label]) for name in named]
        rows.append(
            [
                label,
                f"{statistics.mean(shares):.1%}, {min(shares):.0%}",
                _median_and_worst(errors, "{:.0%}") if any(pick.predicted_bps for pick in own) else "",
                _median_and_worst([pick.elapsed_s for pick in own], "{:.1f} s"),
                _median_and_worst(
                    [pick.bytes_per_server and pick.bytes_per_server / 1e6 for pick in own], "{:.1f}"
                ),
            ]
        )
    header = ["Choice", "Share of the best: mean, worst", "Error: median, worst", "Time: median, worst"]
    gaps = [left[0][0] / best[name][0] - 1 for name in named if (left := tcp.contenders(name, sizes[name]))]
    notes = [f"{args.runs} networks, from seed {args.seed}."]
    if gaps:
        notes.append(
            f"In {len(gaps)} of them a set that was not measured could be better, by {max(gaps):.0%} at most."
        )
    if tcp.sent_packets:
        notes.append(
            f"{tcp.late_packets / tcp.sent_packets:.1%} of TCP's packets left a link over 1 ms late."
        )
    return f"{report.table([*header, 'MB a server: median, worst'], rows)}\n\n{' '.join(notes)}"


def crowding(args: argparse.Namespace) -> str:
    """What running side by side does to the figures."""
    named = networks(args, args.crowding_runs)
    singles = [(name, [server]) for name, scenario in named.items() for server in scenario.hosts[1:]]
    sample = singles[:: max(1, len(singles) // args.crowding_runs)][: args.crowding_runs]
    command = dict([list(_commands(args).items())[-1]])
    figures: dict[str, list[list[float]]] = {"TCP's rate": [], "`pick`'s prediction": [], "`pick`'s time": []}
    for crowded in (False, True):
        tcp = TcpRates(named, args.seconds, args.warm_up, args.load * 1e6 * crowded)
        tcp.measure(singles if crowded else sample)
        picks = run_picks(named, command, args.side_by_side if crowded else 1).values()
        figures["TCP's rate"].append([tcp.rate_bps(*single) for single in sample])
        figures["`pick`'s prediction"].append([pick.predicted_bps or math.nan for pick in picks])
        figures["`pick`'s time"].append([pick.elapsed_s or math.nan for pick in picks])
    rows = []
    for figure, (alone, together) in figures.items():
        changes = sorted(now / then - 1 for then, now in zip(alone, together, strict=True))
        rows.append(
            [figure, *(f"{change:+.1%}" for change in (statistics.median(changes), changes[0], changes[-1]))]
        )
    return report.table(["Side by side, against one at a time", "Median", "Least", "Most"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--commands",
        nargs="+",
        metavar="[LABEL=]PATH",
        default=[f"`tightlink pick`={Path(sys.executable).with_name('tightlink')}"],
        help="the tightlink commands to compare (default: the one beside this Python)",
    )
    parser.add_argument("--runs", type=int, default=20, help="networks")
    parser.add_argument("--seed", type=int, default=800, help="of the first network")
    parser.add_argument("--servers", type=int, help="in each network (default: 4 to 12 in turn)")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on all rates")
    parser.add_argument("--seconds", type=float, default=6.0, help="how long TCP is counted")
    parser.add_argument("--warm-up", type=float, default=4.0, help="seconds for which TCP runs before that")
    parser.add_argument("--load", type=float, default=900.0, help="Mb/s on all links of TCP side by side")
    parser.add_argument("--side-by-side", type=int, default=2, help="picks at once, each in its own network")
    parser.add_argument("--cache", type=Path, help="a file that keeps TCP's rates for the next run")
    parser.add_argument("--crowding-runs", type=int, default=6, help="networks in the part `crowding`")
    report.main("internet.md", {"choices": choices, "crowding": crowding}, parser)

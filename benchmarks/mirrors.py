"""`tightlink get` against aria2 and curl, from nginx mirrors on the kernel testbed."""

import argparse
import compileall
import json
import statistics
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import selection
from benchmarks import report
from benchmarks.mirrors_tools import (
    Run,
    aria2_command,
    get_command,
    list_commands,
    make_file,
    make_files,
    mirror_network,
    plain_rate_bps,
    start_nginx,
    timed,
)
from overlay.testbed import Scenario, Testbed, open_testbed, scenarios

_K = 3
_CUT = 1.5  # aria2 is stopped at this many times our time
_ENDLESS_BYTES = 10**10  # a hole, which takes no room
#: Of each network's row on standard error. Rates are in Mb/s, and the most connections at once are in brackets.
_HEADER = [
    "seed",
    "mirrors",
    "MB",
    "get",
    "-x8",
    "aria2",
    "speed",
    "conns",
    "-x8's",
    "-k",
    "of flow",
    "choice",
]


@dataclass
class Race:
    seed: int
    mirrors: int
    size_bytes: int
    get: Run
    x8: Run
    default: Run
    #: With more than three mirrors: the rate of `-k 3` as a share of what `get` has from the best three alone, and
    #: of their full flow; and its choice on paper as a share of theirs.
    of_best_three: tuple[float, float, float] | None = None

    @property
    def speedup(self) -> float:
        return min(self.x8.elapsed_s, self.default.elapsed_s) / self.get.elapsed_s

    def rate(self, run: Run) -> str:
        return f"{'' if run.finished else '< '}{8e-6 * self.size_bytes / run.elapsed_s:.1f}"


def _race(args: argparse.Namespace, seed: int) -> Race:
    scenario = scenarios.internet_servers(seed)
    hosts = scenario.hosts[1:]
    truth = scenario.truth([(host, "self") for host in hosts], rename={"client": "self"})

    def on_paper(names: Sequence[str]) -> float:
        return sum(truth.predict([(name, "self") for name in names]).values())

    best = selection.pick_servers(truth, _K).chosen
    with mirror_network(scenario, args.nginx) as bed:
        with (bed.folder / "endless").open("wb") as endless:
            endless.truncate(_ENDLESS_BYTES)
        best_bps = bed.call("client", plain_rate_bps, [bed.address(host) for host in best], "endless")
        size = round(best_bps * on_paper(hosts) / on_paper(best) / 8 * args.seconds)
        file = make_file(bed.folder / "file", size)
        urls = {f"http://{bed.address(host)}/file": host for host in hosts}
        get = timed(bed, get_command(bed, *urls), file)
        x8 = timed(bed, aria2_command(args.aria2, list(urls), x8=True), file, _CUT * get.elapsed_s)
        default = timed(bed, aria2_command(args.aria2, list(urls), x8=False), file, x8.elapsed_s)
        race = Race(seed, len(hosts), size, get, x8, default)
        if len(hosts) > _K:
            run = timed(bed, get_command(bed, "-k", _K, *urls), file)
            chosen = [urls[url] for url in json.loads(run.output)["chosen"]]
            told = timed(bed, get_command(bed, *(url for url, host in urls.items() if host in best)), file)
            race.of_best_three = (
                told.elapsed_s / run.elapsed_s,
                8 * size / run.elapsed_s / best_bps,
                on_paper(chosen) / on_paper(best),
            )
    print(*_row(race), sep="\t", file=sys.stderr, flush=True)
    return race


def _row(race: Race) -> list[object]:
    return [
        race.seed,
        race.mirrors,
        f"{race.size_bytes / 1e6:.0f}",
        *map(race.rate, (race.get, race.x8, race.default)),
        f"{'' if race.x8.finished or race.default.finished else '> '}{race.speedup:.2f}",
        *(f"{run.connections} ({run.most_connections})" for run in (race.get, race.x8)),
        *([f"{share:.0%}" for share in race.of_best_three] if race.of_best_three else ["", "", ""]),
    ]


def networks(args: argparse.Namespace) -> str:
    print(*_HEADER, sep="\t", file=sys.stderr)
    races = [_race(args, seed) for seed in range(args.seed, args.seed + args.runs)]
    threes = [race.of_best_three for race in races if race.of_best_three]
    measures = (
        ("Speed, over the better aria2's", [race.speedup for race in races], min),
        ("Connections opened, over `-x8`'s", [r.get.connections / r.x8.connections for r in races], max),
        ("Speed of `-k 3`, over `get` given only the best three", [each[0] for each in threes], min),
    )
    summary = [
        [name, len(values), f"{statistics.median(values):.2f}", f"{worst(values):.2f}"]
        for name, values, worst in measures
        if values
    ]
    return report.table(["Measure", "Networks", "Median", "Worst"], summary)


def _lone_host() -> Scenario:
    scenario = Scenario()
    scenario.add_host("client")
    scenario.add_link("client", "router")  # unused, but a host needs one
    return scenario


def many(args: argparse.Namespace) -> str:
    rows = []

    def race(where: str, bed: Testbed, addresses: Sequence[str], count: int, sizes: tuple[int, int]) -> None:
        folder = make_files(bed, addresses, count, sizes)
        ours, theirs = (timed(bed, command, folder) for command in list_commands(bed, args.aria2))
        times = [f"{run.elapsed_s:.1f} s" for run in (ours, theirs)]
        memory = f"{ours.peak_bytes / 1e6:.0f} MB"
        rows.append(
            [where, len(addresses), f"{count:,}", *times, ours.connections, theirs.connections, memory]
        )

    for seed in range(args.seed, args.seed + args.many_runs):
        scenario = scenarios.internet_servers(seed)
        with mirror_network(scenario, args.nginx) as bed:
            race(
                f"Seed {seed}",
                bed,
                [bed.address(host) for host in scenario.hosts[1:]],
                300,
                (10_000, 200_000),
            )
    with open_testbed(_lone_host(), keep_awake=False) as bed:
        start_nginx(bed, args.nginx, ["client"])
        for count in (1_000, 10_000):
            race("Loopback", bed, ["127.0.0.1"], count, (1_000, 20_000))
    header = [
        "Network",
        "Mirrors",
        "Files",
        "`get -i`",
        "aria2 `-j8`",
        "Connections",
        "aria2's",
        "Peak memory of `get`",
    ]
    return report.table(header, rows)


def loopback(args: argparse.Namespace) -> str:
    rows = []
    with open_testbed(_lone_host(), keep_awake=False) as bed:
        certificate, key = bed.folder / "certificate", bed.folder / "key"
        request = "req -x509 -newkey ed25519 -nodes -subj /CN=mirror -addext subjectAltName=IP:127.0.0.1"
        subprocess.run(
            ["openssl", *request.split(), "-keyout", key, "-out", certificate],
            check=True,
            capture_output=True,
        )
        tls = f"ssl_protocols TLSv1.3; ssl_certificate {certificate}; ssl_certificate_key {key};"
        start_nginx(bed, args.nginx, ["client"], f"listen 80; listen 443 ssl; {tls}")
        for size in (10**4, args.loopback_megabytes * 10**6):
            file = make_file(bed.folder / "file", size)
            for scheme in ("http", "https"):
                url = f"{scheme}://127.0.0.1/file"
                curl = ["sh", "-ec", f"curl -qfs --cacert certificate -o out {url}; sync out"]
                runs = [(timed(bed, get_command(bed, url), file), timed(bed, curl, file)) for _ in range(3)]
                times = [
                    f"{statistics.median(run.elapsed_s for run in each):.2f} s"
                    for each in zip(*runs, strict=True)
                ]
                memory = f"{max(ours.peak_bytes for ours, _ in runs) / 1e6:.0f} MB"
                rows.append([f"{size / 1e6:,g} MB", scheme.upper(), *times, memory])
    return report.table(["File", "Over", "`get`", "curl, then `sync`", "Peak memory of `get`"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="random networks")
    parser.add_argument("--seed", type=int, default=100, help="of the first network")
    parser.add_argument(
        "--seconds", type=float, default=5.0, help="that the file would take at the full rate"
    )
    parser.add_argument("--many-runs", type=int, default=3, help="random networks for many files")
    parser.add_argument("--loopback-megabytes", type=int, default=1000)
    parser.add_argument("--nginx", default="/usr/sbin/nginx")
    parser.add_argument("--aria2", default="aria2c")
    # As installing would, or each run times the compiler.
    for package in ("_tightlink", "overlay", "probing", "selection", "tightlink"):
        compileall.compile_dir(Path(selection.__file__).parents[1] / package, quiet=2)
    report.main("mirrors.md", {"networks": networks, "many": many, "loopback": loopback}, parser)

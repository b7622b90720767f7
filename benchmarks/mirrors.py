"""`tightlink get` against aria2, from nginx mirrors on the kernel testbed."""

import argparse
import compileall
import contextlib
import filecmp
import json
import os
import random
import select
import socket
import statistics
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import selection
from benchmarks import report
from overlay.testbed import Scenario, Testbed, open_testbed, scenarios

_PAYLOAD = 1448 / 1500  # of a full IP packet, with TCP timestamps
_WARM_S, _PLAIN_S = 0.75, 3.0  # slow start and its losses are over by the first
_NGINX = """
daemon off; master_process off; user root root; pid {folder}/pid; error_log {folder}/log;
events {{ worker_connections 512; }}
http {{
    access_log off; sendfile on; default_type application/octet-stream;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{ {listen} root {root}; }}
}}
"""


def _make_file(path: Path, size: int) -> Path:
    block = random.Random(0).randbytes(10_000_019)  # a prime, so that no misplaced range can match
    with path.open("wb") as file:
        for start in range(0, size, len(block)):
            file.write(block[: size - start])
        os.fsync(file.fileno())  # or its writing would be timed along with the first download's
    return path


def _start_nginx(bed: Testbed, nginx: str, host: str, ports: Sequence[int] = (80,)) -> None:
    folder = bed.folder / f"nginx-{host}-{ports[0]}"
    folder.mkdir()
    listen = " ".join(f"listen {port};" for port in ports)
    (folder / "conf").write_text(_NGINX.format(folder=folder, listen=listen, root=bed.folder))
    process = bed.popen(host, [nginx, "-e", folder / "log", "-c", folder / "conf"])
    while not (folder / "pid").exists():
        if process.poll() is not None:
            raise SystemExit(f"nginx failed: {(folder / 'log').read_text()}")
        time.sleep(0.01)


def _timed(bed: Testbed, argv: Sequence[str], original: Path) -> tuple[float, float, str]:
    """Run a command that downloads `original` to "out". Returns seconds, peak bytes of memory and output."""
    out = bed.folder / "out"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    started = time.monotonic()
    process = bed.popen("client", argv, cwd=bed.folder, env=environment, stdout=subprocess.PIPE, text=True)
    peak_bytes = 0
    while process.poll() is None:
        with contextlib.suppress(OSError, IndexError):
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak_bytes = 1024 * int(status.split("VmHWM:")[1].split()[0])
        time.sleep(0.005)
    elapsed_s = time.monotonic() - started
    text = process.communicate()[0]
    if process.returncode or not filecmp.cmp(out, original, shallow=False):
        raise SystemExit(f"{' '.join(argv)} did not produce the file")
    filecmp.clear_cache()
    out.unlink()
    return elapsed_s, peak_bytes, text


def _get(bed: Testbed, *args: object) -> list[str]:
    return bed.command("get", *args, "-o", "out", "--json", "--quiet")


def _aria2(program: str, urls: Sequence[str], connections: int) -> list[str]:
    """With its smallest pieces and no preallocation, which is its fastest setting here."""
    return [
        program,
        *("--no-conf", "--quiet", "--enable-dht=false", "--enable-dht6=false", "--bt-enable-lpd=false"),
        *("--async-dns=false", "--file-allocation=none", "--min-split-size=1M", f"--split={connections}"),
        *("--out=out", *urls),
    ]


@contextlib.contextmanager
def mirror_network(scenario: Scenario, nginx: str, congestion: str) -> Iterator[Testbed]:
    with open_testbed(scenario) as bed:
        for host in scenario.hosts[1:]:
            setting = f"echo {congestion} > /proc/sys/net/ipv4/tcp_congestion_control"
            bed.run(host, ["sh", "-c", setting], check=True)
            _start_nginx(bed, nginx, host)
        yield bed


def plain_rate_bps(addresses: Sequence[str]) -> float:
    """The oracle's rate: bare sockets that only read, timed in full flow, with no start-up and no last piece."""
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_connection((address, 80))) for address in addresses]
        for connection in sockets:
            connection.sendall(b"GET /whole HTTP/1.1\r\nHost: mirror\r\n\r\n" * 100)
        started, counted = time.monotonic(), 0
        while (now := time.monotonic() - started) < _WARM_S + _PLAIN_S:
            size = sum(len(ready.recv(1 << 20)) for ready in select.select(sockets, [], [], 0.05)[0])
            counted += size if now >= _WARM_S else 0
    return 8 * counted / _PLAIN_S


def _race(args: argparse.Namespace, seed: int, congestion: str) -> dict[str, float]:
    """Rates of the file's bytes, in bits a second."""
    scenario = scenarios.random_mirrors(seed)
    hosts = scenario.hosts[1:]
    truth = scenario.truth([(host, "self") for host in hosts], rename={"client": "self"})
    best = selection.pick_servers(truth, 3)
    rates = {"ceiling": best.predicted_bps * _PAYLOAD}
    with mirror_network(scenario, args.nginx, congestion) as bed:
        whole = _make_file(bed.folder / "whole", args.megabytes * 10**6)
        part = _make_file(bed.folder / "part", args.megabytes * 10**6 // 4)

        def urls(names: Sequence[str], file: Path = whole) -> list[str]:
            return [f"http://{bed.address(name)}/{file.name}" for name in names]

        for label, choice in (("best three", best), ("best one", selection.pick_servers(truth, 1))):
            rates[label] = bed.call("client", plain_rate_bps, [bed.address(host) for host in choice.chosen])
        for label, argv, file in (
            ("k3", _get(bed, "-k", 3, *urls(hosts)), whole),
            ("all", _get(bed, *urls(hosts)), whole),
            ("aria2 all", _aria2(args.aria2, urls(hosts), len(hosts)), whole),
            ("aria2 three", _aria2(args.aria2, urls(hosts, part), 3), part),
        ):
            elapsed_s, _, text = _timed(bed, argv, file)
            rates[label] = 8 * file.stat().st_size / elapsed_s
            if label == "k3":
                chosen = [host for host in hosts if urls([host])[0] in json.loads(text)["chosen"]]
                rates["choice"] = sum(truth.predict([(host, "self") for host in chosen]).values()) * _PAYLOAD
    return rates


def networks(args: argparse.Namespace) -> str:
    allowed = Path("/proc/sys/net/ipv4/tcp_allowed_congestion_control").read_text().split()
    # One that keeps queues short and one that fills them, where a namespace may choose both.
    kinds = args.congestion or [*({"bbr"} & set(allowed)), "cubic" if "cubic" in allowed else "reno"]
    runs = [(seed, kinds[seed % len(kinds)]) for seed in range(args.seed, args.seed + args.runs)]
    races = [_race(args, *run) for run in runs]
    columns = {
        "Best three, on paper": "ceiling",
        "Best three": "best three",
        "`-k 3`": "k3",
        "Its choice, on paper": "choice",
        "aria2, 3 connections": "aria2 three",
        "No `-k`": "all",
        "aria2, all 8": "aria2 all",
        "Best one": "best one",
    }
    rows = [
        [*run, *(f"{race[key] / 1e6:.1f}" for key in columns.values())]
        for run, race in zip(runs, races, strict=True)
    ]
    targets = []
    for claim, ours, theirs, least in (
        ("`-k 3` against the best three", "k3", "best three", 0.85),
        ("No `-k` against aria2 on all 8", "all", "aria2 all", 1.0),
        ("No `-k` against the best one", "all", "best one", 0.95),
    ):
        ratios = [race[ours] / race[theirs] for race in races]
        met = sum(ratio >= least for ratio in ratios)
        verdict = f"{report.verdict(met == len(ratios))} ({met} of {len(ratios)})"
        targets.append(
            [claim, f"≥ {least:.0%}", f"{statistics.mean(ratios):.0%}", f"{min(ratios):.0%}", verdict]
        )
    return "\n\n".join(
        [
            report.table(["Comparison", "Target", "Mean", "Worst", "On every network"], targets),
            "Rates in Mb/s:",
            report.table(["Seed", "Senders", *columns], rows),
        ]
    )


def loopback(args: argparse.Namespace) -> str:
    scenario = Scenario()
    scenario.add_host("client")
    scenario.add_link("client", "router")  # unused, but a host needs one
    rows = []
    with open_testbed(scenario) as bed:
        ports = range(8000, 8100)
        _start_nginx(bed, args.nginx, "client", ports)
        for size, count in (
            (args.loopback_megabytes * 10**6, 8),
            (args.loopback_megabytes * 10**7, 8),
            (10**4, 100),
        ):
            file = _make_file(bed.folder / "file", size)
            argv = _get(bed, *(f"http://127.0.0.1:{port}/file" for port in ports[:count]))
            runs = [_timed(bed, argv, file) for _ in range(3)]
            elapsed_s, peak_bytes = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
            if count == 100:
                name, rate, target, met = "10 KB", "", "under 1 s", elapsed_s < 1
            else:
                name, rate = f"{size // 10**6:,} MB", f"{size / elapsed_s / 1e6:.0f} MB/s"
                target, met = "≥ 200 MB/s, under 150 MB", size / elapsed_s >= 200e6 and peak_bytes < 150e6
            inner_s = statistics.median(json.loads(run[2])["elapsed_s"] for run in runs)
            memory = f"{peak_bytes / 1e6:.0f} MB"
            rows.append(
                [
                    name,
                    count,
                    f"{elapsed_s:.2f} s",
                    f"{elapsed_s - inner_s:.2f} s",
                    rate,
                    memory,
                    target,
                    report.verdict(met),
                ]
            )
    return report.table(
        ["File", "Mirrors", "Time", "Of which start-up and exit", "Rate", "Peak memory", "Target", ""], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="random networks")
    parser.add_argument("--seed", type=int, default=0, help="of the first network")
    parser.add_argument("--megabytes", type=int, default=100, help="the file's size on those networks")
    parser.add_argument("--loopback-megabytes", type=int, default=100, help="and ten times this")
    parser.add_argument("--congestion", nargs="+", help="the senders' congestion controls, used in turn")
    parser.add_argument("--nginx", default="/usr/sbin/nginx")
    parser.add_argument("--aria2", default="aria2c")
    for package in (
        "_tightlink",
        "overlay",
        "selection",
    ):  # as installing would, or each run times the compiler
        compileall.compile_dir(Path(selection.__file__).parents[1] / package, quiet=2)
    report.main("mirrors.md", {"networks": networks, "loopback": loopback}, parser)

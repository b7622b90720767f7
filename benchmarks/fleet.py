"""Members that are killed, moved and cut off: how soon the rest agree on the list, and what memory they hold."""

import argparse
import contextlib
import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import trio

import tightlink
from benchmarks import processes, report
from overlay.testbed import Scenario, Testbed, open_testbed

_PORT = 27182
_GIVE_UP_S = 120.0


async def _member(key_file: str, seeds: list[str], notes: Path) -> None:
    """Keep `notes` equal to this member's list."""
    async with tightlink.open_peer(key_file=key_file, listen=f":{_PORT}") as me:
        with contextlib.suppress(tightlink.PeerError):  # it goes on trying
            await me.join(seeds)
        noted = None
        while True:
            if (names := sorted(member.name for member in me.members())) != noted:
                notes.with_suffix(".new").write_text(json.dumps(noted := names))
                notes.with_suffix(".new").replace(notes)
            await trio.sleep(0.25)


class Fleet:
    """One member on each host of a testbed."""

    def __init__(self, bed: Testbed) -> None:
        self._bed = bed
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, host: str, through: list[str]) -> None:
        self._notes(host).unlink(missing_ok=True)
        seeds = map(self._bed.address, through)
        argv = [sys.executable, "-m", __spec__.name, "member", self._bed.key_file, self._notes(host), *seeds]
        self.running[host] = self._bed.popen(host, list(map(str, argv)), cwd=Path(__file__).parents[1])

    def kill(self, host: str) -> None:
        process = self.running.pop(host)
        process.kill()
        process.wait()

    def time_to_agree_s(self) -> float | None:
        """Until every running member lists exactly the running members, at their present addresses."""
        wanted = json.dumps(sorted(f"{self._bed.address(host)}:{_PORT}" for host in self.running))
        began_s = time.monotonic()
        while (waited_s := time.monotonic() - began_s) < _GIVE_UP_S:
            if all(
                notes.exists() and notes.read_text() == wanted for notes in map(self._notes, self.running)
            ):
                return waited_s
            time.sleep(0.1)
        return None

    def _notes(self, host: str) -> Path:
        return self._bed.folder / f"{host}.members"


def star(members: int) -> Scenario:
    scenario = Scenario()
    for number in range(members):
        scenario.add_host(f"m{number}")
        scenario.add_link(f"m{number}", "switch", None)
    return scenario


def churn(args: argparse.Namespace) -> str:
    rng = random.Random(args.seed)
    with open_testbed(star(args.members), keep_awake=False) as bed:
        fleet, hosts = Fleet(bed), list(bed.scenario.hosts)
        for host in hosts:
            fleet.start(host, hosts[:1])
        if fleet.time_to_agree_s() is None:
            raise SystemExit("the members never agreed")
        first = dict(fleet.running)
        memory_mb: list[dict[str, float]] = []
        cut: list[str] = []
        fates: dict[str, Callable[[str], None]] = {
            "killed": fleet.kill,
            "moved": bed.move,
            "cut off": bed.cut,
        }
        done = dict.fromkeys(fates, 0)
        for rounds_left in reversed(range(args.rounds)):
            time.sleep(20)
            memory_mb.append({host: processes.memory_mb(p.pid) for host, p in fleet.running.items()})
            while cut:
                bed.heal(cut.pop())
            for host in [host for host in hosts if host not in fleet.running]:
                fleet.start(host, rng.sample(sorted(fleet.running), 3))
            for host in rng.sample(hosts, max(1, args.members // 10)):
                fate = rng.choice(list(done) if rounds_left else ["killed", "moved"])
                fates[fate](host)
                cut += [host] * (fate == "cut off")
                done[fate] += 1
        agreed_s = fleet.time_to_agree_s()
        lasting = [host for host, process in first.items() if fleet.running.get(host) is process]
    rows: list[tuple[str, object]] = [
        ("Members; rounds of changes, 20 s apart", f"{args.members}; {args.rounds}"),
        (", ".join(done).capitalize(), ", ".join(map(str, done.values()))),
        ("All lists right after the last change", "never" if agreed_s is None else f"{agreed_s:.1f} s"),
    ]
    for index in (0, args.rounds // 2, args.rounds - 1):
        held = [memory_mb[index][host] for host in lasting]
        label = f"Memory of those never killed, median and most, at {20 * (index + 1)} s"
        rows.append((label, f"{statistics.median(held):.1f}, {max(held):.1f} MB"))
    return report.table(["Kernel", ""], rows)


def addresses(args: argparse.Namespace) -> str:
    rows = []
    for members in (2, 3, 8):
        with open_testbed(star(members), keep_awake=False) as bed:
            fleet, hosts = Fleet(bed), list(bed.scenario.hosts)
            for host in hosts:
                fleet.start(host, hosts[:1])
            fleet.time_to_agree_s()
            times_s = []
            for host in (hosts[1], hosts[1], hosts[0]):
                bed.move(host)
                times_s.append(fleet.time_to_agree_s())
        rows.append(
            [members, ", ".join("never" if time_s is None else f"{time_s:.1f}" for time_s in times_s)]
        )
    return report.table(["Members", "Seconds until all have the new address, for three moves in a row"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["member"]:
        trio.run(_member, sys.argv[2], sys.argv[4:], Path(sys.argv[3]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=50)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seed", type=int, default=0)
    report.main("peers.md", {"addresses": addresses, "churn": churn}, parser)

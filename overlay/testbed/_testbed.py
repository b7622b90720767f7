"""A scenario built from Linux network namespaces."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from _tightlink.errors import UsageError
from _tightlink.files import StrPath
from overlay.testbed import _awake, _call
from overlay.testbed._cross import OUTSIDE, CrossSources
from overlay.testbed._layout import Family, Layout
from overlay.testbed._namespaces import Namespaces, TestbedError, find_tool, last_line, open_namespaces
from overlay.testbed._scenario import Scenario
from overlay.testbed.scenarios import chain
from probing import CrossTraffic, Link

Traffic = Literal["all", "udp", "tcp", "icmp", "ipv4", "ipv6"]

_MATCHES = {
    "all": "",
    "udp": "meta l4proto udp",
    "tcp": "meta l4proto tcp",
    "icmp": "meta l4proto { 1, 58 }",
    "ipv4": "meta nfproto ipv4",
    "ipv6": "meta nfproto ipv6",
}
_START_S = 60.0  # dozens of interpreters starting on a busy core or two


@dataclass(frozen=True)
class Counters:
    """What one direction of a link has carried, at the IP layer, and what its queue has dropped."""

    sent_packets: int
    sent_bytes: int
    dropped_packets: int
    #: When the reading was taken, by `time.monotonic`.
    time_s: float


class Testbed:
    """A running network. `open_testbed` makes one."""

    __test__ = False  # for pytest, which goes by the name

    def __init__(self, namespaces: Namespaces, layout: Layout, cross: CrossSources) -> None:
        self._namespaces, self._layout, self._cross = namespaces, layout, cross
        self.scenario = layout.scenario
        #: For scratch files. It goes when the testbed does.
        self.folder = namespaces.folder
        self._logs: dict[str, Path] = {}

    def address(self, host: str, *, version: int | None = None, towards: str | None = None) -> str:
        """The host's first address, or that of its link `towards` a neighbour. IPv4 if there is any."""
        versions = self._layout.versions
        if version not in (None, *versions):
            raise UsageError(f"this testbed has no IPv{version}")
        return self._layout.address(host, towards or self._layout.neighbours(host)[0], version or versions[0])

    def interface(self, node: str, towards: str) -> str:
        return self._layout.interface(node, towards)

    def counters(self, u: str, v: str) -> Counters:
        device = self.interface(u, v)
        argv = [find_tool("tc"), "-s", "-j", "qdisc", "show", "dev", device]
        queues = json.loads(self.run(u, argv, check=True).stdout)
        dropped = sum(queue["drops"] for queue in queues if queue.get("root"))
        # Read through a process that waits in the node, because the time of our own read is known closely.
        with self.popen(u, ["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as inside:
            assert inside.stdin and inside.stdout
            inside.stdin.write(b"\n")
            inside.stdout.read(1)
            table, time_s = Path(f"/proc/{inside.pid}/net/dev").read_text(), time.monotonic()
        size_bytes, packets = map(int, table.partition(f" {device}:")[2].split()[8:10])
        return Counters(packets, size_bytes - 14 * packets, dropped, time_s)

    # Programs

    def popen(self, host: str, argv: Sequence[StrPath], **options: Any) -> subprocess.Popen[Any]:
        """`subprocess.Popen` on a host. The process and its children end with the testbed, if not before."""
        self._layout.neighbours(host)
        return self._namespaces.popen(host, argv, **options)

    def run(
        self,
        host: str,
        argv: Sequence[StrPath],
        *,
        timeout: float | None = 120,
        check: bool = False,
        **options: Any,
    ) -> subprocess.CompletedProcess[str]:
        """`subprocess.run` on a host, with the output captured as text."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "errors": "replace", **options}
        with self.popen(host, argv, **options) as process:
            try:
                stdout, stderr = process.communicate(timeout=timeout)
            finally:
                process.kill()
        if check and process.returncode:
            cause = last_line(stderr or "") or f"exit status {process.returncode}"
            raise TestbedError(f"{os.path.basename(argv[0])} failed on {host}: {cause}")
        return subprocess.CompletedProcess(argv, process.returncode, stdout, stderr)

    def call(self, host: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a top-level function in a new process on a host, under trio if it is async.

        The arguments and the result, or the exception, travel by pickle.
        """
        with tempfile.NamedTemporaryFile(dir=self.folder) as file:
            Path(file.name).write_bytes(_call.pack(function, args, kwargs))
            argv = [sys.executable, "-P", _call.__file__, file.name]
            env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
            self.run(host, argv, timeout=None, check=True, stdout=None, env=env)
            return _call.unpack(Path(file.name))

    # Peers

    @cached_property
    def key_file(self) -> Path:
        """The key that `serve` and `tightlink` use, unless they are given another."""
        from overlay._wire.keys import generate_key

        generate_key(self.folder / "overlay.key")
        return self.folder / "overlay.key"

    def command(self, *args: object) -> list[str]:
        """The arguments for `popen` that run the tightlink command with the testbed's key."""
        script = Path(sys.executable).with_name("tightlink")
        program = [str(script)] if script.exists() else [sys.executable, "-m", "overlay"]
        return ["env", f"TIGHTLINK_KEY_FILE={self.key_file}", *program, *map(str, args)]

    def tightlink(self, host: str, *args: object, **options: Any) -> subprocess.CompletedProcess[str]:
        return self.run(host, self.command(*args), **options)

    def serve(self, host: str, *args: object) -> subprocess.Popen[bytes]:
        """Start `tightlink serve`, and wait until it listens."""
        return self.serve_all([host], *args)[host]

    def serve_all(self, hosts: Iterable[str], *args: object) -> dict[str, subprocess.Popen[bytes]]:
        """`serve` on several hosts at once. "{host}" in an argument stands for each one's name."""
        processes = {}
        for host in hosts:
            argv = self.command("serve", *(str(arg).replace("{host}", host) for arg in args))
            with tempfile.NamedTemporaryFile(dir=self.folder, suffix=".log", delete=False) as log:
                processes[host] = self.popen(host, argv, stdout=log, stderr=log)
            self._logs[host] = Path(log.name)
        deadline = time.monotonic() + _START_S
        for host, process in processes.items():
            while "listening on" not in self.log(host):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise TestbedError(f"the peer on {host} did not start: {last_line(self.log(host))}")
                time.sleep(0.01)
        return processes

    def log(self, host: str) -> str:
        """What the host's latest `serve` has printed."""
        if host not in self._logs:
            raise UsageError(f"no peer was started on {host}")
        return self._logs[host].read_text(errors="replace")

    # Changing the network

    def set_cross(self, u: str, v: str, traffic: CrossTraffic | None) -> None:
        """Replace the cross traffic from u to v. The scenario, and so its truth, stays as it was."""
        self._cross.set_open_loop(u, v, traffic)

    def set_tcp(self, u: str, v: str, flows: int, *, algorithm: str = "cubic") -> None:
        """Have this many bulk TCP flows cross the link from u to v, and no other link."""
        self._cross.set_bulk(u, v, flows, algorithm)

    def cut(self, node: str, traffic: Traffic = "all") -> None:
        """Silently drop a kind of traffic on all of a node's links, both ways. Cut a router to partition."""
        if traffic not in _MATCHES:
            raise UsageError(f"the kinds of traffic are {', '.join(_MATCHES)}, not {traffic!r}")
        self._namespaces.configure(
            "nft",
            {
                at: _dropping(table, [f"iifname {device} {_MATCHES[traffic]}"])
                for at, table, device in self._ends(node)
            },
        )

    def heal(self, node: str) -> None:
        """Undo every `cut` of the node."""
        scripts = {
            at: [f"add table inet {table}", f"delete table inet {table}"] for at, table, _ in self._ends(node)
        }
        self._namespaces.configure("nft", scripts)

    def _ends(self, node: str) -> Iterator[tuple[str, str, str]]:
        """Where packets of the node's links arrive. Dropped on the way out, the sender would get an error."""
        yield node, "cut", '!= "lo"'
        for neighbour in self._layout.neighbours(node):
            device = self.interface(neighbour, node)
            yield neighbour, f"cut_{device}", f'"{device}"'

    def nat(self, router: str, inside: str) -> None:
        """Make a router a home gateway for all that lies towards its neighbour `inside`.

        It rewrites addresses, picks ports at random, and lets in only answers to what went out.
        """
        device = self.interface(router, inside)
        self.nft(
            router,
            f"""table inet gateway {{
                chain translate {{
                    type nat hook postrouting priority 100
                    iifname "{device}" masquerade fully-random
                }}
                chain firewall {{
                    type filter hook forward priority 0
                    iifname "eth*" oifname "{device}" ct state != {{ established, related }} drop
                }}
                chain closed {{
                    type filter hook input priority 0
                    iifname != "{device}" meta l4proto {{ tcp, udp }} drop
                }}
            }}""",
        )

    def nft(self, node: str, ruleset: str) -> None:
        """Load nftables rules of your own into a node."""
        self._layout.neighbours(node)
        self._namespaces.configure("nft", {node: [ruleset]})


def _dropping(table: str, matches: Sequence[str]) -> list[str]:
    if not matches:
        return []
    return [
        f"add table inet {table}",
        f"add chain inet {table} arriving {{ type filter hook prerouting priority -500; }}",
        *(f"add rule inet {table} arriving {match} drop" for match in matches),
    ]


def _losses(layout: Layout, node: str) -> list[str]:
    matches = []
    for before in layout.neighbours(node):
        if (link := layout.scenario.link(before, node)) and link.loss:
            chance = f"numgen random mod 1000000 < {round(link.loss * 1e6)}"
            matches.append(f'iifname "{layout.interface(node, before)}" {chance}')
    return _dropping("loss", matches)


@contextlib.contextmanager
def open_testbed(
    scenario: Scenario, *, family: Family = "ipv4", seed: int = 0, keep_awake: bool | None = None
) -> Iterator[Testbed]:
    """Build a scenario on this machine's kernel, with its cross traffic (drawn from `seed`) running.

    It needs no root where user namespaces are allowed, and has no link to any other network. When the block
    ends, or this process dies, every process in it is killed and nothing remains.

    `keep_awake` spins on idle cores, at the lowest priority, so that the shapers' timers are punctual.
    By default that is done on small virtual machines.
    """
    layout = Layout(scenario.renamed({}), family)  # a copy, which the caller cannot change under us
    graph = layout.scenario.graph
    with (
        open_namespaces([*graph, OUTSIDE], layout.etc()) as namespaces,
        contextlib.closing(CrossSources(namespaces, layout, seed)) as cross,
    ):
        namespaces.configure("ip", {OUTSIDE: layout.wiring(namespaces.paths)})
        namespaces.configure("ip", {node: layout.routing(node) for node in graph})
        namespaces.configure(
            "tc", {u: [line for v in graph[u] for line in layout.shaping(u, v)] for u in graph}
        )
        namespaces.configure("nft", {node: _losses(layout, node) for node in graph})
        for u, v in graph.edges:
            if link := scenario.link(u, v):
                cross.set_open_loop(u, v, link.cross)
        if _awake.worth_it() if keep_awake is None else keep_awake:
            for core in os.sched_getaffinity(0):
                argv = [sys.executable, "-I", "-S", _awake.__file__, str(core)]
                namespaces.popen(OUTSIDE, argv, start_new_session=True)
        yield Testbed(namespaces, layout, cross)


def unavailable_reason() -> str | None:
    """Why `open_testbed` cannot work on this system, or None if it can. It finds out by trying."""
    try:
        with open_testbed(chain([Link(1e6)]), keep_awake=False):
            return None
    except (TestbedError, OSError) as error:
        return str(error)

"""What a test can do with a running network: run programs and peers on it, change it, and measure it.

`_build` makes the network, out of Linux network namespaces.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from _tightlink.errors import UsageError
from _tightlink.files import StrPath
from overlay.testbed import _call, _firewall
from overlay.testbed._counters import Counters, read_counters, read_traffic_bytes
from overlay.testbed._cross import CrossSources
from overlay.testbed._emulator import Emulator
from overlay.testbed._firewall import Traffic
from overlay.testbed._layout import Layout
from overlay.testbed._namespaces import Namespaces, TestbedError, last_line
from overlay.testbed._transfers import Transfer, Transfers
from probing import CrossTraffic

_START_S = 60.0  # dozens of interpreters starting on a busy core or two
#: How often a starting peer's log is read, which is little beside the time that an interpreter takes to start.
_POLL_S = 0.01


class Testbed:
    """A running network. `open_testbed` makes one."""

    __test__ = False  # for pytest, which goes by the name

    def __init__(
        self, namespaces: Namespaces, layout: Layout, cross: CrossSources, emulator: Emulator | None = None
    ) -> None:
        self._namespaces, self._layout, self._cross = namespaces, layout, cross
        self._emulator = emulator or Emulator(namespaces, layout, seed=0)
        self.scenario = layout.scenario
        #: A scratch folder, which goes with the testbed.
        self.folder = namespaces.folder
        self._logs: dict[str, Path] = {}

    def address(self, host: str, *, version: int | None = None, towards: str | None = None) -> str:
        """The host's first address, or that of its link `towards` a neighbour. IPv4 if there is any."""
        versions = self._layout.versions
        if version not in (None, *versions):
            raise UsageError(f"this testbed has no IPv{version}")
        return self._layout.address(host, towards or self._layout.neighbours(host)[0], version or versions[0])

    def interface(self, node: str, towards: str) -> str:
        """The name of a node's interface on its link `towards` a neighbour."""
        return self._layout.interface(node, towards)

    # Measuring

    def counters(self, u: str, v: str) -> Counters:
        """What the link from u to v has carried so far. Subtract one reading from a later one."""
        return read_counters(self._namespaces, self._layout, self._emulator, u, v)

    def traffic_bytes(self, host: str) -> int:
        """The IP bytes that a host has sent and received so far, on all its links."""
        return read_traffic_bytes(self._namespaces, self._layout, host)

    def tcp_rates(
        self, flows: Iterable[tuple[str, str]], *, duration_s: float = 4.0, warm_up_s: float = 2.0
    ) -> dict[tuple[str, str], float]:
        """What real TCP gets, with one new connection for each (source, target), all at once.

        The rates are of what arrives in order over `duration_s`, after `warm_up_s`. They count IP-layer bits,
        as all rates here do: the payload is 3.5% less. Each source runs its own congestion control.
        """
        flows = list(dict.fromkeys(flows))
        if not (duration_s > 0 and warm_up_s >= 0):
            raise UsageError("TCP's rates need a duration above 0 and a warm-up of 0 or more")
        for flow in flows:
            self.scenario.route(*flow)
        wanted = [Transfer(source, target, self.address(target)) for source, target in flows]
        with contextlib.closing(Transfers(self._namespaces, wanted)) as transfers:
            time.sleep(warm_up_s)
            before = transfers.received()
            time.sleep(duration_s)
            after = transfers.received()
        self._emulator.check()
        return {
            flow: 8 * (end_bytes - start_bytes) / (end_s - start_s)
            for flow, (start_s, start_bytes), (end_s, end_bytes) in zip(flows, before, after, strict=True)
        }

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

        The arguments and the result, or the exception, travel by pickle. The function may be in a module, a
        pytest file or a script, and a script needs the usual `if __name__ == "__main__":` guard.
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
        """`run` the tightlink command on a host, with the testbed's key."""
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
                time.sleep(_POLL_S)
        return processes

    def log(self, host: str) -> str:
        """What the host's latest `serve` has printed."""
        if host not in self._logs:
            raise UsageError(f"no peer was started on {host}")
        return self._logs[host].read_text(errors="replace")

    # Changing the network

    def set_cross(self, u: str, v: str, traffic: CrossTraffic | None) -> None:
        """Replace the cross traffic from u to v; None stops it. The scenario and its truth stay as they were."""
        self._cross.set_open_loop(u, v, traffic)

    def set_tcp(self, u: str, v: str, flows: int, *, algorithm: str = "cubic") -> None:
        """Have this many TCP flows cross the link from u to v, and no other, in place of `Link.tcp`."""
        self._cross.set_tcp(u, v, flows, algorithm)

    def cut(self, node: str, traffic: Traffic = "all") -> None:
        """Silently drop a kind of traffic on all of a node's links, both ways. Cut a router to partition."""
        self._namespaces.configure("nft", _firewall.cut(self._layout, node, traffic))

    def heal(self, node: str) -> None:
        """Undo every `cut` of the node."""
        self._namespaces.configure("nft", _firewall.heal(self._layout, node))

    def move(self, host: str) -> None:
        """Give a host a new address, as a DHCP server might. `address` follows it, and its name does not."""
        self._namespaces.configure("ip", {host: self._layout.move(host)})

    def nat(self, router: str, inside: str) -> None:
        """Make a router a home gateway for all that lies towards its neighbour `inside`.

        It rewrites addresses, picks ports at random, and lets in only answers to what went out.
        """
        self.nft(router, _firewall.gateway(self.interface(router, inside)))

    def nft(self, node: str, ruleset: str) -> None:
        """Load nftables rules of your own into a node."""
        self._layout.neighbours(node)
        self._namespaces.configure("nft", {node: [ruleset]})

"""Endless TCP transfers between nodes, and what they have received."""

import contextlib
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from overlay.testbed import _bulk
from overlay.testbed._namespaces import Namespaces, TestbedError, last_line


@dataclass(frozen=True)
class Transfer:
    source: str
    target: str
    address: str
    connections: int = 1
    #: None is the source's own.
    congestion_control: str | None = None


class Transfers:
    """They all start at about the same time, and run until `close`."""

    def __init__(self, namespaces: Namespaces, transfers: Sequence[Transfer]) -> None:
        self._namespaces = namespaces
        self._running = contextlib.ExitStack()
        try:
            self._sinks = [self._start(each.target, "sink", each.address) for each in transfers]
            ports = [_answer(sink, str.isdecimal) for sink in self._sinks]
            sources = [
                self._start(
                    t.source, "source", t.address, port, str(t.connections), t.congestion_control or ""
                )
                for t, port in zip(transfers, ports, strict=True)
            ]
            for source in sources:
                _answer(source, "ready".__eq__)
        except BaseException:
            self.close()
            raise

    def _start(self, node: str, *args: str) -> subprocess.Popen[str]:
        argv = [sys.executable, "-I", "-S", _bulk.__file__, *args]
        pipe = subprocess.PIPE
        process = self._namespaces.popen(
            node, argv, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True
        )
        self._running.enter_context(process)
        self._running.callback(process.kill)
        return process

    def received(self) -> list[tuple[float, float]]:
        """For each transfer, a time by `time.monotonic` and the IP bytes that had arrived in order by then."""
        for sink in self._sinks:
            print(file=sink.stdin, flush=True)
        readings = [_answer(sink, lambda line: line[:1].isdecimal()).split() for sink in self._sinks]
        return [(float(time_s), float(size_bytes)) for time_s, size_bytes in readings]

    def close(self) -> None:
        self._running.close()


def _answer(process: subprocess.Popen[str], is_right: Callable[[str], bool]) -> str:
    assert process.stdout
    line = process.stdout.readline()
    if not is_right(line.strip()):
        raise TestbedError(f"a TCP transfer failed: {last_line(line + process.stdout.read())}")
    return line.strip()

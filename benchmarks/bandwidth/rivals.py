"""Other people's tools, from "source" to "target" of a chain on the testbed."""

import contextlib
import re
import select
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from overlay.testbed import Testbed
from probing import PathEstimate

#: Its defaults, and the two most accurate of a dozen other settings on Table I.
YAZ_SETTINGS = [(), ("-r", "2000"), ("-n", "100", "-r", "2000")]
_START_S = 0.3
_YAZ_S, _PATHLOAD_S = 10.0, 25.0  # after which a tool has given no answer


def yaz(bed: Testbed, program: Path, *options: str) -> PathEstimate:
    """Its first estimate, with the time that it reports for it, which leaves out its start-up."""
    before = _sent_bytes(bed)
    with _running(bed, "target", program, "-R"):
        time.sleep(_START_S)
        with _running(bed, "source", program, "-S", bed.address("target"), *options) as sender:
            line = _read_until(sender, rb"(?m)^\d+ ([\d.]+) ([\d.]+) (\d+)\n", _YAZ_S)
    if line is None or not int(line[3]):
        return PathEstimate(method="yaz")
    return PathEstimate(
        method="yaz",
        available_bps=1e3 * int(line[3]),
        elapsed_s=float(line[2]) - float(line[1]),
        probe_bytes=_sent_bytes(bed) - before,
    )


def pathload(bed: Testbed, folder: Path) -> PathEstimate:
    """The middle of its range."""
    before = _sent_bytes(bed)
    with _running(bed, "source", folder / "pathload_snd", "-q"):
        time.sleep(_START_S)
        with _running(bed, "target", folder / "pathload_rcv", "-s", bed.address("source")) as receiver:
            found = _read_until(
                receiver, rb"(?s)range : ([\d.]+) - ([\d.]+).*latency is ([\d.]+) sec", _PATHLOAD_S
            )
    if found is None or not float(found[2]):
        return PathEstimate(method="pathload")
    low_bps, high_bps = 1e6 * float(found[1]), 1e6 * float(found[2])
    return PathEstimate(
        method="pathload",
        available_bps=(low_bps + high_bps) / 2,
        available_low_bps=low_bps,
        available_high_bps=high_bps,
        elapsed_s=float(found[3]),
        probe_bytes=_sent_bytes(bed) - before,
    )


def _sent_bytes(bed: Testbed) -> int:
    return bed.counters("source", "r1").sent_bytes


@contextlib.contextmanager
def _running(bed: Testbed, host: str, program: Path, *args: str) -> Iterator["subprocess.Popen[bytes]"]:
    # pathload writes a log where it is started.
    argv = ["env", "-C", str(bed.folder), str(program.resolve()), *args]
    with bed.popen(host, argv, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0) as process:
        try:
            yield process
        finally:
            process.kill()


def _read_until(process: "subprocess.Popen[bytes]", pattern: bytes, limit_s: float) -> re.Match[bytes] | None:
    assert process.stdout
    output, deadline_s = b"", time.monotonic() + limit_s
    while not (found := re.search(pattern, output)):
        ready = select.select([process.stdout], [], [], max(0.0, deadline_s - time.monotonic()))[0]
        if not ready or not (more := process.stdout.read(4096)):
            return None
        output += more
    return found

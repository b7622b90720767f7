import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.bandwidth import __doc__ as summary
from benchmarks.bandwidth import kernel, simulated

parser = argparse.ArgumentParser(description=summary)
parser.add_argument("--runs", type=int, default=5, help="for each case of Table I; other parts scale with it")
parser.add_argument(
    "--cases", type=int, nargs="+", choices=range(1, 7), default=range(1, 7), help="of Table I"
)
parser.add_argument("--yaz", type=Path, help="the yaz program")
parser.add_argument("--pathload", type=Path, help="the folder that holds pathload_snd and pathload_rcv")
parser.add_argument(
    "--trace", type=Path, help="lines of a time in seconds and a size in bytes, as cross traffic"
)
parts = {
    "table-one": kernel.table_one,
    "capacity": kernel.capacity,
    "rough": kernel.rough,
    "tcp": kernel.tcp,
    "busy-thread": kernel.busy_thread,
    "kernel-kinds": kernel.kinds,
    "kinds": simulated.kinds,
    "hosts": simulated.hosts,
    "random-paths": simulated.random_paths,
}
report.main("bandwidth.md", parts, parser, timed=parts.keys() - {"kinds", "hosts", "random-paths"})

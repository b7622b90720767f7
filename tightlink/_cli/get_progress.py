"""How `tightlink get` shows its progress: as bars on a terminal, and as a few lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from _tightlink.text import format_rate
from tightlink._cli import output

if TYPE_CHECKING:
    from overlay import Progress

#: The mirrors shown. A download uses this many by default, and they fit a terminal of 24 lines.
_ROWS = 16

_Show = Callable[["Progress"], None]


def showing(quiet: bool) -> contextlib.AbstractContextManager[_Show | None]:
    if quiet:
        return contextlib.nullcontext()
    return _bars() if sys.stderr.isatty() else contextlib.nullcontext(_lines())


@contextlib.contextmanager
def _bars() -> Iterator[_Show]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    from overlay._internal import shown

    def show(progress: "Progress") -> None:
        table = Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True, max_width=max(20, live.console.width - 42))
        for _ in range(2):
            table.add_column(justify="right", min_width=10, no_wrap=True)
        table.add_column(no_wrap=True, max_width=16)
        rate = format_rate(sum(mirror.rate_bps for mirror in progress.mirrors))
        bar = ProgressBar(progress.size_bytes, progress.done_bytes)
        table.add_row(bar, f"{progress.done_bytes / 1e6:,.1f} MB", rate, _stage(progress))
        used = [mirror for mirror in progress.mirrors if mirror.received_bytes or mirror.state != "idle"]
        first = sorted(used, key=lambda mirror: mirror.state != "active")[:_ROWS]
        for mirror in filter(first.__contains__, used):
            received = f"{mirror.received_bytes / 1e6:,.1f} MB"
            table.add_row(Text(shown(mirror.url)), received, format_rate(mirror.rate_bps), mirror.state)
        live.update(table, refresh=True)

    with Live(console=Console(stderr=True), transient=True, auto_refresh=False) as live:
        yield show


def _stage(progress: "Progress") -> str:
    if progress.files_left is not None:
        return f"{progress.files_left:,} files left"
    return "checksum failed" if progress.refetching else "trying mirrors" * progress.in_trial


def _lines() -> _Show:
    """For a log: the total and a line for each mirror at work, every few seconds."""
    from overlay._internal import shown

    due = time.monotonic() + output.LOG_EVERY_S

    def show(progress: "Progress") -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + output.LOG_EVERY_S
            size = "" if progress.size_bytes is None else f" of {progress.size_bytes / 1e6:,.1f}"
            stage = _stage(progress)
            output.say(f"{progress.done_bytes / 1e6:,.1f}{size} MB{stage and f', {stage}'}")
            for mirror in progress.mirrors:
                if mirror.state in ("active", "paused"):
                    doing = format_rate(mirror.rate_bps) if mirror.state == "active" else mirror.problem
                    output.say(f"  {shown(mirror.url)}: {doing or 'paused'}")

    return show

"""How commands print.

Results go to standard output and messages to standard error, so that a pipe gets only results.
"""

import json
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence

from _tightlink.errors import FileError
from _tightlink.text import printable

#: Where there is no terminal, progress is a line this often: enough to show life, and too little to flood a log.
LOG_EVERY_S = 5.0


def say(message: object) -> None:
    """One line on standard error, safe whoever wrote it."""
    print(f"tightlink: {printable(message, 1000)}", file=sys.stderr, flush=True)


def show_log(verbosity: int) -> None:
    import logging

    from _tightlink.log import log

    class Printable(logging.Formatter):
        def formatMessage(self, record: logging.LogRecord) -> str:
            return printable(super().formatMessage(record), 1000)  # it may quote another host

    handler = logging.StreamHandler()
    handler.setFormatter(Printable("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)


def print_text(text: str) -> None:
    """Flushed at once, so that a failure comes here and not as the interpreter exits."""
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        if isinstance(error, BrokenPipeError):
            raise
        raise FileError(f"cannot write to standard output: {error.strerror}") from None


def print_json(result: Mapping[str, object]) -> None:
    print_text(json.dumps(_finite(result), allow_nan=False))


def _finite(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Plain aligned columns, which survive a pipe and never cut a name short."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    for line in lines:
        print_text("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())

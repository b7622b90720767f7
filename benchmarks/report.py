"""What every benchmark shares: its command line, its tables, and their place in docs/benchmarks."""

import argparse
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path

from benchmarks import processes

DOCS = Path(__file__).resolve().parents[1] / "docs" / "benchmarks"

#: Shaped links stand still while their core is withheld, so a reader should know of more than this.
_NOTABLE_STEAL = 0.02

Part = Callable[[argparse.Namespace], str]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def mbps(rate_bps: float | None, *, at_least: bool = False) -> str:
    return "unknown" if rate_bps is None else f"{'at least ' * at_least}{rate_bps / 1e6:,.1f} Mb/s"


def main(
    page: str | None,
    parts: Mapping[str, Part],
    parser: argparse.ArgumentParser,
    *,
    timed: Collection[str] | None = None,
) -> None:
    """Run the chosen parts, each of which returns Markdown. The `timed` ones, by default all, run in real time.

    With --write, each result replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->` in the page.
    A part that has no such place is only printed, and --write alone leaves it out.
    """
    parser.add_argument("--only", nargs="+", choices=list(parts), help="parts to run")
    if page:
        parser.add_argument("--write", action="store_true", help=f"put the results in docs/benchmarks/{page}")
    args = parser.parse_args()
    target = DOCS / page if page and args.write else None
    recorded = [name for name in parts if target and _place(target.read_text(), name)]
    for name in args.only or recorded or parts:
        before = processes.ticks()
        result = parts[name](args)
        total, _, stolen = (now - then for now, then in zip(processes.ticks(), before, strict=True))
        if name in (timed or parts) and stolen > _NOTABLE_STEAL * total:
            result += (
                f"\n\nDuring this run the hypervisor withheld {stolen / total:.0%} of the processor time."
            )
        print(f"## {name}\n\n{result}\n", flush=True)
        if target and (place := _place(text := target.read_text(), name)):
            target.write_text(f"{text[: place.start(1)]}\n{result}\n{text[place.end(1) :]}")


def _place(text: str, name: str) -> re.Match[str] | None:
    return re.search(rf"<!-- {name} -->(.*?)<!-- /{name} -->", text, re.DOTALL)

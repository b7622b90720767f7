"""The options that several commands share, and the parsers of sizes, rates and times."""

import argparse
import math
import os
import re
from collections.abc import Callable

#: The SI prefixes. Sizes use powers of ten, as rates do.
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def add_key_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--key-file",
        metavar="FILE",
        default=os.environ.get("TIGHTLINK_KEY_FILE") or None,
        help="the overlay's key (default: $TIGHTLINK_KEY_FILE)",
    )


def add_join(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--join", metavar="PEER", help="the member to ask for the others (default: the one on this host)"
    )


def add_threshold(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threshold",
        metavar="PERCENT",
        type=_percent,
        default="15",
        help="the least that a rate must move to count as a change (default: 15)",
    )


def _percent(text: str) -> float:
    if not re.fullmatch(r"([0-9]{1,6}\.?[0-9]*|\.[0-9]+)\s*%?", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a percentage such as 15")
    return float(text.strip().removesuffix("%")) / 100


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON on standard output")


def add_direction(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--direction",
        choices=["down", "up"],
        default="down",
        help="down is towards this host (default: down)",
    )


def file_name(text: str) -> str:
    if text in ("", "-"):
        raise argparse.ArgumentTypeError(f"name a file, not {text!r}; it cannot be standard output")
    return text


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _quantity(unit: str, example: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        match = re.fullmatch(rf"(\d+\.?\d*|\.\d+)\s*([kmgt]?)(?:{unit})?", text.strip().lower())
        value = float(match[1]) * _PREFIXES[match[2]] if match else 0.0
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"{text!r} is not {example}")
        return value

    return parse


size = _quantity("b", "a size such as 500k, 5M or 2G")
rate = _quantity("b/s|bps|bit", "a rate in bits a second, such as 800k or 50M")


def seconds(text: str) -> float:
    try:
        value = float(text.removesuffix("s"))
    except ValueError:
        value = 0.0
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")
    return value

"""One seeded path for each kind of link that the Internet has, for the simulator and the kernel alike."""

import random
from collections.abc import Callable
from dataclasses import replace

from overlay.testbed import CrossTraffic, Link


def _spread(rng: random.Random, low: float, high: float) -> float:
    """As likely in each factor of two."""
    return float(low * (high / low) ** rng.random())


def _moving(link: Link, rng: random.Random, low_s: float, high_s: float) -> Link:
    """A rate that jumps about within a factor of four, for longer than any run, with LTE's 1 ms subframes."""
    steps = tuple((rng.uniform(low_s, high_s), _spread(rng, 1, 4)) for _ in range(200))
    return replace(link, rate_trace=steps, slot_s=0.001, cross=None)


def _with_cross(link: Link, **changes: object) -> Link:
    return replace(link, cross=replace(link.cross, **changes)) if link.cross else link  # type: ignore[arg-type]


KINDS: dict[str, Callable[[Link, random.Random], Link]] = {
    "Poisson traffic": lambda link, rng: link,
    "Poisson traffic of 200 to 600 bytes": lambda link, rng: _with_cross(
        link, size_bytes=rng.randint(200, 600)
    ),
    "Pareto on/off traffic": lambda link, rng: _with_cross(link, pattern="pareto"),
    "A queue of 5 to 20 ms": lambda link, rng: replace(
        link, queue_bytes=max(15_000, round(_spread(rng, 0.005, 0.02) * link.capacity_bps / 8))
    ),
    "A queue of 1 s": lambda link, rng: replace(link, queue_bytes=round(link.capacity_bps / 8)),
    "CoDel": lambda link, rng: replace(link, codel=True),
    "Jitter of 0.5 to 3 ms": lambda link, rng: replace(link, jitter_s=_spread(rng, 0.0005, 0.003)),
    "Loss of 0.1 to 1%": lambda link, rng: replace(link, loss=_spread(rng, 0.001, 0.01)),
    "Cable slots of 1 to 4 ms": lambda link, rng: replace(link, slot_s=rng.choice([0.001, 0.002, 0.004])),
    "Wi-Fi frames of 8 to 32": lambda link, rng: replace(link, frame_packets=rng.choice([8, 16, 32])),
    "A rate that moves every 0.05 to 0.3 s": lambda link, rng: _moving(link, rng, 0.05, 0.3),
    "A rate that moves every 0.3 to 1 s": lambda link, rng: _moving(link, rng, 0.3, 1.0),
}


def path_of_kind(kind: str, seed: int, high_bps: float = 100e6) -> list[Link]:
    """One link of 10 Mb/s to `high_bps`, 10 to 60% loaded, with a round trip of 10 to 100 ms."""
    rng = random.Random(f"{kind} {seed}")
    rate_bps = _spread(rng, 10e6, high_bps)
    link = Link(rate_bps, _spread(rng, 0.005, 0.05), cross=CrossTraffic(rate_bps * rng.uniform(0.1, 0.6)))
    return [KINDS[kind](link, rng)]

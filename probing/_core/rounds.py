"""A round: these flows ran together for this long, offered this or all they could, and got these rates.

Probes, downloads and a program's own transfers all tell something about the same links. They can be weighed against
each other because each is first put in this one form. A round has a `Sample` for every flow that took part. The flows
whose own rates it is evidence of are its *subjects*; the others were sentinels, or only added to the load.

Invariants:
- A round is never changed once it is made.
- Its samples are sorted by flow, so nothing depends on the order in which they were given.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Literal, get_args

from _tightlink.errors import UsageError
from _tightlink.text import printable
from probing._records import Bottleneck, Flow, check_flow, check_number, check_time

#: What carried a round. A burst only bounds its path, a cartouche gives a capacity, and a trickle only traits.
Kind = Literal["tcp", "udp", "burst", "cartouche", "trickle"]

#: A topology counts IP-layer bits. This is a full TCP segment with timestamps, over its payload.
IP_PER_PAYLOAD = 1500 / 1448

#: The time of a round that has none: the driver has yet to stamp it, or it only stands for a saved record.
UNDATED = 0.0


@dataclass(frozen=True, slots=True)
class Sample:
    """What one flow did in a round."""

    delivered_bps: float
    #: Infinite for a flow that took all it could, as TCP does. 0 for a sentinel.
    offered_bps: float = math.inf
    #: Its own program, its processor or slow start kept it from taking more.
    held: bool = False
    #: It only loaded the links that the others crossed. Another round is the evidence of its own rate.
    background: bool = False
    #: The mean number of connections that it had open.
    connections: float = 1.0
    #: The relative error that the driver knows of, beyond the usual one.
    error: float = 0.0
    #: How much longer its packets took late in the round than at their quickest.
    rise_s: float | None = None
    rtt_s: float | None = None
    #: What else the driver read of the path, such as loss or a policer, under the names of `Path`'s fields.
    traits: Mapping[str, Any] | None = None

    @property
    def subject(self) -> bool:
        """Whether the round is evidence of this flow's own rate."""
        return self.offered_bps > 0 and not self.background

    @property
    def shortfall(self) -> float:
        """The part of what it wanted that did not come through."""
        return 0.0 if self.held or not self.subject else max(0.0, 1 - self.delivered_bps / self.offered_bps)


@dataclass(frozen=True, slots=True, eq=False)
class Round:
    kind: Kind
    #: When it ended, in seconds since the epoch.
    at_s: float
    duration_s: float
    samples: Mapping[Flow, Sample]
    #: The `method` of the records that rest on it.
    method: str = ""
    #: The capacity of the narrowest link that all of its subjects cross, if packet spacing showed that.
    capacity_bps: float | None = None
    #: A link that the driver saw directly, such as a cartouche's or a policer. It is saved as a record.
    link: Bottleneck | None = None
    subjects: frozenset[Flow] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", dict(sorted(self.samples.items())))
        object.__setattr__(self, "subjects", frozenset(f for f, each in self.samples.items() if each.subject))

    def renamed(self, names: Mapping[Flow, Flow | None]) -> "Round":
        """With these flows under other names, or left out where the name is None."""
        if names.keys().isdisjoint(self.samples):
            return self
        samples = {new: sample for flow, sample in self.samples.items() if (new := names.get(flow, flow))}
        return replace(self, samples=samples)

    def to_dict(self) -> dict[str, Any]:
        """Traits are left out, since the paths that are saved beside it have them."""
        flows = [
            {"flow": list(flow)}
            | {
                name: _short(value)
                for name, usual in _USUAL.items()
                if (value := getattr(sample, name)) != usual
            }
            for flow, sample in self.samples.items()
        ]
        saved = {"kind": self.kind, "at_s": self.at_s, "duration_s": _short(self.duration_s)}
        saved |= {name: value for name in ("method", "capacity_bps") if (value := getattr(self, name))}
        return saved | {"flows": flows}

    @classmethod
    def from_dict(cls, saved: object) -> "Round | None":
        """None for a kind of round that a later release added. Raises `UsageError` for what is no round."""
        if not isinstance(saved, dict) or not isinstance(saved.get("kind"), str):
            raise UsageError("a round must be an object with a kind")
        if saved["kind"] not in get_args(Kind):
            return None
        if not isinstance(flows := saved.get("flows"), list) or not all(isinstance(f, dict) for f in flows):
            raise UsageError('"flows" must be a list of objects')
        capacity_bps = saved.get("capacity_bps")
        return cls(
            saved["kind"],
            check_time("at_s", saved.get("at_s")),
            check_number("duration_s", saved.get("duration_s")),
            {check_flow(each.get("flow")): _read_sample(each) for each in flows},
            printable(saved.get("method", "")),
            None if capacity_bps is None else check_number("capacity_bps", capacity_bps),
        )


_USUAL = {each.name: each.default for each in fields(Sample) if each.name != "traits"}


def _short(value: Any) -> Any:
    """Six digits are far more than any measurement has."""
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _read_sample(saved: dict[str, Any]) -> Sample:
    values: dict[str, Any] = {}
    for name, usual in _USUAL.items():
        if isinstance(usual, bool):
            values[name] = saved.get(name) is True
        elif usual is MISSING or saved.get(name) is not None:
            values[name] = check_number(name, saved.get(name))
    values["connections"] = max(1.0, values.get("connections", 1.0))
    return Sample(**values)


def renamed(rounds: Iterable[Round], names: Mapping[Flow, Flow | None]) -> list[Round]:
    """The rounds that are still evidence of something, once their flows have these names."""
    return [new for each in rounds if (new := each.renamed(names)).subjects]

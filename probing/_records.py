"""What a measurement says: a `Path` between two hosts, or a `Bottleneck` that several flows share.

Records come from the fit, from users' code and from saved files, and every prediction rests on them. So they are
checked once, here, when they are made.

Invariants:
- A record is never changed once it is made.
- Each of its numbers is finite and not negative, or is None for "unknown". Anything else raises `UsageError`.
"""

import math
import numbers
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, get_args

from _tightlink.errors import UsageError
from _tightlink.text import printable

#: (source, target). Directions are never assumed to be symmetric.
Flow = tuple[str, str]
Flows = frozenset[Flow]
#: Which rate a prediction or a choice rests on.
By = Literal["throughput", "available", "capacity"]
_BY = get_args(By)
#: One end of some flows: (0, their source) or (1, their target).
End = tuple[int, str]

SELF = "self"

#: Two rates this close may be two measurements of one link: twice the 5% that a probe aims for.
NEAR = 0.10

#: Far above any link, and small enough that sums of rates never overflow.
_LARGEST = 1e18
#: The year 5138. A later time is in milliseconds, and would make a record fresh for ever.
_LATEST_S = 1e11
_TCP_NUMBERS = ("throughput_low_bps", "throughput_high_bps", "tried_bytes", "window_bytes")
_LOSSES = ("loss", "loss_low", "loss_high")


@dataclass(frozen=True)
class Path:
    """The path from `source` to `target`, loaded alone. None is "unknown". Rates count IP-layer bits."""

    source: str
    target: str
    capacity_bps: float | None = None
    available_bps: float | None = None
    _: KW_ONLY
    #: What a new TCP flow would win on a path that other TCP flows have filled.
    share_bps: float | None = None
    available_low_bps: float | None = None
    available_high_bps: float | None = None
    #: The rates are "at least": the probe could not fill the path.
    lower_bound: bool = False
    rtt_s: float | None = None
    method: str = ""
    #: Seconds since the epoch.
    measured_at: float | None = None
    #: What one new TCP connection gets once it has settled, and a 90% interval.
    throughput_bps: float | None = None
    throughput_low_bps: float | None = None
    throughput_high_bps: float | None = None
    #: The share of packets, from 0 to 1, that the path loses when it is not overloaded, and a 90% interval.
    loss: float | None = None
    loss_low: float | None = None
    loss_high: float | None = None
    #: Whether a policer sets the capacity, by dropping what exceeds it. None if nobody looked.
    policed: bool | None = None
    #: What that policer lets through ahead of its rate.
    bucket_bytes: float | None = None
    #: The longest load that it carried in one go. A policer with a bucket near this size would have been missed.
    tried_bytes: float | None = None
    #: The sender's, such as "cubic" or "bbr".
    congestion_control: str | None = None
    #: The most that one connection can keep in flight, for the hosts' buffers or a policer's small bucket.
    window_bytes: float | None = None
    #: No load was sent along it. Its rates are those of the links that it is taken to cross.
    inferred: bool = False

    def __post_init__(self) -> None:
        check_flow(self.flow)
        object.__setattr__(self, "inferred", _flag("inferred", self.inferred))
        _check_fields(self, "available_low_bps", "available_high_bps", "rtt_s", *_TCP_NUMBERS, *_LOSSES)
        for name in _LOSSES:
            if (getattr(self, name) or 0.0) > 1:
                raise UsageError(f"{name} is a share from 0 to 1, not {getattr(self, name):g}")
        if self.congestion_control is not None:
            _text("congestion_control", self.congestion_control)

    @property
    def flow(self) -> Flow:
        return (self.source, self.target)

    def rate_bps(self, by: By = "available") -> float | None:
        """One of its rates. Where that is unknown, the available bandwidth stands in, or else another."""
        return _rate_bps(self, by)


@dataclass(frozen=True)
class Bottleneck:
    """A link, known only by the flows that cross it and by the rate that they can reach together."""

    flows: frozenset[Flow]
    capacity_bps: float | None = None
    available_bps: float | None = None
    _: KW_ONLY
    share_bps: float | None = None
    lower_bound: bool = False
    #: False when the measurements did not settle which flows cross it.
    sure: bool = True
    method: str = ""
    measured_at: float | None = None
    #: What one new TCP connection wins from other flows that give way. Several connections win more.
    throughput_bps: float | None = None
    #: Whether it is a policer, and what that lets through ahead of its rate.
    policed: bool | None = None
    bucket_bytes: float | None = None
    #: A 90% interval.
    available_low_bps: float | None = None
    available_high_bps: float | None = None
    #: What it is called, if not what `Topology.links` would make up.
    name: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        try:
            flows = frozenset(map(check_flow, self.flows))
        except TypeError:
            raise UsageError("flows must be a collection of (source, target) pairs") from None
        if not flows:
            raise UsageError("a bottleneck needs at least one flow")
        object.__setattr__(self, "flows", flows)
        _check_fields(self, "available_low_bps", "available_high_bps")
        _text("name", self.name)
        object.__setattr__(self, "sure", _flag("sure", self.sure))

    @property
    def peers(self) -> tuple[str, ...]:
        """Who is behind the link: the ends of its flows, without an end that all of them have."""
        end = common_end(self.flows)
        return tuple(sorted({host for flow in self.flows for host in flow} - {end and end[1]}))

    @property
    def senders(self) -> tuple[str, ...]:
        """The hosts that send through it. For a site's uplink, they are the site."""
        return tuple(sorted({source for source, _ in self.flows}))

    @property
    def receivers(self) -> tuple[str, ...]:
        """The hosts that receive through it."""
        return tuple(sorted({target for _, target in self.flows}))

    def rate_bps(self, by: By = "available") -> float | None:
        """One of its rates. Where that is unknown, the available bandwidth stands in, or else another."""
        return _rate_bps(self, by)


def common_end(flows: frozenset[Flow]) -> End | None:
    """The source, or else the target, that all of these flows have. For a lone flow, "self" comes first."""
    first = next(iter(flows))
    ends = [(side, host) for side, host in enumerate(first) if all(flow[side] == host for flow in flows)]
    return max(ends, key=lambda end: end[1] == SELF, default=None)


def straddles(flows: Flows, other: Flows) -> bool:
    """Whether they overlap, and neither holds the other."""
    return not (flows.isdisjoint(other) or flows <= other or flows >= other)


def check_by(by: str) -> None:
    if by not in _BY:
        raise UsageError(f'by must be "throughput", "available" or "capacity", not {printable(repr(by), 60)}')


def check_count(name: str, count: object) -> None:
    """None, for "no limit", passes."""
    if count is not None and (
        isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1
    ):
        raise UsageError(f"{name} must be a whole number, 1 or more, not {printable(repr(count), 60)}")


def check_flow(flow: object) -> Flow:
    if not isinstance(flow, tuple | list) or len(flow) != 2:
        raise UsageError(f"a flow is a (source, target) pair, not {printable(repr(flow), 60)}")
    source, target = flow
    if not (isinstance(source, str) and isinstance(target, str) and source and target):
        raise UsageError(f"a flow joins two names, not {printable(repr(flow), 60)}")
    if source == target:
        raise UsageError(f"a flow cannot lead from {printable(source, 60)} to itself")
    return (source, target)


def check_number(name: str, value: object) -> float:
    if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if 0 <= number <= _LARGEST:
            return number
    raise UsageError(f"{name} must be a finite number, zero or more, not {printable(repr(value), 60)}")


def check_time(name: str, value: object) -> float:
    if (time_s := check_number(name, value)) > _LATEST_S:
        raise UsageError(f"{name} must be in seconds since the epoch, not in a smaller unit")
    return time_s


def usable_bps(record: Path | Bottleneck) -> float | None:
    """What a new flow would get, if that was measured."""
    if record.available_bps is None or record.share_bps is None:
        return record.share_bps if record.available_bps is None else record.available_bps
    return max(record.available_bps, record.share_bps)


def _rate_bps(record: Path | Bottleneck, by: By) -> float | None:
    check_by(by)
    usable = usable_bps(record)
    asked = record.throughput_bps if by == "throughput" else record.capacity_bps if by == "capacity" else None
    for rate_bps in (asked, usable, record.capacity_bps):
        if rate_bps is not None:
            return rate_bps
    return record.throughput_bps


def _check_fields(record: Path | Bottleneck, *more_numbers: str) -> None:
    rates = ("capacity_bps", "available_bps", "share_bps", "throughput_bps")
    for name in (*rates, "bucket_bytes", "measured_at", *more_numbers):
        if (value := getattr(record, name)) is not None:
            object.__setattr__(record, name, check_number(name, value))
    check_time("measured_at", record.measured_at or 0.0)
    object.__setattr__(record, "lower_bound", _flag("lower_bound", record.lower_bound))
    if record.policed is not None:
        object.__setattr__(record, "policed", _flag("policed", record.policed))
    _text("method", record.method)


def _text(name: str, value: object) -> None:
    if not isinstance(value, str):
        raise UsageError(f"{name} must be text, not {printable(repr(value), 60)}")


def _flag(name: str, value: object) -> bool:
    if value not in (True, False):  # by equality, so that numpy's booleans pass
        raise UsageError(f"{name} must be true or false, not {printable(repr(value), 60)}")
    return bool(value)

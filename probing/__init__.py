"""Probe shapes, estimators and the packet simulator.

Every method is written against `Network`. `overlay` implements it with real peers, and `Simulator` in virtual
time. `probing.response` analyses response curves.
"""

from _tightlink.errors import TightlinkError, UsageError
from probing._budget import Budget
from probing._cartouche import SegmentEstimate, measure_segment
from probing._errors import HostError
from probing._estimate import PathEstimate
from probing._link import CrossTraffic, Link
from probing._measure import measure_path
from probing._seam import Arrivals, Network, Route, Train
from probing._sim import HostClock, Simulator

__all__ = [
    "Arrivals",
    "Budget",
    "CrossTraffic",
    "HostClock",
    "HostError",
    "Link",
    "Network",
    "PathEstimate",
    "Route",
    "SegmentEstimate",
    "Simulator",
    "TightlinkError",
    "Train",
    "UsageError",
    "measure_path",
    "measure_segment",
]

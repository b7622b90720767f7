"""Probe shapes, estimators and the packet simulator.

Every method is written against `Network`. `overlay` implements it with real peers, and `Simulator` in virtual
time. `probing.response` analyses response curves.
"""

from typing import TYPE_CHECKING

from _tightlink.errors import TightlinkError, UsageError
from _tightlink.lazy import lazy_names

if TYPE_CHECKING:
    from probing._budget import Budget
    from probing._cartouche import SegmentEstimate, measure_segment
    from probing._errors import HostError
    from probing._estimate import PathEstimate
    from probing._link import CrossTraffic, Link, TcpFlows
    from probing._measure import measure_path
    from probing._network import Arrivals, Network, Route, Train
    from probing._sim import HostClock, Simulator
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "probing._budget": ["Budget"],
            "probing._cartouche": ["SegmentEstimate", "measure_segment"],
            "probing._errors": ["HostError"],
            "probing._estimate": ["PathEstimate"],
            "probing._link": ["CrossTraffic", "Link", "TcpFlows"],
            "probing._measure": ["measure_path"],
            "probing._network": ["Arrivals", "Network", "Route", "Train"],
            "probing._sim": ["HostClock", "Simulator"],
        },
    )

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
    "TcpFlows",
    "TightlinkError",
    "Train",
    "UsageError",
    "measure_path",
    "measure_segment",
]

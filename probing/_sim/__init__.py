"""A packet simulator that implements `Network` in virtual time."""

from probing._sim.hosts import HostClock
from probing._sim.network import Simulator

__all__ = ["HostClock", "Simulator"]

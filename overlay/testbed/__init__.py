"""Networks whose truth is known, for testing clients: described once, run on the simulator or the kernel."""

from overlay.testbed import scenarios
from overlay.testbed._scenario import Scenario
from probing._link import CrossTraffic, Link

__all__ = ["CrossTraffic", "Link", "Scenario", "scenarios"]

"""Networks whose truth is known, for testing clients: described once, run on the simulator or the kernel."""

from overlay.testbed import scenarios
from overlay.testbed._namespaces import TestbedError
from overlay.testbed._scenario import Scenario
from overlay.testbed._testbed import Counters, Testbed, open_testbed, unavailable_reason
from probing import CrossTraffic, Link

__all__ = [
    "Counters",
    "CrossTraffic",
    "Link",
    "Scenario",
    "Testbed",
    "TestbedError",
    "open_testbed",
    "scenarios",
    "unavailable_reason",
]

"""Networks whose truth is known, for testing clients: described once, run on the simulator or the kernel."""

from overlay.testbed import scenarios
from overlay.testbed._build import open_testbed, unavailable_reason
from overlay.testbed._counters import Counters
from overlay.testbed._namespaces import TestbedError
from overlay.testbed._scenario import Scenario
from overlay.testbed._testbed import Testbed
from probing import CrossTraffic, Link, TcpFlows

__all__ = [
    "Counters",
    "CrossTraffic",
    "Link",
    "Scenario",
    "TcpFlows",
    "Testbed",
    "TestbedError",
    "open_testbed",
    "scenarios",
    "unavailable_reason",
]

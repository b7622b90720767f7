"""For the kernel testbed and the demo: how a link behaves, and whether this host can keep time."""

from probing._link import (
    CODEL_INTERVAL_S,
    CODEL_TARGET_S,
    FRAME_WAIT_S,
    MAX_HOLD_S,
    OVERTAKEN_BY,
    check_link,
    trace_steps,
)
from probing._sim.traffic import TrafficSource
from probing._stalls import UNSTEADY
from probing._udp.wakeups import cores_stalled

"""For the questions in `selection`: the plans that they yield, and the driver that sends those."""

from probing._driver.driver import Driver
from probing._driver.plans import (
    BESIDE_COMPETING_TCP,
    USUAL_PACKETS,
    Bursts,
    Capacity,
    Cartouches,
    Load,
    LongLoad,
    Plan,
    SharedCapacity,
    Transfer,
    Trickle,
)
from probing._driver.prober import MOST_SENTINELS, UNLIMITED

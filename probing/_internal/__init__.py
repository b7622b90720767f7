"""What the floors above use of `probing` beyond its public names. None of it is promised to users.

Every floor may use the records and their checks, which are here. Each submodule is for one kind of caller, and
tests/test_architecture.py keeps the others out.
"""

from probing._core.rounds import IP_PER_PAYLOAD, renamed
from probing._estimate import is_stall_warning
from probing._records import (
    NEAR,
    SELF,
    Bottleneck,
    By,
    End,
    Flow,
    Flows,
    Path,
    check_by,
    check_count,
    check_flow,
    check_number,
    common_end,
    straddles,
    usable_bps,
)
from probing._throughput.tcp import with_throughput

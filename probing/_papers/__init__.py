"""The available-bandwidth methods of the papers, as published.

They are here to be compared with `_auto`. Each module says where it departs from its paper, or fills a gap in it.
"""

from probing._budget import Budget
from probing._papers.gap_model import igi, ise, ptr
from probing._papers.prc_mt import prc_mt

__all__ = ["BUDGETS", "METHODS", "igi", "ise", "prc_mt", "ptr"]

METHODS = {"prc-mt": prc_mt, "igi": igi, "ptr": ptr, "ise": ise}

#: Enough for each method to finish as published. Kang and Loguinov report runs of up to 140 s.
BUDGETS = {
    "prc-mt": Budget(time_s=150.0, size_bytes=80_000_000),
    "igi": Budget(time_s=30.0, size_bytes=5_000_000),
    "ptr": Budget(time_s=30.0, size_bytes=5_000_000),
    "ise": Budget(time_s=30.0, size_bytes=5_000_000),
}

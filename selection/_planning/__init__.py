"""Decides what to probe in order to choose a distribution tree.

`planner` has the method, `edges` sends its probes, and `sites` guesses the edges that were not probed.
"""

from selection._planning.planner import plan_tree

__all__ = ["plan_tree"]

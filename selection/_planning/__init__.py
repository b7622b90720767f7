"""Decides what to probe for a distribution tree. docs/methods/selection.md explains the method."""

from selection._planning.planner import plan_tree

__all__ = ["plan_tree"]

"""Decides what to probe, and turns the answers into a `selection.Topology`."""

from overlay._survey.calls import check_together, measure_flows, survey

__all__ = ["check_together", "measure_flows", "survey"]

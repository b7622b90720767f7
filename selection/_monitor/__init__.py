"""Keeps a topology, and a choice of peers, fresh in the background. docs/p2p.md is its manual.

`monitor` has the public class and its loop. On each tick, `background` decides which question of `watch` is due and
`allowance` whether it can be paid for. A `visit` then probes beside the application's own `traffic`, and `chooser`
decides whether what was found should change the choice.
"""

from selection._monitor.monitor import Change, Monitor, open_monitor, run_monitor

__all__ = ["Change", "Monitor", "open_monitor", "run_monitor"]

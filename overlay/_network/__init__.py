"""Real peers as a `probing.Network`: the client's side of probing.

A job is one use of such a network, such as a measurement or a survey. `network` holds a job's hosts and paths.
For each round it opens the `paths`, takes the `turns`, and runs UDP trains (`rounds`) or TCP `loads`.
"""

from overlay._network.network import open_network

__all__ = ["open_network"]

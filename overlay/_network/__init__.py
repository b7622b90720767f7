"""Real peers as a `Network`: the client's side of probing."""

from overlay._network.network import open_network

__all__ = ["open_network"]

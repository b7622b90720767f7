"""Real peers as a `Network`: the client's side of probing."""

from overlay._network.network import PeerNetwork, open_network

__all__ = ["PeerNetwork", "open_network"]

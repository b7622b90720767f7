"""Shared bottlenecks as a model: query it, predict rates, and pick servers and trees.

It needs no network. Build a `Topology` from your own measurements, load a saved one, or get one from
`overlay`.
"""

from _tightlink.errors import FileError, TightlinkError, UsageError
from probing._internal import Bottleneck, Flow, Path
from selection._consistency import Contradiction
from selection._servers import ServerChoice, pick_servers
from selection._topology import Topology
from selection._tree import TreeChoice, pick_tree

__all__ = [
    "Bottleneck",
    "Contradiction",
    "FileError",
    "Flow",
    "Path",
    "ServerChoice",
    "TightlinkError",
    "Topology",
    "TreeChoice",
    "UsageError",
    "pick_servers",
    "pick_tree",
]

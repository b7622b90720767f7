"""Peers on trio: measure paths, survey shared bottlenecks, download from mirrors and distribute files."""

import importlib
from typing import TYPE_CHECKING

from _tightlink.errors import FileError, PeerError, TightlinkError, UsageError

if TYPE_CHECKING:
    from overlay._hosting.limits import Limits
    from overlay._peer import Peer, open_peer
    from overlay._wire.keys import generate_key

__all__ = [
    "FileError",
    "Limits",
    "Peer",
    "PeerError",
    "TightlinkError",
    "UsageError",
    "generate_key",
    "open_peer",
]

# Loaded at first use: the command imports this package, and `--help` should not wait for trio and numpy.
_MODULES = {
    "_hosting.limits": ("Limits",),
    "_peer": ("Peer", "open_peer"),
    "_wire.keys": ("generate_key",),
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"overlay.{module}"), name)
        raise AttributeError(f"module 'overlay' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

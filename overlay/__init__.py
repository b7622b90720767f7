"""Peers on trio: measure paths, survey shared bottlenecks, download from mirrors and distribute files."""

import importlib
from typing import TYPE_CHECKING

from _tightlink.errors import FileError, PeerError, TightlinkError, UsageError

if TYPE_CHECKING:
    from overlay._download import (
        Download,
        DownloadError,
        MirrorList,
        MirrorStatus,
        Progress,
        download,
        read_mirrors,
        survey_mirrors,
    )
    from overlay._hosting.limits import Limits
    from overlay._members import Discovery, Member
    from overlay._monitor import Change, Monitor
    from overlay._peer import Peer, open_peer
    from overlay._relay import Delivery, DeliveryError, IncomingStream, OutgoingStream, ReceiverStatus
    from overlay._wire.keys import generate_key

__all__ = [
    "Change",
    "Delivery",
    "DeliveryError",
    "Discovery",
    "Download",
    "DownloadError",
    "FileError",
    "IncomingStream",
    "Limits",
    "Member",
    "MirrorList",
    "MirrorStatus",
    "Monitor",
    "OutgoingStream",
    "Peer",
    "PeerError",
    "Progress",
    "ReceiverStatus",
    "TightlinkError",
    "UsageError",
    "download",
    "generate_key",
    "open_peer",
    "read_mirrors",
    "survey_mirrors",
]

# Loaded at first use: the command imports this package, and `--help` should not wait for trio and numpy.
_MODULES = {
    "_download": (
        "Download",
        "DownloadError",
        "MirrorList",
        "MirrorStatus",
        "Progress",
        "download",
        "read_mirrors",
        "survey_mirrors",
    ),
    "_hosting.limits": ("Limits",),
    "_members": ("Discovery", "Member"),
    "_monitor": ("Change", "Monitor"),
    "_peer": ("Peer", "open_peer"),
    "_relay": ("Delivery", "DeliveryError", "IncomingStream", "OutgoingStream", "ReceiverStatus"),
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

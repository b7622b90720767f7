"""The error by which a `Network` says that one host has failed, so that a method can go on with the others."""

from _tightlink.errors import PeerError


class HostError(PeerError):
    """One host, or with `other` only the path between two, cannot be probed."""

    def __init__(self, host: str, reason: str, other: str | None = None) -> None:
        super().__init__(host, reason, other)
        self.host = host
        self.reason = reason
        self.other = other

    def __str__(self) -> str:
        return f"{self.host}: {self.reason}"

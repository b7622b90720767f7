"""How a download, or one mirror's part in it, goes wrong."""

from _tightlink.errors import TightlinkError


class DownloadError(TightlinkError):
    """No mirror could supply the file, the mirrors disagree about it, or it fails its checksum."""


class MirrorFault(Exception):
    """One mirror cannot be used. Never leaves this package: the other mirrors carry on."""


class PassingFault(MirrorFault):
    """Worth another try, after `wait_s` if the server named a time."""

    def __init__(self, reason: str, wait_s: float | None = None) -> None:
        super().__init__(reason)
        self.wait_s = wait_s


class NoRanges(MirrorFault):
    """The mirror's ranges are useless, but it may still send the file whole."""

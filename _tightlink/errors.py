"""The root of the exception family."""


class TightlinkError(Exception):
    """Base of everything that tightlink raises on purpose. The message is one line that names the cause.

    It arrives as itself, not in an `ExceptionGroup`. Where several peers take part, one that fails raises
    nothing: it is in `topology.failures` or `delivery.failed`. "Could not tell" is no error either: the rate
    is None, and `warnings` says why.
    """


class UsageError(TightlinkError, ValueError):
    """The caller's mistake: an argument that can never work."""


class FileError(TightlinkError):
    """A local file cannot be read or written, is damaged, or comes from a newer release."""


class PeerError(TightlinkError):
    """Another host cannot be reached, refuses, or breaks the protocol."""

"""What a download reports, while it runs and when it is done."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from selection import Topology

MirrorState = Literal["active", "idle", "paused", "failed"]


@dataclass(frozen=True)
class MirrorStatus:
    #: As it was given, but without a user and password.
    url: str
    #: "paused" waits out a Retry-After or a fault. "failed" will not be used again.
    state: MirrorState
    received_bytes: int
    #: Over the last second while the download runs; over the whole download at its end.
    rate_bps: float
    #: What last went wrong with it, if anything did.
    problem: str | None


@dataclass(frozen=True)
class Progress:
    #: None until a mirror has said.
    size_bytes: int | None
    #: Written to the file. It falls when bytes fail their check.
    done_bytes: int
    #: Whether more than k mirrors may be open just now.
    in_trial: bool
    mirrors: tuple[MirrorStatus, ...]
    #: None, except in `download_many`. There the size is None, and each status is that of a server.
    files_left: int | None = None
    #: The file has failed its checksum, and parts of it are being fetched again.
    refetching: bool = False


@dataclass(frozen=True)
class Download:
    path: Path
    size_bytes: int
    #: The mirrors in use at the end, the largest contributor first.
    chosen: list[str]
    elapsed_s: float
    #: Kept from an earlier run.
    resumed_bytes: int
    #: The file matched a checksum or piece hashes.
    verified: bool
    mirrors: tuple[MirrorStatus, ...]
    warnings: tuple[str, ...]
    #: What the download learnt of the mirrors. Pass it to the next one for a head start.
    topology: "Topology"

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            """`topology` may be given as a function, so that a small file need not wait for `selection` to load."""
            value = object.__getattribute__(self, name)
            if name == "topology" and callable(value):
                object.__setattr__(self, name, value := value())
            return value

        def __getstate__(self) -> dict[str, object]:
            return vars(self) | {"topology": self.topology}

    def to_dict(self) -> dict[str, Any]:
        return {
            "path": str(self.path),
            "bytes": self.size_bytes,
            "chosen": list(self.chosen),
            "elapsed_s": self.elapsed_s,
            "resumed_bytes": self.resumed_bytes,
            "verified": self.verified,
            "mirrors": [asdict(mirror) for mirror in self.mirrors],
            "warnings": list(self.warnings),
        }


@dataclass(frozen=True)
class Downloads:
    """What became of each file of `download_many`, by its path."""

    fetched: list[str]
    #: They were there already.
    skipped: list[str]
    #: With the reason for each.
    failed: dict[str, str]
    #: Of the files that were fetched.
    size_bytes: int
    elapsed_s: float
    warnings: tuple[str, ...]
    #: What the run learnt of the servers. Pass it to the next one for a head start.
    topology: "Topology"

    def to_dict(self) -> dict[str, Any]:
        return {
            "fetched": list(self.fetched),
            "skipped": list(self.skipped),
            "failed": dict(self.failed),
            "bytes": self.size_bytes,
            "elapsed_s": self.elapsed_s,
            "warnings": list(self.warnings),
        }

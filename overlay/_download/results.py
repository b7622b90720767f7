"""What a download reports, while it runs and when it is done."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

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
    topology: Topology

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

"""Downloading from ordinary HTTP mirrors, many at once. docs/download.md is the user's guide.

Mirrors differ in speed, may hold different versions of a file, and break HTTP's rules in many ways. A download must
still be fast, and must never give the file's name to bytes that it has reason to doubt. Start reading at `job`.

- The public calls are in `calls`, `many` and `survey`, and what they return is in `results`.
- `sources`, `lists`, `metalink`, `sums`, `input_file` and `describing` say what to fetch, and `targets` where to.
- `sampling` and `versions` settle the version, `joining` says which bytes belong together, and `checking` hashes
  them.
- `piloting` and `steering` choose the mirrors, `workers` and `connection_count` their connections, and `schedule`
  the ranges.
- `transfer` moves ranges, `whole` moves a file in one answer, and `resuming` keeps what has arrived.
- `plan`, `batch`, `servers` and `small` fetch many files in one run.
- `mirror` decides when to try again after a fault, and `web` is the HTTP client.
"""

from typing import TYPE_CHECKING

from _tightlink.lazy import lazy_names

if TYPE_CHECKING:
    from overlay._download.calls import download
    from overlay._download.describing import read_mirrors
    from overlay._download.errors import DownloadError
    from overlay._download.many import download_many
    from overlay._download.results import Download, Downloads, MirrorStatus, Progress
    from overlay._download.sources import MirrorList
    from overlay._download.survey import survey_mirrors
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "overlay._download.calls": ["download"],
            "overlay._download.describing": ["read_mirrors"],
            "overlay._download.errors": ["DownloadError"],
            "overlay._download.many": ["download_many"],
            "overlay._download.results": ["Download", "Downloads", "MirrorStatus", "Progress"],
            "overlay._download.sources": ["MirrorList"],
            "overlay._download.survey": ["survey_mirrors"],
        },
    )

__all__ = [
    "Download",
    "DownloadError",
    "Downloads",
    "MirrorList",
    "MirrorStatus",
    "Progress",
    "download",
    "download_many",
    "read_mirrors",
    "survey_mirrors",
]

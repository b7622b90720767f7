"""`download_many`, the library call that fetches many files.

A mistake in a long list should show at once and not after an hour, so the whole list is checked as a `Plan` before
a `Batch` fetches any of it.
"""

import os
import ssl
from collections.abc import Callable, Iterable, Mapping

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath
from _tightlink.text import printable
from overlay._download.batch import Batch
from overlay._download.calls import Options, as_list
from overlay._download.describing import load_checksum
from overlay._download.input_file import Entry, InputFile
from overlay._download.plan import Plan
from overlay._download.results import Downloads, Progress
from overlay._download.sources import Checksum, MirrorList
from overlay._download.web.session import DEFAULT_CONNECTIONS, DEFAULT_TIMEOUT_S, Session
from overlay._rate_limit import RateLimit
from selection import Topology


async def download_many(
    files: StrPath | Iterable[Iterable[str] | MirrorList] | Mapping[str, Iterable[str] | MirrorList],
    folder: StrPath | None = None,
    *,
    k: int | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
    known: Topology | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    ssl_context: ssl.SSLContext | None = None,
    checksum: str | None = None,
    headers: Mapping[str, str] | None = None,
    connections: int = DEFAULT_CONNECTIONS,
    max_rate_bps: float | None = None,
    content_disposition: bool = False,
    remote_time: bool = False,
) -> Downloads:
    """Fetch many files into `folder`, over one pool of connections and one choice of servers.

    `files` has a URL, several mirrors or a `MirrorList` for each file. It may also map paths within the folder
    to those, or be the path of an input file in aria2's format. A file that is there already is skipped, so a
    second call fetches only what is missing. `checksum` is "ALGORITHM=LIST", with the URL or the path of a list
    of sums. The other arguments are those of `download`.

    A file that is there but fails its checksum counts as failed. `overwrite` fetches again every file that has no
    checksum or fails it. An entry that repeats an earlier one is dropped, and two different files with one path are
    a fault. A file of up to 16 MB is one request to one mirror, so only a checksum notices a stale copy. A server
    that stays unreachable through one file's retries is passed over for `timeout_s`.

    A file that fails stops no other and raises nothing: it is in the result's `failed`. A fault in `files` raises
    UsageError, or FileError for an input file, before anything is fetched.
    """
    options = Options(k, overwrite, known, RateLimit(max_rate_bps), content_disposition, remote_time)
    session = Session(headers, timeout_s, ssl_context, connections)
    entries = _entries(files)
    sums = None if checksum is None else await load_checksum(checksum, session)
    if isinstance(sums, Checksum):
        raise UsageError(
            "one checksum cannot be that of many files; give the URL or the path of a list of sums"
        )
    plan = Plan(entries, os.curdir if folder is None else os.fspath(folder), sums, content_disposition)
    try:
        plan.check()
    except UsageError as error:
        raise (FileError if isinstance(entries, InputFile) else UsageError)(str(error)) from None
    return await Batch(plan, session, options).run(progress)


def _entries(
    files: StrPath | Iterable[Iterable[str] | MirrorList] | Mapping[str, Iterable[str] | MirrorList],
) -> Iterable[Entry]:
    if isinstance(files, str) and "://" in files:
        raise UsageError("give a list of files or the path of an input file, not one URL")
    if isinstance(files, str | os.PathLike):
        return InputFile(files)
    if isinstance(files, Mapping):
        return [_entry(urls, printable(path), os.fspath(path)) for path, urls in files.items()]
    return [_entry(urls, f"file {number}", None) for number, urls in enumerate(files, 1)]


def _entry(urls: Iterable[str] | MirrorList, label: str, path: str | None) -> Entry:
    try:
        return Entry(as_list(urls), label, path=path, typed=True)
    except UsageError as error:
        raise UsageError(f"{label}: {error}") from None

"""`download`, the library call that fetches one file.

This module works out what is to be fetched and where it goes, which may take a first answer from a server, since a
URL can lead to a Metalink or suggest a name. It then hands over to a `Job`.
"""

import dataclasses
import os
import ssl
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from _tightlink.errors import UsageError
from _tightlink.files import StrPath
from overlay._download.describing import describe, load_checksum, names_a_metalink
from overlay._download.job import Job
from overlay._download.mirror import Mirror
from overlay._download.piloting import Pilot
from overlay._download.results import Download, Progress
from overlay._download.resuming import PartialDownload
from overlay._download.sources import (
    Checksum,
    MirrorList,
    from_urls,
    merge,
    name_in_url,
    parse_checksum,
    with_checksum,
    without_credentials,
)
from overlay._download.targets import (
    chosen_name,
    file_to_replace,
    name_from_server,
    passes_already,
    target_of,
)
from overlay._download.versions import mark_doubtful
from overlay._download.web.session import DEFAULT_CONNECTIONS, DEFAULT_TIMEOUT_S, Session
from overlay._rate_limit import RateLimit
from probing._internal import check_count

if TYPE_CHECKING:
    from selection import Topology


@dataclass(frozen=True)
class Options:
    """Those arguments of `download` that hold for every file of a run."""

    k: int | None
    overwrite: bool
    known: "Topology | None"
    limit: RateLimit
    content_disposition: bool
    remote_time: bool

    def __post_init__(self) -> None:
        check_count("k", self.k)


async def download(
    urls: Iterable[str] | MirrorList,
    output: StrPath | None = None,
    *,
    k: int | None = None,
    sha256: str | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
    known: "Topology | None" = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    ssl_context: ssl.SSLContext | None = None,
    checksum: str | None = None,
    headers: Mapping[str, str] | None = None,
    connections: int = DEFAULT_CONNECTIONS,
    max_rate_bps: float | None = None,
    content_disposition: bool = False,
    remote_time: bool = False,
) -> Download:
    """Fetch one file from its HTTP and HTTPS mirrors at once.

    `output` is a file or a folder, by default the current one. The file gets its name only when it is
    whole and has passed its checks; a cancelled or failed download resumes on the next call. A file that is
    there already and has the checksum is left as it is.

    With `k`, a short trial finds the `k` mirrors that are fastest together, and only those are kept.
    Without it up to 16 are used. `known`, from an earlier download or a survey of peers on the same
    hosts, shortens or replaces the trial. `progress` is called five times a second, and must not block.
    `timeout_s` is how long a mirror may be silent; the last one may fail for twice as long.

    `checksum` is "ALGORITHM=HEX", or has the URL or path of a list of sums in place of HEX. `headers` go only to
    the servers in `urls`, not to those that they name. `connections` is the most to one server. A URL that
    answers with a Metalink is followed, unless `output` is named like one. With `content_disposition` the server
    may name the file within the folder, and with `remote_time` the file gets the server's date.

    In a list of sums the file is looked up by the name in its URL, and then by the output's name. Of several lines
    with that name, the one whose folders match the URL counts, and a list of one sum and no name will also do. A
    sum that is missing or ambiguous is an error. Given no checksum, it checks the server's `Digest` or
    `Repr-Digest`.

    A single URL's `Link` fields may add a Metalink, and also mirrors if there is a checksum (RFC 6249). Of a name
    that a Metalink, a URL or `Content-Disposition` chose, only the last part is used, and never one that starts
    with "." or "-", that is a symbolic link here, or that is only in the address to which a server redirects.

    Raises DownloadError if the mirrors cannot supply the file, and FileError if it cannot be written.
    """
    options = Options(k, overwrite, known, RateLimit(max_rate_bps), content_disposition, remote_time)
    wanted = as_list(urls)
    session = Session(headers, timeout_s, ssl_context, connections).for_file(wanted._named, wanted._listed)
    given = {parse_checksum("sha256", sha256)} if sha256 is not None else set()
    if checksum is not None:
        sums = await load_checksum(checksum, session)
        names = (wanted.name, chosen_name(output))
        given.add(sums if isinstance(sums, Checksum) else sums.checksum_of(wanted.urls, names, alone=True))
    if len(given) > 1:
        raise UsageError("give one checksum, not two")
    return await fetch(wanted, output, next(iter(given), None), session, options, progress)


async def fetch(
    wanted: MirrorList,
    output: StrPath | None,
    given: Checksum | None,
    session: Session,
    options: Options,
    progress: Callable[[Progress], object] | None,
    asked: Sequence[Mirror] = (),
) -> Download:
    """Fetch one file. `given` is the user's checksum. Mirrors that were `asked` already go on from where they are."""
    started_s, name = trio.current_time(), chosen_name(output)
    wanted = with_checksum(wanted, given)
    session.verifiable = wanted.verifiable
    first = mirrors = mirrors_of(wanted, session, asked)
    try:
        if sources := _to_describe(wanted, mirrors, name or wanted.name):
            if name or not ("meta" in sources[0].url or options.content_disposition):
                # A link may work only once, so whatever could stop the download is checked before it is used.
                if found := await _found(output, wanted, options, started_s):
                    return found
                await _check_writable(_partial(output, wanted, options))
            wanted = await _described(wanted, mirrors, sources, given, name)
            session.verifiable = wanted.verifiable
            mirrors = mirrors_of(wanted, session, first)
        session.connections_in_all = wanted._connections
        mark_doubtful(mirrors, wanted, name)
        if options.content_disposition and not (name or wanted.name):
            wanted = dataclasses.replace(wanted, name=await name_from_server(mirrors))
        if found := await _found(output, wanted, options, started_s):
            return found
        pilot = Pilot(mirrors, options.k, options.known)
        job = Job(wanted, mirrors, _partial(output, wanted, options), pilot, options.limit)
        return await job.run(progress, started_s, target_of(output, wanted))
    finally:
        for mirror in (*first, *mirrors):
            mirror.hang_up()


def as_list(urls: Iterable[str] | MirrorList) -> MirrorList:
    given = (
        urls
        if isinstance(urls, MirrorList)
        else MirrorList((urls,) if isinstance(urls, str) else tuple(urls))
    )
    usable = from_urls(given.urls)
    if not usable.urls:
        raise UsageError("; ".join(["there is no HTTP or HTTPS mirror", *given.notes, *usable.notes]))
    return dataclasses.replace(given, urls=usable.urls, notes=given.notes + usable.notes)


def mirrors_of(wanted: MirrorList, session: Session, existing: Sequence[Mirror] = ()) -> list[Mirror]:
    """URLs that differ only in their credentials are one mirror, which takes the first that are given."""
    typed: dict[str, str] = {}
    for url in wanted.urls:
        name = without_credentials(url)
        if typed.get(name, name) == name:
            typed[name] = url
    made = {mirror.typed: mirror for mirror in existing}
    return [made.get(url) or Mirror(url, session, wanted._connections_to.get(url)) for url in typed.values()]


def _to_describe(wanted: MirrorList, mirrors: list[Mirror], name: str | None) -> list[Mirror]:
    """The URLs whose first answer may change what is to be fetched, and from where."""
    if names_a_metalink(name) or wanted.size_bytes is not None or wanted.pieces or wanted._connections:
        return []
    return [m for m in mirrors if len(mirrors) == 1 or names_a_metalink(name_in_url(m.url))]


async def _described(
    wanted: MirrorList, mirrors: list[Mirror], sources: list[Mirror], given: Checksum | None, name: str | None
) -> MirrorList:
    rest = tuple(mirror.typed for mirror in mirrors if mirror not in sources)
    said = [await describe(source, wanted.name or name) for source in sources]
    own = dataclasses.replace(wanted, urls=rest, checksum=None if given else wanted.checksum)
    return with_checksum(as_list(merge([own, *said])), given)


async def _found(
    output: StrPath | None, wanted: MirrorList, options: Options, started_s: float
) -> Download | None:
    """The result, if an earlier run has left nothing to do."""
    target = target_of(output, wanted)
    if options.overwrite or not await passes_already(target, wanted.checksum):
        return None
    from selection import Topology

    size, elapsed_s = os.stat(target).st_size, trio.current_time() - started_s
    topology = options.known.copy() if options.known else Topology()
    return Download(target, size, [], elapsed_s, size, True, (), wanted.notes, topology)


def _partial(output: StrPath | None, wanted: MirrorList, options: Options) -> PartialDownload:
    target: Path = target_of(output, wanted)
    if options.overwrite:
        target = file_to_replace(target, named_by_user=bool(chosen_name(output)))
    return PartialDownload(target, options.overwrite, options.remote_time)


async def _check_writable(partial: PartialDownload) -> None:
    with trio.CancelScope(shield=True):
        await trio.to_thread.run_sync(partial.open)
    partial.close(keep=bool(partial.record) or partial.damaged)

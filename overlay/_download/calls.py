"""The two library calls."""

import dataclasses
import os
import ssl
from collections.abc import Callable, Iterable
from pathlib import Path

import trio

from _tightlink.errors import UsageError
from _tightlink.files import StrPath
from _tightlink.tasks import open_nursery
from overlay._download.errors import MirrorFault
from overlay._download.job import Job
from overlay._download.mirror import Mirror, Web
from overlay._download.results import Download, Progress
from overlay._download.resuming import PartialDownload
from overlay._download.sources import (
    MirrorList,
    from_urls,
    name_in_url,
    parse_checksum,
    safe_name,
    without_credentials,
)
from overlay._download.steering import Steering
from overlay._download.versions import Sampler
from overlay._download.workers import Workers
from probing._internal import SELF, check_count
from selection import Topology

_SURVEY_ANSWER_S = 3.0
_SURVEY_BYTES = 750_000_000  # the trial stops at two thirds of this


async def download(
    urls: Iterable[str] | MirrorList,
    output: StrPath | None = None,
    *,
    k: int | None = None,
    sha256: str | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
    known: Topology | None = None,
    timeout_s: float = 20.0,
    ssl_context: ssl.SSLContext | None = None,
) -> Download:
    """Fetch one file from its HTTP and HTTPS mirrors at once.

    `output` is a file or a folder, by default the current one. The file gets its name only when it is
    whole and has passed its checks; a cancelled or failed download resumes on the next call.

    With `k`, a short trial finds the `k` mirrors that are fastest together, and only those are kept.
    Without it up to 16 are used. `known`, from an earlier download or a survey of peers on the same
    hosts, shortens or replaces the trial. `progress` is called five times a second, and must not block.
    `timeout_s` is how long a mirror may be silent.

    Raises DownloadError if the mirrors cannot supply the file, and FileError if it cannot be written.
    """
    check_count("k", k)
    wanted = _as_list(urls)
    if sha256 is not None:
        checksum = parse_checksum("sha256", sha256)
        if wanted.checksum and wanted.checksum.algorithm == "sha256" and wanted.checksum != checksum:
            raise UsageError(f"the Metalink gives another sha256: {wanted.checksum.hexdigest}")
        wanted = dataclasses.replace(wanted, checksum=checksum)
    web = Web(timeout_s, ssl_context, wanted.verifiable)
    mirrors = _mirrors(wanted, web)
    job = Job(
        wanted, mirrors, PartialDownload(_target(output, wanted), overwrite), Steering(mirrors, k, known)
    )
    return await job.run(progress)


async def survey_mirrors(
    urls: Iterable[str] | MirrorList,
    *,
    timeout_s: float = 20.0,
    ssl_context: ssl.SSLContext | None = None,
) -> Topology:
    """Learn the mirrors' rates, and which share a link, from a trial download that keeps nothing.

    Flows are (URL, "self"), ready for `selection.pick_servers`. A mirror with no rate is in `failures`.
    """
    wanted = _as_list(urls)
    web = Web(timeout_s, ssl_context, verifiable=False)
    mirrors = _mirrors(wanted, web)
    sampler, steering = Sampler(wanted, ""), Steering(mirrors, None, None)
    started_s = trio.current_time()

    def received_bytes() -> int:
        return sum(mirror.received_bytes for mirror in mirrors)

    async def drain(mirror: Mirror) -> None:
        if (await sampler.sample(mirror)).complete:
            raise MirrorFault("the file is too small to measure a rate with")
        async with mirror.get() as response:
            async for _ in mirror.body(response):
                pass

    try:
        async with open_nursery() as nursery:
            workers = Workers(nursery, mirrors, lambda _: True, drain)
            with trio.move_on_after(_SURVEY_ANSWER_S):
                while not all(m.sample or m.trouble for m in workers.usable()[: steering.width]):
                    await workers.use(workers.usable()[: steering.width])
                    await trio.sleep(0.02)
            await steering.trial(workers, mirrors, lambda: received_bytes() / _SURVEY_BYTES)
            nursery.cancel_scope.cancel()
    finally:
        for mirror in mirrors:
            await mirror.hang_up()

    topology = steering.topology
    for mirror in mirrors:
        path = topology.path(mirror.url, SELF)
        if mirror.failure or path is None:
            topology.remove_flows([(mirror.url, SELF)])
            silent = "sent nothing in time" if mirror.asked else "not tried: the list is too long"
            topology.failures[mirror.url] = mirror.failure or mirror.trouble or silent
        elif mirror.sample and 8 * (mirror.sample.size_bytes or 1 << 60) < 10 * mirror.latency_s * (
            path.rate_bps() or 0
        ):
            # The file goes by in under ten round trips, so the gaps between requests held the rate down.
            topology.add_path(dataclasses.replace(path, lower_bound=True))
    topology.probe_bytes, topology.elapsed_s = received_bytes(), trio.current_time() - started_s
    return topology


def _as_list(urls: Iterable[str] | MirrorList) -> MirrorList:
    given = (
        urls
        if isinstance(urls, MirrorList)
        else MirrorList((urls,) if isinstance(urls, str) else tuple(urls))
    )
    usable = from_urls(given.urls)
    if not usable.urls:
        raise UsageError("; ".join(["there is no HTTP or HTTPS mirror", *given.notes, *usable.notes]))
    return dataclasses.replace(given, urls=usable.urls, notes=given.notes + usable.notes)


def _mirrors(wanted: MirrorList, web: Web) -> list[Mirror]:
    """URLs that differ only in their credentials are one mirror, which takes the first that are given."""
    typed: dict[str, str] = {}
    for url in wanted.urls:
        name = without_credentials(url)
        if typed.get(name, name) == name:
            typed[name] = url
    return [Mirror(url, web) for url in typed.values()]


def _target(output: StrPath | None, wanted: MirrorList) -> Path:
    path = os.curdir if output is None else os.fspath(output)
    if not path or "\0" in path:
        raise UsageError("the output needs a name")
    if not (path.endswith(os.sep) or os.path.isdir(path)):
        return Path(path)
    name = safe_name(wanted.name or "") or name_in_url(wanted.urls[0])
    if name is None:
        raise UsageError("the mirrors give no usable file name; name the output file")
    return Path(path, name)

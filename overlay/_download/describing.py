"""Fetching what describes a file: mirror lists, Metalinks, lists of sums, and `Link` fields (RFC 6249).

Other modules parse these. This one gets them from a disk or a server, and keeps track of who named each mirror,
because the user's headers must not go to a mirror that only a server named.
"""

import contextlib
import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import replace

import trio

from _tightlink.errors import FileError
from _tightlink.files import StrPath, read_bytes
from overlay._download.encodings import unpack_bytes
from overlay._download.errors import MirrorFault
from overlay._download.lists import LIMIT_BYTES, ListOptions, parse_mirrors
from overlay._download.mirror import HEAD_BYTES, Mirror
from overlay._download.ranges import encoding_of
from overlay._download.sources import (
    Checksum,
    MirrorList,
    from_urls,
    merge,
    parse_checksum,
    shown,
    split_algorithm,
)
from overlay._download.sums import Sums
from overlay._download.web.connection import Response
from overlay._download.web.fields import links
from overlay._download.web.session import DEFAULT_TIMEOUT_S, Session
from overlay._download.web.urls import Url

_METALINK_TYPES = ("application/metalink4+xml", "application/metalink+xml")
_METALINK_START = re.compile(rb"(\xef\xbb\xbf)?\s*(<\?[^>]*>\s*|<!--[^>]*>\s*)*<metalink[\s>]")
_METALINK_NAME = re.compile(r"(\.meta4|(^|\.)metalink(\.xml)?)$", re.IGNORECASE)
#: The wait for a Metalink that the download can do without. It allows a distant server a handshake and an answer.
_DESCRIPTION_WAIT_S = 3.0
_NO_PRIORITY = 999_999  # RFC 6249, section 3.1


def read_mirrors(
    path: StrPath,
    *,
    name: str | None = None,
    repo: str | None = None,
    arch: str | None = None,
    variables: Mapping[str, str] | None = None,
    headers: Mapping[str, str] | None = None,
    ssl_context: ssl.SSLContext | None = None,
) -> MirrorList:
    """Read a Metalink or a list of mirrors, whichever `path` holds. It may be a URL; the call blocks.

    `name` is the file wanted, where the list gives folders or the Metalink has several files. `repo` fills
    `$repo`, `arch` fills `$arch` and `$basearch`, and `variables` fill the rest. `headers` and `ssl_context`
    are for fetching a URL.

    These formats are read, in UTF-8, UTF-16 or UTF-32. URLs of other schemes are skipped with a note.

    - One URL a line, as for dnf and apt. "#" and ";" start comments, and of apt's fields only `priority:` counts.
    - pacman's `Server = URL` lines, each of which is a folder.
    - Arch's mirror status in JSON. The folders that are active and complete are used, in the order of their scores.
    - Metalink 3 and 4, which give the name, size, order, checksums, piece hashes, limits on connections and
      Fedora's alternate versions. Signatures are not read.

    With `name`, every line is a folder unless it ends in that name or has a query. Without it, only a URL that ends
    in "/" or has no path is a folder.
    """
    options = ListOptions(name, repo, arch, variables)
    if not is_url(path):
        return _read_file(path, options)
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as thread:  # the caller's thread may be running an event loop
        work = thread.submit(trio.run, load_mirrors, path, options, headers, DEFAULT_TIMEOUT_S, ssl_context)
        return work.result()


def is_url(path: StrPath) -> bool:
    return isinstance(path, str) and path.lower().startswith(("http://", "https://"))


def _read_file(path: StrPath, options: ListOptions) -> MirrorList:
    return parse_mirrors(read_bytes(path, LIMIT_BYTES), os.fspath(path), options)


async def load_mirrors(
    path: StrPath,
    options: ListOptions,
    headers: Mapping[str, str] | None,
    timeout_s: float,
    ssl_context: ssl.SSLContext | None = None,
) -> MirrorList:
    if not is_url(path):
        return _read_file(path, options)
    (url,) = from_urls([options.fill_address(os.fspath(path))]).urls
    session = Session(headers, timeout_s, ssl_context).for_file([url])
    return await fetch_list(Mirror(url, session), options)


async def fetch_list(source: Mirror, options: ListOptions) -> MirrorList:
    """Raises FileError."""
    return _as_hearsay(parse_mirrors(await _fetch_text(source), shown(source.url), options), source)


async def load_checksum(text: str, session: Session) -> Checksum | Sums:
    """ALGORITHM=HEX, or with the URL or the path of a list of sums in place of HEX."""
    algorithm, value = split_algorithm(text)
    if is_url(value):
        (url,) = from_urls([value]).urls
        return Sums(await _fetch_text(Mirror(url, session.for_file([url]))), shown(url), algorithm)
    if not re.fullmatch("[0-9a-fA-F]*", value) and os.path.lexists(value):  # noqa: ASYNC240
        return Sums(read_bytes(value, LIMIT_BYTES), value, algorithm)
    return parse_checksum(algorithm, value)


async def _fetch_text(source: Mirror) -> bytes:
    label = shown(source.url)
    try:
        while not source.failure:
            try:
                with source.client(opening=True) as client:
                    response = client.response or await source.get(client, None)
                    data = await response.read(LIMIT_BYTES + 1)
                    if encoding := encoding_of(response):
                        data = unpack_bytes(data, encoding, LIMIT_BYTES + 1)
                break
            except MirrorFault as fault:
                source.note(fault)
                source.hang_up()
        else:
            raise FileError(f"cannot read {label}: {source.failure}")
    finally:
        source.hang_up()
    if len(data) > LIMIT_BYTES:
        raise FileError(f"{label} is larger than {LIMIT_BYTES:,} bytes; is it the right URL?")
    return data


def _as_hearsay(listed: MirrorList, source: Mirror) -> MirrorList:
    """Mirrors on the very server that was asked are as good as named by whoever named that."""
    home, elsewhere = Url.parse(source.typed).origin, set(listed.urls)
    for url in listed.urls:
        with contextlib.suppress(ValueError):
            if Url.parse(url).origin == home:
                elsewhere.remove(url)
    return replace(listed, _hearsay=frozenset(elsewhere), _listed=frozenset(listed.urls))


def names_a_metalink(name: str | None) -> bool:
    return bool(_METALINK_NAME.search(name or ""))


def is_metalink(response: Response, head: bytes) -> bool:
    return response.media_type in _METALINK_TYPES or bool(_METALINK_START.match(head))


async def describe(mirror: Mirror, name: str | None) -> MirrorList:
    """Start the download from a URL that the user gave, and return all that its answer says of the file.

    The list lacks the URL itself if that answered with a Metalink. `name` is the file wanted.
    """
    while not (mirror.failure or mirror.opening or (mirror.trouble and _duplicates(mirror))):
        try:
            response = await mirror.open()
            if is_metalink(response, await response.peek(HEAD_BYTES)):
                return await fetch_list(mirror, ListOptions(default_name=name))
        except MirrorFault as fault:
            mirror.note(fault)
            mirror.may_send_whole = False  # `open` has tried that
    duplicates = MirrorList(tuple(_duplicates(mirror)), checksum=mirror.digest)
    lists = [MirrorList((mirror.typed,)), _as_hearsay(duplicates, mirror) if mirror.trail else duplicates]
    for url in _linked(mirror, "describedby")[:1]:
        source = Mirror(url, mirror.session)
        source.has_stand_in = lambda: True
        with trio.move_on_after(_DESCRIPTION_WAIT_S):
            try:
                listed = await fetch_list(source, ListOptions(default_name=name))
                # The user's URL names the file, so the Metalink's name is dropped.
                lists.insert(1, _as_hearsay(replace(listed, name=None), mirror))
            except FileError as error:
                lists.append(
                    MirrorList((), notes=(f"the Metalink that the server names is not used: {error}",))
                )
    return merge(lists)


def _duplicates(mirror: Mirror) -> list[str]:
    """With no checksum, RFC 6249 says to ignore them."""
    return _linked(mirror, "duplicate") if mirror.digest or mirror.session.verifiable else []


def _linked(mirror: Mirror, relation: str) -> list[str]:
    priorities: dict[str, int] = {}
    for response in mirror.trail:
        for target, parameters in links(response.header("link"), relation):
            if relation == "duplicate" or parameters.get("type") in _METALINK_TYPES:
                with contextlib.suppress(MirrorFault):  # not HTTP
                    url, rank = response.url.join(target), parameters.get("pri", "")
                    leaves_https = response.url.scheme == "https" and url.scheme == "http"
                    downgrade = leaves_https and relation != "duplicate"
                    if url != mirror.location and not downgrade:
                        known = re.fullmatch("[0-9]{1,6}", rank)
                        priorities.setdefault(str(url), int(rank) if known else _NO_PRIORITY)
    return sorted(priorities, key=priorities.__getitem__)

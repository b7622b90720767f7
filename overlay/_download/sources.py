"""Where a file can be had, and what is known of it. This module does no I/O.

Typed URLs, mirror lists and Metalinks all end up as a `MirrorList`. Their text may come from a stranger or hold a
password, so the functions that make it safe to print, or to use as a file's name, are here too.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import unquote, urlsplit

from _tightlink.errors import UsageError
from _tightlink.text import printable
from overlay._partial import NAME_BYTES

HASHES = ("sha512", "sha384", "sha256", "sha224", "sha1", "md5")  # strongest first
_OTHER_HASHES = ("sha3_256", "sha3_512", "blake2b", "blake2s")

_SKIPPED_SCHEMES = ("ftp", "ftps", "sftp", "rsync")
#: The place of a mirror that its list gives no priority. It comes last, since a priority has at most nine digits.
NO_PRIORITY = 10**9
_OUR_NAMES = re.compile(r"\.tightlink-(part|state)$")  # they would pass for another download's partial file
_WINDOWS_NAMES = re.compile(r":|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # streams and devices


@dataclass(frozen=True)
class Checksum:
    algorithm: str
    hexdigest: str
    #: The size and digest of each earlier version that will do while mirrors catch up.
    alternates: tuple[tuple[int | None, str], ...] = ()

    def accepts(self, hexdigest: str | None) -> bool:
        return hexdigest in (self.hexdigest, *(digest for _, digest in self.alternates))


@dataclass(frozen=True)
class Pieces:
    algorithm: str
    length_bytes: int
    hexdigests: tuple[str, ...]


@dataclass(frozen=True)
class MirrorList:
    """The mirrors of one file, most preferred first, and what their list says about the file."""

    urls: tuple[str, ...]
    name: str | None = None
    size_bytes: int | None = None
    checksum: Checksum | None = None
    pieces: Pieces | None = None
    notes: tuple[str, ...] = ()
    #: The most connections that the list allows: in all, and to single URLs.
    _connections: int | None = field(default=None, kw_only=True, repr=False)
    _connections_to: Mapping[str, int] = field(default_factory=dict, kw_only=True, repr=False, hash=False)
    #: The URLs that a server named, and not the user. They get none of the user's headers.
    _hearsay: frozenset[str] = field(default=frozenset(), kw_only=True, repr=False)
    #: The URLs that a list gave as mirrors of one file. The rest were typed, and may be of anything.
    _listed: frozenset[str] = field(default=frozenset(), kw_only=True, repr=False, compare=False)
    #: How the list wrote each URL, or the whole Metalink, so that it can be written again in another order.
    _lines: Mapping[str, str] = field(default_factory=dict, kw_only=True, repr=False, compare=False)
    _metalink: bytes | None = field(default=None, kw_only=True, repr=False, compare=False)

    @property
    def _named(self) -> list[str]:
        """The URLs that the user gave, by typing them or in a list of their own."""
        return [url for url in self.urls if url not in self._hearsay]

    @property
    def _only_size_bytes(self) -> int | None:
        """The size that the file must have, which it need not if earlier versions will do."""
        return None if self.checksum and self.checksum.alternates else self.size_bytes

    @property
    def verifiable(self) -> bool:
        return self.checksum is not None or self.pieces is not None


def merge(lists: Iterable[MirrorList]) -> MirrorList:
    """The mirrors of all, and the file as the first that can verify it describes it."""
    lists = list(lists)
    urls = tuple(dict.fromkeys(url for each in lists for url in each.urls))
    named = {url for each in lists for url in each.urls if url not in each._hearsay}
    typed = {url for each in lists for url in each.urls if url not in each._listed}
    best = max(lists, key=lambda each: (each.verifiable, each.size_bytes is not None))
    return replace(
        best,
        urls=urls,
        name=best.name or next((each.name for each in lists if each.name), None),
        notes=tuple(note for each in lists for note in each.notes),
        _connections=min((each._connections for each in lists if each._connections), default=None),
        _connections_to={url: most for each in lists for url, most in each._connections_to.items()},
        _hearsay=frozenset(urls) - named,
        _listed=frozenset(urls) - typed,
        _lines={url: line for each in lists for url, line in each._lines.items()},
        _metalink=best._metalink or next((each._metalink for each in lists if each._metalink), None),
    )


def with_checksum(wanted: MirrorList, checksum: Checksum | None) -> MirrorList:
    """The user's checksum stands above the list's."""
    listed = wanted.checksum
    if checksum is None:
        return wanted
    if listed and listed.algorithm == checksum.algorithm and not listed.accepts(checksum.hexdigest):
        raise UsageError(f"the Metalink gives another {listed.algorithm}: {listed.hexdigest}")
    return replace(wanted, checksum=checksum, size_bytes=wanted._only_size_bytes)


def split_algorithm(text: str) -> tuple[str, str]:
    """The two parts of ALGORITHM=VALUE, which may have a colon as container registries write it."""
    name, *value = re.split("[=:]", text.strip(), maxsplit=1)
    algorithm = re.sub(r"^sha3[-_]", "sha3_", name.strip().lower()).replace("-", "")
    if not value or algorithm not in (*HASHES, *_OTHER_HASHES):
        known = ", ".join((*HASHES, *_OTHER_HASHES))
        raise UsageError(f"'{shown(text)[:40]}' is not ALGORITHM=HEX; the algorithms are {known}")
    return algorithm, value[0].strip()


def parse_checksum(algorithm: str, text: str) -> Checksum:
    digits = 2 * hashlib.new(algorithm, usedforsecurity=False).digest_size
    if not re.fullmatch(rf"[0-9a-fA-F]{{{digits}}}", text.strip()):
        raise UsageError(f"'{printable(text, 140)}' is not a {algorithm} checksum of {digits} hex digits")
    return Checksum(algorithm, text.strip().lower())


def without_credentials(url: str) -> str:
    """The name of a mirror in all that is printed or stored. The user goes too, since it may be a token."""
    return re.sub(r"^([^/]*//)[^/?#]*@", r"\1", url)


def shown(url: str) -> str:
    """A URL, or what was meant for one, as it may appear in a message: printable, and without credentials."""
    if "@" not in url or (scheme_of(url) and url.count("://") == 1):
        return printable(without_credentials(url), 200)
    # There is no telling where a password ends, and one with a "/" in it is a common reason to be here.
    scheme = re.match(r"\w{1,20}://", url)
    return printable(f"{scheme[0] if scheme else ''}***@{url.rpartition('@')[2]}", 200)


def scheme_of(url: str) -> str | None:
    """None unless `url` is a well-formed URL with a host."""
    try:
        parts = urlsplit(url)
        well_formed = parts.hostname and parts.port != 0 and url.isprintable() and " " not in parts.netloc
    except ValueError:
        return None
    return parts.scheme if well_formed and parts.scheme else None


def from_urls(urls: Iterable[str]) -> MirrorList:
    """Drop repeats, and skip with a note the schemes that mirror lists carry but we do not speak."""
    kept, skipped = [], []
    for url in dict.fromkeys(urls):
        scheme = scheme_of(url)
        if scheme in ("http", "https"):
            kept.append(url)
        elif scheme in _SKIPPED_SCHEMES:
            skipped.append(scheme)
        else:
            raise UsageError(f"'{shown(url)}' is not an http:// or https:// URL")
    return MirrorList(tuple(kept), notes=skipped_note(skipped))


def skipped_note(kinds: list[str]) -> tuple[str, ...]:
    counts = ", ".join(f"{kinds.count(kind)} {printable(kind, 20)}" for kind in sorted(set(kinds))[:8])
    return (f"skipped URLs that are not HTTP or HTTPS: {counts}",) if kinds else ()


def safe_name(name: str) -> str | None:
    """The last part of a name that someone else chose, or None if that is no plain, visible file name."""
    last = re.split(r"[/\\]", name.strip())[-1]
    special = _OUR_NAMES.search(last) or (os.name == "nt" and _WINDOWS_NAMES.search(last))
    return (
        last
        if last and last.isprintable() and last[0] not in ".-" and not special and fits_disk(last)
        else None
    )


def fits_disk(path: str) -> bool:
    """Whether this system can name a file so, which depends on its locale."""
    try:
        return "\0" not in path and max(map(len, os.fsencode(path).split(os.sep.encode()))) <= NAME_BYTES
    except UnicodeError:
        return False


def name_in_url(url: str) -> str | None:
    return safe_name(unquote(urlsplit(url).path))

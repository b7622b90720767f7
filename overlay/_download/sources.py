"""Where a file can be had: URLs, lists of them, and pacman's lists. No I/O."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from _tightlink.errors import FileError, UsageError
from _tightlink.files import decode_text
from _tightlink.text import printable

HASHES = ("sha512", "sha384", "sha256", "sha224", "sha1", "md5")  # strongest first

_SKIPPED_SCHEMES = ("ftp", "ftps", "sftp", "rsync")
_SERVER = re.compile(r"(?:cache)?server\s*=\s*(.*)", re.IGNORECASE)
# Word processors and web pages leave no-break and zero-width spaces; joined files leave byte-order marks.
_BLANKS = " \t\v\f\x1a\xa0\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True)
class Checksum:
    algorithm: str
    hexdigest: str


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

    @property
    def verifiable(self) -> bool:
        return self.checksum is not None or self.pieces is not None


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
    return last if last and last.isprintable() and last[0] not in ".-" else None


def name_in_url(url: str) -> str | None:
    return safe_name(unquote(urlsplit(url).path))


def parse_list(
    data: bytes,
    label: str = "mirror list",
    *,
    name: str | None = None,
    repo: str | None = None,
    arch: str | None = None,
) -> MirrorList:
    """One URL a line, or pacman's `Server = URL` lines. Raises only FileError.

    A `Server` line, or a URL that ends in "/", is a folder, in which the file is called `name`.
    """
    urls, commented_out = [], False
    for number, raw in enumerate(decode_text(data, label).split("\n"), 1):
        line, where = raw.strip(_BLANKS), f"{label}: line {number}"
        if not line or line[0] in "#;":
            commented_out |= bool(_SERVER.match(line.lstrip("#; \t")))
            continue
        line = re.split(r"[ \t\xa0]#", line, maxsplit=1)[0].strip(_BLANKS)
        server = _SERVER.match(line)
        url = server[1] if server else line
        if len(url) > 1 and url[0] + url[-1] in ('""', "''", "<>"):
            url = url[1:-1]
        if scheme_of(url) not in ("http", "https", *_SKIPPED_SCHEMES) or re.search(r"[\s,;]\w+://", url):
            raise FileError(f"{where} is not one http:// or https:// URL: {shown(line)}")
        for variable, value in (("repo", repo), ("arch", arch)):
            if f"${variable}" in url:
                if value is None:
                    raise FileError(f"{where} has ${variable}; give its value with --{variable}")
                url = url.replace(f"${variable}", quote(value, errors="replace"))
        if server or url.endswith("/"):
            if name is None:
                raise FileError(f"{where} is a folder; name the file in it with --name")
            url = f"{url.rstrip('/')}/{quote(name, safe='/:+@', errors='replace')}"
        urls.append(url)
    if not urls:
        hint = "; every Server line is commented out, so remove the # from some" if commented_out else ""
        raise FileError(f"{label} lists no mirror{hint}")
    try:
        return from_urls(urls)
    except UsageError as error:
        raise FileError(f"{label}: {error}") from None

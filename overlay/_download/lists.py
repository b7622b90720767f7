"""Reading mirror lists as people, dnf, apt, pacman and Arch write them. This module does no I/O.

Nothing says which format a file has, so `parse_mirrors` goes by its first character. Many lists give only the
folders of mirrors, with variables in them, and `ListOptions` completes each line into the URL of one file.
"""

import json
import math
import platform
import re
from collections.abc import Mapping
from dataclasses import replace
from urllib.parse import quote, unquote, urlsplit

from _tightlink.errors import FileError, UsageError
from _tightlink.files import decode_text
from _tightlink.text import printable
from overlay._download.sources import NO_PRIORITY, MirrorList, safe_name, scheme_of, shown, skipped_note

#: A DVD image with a hash for every 256 KiB has a Metalink of under 1 MB.
LIMIT_BYTES = 32_000_000

_SERVER = re.compile(r"(?:cache)?server\s*=\s*(.*)", re.IGNORECASE)
# Word processors and web pages leave no-break and zero-width spaces; joined files leave byte-order marks.
BLANKS = " \t\v\f\x1a\xa0\u200b\u202f\u3000\ufeff"
_FIELDS = re.compile(r"(\t| +(?=(?:priority|arch|type|suite|codename|component|lang):)).*")  # apt's
_OTHER_SCHEME = re.compile(r"(?!https?:)([a-z][a-z0-9+.-]+)(:/|:\?|:\[)", re.IGNORECASE)
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|\((\w+)\)|([A-Za-z_]\w*))")
_USUAL_VARIABLES = ("repo", "arch", "basearch", "releasever", "contentdir", "infra", "stream")
_BASE_ARCHES = {"i486": "i386", "i586": "i386", "i686": "i386", "armv7l": "armhfp"}  # dnf's names


class ListOptions:
    """What the user says of lists. It notes what took effect, so that the rest can be refused.

    `default_name` stands in for `name`, but does not say that every line is a folder.
    """

    def __init__(
        self,
        name: str | None = None,
        repo: str | None = None,
        arch: str | None = None,
        variables: Mapping[str, str] | None = None,
        default_name: str | None = None,
    ) -> None:
        self.name, self.default_name = name, default_name
        machine = platform.machine()
        self._values: dict[str, tuple[str, str | None]] = {  # each with the option that gave it
            "arch": (arch or machine, arch and "--arch"),
            "basearch": (arch or _BASE_ARCHES.get(machine, machine), arch and "--arch"),
        }
        if repo is not None:
            self._values["repo"] = (repo, "--repo")
        for key, value in (variables or {}).items():
            self._values[key.lower()] = (value, f"--var {printable(key, 40)}")
        self._unused = {option for _, option in self._values.values() if option} | (
            {"--name"} if name else set()
        )

    def use_name(self) -> str | None:
        self._unused.discard("--name")
        return self.name or self.default_name

    def check_used(self) -> None:
        if self._unused:
            option = min(self._unused)
            lack = "folder or file of that name" if option == "--name" else "such variable"
            raise UsageError(f"{option} has no effect: no mirror list or Metalink here has any {lack}")

    def fill_address(self, url: str) -> str:
        """A list's own URL, which may have variables too."""
        try:
            return self.fill(url, strict=False)
        except UsageError as error:
            raise UsageError(f"{shown(url)} {error}") from None

    def fill(self, url: str, *, strict: bool) -> str:
        """Replace variables. Unless `strict`, an unusual one may be a plain "$" in a file's name."""

        def value_of(match: re.Match[str]) -> str:
            word = (match[1] or match[2] or match[3]).lower()
            # pacman replaces the start of a word, as in $arch_v3.
            starts = ("repo", "arch") if match[3] and re.match("(repo|arch)_", word) else ()
            key = next((k for k in (word, *starts) if k in self._values and word.startswith(k)), None)
            if key is not None:
                value, option = self._values[key]
                self._unused.discard(option or "")
                return quote(value, errors="replace") + (match[3] or "")[len(key) :]
            if strict or not match[3] or word in _USUAL_VARIABLES:
                option = "--repo" if word == "repo" else f"--var {word}=VALUE"
                raise UsageError(f"has {match[0]}; give its value with {option}")
            return match[0]

        return _VARIABLE.sub(value_of, url)


def parse_mirrors(data: bytes, label: str, options: ListOptions) -> MirrorList:
    """A Metalink or a list, whichever `data` holds. Raises only FileError."""
    start = data[:400].replace(b"\0", b"").lstrip(b" \t\r\n\xef\xbb\xbf\xfe\xff")
    if re.match(rb"<(?!\w+://)", start):
        listed = _parse_metalink(data, label, options)
    else:
        listed = (_parse_status if start.startswith(b"{") else parse_list)(data, label, options)
    return replace(listed, _listed=frozenset(listed.urls))


def _parse_status(data: bytes, label: str, options: ListOptions) -> MirrorList:
    """Arch's mirror status: the mirrors that are active and in step, with the lowest score, which is best, first."""
    try:
        entries = json.loads(decode_text(data, label))["urls"]
        usable = [e for e in entries if e.get("active", True) and e.get("completion_pct", 1) == 1]
        usable.sort(key=lambda entry: math.inf if entry.get("score") is None else entry["score"])
        schemes = {entry["url"]: scheme_of(entry["url"]) or "malformed" for entry in usable}
    except json.JSONDecodeError as error:
        raise FileError(f"{label}: line {error.lineno} is not valid JSON") from None
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError):
        raise FileError(f"{label} is JSON, but no mirror status with a 'url' in each of its 'urls'") from None
    web = [url for url, scheme in schemes.items() if scheme in ("http", "https")]
    if not web:
        raise FileError(f"{label} lists no HTTP or HTTPS mirror that is active and up to date")
    try:
        urls = tuple(_file_url(url, True, options) for url in web)
    except UsageError as error:
        raise FileError(f"{label}: each URL {error}") from None
    return MirrorList(urls, notes=skipped_note([s for s in schemes.values() if s not in ("http", "https")]))


def _parse_metalink(data: bytes, label: str, options: ListOptions) -> MirrorList:
    from overlay._download.metalink import parse_metalink  # most downloads need no XML parser

    listed = parse_metalink(data, label, name=options.name or options.default_name)
    if options.name and safe_name(options.name) == listed.name:
        options.use_name()
    options.default_name = listed.name or options.default_name
    return replace(listed, _metalink=data)


def parse_list(data: bytes, label: str, options: ListOptions) -> MirrorList:
    priorities: dict[str, int] = {}
    lines: dict[str, str] = {}
    skipped, commented_out = [], False
    for number, raw in enumerate(decode_text(data, label).split("\n"), 1):
        line = raw.strip(BLANKS)
        if not line or line[0] in "#;":
            commented_out |= bool(_SERVER.match(line.lstrip("#; \t")))
            continue
        line = re.split(r"[ \t\xa0]#", line, maxsplit=1)[0].strip(BLANKS)
        server = _SERVER.match(line)
        url = unquoted(_FIELDS.sub("", server[1] if server else line).strip(BLANKS))
        try:
            if other := _OTHER_SCHEME.match(url):
                skipped.append(other[1].lower())
            elif scheme_of(url) not in ("http", "https") or re.search(
                r"[\s,;]\w+://", line.partition("://")[2]
            ):
                raise UsageError(f"is not one http:// or https:// URL: {shown(line)}")
            else:
                priority = re.search(r"\spriority:([0-9]{1,9})\b", line)
                url = _file_url(url, bool(server), options)
                lines.setdefault(url, raw.strip())
                priorities.setdefault(url, int(priority[1]) if priority else NO_PRIORITY)
        except UsageError as error:
            raise FileError(f"{label}: line {number} {error}") from None
    if not priorities:
        hint = "; every Server line is commented out, so remove the # from some" if commented_out else ""
        raise FileError("; ".join([f"{label} lists no mirror{hint}", *skipped_note(skipped)]))
    return MirrorList(
        tuple(sorted(priorities, key=priorities.__getitem__)), notes=skipped_note(skipped), _lines=lines
    )


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] + text[-1] in ('""', "''", "<>") else text


def _file_url(url: str, is_folder: bool, options: ListOptions) -> str:
    parts = urlsplit(url)
    if options.name and not parts.query:
        names_it = unquote(parts.path).endswith(f"/{options.use_name()}")
        is_folder = is_folder or not names_it
    if not (is_folder or url.endswith("/") or not (parts.path or parts.query)):
        return options.fill(url, strict=False)
    folder = options.fill(url, strict=True).rstrip("/")
    if (name := options.use_name()) is None:
        raise UsageError("is a folder; name the file in it with --name")
    return f"{folder}/{quote(name.lstrip('/'), safe='/:+@', errors='replace')}"

"""aria2's input file: a line of mirrors for each file, separated by tabs, and indented options under it.

Nothing is guessed. A line that could mean two things, or an option that would change the result and is not
supported, is an error that names the line. Entries are made as they are asked for, so that a long file costs
little more memory than its text.
"""

import os
import re
import sys
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath, decode_text, read_bytes
from _tightlink.text import printable
from overlay._download.lists import BLANKS, unquoted
from overlay._download.sources import MirrorList, from_urls, parse_checksum, shown, split_algorithm
from overlay._download.web.credentials import check_headers, join_headers

#: This is room for a million files with three mirrors each.
_LIMIT_BYTES = 256_000_000
_OPTION = re.compile(r"([a-z][a-z0-9-]*)[ \t]*=(.*)", re.IGNORECASE)
_SECOND_URL = re.compile(r"[\s,;|][\"']?\w+://")
_HEADER_OPTIONS = ("referer", "user-agent")
#: They tune how aria2 fetches, and change nothing in what it saves.
_TUNING = re.compile(
    r"continue|split|min-split-size|max-connection-per-server|max-tries|retry-wait|(connect-)?timeout|"
    r"file-allocation|check-integrity|uri-selector|lowest-speed-limit|always-resume|auto-file-renaming|gid|pause"
)


@dataclass(frozen=True)
class Entry:
    """One file of many. `label` says where it was asked for."""

    wanted: MirrorList
    label: str
    #: The folder, in place of the run's, and the path within it.
    folder: str | None = None
    path: str | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    #: Whether the user gave its URLs one by one, and not in a file.
    typed: bool = False


class InputFile:
    """Its entries can be gone through more than once. Raises FileError. "-" is standard input."""

    def __init__(self, path: StrPath) -> None:
        self.label = "standard input" if path == "-" else os.fspath(path)
        data = _read_standard_input() if path == "-" else read_bytes(path, _LIMIT_BYTES)
        self._text = decode_text(_unpacked(data, self.label), self.label)

    def __iter__(self) -> Iterator[Entry]:
        entry: Entry | None = None
        for number, match in enumerate(re.finditer("^.*$", self._text, re.MULTILINE), 1):
            line, label = match[0].strip(BLANKS), f"{self.label}: line {number}"
            if not line or line[0] == "#":
                continue
            try:
                if option := _OPTION.fullmatch(line):
                    if entry is None or match[0][0] not in BLANKS:
                        raise UsageError("an option must be indented, under the URLs of its file")
                    entry = _with_option(entry, option[1].lower(), option[2].strip(BLANKS))
                    continue
                previous, entry = entry, Entry(_mirrors(line), label)
            except UsageError as error:
                raise FileError(f"{label}: {error}") from None
            if previous:
                yield previous
        if entry:
            yield entry


def _read_standard_input() -> bytes:
    try:
        data = sys.stdin.buffer.read(_LIMIT_BYTES + 1) if sys.stdin else b""
    except OSError as error:
        raise FileError(f"cannot read standard input: {error.strerror}") from None
    if len(data) > _LIMIT_BYTES:
        raise FileError(f"standard input is larger than {_LIMIT_BYTES:,} bytes")
    return data


def _unpacked(data: bytes, label: str) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    import gzip
    import io

    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(_LIMIT_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise FileError(f"{label} is damaged gzip") from None
    if len(data) > _LIMIT_BYTES:
        raise FileError(f"{label} unpacks to more than {_LIMIT_BYTES:,} bytes")
    return data


def _mirrors(line: str) -> MirrorList:
    fields = re.split(r"[ \t\xa0]#", line, maxsplit=1)[0].split("\t")
    urls = [unquoted(each.strip(BLANKS)) for each in fields if each.strip(BLANKS)]
    for url in urls:
        if _SECOND_URL.search(url):
            raise UsageError(
                "put a tab between the mirrors of one file, and each other file on a line of its own"
            )
        if re.search(r"\s[\w-]+=|\?.*\s", url):
            raise UsageError(
                f"'{shown(url)}' has a space; write it as %20, or put the option on the next line"
            )
    wanted = from_urls(urls)
    if not wanted.urls:
        raise UsageError("there is no HTTP or HTTPS mirror")
    return wanted


def _with_option(entry: Entry, name: str, value: str) -> Entry:
    if _TUNING.fullmatch(name):
        return replace(
            entry, wanted=replace(entry.wanted, notes=(*entry.wanted.notes, f"{name}= is ignored"))
        )
    if name in ("header", *_HEADER_OPTIONS):
        return replace(entry, headers=_with_header(entry.headers, name, value))
    earlier = {"out": entry.path, "dir": entry.folder, "checksum": entry.wanted.checksum}
    if name not in earlier:
        raise UsageError(f"the option {printable(name, 40)} is not supported")
    if earlier[name] is not None:
        raise UsageError(f"this file has {name}= already; is a line of URLs missing?")
    if name == "checksum":
        return replace(entry, wanted=replace(entry.wanted, checksum=parse_checksum(*split_algorithm(value))))
    if not (value := unquoted(value)) or re.search(r"[\0-\x1f]", value):
        raise UsageError(f"{name}= needs a name, with no tab or other control character")
    if name == "dir":
        return replace(entry, folder=value)
    parts = re.split(r"[/\\]", value)
    if os.path.isabs(value) or ".." in parts or parts[-1] in ("", "."):
        raise UsageError("out= must name a file inside the folder; choose another folder with dir=")
    # The user has said what the file is, so any of its URLs will do, whatever it is called there.
    return replace(entry, path=value, wanted=replace(entry.wanted, _listed=frozenset(entry.wanted.urls)))


def _with_header(headers: Mapping[str, str], option: str, value: str) -> dict[str, str]:
    name, colon, text = value.partition(":") if option == "header" else (option, ":", value)
    if not colon:
        raise UsageError("a header must look like 'NAME: VALUE'")
    return join_headers([*headers.items(), *check_headers({name.strip(): text}).items()])

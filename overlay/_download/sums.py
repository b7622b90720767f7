"""Lists of checksums, such as SHA256SUMS, as coreutils, the BSDs and OpenSSL write them. There is no I/O here.

Lines of other kinds are passed over, since such lists often carry comments and a signature, which is not checked.
A file whose sum is missing, malformed or in doubt is an error, and is never fetched unchecked.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable
from urllib.parse import unquote, urlsplit

from _tightlink.errors import FileError
from _tightlink.files import decode_text
from _tightlink.text import printable
from overlay._download.lists import BLANKS
from overlay._download.sources import Checksum

_PLAIN = re.compile(r"(?P<digest>[0-9a-f]{16,})(?:[ \t\xa0]+\*?(?P<name>.+))?", re.IGNORECASE)
_TAGGED = re.compile(r"(?P<tag>[\w/-]+)\s*\((?P<name>.+)\)\s*=\s*(?P<digest>[0-9a-f]+)", re.IGNORECASE)


class Sums:
    """The sums of one `algorithm` in a list. `label` names the list in messages."""

    def __init__(self, data: bytes, label: str, algorithm: str) -> None:
        self._label, self._algorithm = label, algorithm
        self._by_name: defaultdict[str, list[tuple[list[str], str]]] = defaultdict(list)  # by the last part
        digits = 2 * hashlib.new(algorithm, usedforsecurity=False).digest_size
        for raw in decode_text(data, label).split("\n"):
            line = raw.strip(BLANKS)
            match = _TAGGED.fullmatch(line.removeprefix("\\")) or _PLAIN.fullmatch(line.removeprefix("\\"))
            if match and len(match["digest"]) == digits and self._is_ours(match.groupdict().get("tag")):
                parts = _parts(match["name"] or "", escaped=line.startswith("\\"))
                self._by_name[parts[-1]].append((parts, match["digest"].lower()))
        if not self._by_name:
            raise FileError(f"{label} has no {algorithm} checksum, which would have {digits} hex digits")

    def _is_ours(self, tag: str | None) -> bool:
        """OpenSSL 3 writes SHA2-256 for SHA256."""
        name = (tag or self._algorithm).lower().replace("sha2-", "sha")
        return re.sub("[-_]", "", name) == self._algorithm.replace("_", "")

    def checksum_of(self, urls: Iterable[str], names: Iterable[str | None], *, alone: bool) -> Checksum:
        """By the URLs' paths, or else by `names`. A sum with no name will do for a file that is `alone`."""
        paths = [*(unquote(urlsplit(url).path) for url in urls), *filter(None, names)]
        for path in paths:
            if (parts := _parts(path))[-1] and (found := self._best(parts)):
                return found
        if alone and list(self._by_name) == [""] and (found := self._best([""])):
            return found
        raise FileError(
            f"{self._label} has no {self._algorithm} checksum for {printable(_parts(paths[0])[-1])}"
        )

    def _best(self, parts: list[str]) -> Checksum | None:
        """Of the lines with this file name, the one whose folders fit best."""

        def fit(listed: list[str]) -> int:
            return len(listed) if parts[-len(listed) :] == listed else 0

        lines = self._by_name.get(parts[-1], [])
        best = max((fit(listed) for listed, _ in lines), default=0)
        digests = {digest for listed, digest in lines if fit(listed) == best}
        if len(digests) > 1:
            raise FileError(
                f"{self._label} has {len(digests)} different checksums for {printable(parts[-1])}"
            )
        return Checksum(self._algorithm, digests.pop()) if digests else None


def _parts(name: str, *, escaped: bool = False) -> list[str]:
    """coreutils marks a line in which it has escaped the name, and calls standard input "-"."""
    if escaped:
        name = re.sub(r"\\(.)", lambda match: {"n": "\n", "r": "\r"}.get(match[1], match[1]), name)
    parts = re.split("/" if escaped else r"[/\\]", name)
    return [part for part in parts if part not in ("", ".", "-")] or [""]

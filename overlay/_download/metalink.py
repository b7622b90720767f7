"""Metalink 3 and Metalink 4 (RFC 5854), and telling them from plain lists."""

import os
import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath, decode_text, read_bytes
from _tightlink.text import printable
from overlay._download.sources import (
    HASHES,
    Checksum,
    MirrorList,
    Pieces,
    parse_checksum,
    parse_list,
    safe_name,
    scheme_of,
    skipped_note,
)

# A DVD image with a hash for every 256 KiB has a Metalink of under 1 MB.
_LIMIT_BYTES = 32_000_000
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}encoding=[\"'](iso-8859-\d+|windows-125\d)", re.I)


def read_mirrors(
    path: StrPath, *, name: str | None = None, repo: str | None = None, arch: str | None = None
) -> MirrorList:
    """Read a Metalink, a pacman mirror list or a list of URLs, whichever `path` holds.

    `name` is the file wanted, where the list gives folders or the Metalink has several files.
    `repo` and `arch` fill pacman's `$repo` and `$arch`.
    """
    data, label = read_bytes(path, _LIMIT_BYTES), os.fspath(path)
    if re.match(rb"[\s\xef\xbb\xbf\xfe\xff]*<(?!\w+://)", data[:400].replace(b"\0", b"")):
        return parse_metalink(data, label, name=name)
    return parse_list(data, label, name=name, repo=repo, arch=arch)


def parse_metalink(data: bytes, label: str = "Metalink", *, name: str | None = None) -> MirrorList:
    """Raises only FileError. `name` picks one file of several."""
    root = _parse_xml(data, label)
    if _tag(root) != "metalink":
        raise FileError(f"{label} is not a Metalink: it holds <{printable(_tag(root), 40)}>")
    try:
        return _describe(_choose_file(root, name))
    except UsageError as error:
        raise FileError(f"{label}: {error}") from None


def _parse_xml(data: bytes, label: str) -> Element:
    # Editors change the encoding and leave the declaration, so that counts only when nothing else fits.
    try:
        text = decode_text(data, label)
    except FileError:
        if not (declared := _DECLARED_ENCODING.match(data)):
            raise
        try:
            text = data.decode(declared[1].decode())
        except (LookupError, UnicodeDecodeError):
            raise FileError(f"{label} is not in the encoding that it declares; save it as UTF-8") from None
    try:
        return fromstring(text.lstrip("\ufeff \t\n").rstrip("\x1a"))
    except DefusedXmlException:
        raise FileError(f"{label} defines XML entities, which a Metalink has no use for") from None
    except (ParseError, ValueError) as error:
        raise FileError(f"{label} is not well-formed XML: {error}") from None


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _find(parent: Element, tag: str, wrapper: str = "") -> list[Element]:
    """Children called `tag`. Version 3 keeps them inside `wrapper`; version 4 does not."""
    holders = [parent, *(child for child in parent if _tag(child) == wrapper)]
    return [child for holder in holders for child in holder if _tag(child) == tag]


def _choose_file(root: Element, name: str | None) -> Element:
    files = _find(root, "file", "files")
    if not files:
        raise UsageError("it describes no file")
    matches = [
        file
        for file in files
        if len(files) == 1 or (name and name in (file.get("name"), safe_name(file.get("name", ""))))
    ]
    if len(matches) != 1:
        names = printable(", ".join(file.get("name", "?") for file in files))
        raise UsageError(f"it describes {len(files)} files; choose one with --name: {names}")
    return matches[0]


def _describe(file: Element) -> MirrorList:
    urls, skipped = [], []
    for element in sorted(_find(file, "url", "resources"), key=_rank):
        url = (element.text or "").strip()
        scheme = "bittorrent" if element.get("type") == "bittorrent" else scheme_of(url)
        if scheme in ("http", "https"):
            urls.append(url)
        else:
            skipped.append(scheme or "malformed")
    if not urls:
        raise UsageError("it has no HTTP or HTTPS mirror")
    size = next((_number(element.text, "size") for element in _find(file, "size")), None)
    whole = _strongest(_find(file, "hash", "verification"))
    checksum: Checksum | None = parse_checksum(whole[0], whole[1].text or "") if whole else None
    return MirrorList(
        tuple(dict.fromkeys(urls)),
        safe_name(file.get("name", "")),
        size,
        checksum,
        _pieces(file, size),
        skipped_note(skipped),
    )


def _rank(url: Element) -> int:
    """Version 4 puts the lowest priority first, version 3 the highest preference."""
    for attribute, sign in (("priority", 1), ("preference", -1)):
        if re.fullmatch(r"[0-9]{1,9}", value := url.get(attribute, "").strip()):
            return sign * int(value)
    return 10**9


def _number(text: str | None, what: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", digits := (text or "").strip()):
        raise UsageError(f"the {what} '{printable(digits, 40)}' is not a number of bytes")
    return int(digits)


def _strongest(elements: list[Element]) -> tuple[str, Element] | None:
    by_type = {element.get("type", "").strip().lower().replace("-", ""): element for element in elements}
    return next(((algorithm, by_type[algorithm]) for algorithm in HASHES if algorithm in by_type), None)


def _pieces(file: Element, size: int | None) -> Pieces | None:
    if not (found := _strongest(_find(file, "pieces", "verification"))):
        return None
    algorithm, element = found
    length = _number(element.get("length"), "piece length")
    hashes = _find(element, "hash")
    if all("piece" in item.attrib for item in hashes):  # version 3 numbers them
        hashes.sort(key=lambda item: _number(item.get("piece"), "piece number"))
    if length == 0 or (size is not None and len(hashes) != -(-size // length)):
        raise UsageError(f"{len(hashes)} pieces of {length} bytes do not make up the file")
    return Pieces(algorithm, length, tuple(parse_checksum(algorithm, h.text or "").hexdigest for h in hashes))

"""Reading Metalink 3 and Metalink 4 (RFC 5854), the XML files that describe a download. This module does no I/O.

The two versions differ mainly in how their elements nest, so one reader serves both. Signatures are not read.
"""

import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from _tightlink.errors import FileError, UsageError
from _tightlink.files import decode_text
from _tightlink.text import printable
from overlay._download.sources import (
    HASHES,
    NO_PRIORITY,
    Checksum,
    MirrorList,
    Pieces,
    parse_checksum,
    safe_name,
    scheme_of,
    skipped_note,
)

_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}encoding=[\"'](iso-8859-\d+|windows-125\d)", re.I)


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
    urls, skipped, limits = [], [], {}
    for element in sorted(_find(file, "url", "resources"), key=_rank):
        url = (element.text or "").strip()
        scheme = "bittorrent" if element.get("type") == "bittorrent" else scheme_of(url)
        if scheme in ("http", "https"):
            urls.append(url)
            if most := _connection_limit(element):
                limits[url] = most
        else:
            skipped.append(scheme or "malformed")
    if not urls:
        raise UsageError("it has no HTTP or HTTPS mirror")
    size = _size(file)
    pieces, checksum = _pieces(file, size), None
    if whole := _strongest(_find(file, "hash", "verification")):
        algorithm, element = whole
        alternates = () if pieces else _alternates(file, algorithm)  # pieces describe one version only
        checksum = Checksum(algorithm, parse_checksum(algorithm, element.text or "").hexdigest, alternates)
    return MirrorList(
        tuple(dict.fromkeys(urls)),
        safe_name(file.get("name", "")),
        size,
        checksum,
        pieces,
        skipped_note(skipped),
        _connections=next(map(_connection_limit, _find(file, "resources")), None),
        _connections_to=limits,
    )


def _alternates(file: Element, algorithm: str) -> tuple[tuple[int | None, str], ...]:
    """Fedora's mm0:alternates."""
    return tuple(
        (_size(version), parse_checksum(algorithm, element.text or "").hexdigest)
        for version in _find(file, "alternate", "alternates")
        for element in _find(version, "hash", "verification")
        if _algorithm(element) == algorithm
    )


def _size(file: Element) -> int | None:
    return next((_number(element.text, "size") for element in _find(file, "size")), None)


def _connection_limit(element: Element) -> int | None:
    text = element.get("maxconnections", "").strip()
    return int(text) or None if re.fullmatch(r"[0-9]{1,9}", text) else None


def _algorithm(element: Element) -> str:
    return element.get("type", "").strip().lower().replace("-", "")


def _rank(url: Element) -> int:
    """Version 4 puts the lowest priority first, version 3 the highest preference."""
    for attribute, sign in (("priority", 1), ("preference", -1)):
        if re.fullmatch(r"[0-9]{1,9}", value := url.get(attribute, "").strip()):
            return sign * int(value)
    return NO_PRIORITY


def _number(text: str | None, what: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", digits := (text or "").strip()):
        raise UsageError(f"the {what} '{printable(digits, 40)}' is not a number of bytes")
    return int(digits)


def _strongest(elements: list[Element]) -> tuple[str, Element] | None:
    by_type = {_algorithm(element): element for element in elements}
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

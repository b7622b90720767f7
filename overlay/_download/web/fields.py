"""What a server's header fields say: digests (RFC 3230, 9530), links (RFC 8288), names and times.

This module does no I/O.
"""

import base64
import hashlib
import re
import time
from collections.abc import Iterator
from urllib.parse import unquote

_ALGORITHMS = {"sha-512": "sha512", "sha-256": "sha256", "sha": "sha1", "md5": "md5"}  # strongest first
_LINK = re.compile(r'<([^<>]*)>((?:\s*;\s*[^\s;,=]+(?:\s*=\s*(?:"[^"]*"|[^\s;,]*))?)*)')
_PARAMETER = re.compile(r';\s*([^\s;,=]+)(?:\s*=\s*(?:"([^"]*)"|([^\s;,]*)))?')
_DISPOSITION = re.compile(r'(?:^|;)\s*([^\s;=]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;]*))')


def strongest_digest(*values: str) -> tuple[str, str] | None:
    """The algorithm and hex digest, from `Digest` or `Repr-Digest` values. What is malformed is passed over."""
    found = {}
    for item in ",".join(values).split(","):
        name, _, text = item.partition(";")[0].partition("=")
        if algorithm := _ALGORITHMS.get(name.strip().lower()):
            size, text = hashlib.new(algorithm, usedforsecurity=False).digest_size, text.strip(' \t:"')
            try:  # some servers send hex, which its length gives away
                digest = bytes.fromhex(text) if len(text) == 2 * size else base64.b64decode(text + "==")
            except ValueError:
                continue
            if len(digest) == size:
                found[algorithm] = digest.hex()
    return next(((name, found[name]) for name in _ALGORITHMS.values() if name in found), None)


def links(value: str, relation: str) -> Iterator[tuple[str, dict[str, str]]]:
    """The target and the parameters of each link of this relation."""
    for target, rest in _LINK.findall(value):
        parameters = {name.lower(): quoted or bare for name, quoted, bare in _PARAMETER.findall(rest)}
        if relation in parameters.get("rel", "").lower().split() and "anchor" not in parameters:
            yield target.strip(), parameters


def suggested_name(disposition: str) -> str:
    """The name in a `Content-Disposition` value (RFC 6266), as the server gave it, and so not yet safe to use."""
    found = {
        name.lower(): re.sub(r'\\(["\\])', r"\1", quoted) or bare.strip()
        for name, quoted, bare in _DISPOSITION.findall(disposition)
    }
    if extended := re.fullmatch(r"(utf-8|iso-8859-1)'[^']*'(.+)", found.get("filename*", ""), re.IGNORECASE):
        return unquote(extended[2], extended[1], errors="replace")
    name = found.get("filename", "")  # most servers send UTF-8 here, though the RFC says ISO 8859-1
    return name if name.isprintable() else name.encode(errors="surrogateescape").decode("latin-1")


def date_s(text: str) -> float | None:
    """An HTTP date (RFC 9110, section 5.6.7) in seconds since the epoch."""
    import calendar
    import email.utils

    try:
        date = email.utils.parsedate_tz(text)
        return calendar.timegm(date[:6]) - (date[9] or 0) if date else None
    except (ValueError, OverflowError):
        return None


def retry_after_s(text: str, date: str) -> float | None:
    """Seconds or a time (RFC 9110, section 10.2.3). A time is by the server's clock, which `date` shows."""
    if re.fullmatch(r"[0-9]{1,18}(\.[0-9]+)?", text):
        return float(text)
    until_s = date_s(text) if text else None
    return None if until_s is None else max(0.0, until_s - (date_s(date) or time.time()))

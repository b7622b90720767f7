"""Telling a web page about the file, such as a sign-in form or an error, from the file itself. There is no I/O here.

The label alone will not do, since many scripts send every file as text/html. Nor will a tag, since a page needs none.
"""

import codecs
import re
from collections.abc import Collection

_PAGE_NAME = re.compile(r"(\.[sx]?html?|/)$", re.IGNORECASE)
_BINARY_NAME = re.compile(
    r"\.(iso|img|bin|dmg|exe|msi|deb|rpm|apk|jar|whl|zip|7z|rar|tar|t?gz|t?xz|t?bz2?|zst|pdf|qcow2)$",
    re.IGNORECASE,
)
_BINARY_BYTE = re.compile(rb"[\0-\x08\x0b\x0e-\x1a\x1c-\x1f]")  # the MIME Sniffing Standard's
_DOCUMENT = re.compile(rb"<(!doctype html|html)\b", re.IGNORECASE)
_MARKUP = re.compile(rb"<([!?]|/?[a-z][a-z0-9-]*(\s[^<>]*)?/?>)", re.IGNORECASE)


def is_unwanted_page(head: bytes, media_type: str, disposition: str, names: Collection[str]) -> bool:
    """`head` is the start of the body, and `names` are what the user and the URL call the file."""
    if any(map(_PAGE_NAME.search, names)):
        return False
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", "replace").encode()
    text = head.removeprefix(codecs.BOM_UTF8).lstrip()
    binary_name = any(map(_BINARY_NAME.search, names))
    if _DOCUMENT.match(text):
        return binary_name or "html" in media_type
    if "html" not in media_type or _BINARY_BYTE.search(text) or disposition.lower().startswith("attachment"):
        return False
    return binary_name or (bool(_MARKUP.search(text)) and not text.startswith((b"{", b"[")))

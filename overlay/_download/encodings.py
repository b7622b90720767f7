"""Deciding whether a `Content-Encoding` describes the file or only its transfer, and undoing it.

We ask for no encoding, but some servers pack the file anyway, and others label a stored .tar.gz as gzip. Unpacking
is right for the first and spoils the second, so the file's name and media type are used to tell them apart.
"""

import re
import zlib
from collections.abc import Iterable, Iterator
from urllib.parse import unquote

from overlay._download.errors import MirrorFault, PassingFault
from overlay._download.web.connection import Response
from overlay._download.web.fields import suggested_name

#: The most output at a time, so that a small body that unpacks to gigabytes cannot fill the memory.
_STEP_BYTES = 1 << 20
_GZIP = b"\x1f\x8b\x08"
# For each encoding: the media types and the endings of files that are stored so.
_STORED = {
    "gzip": (r"gzip|gunzip|tgz|compressed", r"gz|tgz|svgz|taz|crate"),
    "deflate": (r"zlib", r"zz|zlib"),
    "br": (r"brotli", r"br"),
    "zstd": (r"zstd", r"zst|tzst"),
    "compress": (r"compress", r"z"),
    "bzip2": (r"bzip", r"bz2|tbz2?"),
    "xz": (r"x-xz", r"xz|txz"),
}


def can_unpack(encoding: str) -> bool:
    return encoding in ("gzip", "deflate")


def is_stored_packed(response: Response, typed_path: str, encoding: str, start: bytes) -> bool:
    """Whether the server's words show that the bytes sent are the file, as Apache labels a .tar.gz."""
    if encoding not in _STORED:
        return False
    types, endings = _STORED[encoding]
    offered = suggested_name(response.header("content-disposition"))
    names = (offered, unquote(response.url.target.partition("?")[0]), typed_path)
    if not re.search(types, response.media_type) and not any(
        re.search(rf"\.({endings})$", name.strip(), re.IGNORECASE) for name in names
    ):
        return False
    try:  # a server may also pack an archive once more for the transfer
        return encoding != "gzip" or zlib.decompressobj(wbits=31).decompress(start, len(_GZIP)) != _GZIP
    except zlib.error:
        return True


def unpack(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    if not can_unpack(encoding):
        raise MirrorFault(f"sends the file as {encoding}, though asked not to")
    inflater = None
    try:
        for data in blocks:
            while data:
                if inflater is None or inflater.eof:  # gzip allows several members
                    # "deflate" should have zlib's header, which starts so, but often has none.
                    wbits = 31 if encoding == "gzip" else 15 if data[0] & 0x8F == 8 else -15
                    inflater = zlib.decompressobj(wbits)
                yield inflater.decompress(data, _STEP_BYTES)
                data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
        if inflater:
            yield inflater.flush()
    except zlib.error:
        raise MirrorFault(f"sends damaged {encoding}") from None
    if inflater and not inflater.eof:
        raise PassingFault("closed the connection early")


def unpack_bytes(data: bytes, encoding: str, limit_bytes: int) -> bytes:
    """Stops soon after `limit_bytes`."""
    whole = bytearray()
    for block in unpack([data], encoding):
        whole += block
        if len(whole) >= limit_bytes:
            break
    return bytes(whole)

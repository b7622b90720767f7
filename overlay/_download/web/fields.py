"""What a server's header fields say of the file: its digest (RFC 3230, 9530) and its links (RFC 8288). No I/O."""

import base64
import hashlib
import re
from collections.abc import Iterator

_ALGORITHMS = {"sha-512": "sha512", "sha-256": "sha256", "sha": "sha1", "md5": "md5"}  # strongest first
_LINK = re.compile(r'<([^<>]*)>((?:\s*;\s*[^\s;,=]+(?:\s*=\s*(?:"[^"]*"|[^\s;,]*))?)*)')
_PARAMETER = re.compile(r';\s*([^\s;,=]+)(?:\s*=\s*(?:"([^"]*)"|([^\s;,]*)))?')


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

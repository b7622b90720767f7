"""The overlay's key file.

It is one line of text: `tightlink-key-1:` and 64 hexadecimal digits, which are the 32-byte secret. White space
and anything after a `#` are ignored. No error message quotes the file.
"""

import os
import re
import secrets

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath, decode_text, read_text

#: The version of the file's format, which stands in its prefix.
_VERSION = 1
#: The file format's. It is the size of the Ed25519 seed that is derived from it (RFC 8032).
_SECRET_BYTES = 32


def generate_key(path: StrPath) -> None:
    """Write a new key that only its owner can read. An existing file is never replaced."""
    name = os.fspath(path)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise FileError(f"{name} already exists; a new key would lock out the old one's members") from None
    except OSError as error:
        raise FileError(f"cannot write {name}: {error.strerror}") from None
    try:
        with open(descriptor, "w") as file:
            file.write(f"tightlink-key-{_VERSION}:{secrets.token_hex(_SECRET_BYTES)}\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        os.unlink(path)
        raise FileError(f"cannot write {name}: {error.strerror}") from None


def read_key(path: StrPath) -> bytes:
    """The secret. No message quotes the file, since even a damaged key is nearly the key."""
    name = os.fspath(path)
    if name.startswith("tightlink-key-") and ":" in name:
        raise FileError("give the name of the key's file, not the key itself")
    return _parse(read_text(path, 1 << 16), name)


def parse_key(key: bytes | str) -> bytes:
    """The secret in what a key file holds, as a secret store hands it over."""
    if not isinstance(key, bytes | str):
        raise UsageError(f"`key` takes the contents of a key file, not a {type(key).__name__}")
    try:
        return _parse(key if isinstance(key, str) else decode_text(key, "`key`"), "`key`")
    except FileError as error:
        raise UsageError(str(error)) from None


def _parse(text: str, name: str) -> bytes:
    lines = (line.partition("#")[0] for line in text.split("\n"))
    match = re.fullmatch(r"tightlink-key-([0-9]{1,6}):(.*)", "".join("".join(lines).split()), re.IGNORECASE)
    if match is None:
        raise FileError(f"{name} is not a tightlink key; make one with `tightlink keygen`")
    if int(match[1]) != _VERSION:
        raise FileError(f"{name} is a version {match[1]} key; upgrade tightlink to use it")
    if not re.fullmatch(f"[0-9a-fA-F]{{{2 * _SECRET_BYTES}}}", match[2]):
        raise FileError(f"{name} is a damaged key; copy it again from the host that made it")
    return bytes.fromhex(match[2])

"""Reading files as people save them, and writing files so that a crash loses nothing."""

import codecs
import contextlib
import os
import secrets
from pathlib import Path

from _tightlink.errors import FileError

StrPath = str | os.PathLike[str]

# UTF-32's marks come first because the little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, name: str) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with its line ends made "\\n". `name` is for the error message."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # UTF-16 with no mark; our formats start in ASCII
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(f"{name}: line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: StrPath, limit_bytes: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise FileError(f"cannot read {os.fspath(path)}: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise FileError(f"{os.fspath(path)} is larger than {limit_bytes:,} bytes; is it the right file?")
    return data


def read_text(path: StrPath, limit_bytes: int) -> str:
    return decode_text(read_bytes(path, limit_bytes), os.fspath(path))


def check_writable(*paths: StrPath | None) -> None:
    """Raise `FileError` now for a file that would otherwise fail only after a long survey or transfer."""
    for name in (os.fspath(path) for path in paths if path):
        folder = os.path.dirname(name) or "."
        if os.path.exists(name) and not os.path.isfile(name):  # an atomic write would replace a device
            raise FileError(f"cannot write {name}: it is not a regular file")
        if not os.path.isdir(folder):
            raise FileError(f"cannot write {name}: there is no folder {folder}")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise FileError(f"cannot write {name}: its folder is read-only")


def write_atomically(path: StrPath, data: bytes) -> None:
    """Afterwards, even after a crash, `path` holds all of `data` or whatever it held before."""
    check_writable(path)
    target = Path(path)
    scratch = target.parent / f".tightlink-{secrets.token_hex(6)}.tmp"
    try:
        with open(scratch, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise FileError(f"cannot write {target}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()

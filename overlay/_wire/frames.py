"""Frames: a four-byte big-endian length, then one msgpack map with string keys. There is no I/O here.

Unknown keys are ignored, so that later releases can add some. Nil is the same as absent, a missing flag is false,
and a number may be an integer or a float.

Anybody can send a frame, so these limits are checked before any field is used, and a frame beyond them closes
the connection:

- Its length is at most 4,096 bytes before the hello is answered. After that it is at most 294,912 from a guest,
  and 1,048,576 otherwise.
- Maps and lists nest at most 8 deep, and each has at most 4,096 items.
- All of them together have at most 32,768, where each counts as one plus its items.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import msgpack

from _tightlink.errors import PeerError

#: The wire format's size of a frame's length.
HEADER_BYTES = 4
#: The wire format's. It bounds the memory that one connection can take.
MAX_FRAME_BYTES = 1 << 20
#: From two TLS records on, sparing a copy is worth a separate path.
LARGE_FRAME_BYTES = 1 << 15
_BIN_32 = b"\xc6"  # msgpack's mark for bytes with a four-byte length
#: The wire format's limits on one list or map, on all their items, and on nesting. One byte of msgpack can
#: become sixty of Python objects, so a frame's length alone does not bound memory.
MAX_LIST, MAX_ITEMS, MAX_DEPTH = 4096, 32_768, 8

_T = TypeVar("_T")
_C = TypeVar("_C", list[Any], dict[str, Any])


class ProtocolError(PeerError):
    """The other side sent something that the protocol does not allow."""


class Message:
    """A decoded map. Each getter checks type and range; fields that nobody asks for are ignored."""

    def __init__(self, fields: Mapping[str, object]) -> None:
        self.fields = fields

    def __contains__(self, key: str) -> bool:
        return self.fields.get(key) is not None

    def _get(self, key: str, kind: type[_T], default: _T | None = None) -> _T:
        value = self.fields.get(key)
        if value is None:
            value = default
        if type(value) is not kind:
            raise _bad(key)
        return value

    def flag(self, key: str) -> bool:
        """A missing flag is false."""
        return self._get(key, bool, False)

    def integer(self, key: str, low: int = 0, high: int = 2**63 - 1, *, default: int | None = None) -> int:
        value = self._get(key, int, default)
        if not low <= value <= high:
            raise _bad(key)
        return value

    def number(
        self, key: str, low: float = -1e18, high: float = 1e18, *, default: float | None = None
    ) -> float:
        value = self.fields.get(key)
        value = float(value) if type(value) is int else self._get(key, float, default)
        if math.isnan(value) or not low <= value <= high:
            raise _bad(key)
        return value

    def text(self, key: str, limit: int = 1024, *, default: str | None = None) -> str:
        """Not safe to show until it has been through `printable`."""
        value = self._get(key, str, default)
        if len(value) > limit:
            raise _bad(key)
        return value

    def blob(self, key: str, size: int | None = None) -> bytes:
        value = self._get(key, bytes)
        if size is not None and len(value) != size:
            raise _bad(key)
        return value

    def message(self, key: str) -> "Message":
        return Message(self._get(key, dict))

    def items(self, key: str, kind: type[_T]) -> list[_T]:
        """A list whose items are all of one type."""
        values = self._get(key, list)
        if any(type(value) is not kind for value in values):
            raise _bad(key)
        return values

    def messages(self, key: str) -> list["Message"]:
        return [Message(fields) for fields in self.items(key, dict)]


def _bad(key: str) -> ProtocolError:
    return ProtocolError(f"sent a message whose {key!r} is missing or invalid")


def encode_frame(fields: Mapping[str, object]) -> bytes:
    body: bytes = msgpack.packb(fields)
    return len(body).to_bytes(HEADER_BYTES, "big") + body


def frame_parts(fields: Mapping[str, object]) -> list[bytes | bytearray]:
    """The frame in parts. A large `data` field comes last, as the object that it is."""
    data = fields.get("data")
    if not isinstance(data, bytes | bytearray) or len(data) < LARGE_FRAME_BYTES:
        return [encode_frame(fields)]
    rest = {key: value for key, value in fields.items() if key != "data"}
    head = msgpack.packb(rest | {"data": None})[:-1] + _BIN_32 + len(data).to_bytes(4, "big")
    return [(len(head) + len(data)).to_bytes(HEADER_BYTES, "big") + head, data]


def body_length(header: bytes, limit_bytes: int) -> int:
    length = int.from_bytes(header, "big")
    if length > limit_bytes:
        raise ProtocolError(f"sent a frame of {length:,} bytes, over the limit of {limit_bytes:,}")
    return length


def decode_body(body: bytes | memoryview) -> Message:
    items = containers = 0

    def count(container: _C) -> _C:
        nonlocal items, containers
        containers += 1
        items += 1 + len(container)
        if items > MAX_ITEMS:
            raise ValueError("too many items")
        return container

    try:
        fields = msgpack.unpackb(
            body, list_hook=count, object_hook=count, max_array_len=MAX_LIST, max_map_len=MAX_LIST
        )
    except (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException):
        raise ProtocolError("sent a frame that is not msgpack within the limits") from None
    if not isinstance(fields, dict):
        raise ProtocolError("sent a frame that is not a map")
    if containers > MAX_DEPTH:
        _check_depth(fields)
    return Message(fields)


def _check_depth(fields: dict[str, object]) -> None:
    level: list[Any] = [fields]
    for _ in range(MAX_DEPTH):
        values = (value for item in level for value in (item.values() if isinstance(item, dict) else item))
        level = [value for value in values if isinstance(value, dict | list)]
        if not level:
            return
    raise ProtocolError(f"sent a frame nested more than {MAX_DEPTH} deep")

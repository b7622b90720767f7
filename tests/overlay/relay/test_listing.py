"""The listing of a folder, as a receiver must check it."""

import contextlib
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay._relay import listing
from overlay._relay.listing import Entry, Kind, encode_listing, parse_entries, parse_listing
from overlay._wire.frames import ProtocolError

TOP = Entry(Kind.FOLDER, 0, b"top", 0o755, 1)
GOOD = [
    TOP,
    Entry(Kind.FILE, 1, b"a\xff", 0o600, -5, 9, 4),
    Entry(Kind.LINK, 1, b"b", 0o777, 2, target=b"../x"),
]


def link(target):
    return Entry(Kind.LINK, 1, b"link", 0o777, 0, target=target)


def file(name, depth=1, mode=0o644):
    return Entry(Kind.FILE, depth, name, mode, 0)


def test_it_comes_back_as_it_went_but_for_special_bits():
    assert list(parse_listing(encode_listing(GOOD))) == GOOD
    assert [entry.mode for entry in parse_listing(encode_listing([file(b"su", 0, 0o6755)]))] == [0o755]


@pytest.mark.parametrize(
    "inside",
    [
        [file(b"..")],
        [file(b"a/b")],
        [file(b"")],
        [file(b"a"), file(b"a")],
        [file(b"a"), file(b"b", 2)],
        [link(b"a"), file(b"through", 2)],
        [link(b"/etc")],
        [link(b"../..")],
        [link(b"other/../..")],
        [file(b".tightlink-x", 0)._replace(name=b"u\n")],
        [TOP._replace(depth=depth) for depth in range(1, listing.MAX_DEPTH + 2)],
    ],
)
def test_what_could_lead_outside_is_refused(inside):
    with pytest.raises(ProtocolError, match="listing"):
        list(parse_listing(encode_listing([TOP, *inside])))


def test_a_small_message_cannot_unpack_to_a_huge_one():
    with pytest.raises(ProtocolError, match="is over"):
        parse_listing(zlib.compress(bytes(listing.MAX_LISTING_BYTES + 1), 1))


@given(st.data())
def test_damage_gives_plain_names_or_the_protocols_error(data):
    raw = bytearray(zlib.decompress(encode_listing(GOOD)))
    for _ in range(data.draw(st.integers(1, 4))):
        raw[data.draw(st.integers(0, len(raw) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(ProtocolError):
        for entry in parse_entries(bytes(raw)):
            assert entry.name not in (b"", b".", b"..") and b"/" not in entry.name
            assert not entry.target.startswith(b"/")

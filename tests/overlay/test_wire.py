import contextlib
import os
import ssl
import stat
from pathlib import Path

import msgpack
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

import overlay
from overlay._hosting.schedule import Schedule
from overlay._wire.address import Address, check_peers, parse_address
from overlay._wire.frames import MAX_DEPTH, MAX_LIST, Message, ProtocolError, decode_body, encode_frame
from overlay._wire.keys import read_key
from overlay._wire.tls import Identity
from tests.overlay.loopback import MEMBER, connect, send_fields, server

seeded = settings(derandomize=True, deadline=None)
scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False)
    | st.text()
    | st.binary()
)
values = scalars | st.lists(scalars, max_size=4) | st.dictionaries(st.text(), scalars, max_size=4)

DIGITS = bytes(range(32)).hex()


@seeded
@given(st.dictionaries(st.text(), values))
def test_frames_round_trip(fields):
    frame = encode_frame(fields)
    assert int.from_bytes(frame[:4], "big") == len(frame) - 4
    assert decode_body(frame[4:]).fields == fields


@seeded
@given(st.binary(), st.sampled_from([b"", b"\x81\xa1a"]))
def test_any_bytes_are_a_message_or_a_protocol_error(data, prefix):
    with contextlib.suppress(ProtocolError):
        assert isinstance(decode_body(prefix + data).fields, dict)


@seeded
@given(st.sampled_from(["tokens", "channel", "offset_s", "size", "hop_limit"]), values)
def test_a_changed_schedule_is_sound_or_a_protocol_error(field, value):
    with contextlib.suppress(ProtocolError):
        assert (
            Schedule.from_message(Message({**send_fields(bytes(8), count=2), field: value})).fault() is None
        )


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 0


@pytest.mark.parametrize(
    "fields", [nested(MAX_DEPTH + 1), {"a": [0] * (MAX_LIST + 1)}, {"a": [[[]] * 1000] * 1000}, [1], {1: 2}]
)
def test_frames_beyond_the_limits(fields):
    assert decode_body(msgpack.packb(nested(MAX_DEPTH)))
    with pytest.raises(ProtocolError):
        decode_body(msgpack.packb(fields))


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("a.example", "a.example", 27182),
        ("a:1", "a", 1),
        ("[::1]", "::1", 27182),
        ("[::1]:9", "::1", 9),
        ("::1", "::1", 27182),
    ],
)
def test_addresses(text, host, port):
    assert parse_address(text) == Address(host, port) == parse_address(str(Address(host, port)))


@pytest.mark.parametrize(
    "text", ["", ":5", "a:", "a:0", "a:65536", "a:x", "a:²", "[a]", "[::1", "[::1]5", "a b", "http://a/"]
)
def test_bad_addresses(text):
    with pytest.raises(overlay.UsageError):
        parse_address(text)


def test_a_new_key_is_private_and_never_replaces_one(tmp_path):
    path = tmp_path / "k"
    overlay.generate_key(path)
    secret = read_key(path)
    assert stat.S_IMODE(os.stat(path).st_mode) == 0o600
    with pytest.raises(overlay.FileError, match="already exists"):
        overlay.generate_key(path)
    assert read_key(path) == secret


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_version_1_key_opens_as_people_save_it(tmp_path, encoding):
    (tmp_path / "k").write_bytes(f"# ours\r\n  tightlink-key-1:{DIGITS} \r\n\r\n".encode(encoding))
    assert read_key(tmp_path / "k") == bytes(range(32))


def test_a_version_1_key_gives_the_same_certificate_for_ever():
    expected = (Path(__file__).parent / "version-1-certificate.pem").read_text()
    assert Identity(bytes(range(32)))._certificate == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a tightlink key"),
        (DIGITS, "not a tightlink key"),
        (f"tightlink-key-1:{DIGITS[:-1]}", "damaged"),
        (f"tightlink-key-2:{DIGITS}", "upgrade"),
    ],
)
def test_a_bad_key_is_explained_and_never_quoted(tmp_path, text, cause):
    (tmp_path / "k").write_text(text)
    with pytest.raises(overlay.FileError, match=cause) as caught:
        read_key(tmp_path / "k")
    assert DIGITS[:16] not in str(caught.value)


def test_a_key_given_as_its_file_name_is_not_quoted():
    with pytest.raises(overlay.FileError) as caught:
        read_key(f"tightlink-key-1:{DIGITS}")
    assert DIGITS[:16] not in str(caught.value)


def test_two_spellings_of_an_address_are_one_peer():
    assert check_peers(["a", "b", "a:27182", "a:1", "[::1]", "::1"]) == ["a", "b", "a:1", "[::1]"]


async def test_handshakes_do_not_pile_up_in_one_pass_of_the_loop(monkeypatch):
    steps = [0]
    step = ssl.SSLObject.do_handshake

    def counted(self):
        steps[-1] += 1
        step(self)

    class Passes(trio.abc.Instrument):
        def after_io_wait(self, timeout):
            steps.append(0)

    monkeypatch.setattr(ssl.SSLObject, "do_handshake", counted)
    trio.lowlevel.add_instrument(Passes())

    async def visit(node):
        (await connect(node, MEMBER)).close()

    async with server() as node, trio.open_nursery() as nursery:
        for _ in range(20):
            nursery.start_soon(visit, node)
    assert sum(steps) >= 40
    assert max(steps) <= 4  # the dialling and the listening side, each perhaps with a step that only sends

import gc
import random
import ssl
import tempfile
import weakref

import pytest
import trio

from _tightlink.errors import FileError
from overlay._wire import tls
from overlay._wire.tls import Identity
from overlay._wire.tls_stream import TlsStream
from tests.overlay.loopback import MEMBER, SECRET


async def pair(identity=MEMBER):
    ours, theirs = trio.socket.socketpair()
    client = TlsStream(ours, identity.client_context, server_side=False)
    server = TlsStream(theirs, identity.server_context, server_side=True)
    async with trio.open_nursery() as nursery:
        for stream in (client, server):
            nursery.start_soon(stream.shake_hands, trio.Lock())
    return client, server


@pytest.mark.parametrize("room", [1000, 16_384, 3_000_000])
async def test_parts_arrive_whole_and_in_order_whatever_the_buffer(nursery, room):
    client, server = await pair()
    parts = [random.Random(size).randbytes(size) for size in (3, 0, 16_385, 700_000)]
    nursery.start_soon(client.send_all, *parts)
    got, buffer = bytearray(await server.receive_some()), memoryview(bytearray(room))
    while len(got) < sum(map(len, parts)):
        got += buffer[: await server.receive_into(buffer)]
    assert got == b"".join(parts)
    client.socket.close()
    assert (await server.receive_into(buffer), await server.receive_some()) == (0, b"")


async def test_a_cancelled_receive_loses_nothing_and_a_cancelled_send_ends_the_stream():
    client, server = await pair()
    with trio.move_on_after(0.01):
        await server.receive_some()
    await client.send_all(b"still here")
    assert await server.receive_some() == b"still here"
    with trio.move_on_after(0.05):
        await client.send_all(bytes(20_000_000))
    with pytest.raises(OSError, match="Bad file descriptor"):
        await client.send_all(b"more")


async def test_a_damaged_record_is_an_error():
    client, server = await pair()
    await client.socket.send(b"\x17\x03\x03\x00\x20" + bytes(32))
    with pytest.raises(ssl.SSLError):
        await server.receive_some()


async def test_a_stream_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        streams = [weakref.ref(stream) for stream in await pair()]
        assert [stream() for stream in streams] == [None, None]
    finally:
        gc.enable()


async def test_the_key_needs_no_temporary_folder(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "/dev/null")
    _, server = await pair(Identity(SECRET))
    assert server.peer_has_certificate


async def test_with_no_dev_fd_the_key_goes_through_a_file_or_the_error_says_why(monkeypatch, tmp_path):
    monkeypatch.setattr(tls, "_pipe", lambda data: open("/dev/null/fd"))  # noqa: SIM115
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    _, server = await pair(Identity(SECRET))
    assert server.peer_has_certificate
    assert list(tmp_path.iterdir()) == []
    monkeypatch.setattr(tempfile, "tempdir", "/dev/null")
    with pytest.raises(FileError, match="set TMPDIR"):
        Identity(SECRET)

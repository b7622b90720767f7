"""Byte streams between real peers."""

import pytest
import trio

from _tightlink.errors import PeerError
from overlay._relay import DeliveryError, chunks
from tests.overlay.relay.world import DATA, until


async def read_all(peer, into, on_data=None):
    stream = await peer.receiver.accept_stream()
    into[peer.name] = bytearray()
    try:
        while data := await stream.receive_some(50_000):
            into[peer.name] += data
            if on_data:
                await on_data(stream)
    except PeerError as error:
        into[peer.name] = error


async def test_a_stream_longer_than_the_window_survives_the_loss_of_a_relay(world):
    relay, *others = peers = await world.peers(3, streams=True)
    source, got = await world.peer(), {}
    world.chain(*peers)
    pieces = [DATA[start : start + 3000] for start in range(0, len(DATA), 3000)] + [b"", DATA]
    for peer in peers:
        world.nursery.start_soon(read_all, peer, got)
    with trio.fail_after(30):
        async with source.sender.open_stream("live", [peer.name for peer in peers]) as stream:
            for index, piece in enumerate(pieces):
                await stream.send_all(piece)
                if index == 400:
                    relay.stop()
    assert list(stream.delivery.failed) == [relay.name]
    assert [got[peer.name] for peer in others] == [DATA * 2] * 2
    assert isinstance(got[relay.name], DeliveryError)


async def test_a_reader_that_stops_holds_the_writer_at_the_window(world):
    peer, source = await world.peer(streams=True), await world.peer()
    async with source.sender.open_stream("live", [peer.name]) as stream:
        for _ in range(chunks.WINDOW_CHUNKS):
            await stream.send_all(b"x")
        with trio.move_on_after(0.4) as timer:
            await stream.send_all(b"x")
        assert timer.cancelled_caught
        got = {}
        world.nursery.start_soon(read_all, peer, got)
    assert (got[peer.name], stream.delivery.failed) == (b"x" * chunks.WINDOW_CHUNKS, {})


async def test_a_stream_that_breaks_off_does_not_look_whole(world):
    peer, source, got = await world.peer(streams=True), await world.peer(), {}
    world.nursery.start_soon(read_all, peer, got)
    with pytest.raises(KeyError):
        async with source.sender.open_stream("live", [peer.name]) as stream:
            await stream.send_all(b"half")
            raise KeyError
    await until(lambda: isinstance(got.get(peer.name), DeliveryError))


async def test_the_writer_hears_when_no_reader_is_left(world):
    peer, source = await world.peer(streams=True), await world.peer()
    with pytest.raises(DeliveryError, match="accepts no streams"):
        async with peer.sender.open_stream("live", [source.name]):
            pass
    with pytest.raises(DeliveryError, match="closed the stream"), trio.fail_after(15):
        async with source.sender.open_stream("live", [peer.name]) as stream:
            await (await peer.receiver.accept_stream()).aclose()
            while True:
                await stream.send_all(b"x")

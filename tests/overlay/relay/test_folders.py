"""What people send: folders, several paths and pipes, to receivers that have things already."""

import io
import os
import stat

import pytest
import trio

from _tightlink.errors import FileError
from overlay._relay import listing
from tests.overlay.relay.world import CHUNK, DATA, contents


def survey_of(top):
    def seen(path):
        status = path.lstat()
        held = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        return status.st_mode, status.st_mtime_ns, held

    return {str(path.relative_to(top)): seen(path) for path in [top, *top.rglob("*")]}


@pytest.fixture
def folder(tmp_path):
    top = tmp_path / "site"
    (top / "deep" / "empty").mkdir(parents=True)
    for number in range(60):
        (top / "deep" / f"{number}.txt").write_bytes(DATA[number : 40 * number])
    (top / "large").write_bytes(DATA)
    (top / "run").write_text("#!/bin/sh\n")
    (top / "run").chmod(0o750)
    (top / "latest").symlink_to("deep/7.txt")
    os.utime(top / "large", ns=(10**18, 10**18))
    return top


@pytest.mark.usefixtures("either_way")
async def test_a_folder_arrives_with_its_modes_times_links_and_empty_folders(world, folder):
    peers = await world.peers(2)
    assert (await world.send_path(peers, folder)).failed == {}
    for peer in peers:
        assert os.listdir(peer.dir) == ["site"] and survey_of(peer.dir / "site") == survey_of(folder)


async def test_a_second_run_sends_only_what_differs_and_replaces_only_on_request(world, folder):
    peer = await world.peer()
    await world.send_path([peer], folder)
    (folder / "run").write_text("#!/bin/ed\n")
    world.writes.clear()
    assert "site/run; send with --overwrite" in (await world.send_path([peer], folder)).failed[peer.name]
    assert (await world.send_path([peer], folder, overwrite=True)).failed == {}
    assert world.writes[peer.dir] == 1 and survey_of(peer.dir / "site") == survey_of(folder)


async def test_holes_stay_holes_and_setuid_is_dropped(world, folder):
    with (folder / "disk").open("wb") as disk:
        disk.seek(200 * CHUNK)
        disk.write(b"end")
    (folder / "run").chmod(0o4755)
    peer = await world.peer()
    await world.send_path([peer], folder)
    copy = peer.dir / "site" / "disk"
    assert copy.read_bytes() == bytes(200 * CHUNK) + b"end" and 512 * copy.stat().st_blocks < 4 * CHUNK
    assert stat.S_IMODE((peer.dir / "site" / "run").stat().st_mode) == 0o755


async def test_a_link_out_is_left_behind_and_one_that_is_there_is_not_followed(world, folder, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (folder / "escape").symlink_to("../../outside")
    peer = await world.peer()
    (peer.dir / "site").mkdir()
    (peer.dir / "site" / "deep").symlink_to(outside)
    result = await world.send_path([peer], folder, overwrite=True)
    assert result.failed == {} and "escape was left out" in result.warnings[0]
    assert os.listdir(outside) == [] and not (peer.dir / "site" / "deep").is_symlink()
    assert "escape" not in os.listdir(peer.dir / "site")


@pytest.mark.parametrize("whole", [True, False], ids=["in a folder", "alone"])
async def test_overwriting_never_makes_a_file_more_readable(world, folder, whole):
    peer = await world.peer()
    old = peer.dir / ("site/large" if whole else "large")
    old.parent.mkdir(exist_ok=True)
    old.write_text("secret")
    old.chmod(0o600)
    (folder / "large").chmod(0o666)
    await world.send_path([peer], folder if whole else folder / "large", overwrite=True)
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (DATA, 0o600)


async def test_several_paths_and_a_pipe(world, folder):
    peer = await world.peer()
    await world.send_path([peer], folder / "large", also=[folder / "run"], name="renamed")
    await world.send_path([peer], io.BytesIO(b"piped"), name="input")
    assert contents(peer) == {"renamed": DATA, "run": b"#!/bin/sh\n", "input": b"piped"}


@pytest.mark.parametrize(
    ("limit", "value", "said"), [("MAX_ENTRIES", 20, "more than 20 files"), ("MAX_DEPTH", 1, "deep")]
)
async def test_too_much_is_refused_before_anybody_is_asked(world, folder, monkeypatch, limit, value, said):
    peer = await world.peer()
    monkeypatch.setattr(listing, limit, value)
    with pytest.raises(FileError, match=said):
        await world.send_path([peer], folder)
    assert contents(peer) == {}


async def test_two_senders_of_one_folder_both_succeed(world, folder):
    peer, failures = await world.peer(), []

    async def send():
        source = await world.peer(listen=False)
        failures.append((await source.sender.send(folder, [peer.name])).failed)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(send)
        nursery.start_soon(send)
    assert failures == [{}, {}] and survey_of(peer.dir / "site") == survey_of(folder)


async def test_one_peer_under_two_names_gets_one_copy(world, folder):
    peer, source = await world.peer(), await world.peer(listen=False)
    result = await source.sender.send(
        folder / "large", [peer.name, peer.name.replace("127.0.0.1", "localhost")]
    )
    assert (result.failed, world.writes[peer.dir]) == ({}, 41)


async def test_a_rate_limit_is_never_beaten(world):
    result = await world.send([await world.peer()], max_rate_bps=30e6)
    assert result.failed == {} and result.elapsed_s > 0.8 * 8 * len(DATA) / 30e6

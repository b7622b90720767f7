"""The partial file: resuming, crashes, locks and disks."""

import errno
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from _tightlink.errors import FileError
from overlay._download import download
from overlay._download.joining import OVERLAP_BYTES
from overlay._spans import Spans
from tests.overlay.download.mock_mirrors import Pipe, content, flipped

DATA = content(2_000_000)
TIGHTLINK = [sys.executable, "-c", "import sys; from tightlink._cli import main; sys.exit(main())"]


def part(out):
    return Path(f"{out}.tightlink-part")


def state(out):
    return Path(f"{out}.tightlink-state")


async def interrupt(source, out):
    source.pipe = Pipe(4e6)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(download, [source.url], out)
        while source.sent_bytes < 700_000:  # noqa: ASYNC110
            await trio.sleep(0.01)
        nursery.cancel_scope.cancel()
    source.pipe, source.requests = None, []
    assert not out.exists()


async def test_a_cancelled_download_resumes(mirror, out):
    source = await mirror(DATA)
    await interrupt(source, out)
    result = await download([source.url], out)
    assert out.read_bytes() == DATA and result.resumed_bytes > 400_000
    assert (
        min(request.span[0] for request in source.requests[1:] if request.bulk)
        == result.resumed_bytes - OVERLAP_BYTES
    )
    assert os.listdir(out.parent) == [out.name]


async def test_the_state_owes_nothing_to_the_password(mirror, out):
    source = await mirror(DATA)
    plain, source.url = source.url, source.url.replace("://", "://me:old@")
    await interrupt(source, out)
    validators = json.loads(state(out).read_text())["validators"]
    assert list(validators) == [hashlib.sha256(plain.encode()).hexdigest()[:16]]
    assert (await download([plain.replace("://", "://me:new@")], out)).resumed_bytes > 0
    assert out.read_bytes() == DATA


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
async def test_a_stopped_command_claims_only_what_it_wrote(mirror, out, stop):
    sources = [await mirror(DATA, pipe=Pipe(3e5)) for _ in range(2)]
    urls = [source.url for source in sources]
    process = await trio.lowlevel.open_process(
        [*TIGHTLINK, "get", *urls, "-o", out], stderr=subprocess.DEVNULL
    )
    try:
        with trio.fail_after(20):
            while not (state(out).exists() and json.loads(state(out).read_text())["done"]):  # noqa: ASYNC110
                await trio.sleep(0.02)
    finally:
        process.send_signal(stop)
        await process.wait()
    done, held = json.loads(state(out).read_text())["done"], part(out).read_bytes()
    assert all(held[start:end] == DATA[start:end] for start, end in done)
    for source in sources:
        source.pipe = None
    assert (await download(urls, out)).resumed_bytes == Spans(done).size
    assert out.read_bytes() == DATA


@pytest.mark.parametrize(
    ("new", "etag"),
    [(DATA + b"x", '"1"'), (content(len(DATA), 1), '"1"'), (flipped(DATA, 100_000), '"2"')],
    ids=["size", "samples", "ETag"],
)
async def test_a_changed_file_is_not_resumed(mirror, out, new, etag):
    source = await mirror(DATA)
    await interrupt(source, out)
    source.data, source.etag = new, etag
    result = await download([source.url], out)
    assert out.read_bytes() == new and "has changed" in result.warnings[0]


async def test_a_checksum_catches_damage_to_the_partial_file(mirror, out):
    source = await mirror(DATA)
    await interrupt(source, out)
    part(out).write_bytes(flipped(part(out).read_bytes(), 100_000))
    await download([source.url], out, sha256=hashlib.sha256(DATA).hexdigest())
    assert out.read_bytes() == DATA


@pytest.mark.parametrize(
    "damage",
    [
        lambda out: state(out).write_text(state(out).read_text()[:50]),
        lambda out: state(out).write_text(state(out).read_text().replace("[[0,", "[[-1,")),
        lambda out: part(out).unlink(),
        lambda out: os.truncate(part(out), 1000),
    ],
)
async def test_a_damaged_partial_download_starts_again(mirror, out, damage):
    source = await mirror(DATA)
    await interrupt(source, out)
    damage(out)
    assert (await download([source.url], out)).resumed_bytes == 0
    assert out.read_bytes() == DATA


async def test_version_1_still_resumes_and_a_newer_one_is_left_alone(mirror, out):
    data = bytes(range(250)) * 400
    source, fixture = await mirror(data), Path(__file__).with_name("state-v1.json")
    part(out).write_bytes(data[:30_000] + bytes(20_000) + data[50_000:60_000] + bytes(40_000))
    state(out).write_text(fixture.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(FileError, match="newer tightlink"):
        await download([source.url], out)
    shutil.copy(fixture, state(out))
    assert (await download([source.url], out)).resumed_bytes == 40_000
    assert out.read_bytes() == data


async def test_a_second_download_to_one_name_is_refused(mirror, out, virtual_time):
    first, second = await mirror(DATA, pipe=Pipe(8e6)), await mirror(content(len(DATA), 1))
    begun = trio.Event()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: download([first.url], out, progress=lambda _: begun.set()))
        await begun.wait()
        with pytest.raises(FileError, match="another transfer"):
            await download([second.url], out, overwrite=True)
    assert out.read_bytes() == DATA


async def test_an_existing_file_is_replaced_only_when_asked(mirror, out):
    source = await mirror(DATA, lambda m, r: out.write_bytes(b"mine") and None)  # it appears half-way
    for _ in range(2):
        with pytest.raises(FileError, match="exists"):
            await download([source.url], out)
        assert out.read_bytes() == b"mine"
    await download([source.url], out, overwrite=True)
    assert out.read_bytes() == DATA


async def test_a_full_disk_is_named_and_the_download_resumes(mirror, out, monkeypatch):
    sources = [await mirror(DATA) for _ in range(3)]

    def write_until_full(fd, data, offset):
        if offset >= 600_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return os.pwritev(fd, [data[: 600_000 - offset]], offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", write_until_full)
        with pytest.raises(FileError, match="disk is full"):
            await download([source.url for source in sources], out)
    assert not out.exists()
    assert (await download([source.url for source in sources], out)).resumed_bytes <= 600_000
    assert out.read_bytes() == DATA


async def test_bytes_that_a_failed_sync_may_have_lost_are_fetched_again(mirror, out, monkeypatch):
    """The disk loses all that was written since the first sync, and says so once."""
    source, synced, fsync = await mirror(DATA, pipe=Pipe(1e6)), [], os.fsync

    def lose_once(descriptor):
        if os.path.samestat(os.fstat(descriptor), part(out).stat()):
            synced.append(part(out).read_bytes())
            if len(synced) == 2:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lose_once)
        with pytest.raises(FileError, match="Input/output error"):
            await download([source.url], out)
    part(out).write_bytes(synced[0])
    source.pipe = None
    assert (await download([source.url], out)).resumed_bytes > 0
    assert out.read_bytes() == DATA


async def test_a_file_over_4_gib(mirror, out):
    """Nearly all of it is a hole that an earlier run is said to have fetched."""
    size, tail = (1 << 32) + len(DATA) // 2, DATA

    class Huge:
        def __len__(self):
            return size

        def __getitem__(self, span):
            zeros = max(0, min(span.stop, size - len(tail)) - span.start)
            return (
                bytes(zeros)
                + tail[span.start + zeros - (size - len(tail)) :][: span.stop - span.start - zeros]
            )

    if shutil.disk_usage(out.parent).free < size:
        pytest.skip("the disk has no room for 4 GiB")
    source = await mirror(Huge(), lambda m, r: m.ranged(r.span[0], min(r.span[1], r.span[0] + len(DATA))))
    await interrupt(source, out)
    state(out).write_text(json.dumps({**json.loads(state(out).read_text()), "done": [[0, size - len(tail)]]}))
    assert (await download([source.url], out)).size_bytes == size
    with out.open("rb") as file:
        file.seek(size - len(tail))
        assert file.read() == tail
    out.unlink()

"""What mirrors get wrong. Each case ends in the right bytes, or in a clear error and no file."""

import dataclasses
import email.utils
import gzip
import hashlib
import os
import time

import pytest
import trio

from overlay._download import DownloadError, MirrorList, download, transfer
from overlay._download import mirror as mirror_module
from overlay._download.sources import Pieces
from selection import Path, Topology
from tests.overlay.download.mock_mirrors import Pipe, Reply, content, flipped

DATA = content(1_500_000)
SHA256 = hashlib.sha256(DATA).hexdigest()
PAGE = b"<!DOCTYPE html><html><body>Not found</body></html>"


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(mirror_module, "_FIRST_RETRY_S", 0.01)
    monkeypatch.setattr(mirror_module, "_PATIENCE_TIMEOUTS", 0)


async def fetch(mirrors, out, data=DATA, **options):
    with trio.fail_after(15):
        result = await download([mirror.url for mirror in mirrors], out, **options)
    assert out.read_bytes() == data
    assert result.size_bytes == len(data)
    assert os.listdir(out.parent) == [out.name]
    return result


async def fail(mirrors, out, match, **options):
    with trio.fail_after(15), pytest.raises(DownloadError, match=match):
        await download([mirror.url for mirror in mirrors], out, **options)
    assert not out.exists()


def altered(**changes):
    return lambda m, r: dataclasses.replace(m.normal(r), **changes) if r.bulk else None


def ignores_range(m, r):
    return Reply(200, m.data)


def gzips(m, r):
    reply = m.normal(r)
    return Reply(reply.status, gzip.compress(reply.body, 1), {**reply.headers, "Content-Encoding": "gzip"})


def error_page(m, r):
    return Reply(200, PAGE, {"Content-Type": "text/html"})


def overlong(m, r):
    if r.bulk and r.span:
        return Reply(206, m.data, m.normal(r).headers, "chunked")


def cut_before_the_range(m, r):
    return r.bulk and dataclasses.replace(m.ranged(0, r.span[1]), stop_after=100_000)


def cut(m, r, size):
    return dataclasses.replace(m.normal(r), stop_after=size)


def quota_runs_out(m, r):
    return r.bulk and (Reply(200, b"quota exceeded") if m.sent_bytes else cut(m, r, 50_000))


SURVIVABLE = {
    "ignores Range": ignores_range,
    "shorter range": lambda m, r: m.ranged(r.span[0], min(r.span[1], r.span[0] + 10_000)),
    "wider range": lambda m, r: m.ranged(max(0, r.span[0] - 777), r.span[1] + 999),
    "later range": lambda m, r: r.span and r.bulk and m.ranged(r.span[0] + 5, r.span[1] + 5),
    "always the first range": lambda m, r: r.span and m.ranged(0, r.span[1] - r.span[0]),
    "200 to If-Range": lambda m, r: "if-range" in r.headers and Reply(200, m.data),
    "200 half-way": lambda m, r: r.span and r.span[0] > 0 and r.bulk and Reply(200, m.data),
    "whole file as a 206": lambda m, r: r.span and r.bulk and Reply(206, m.data, m.normal(r).headers),
    "gzip": gzips,
    "chunked": lambda m, r: dataclasses.replace(m.normal(r), framing="chunked"),
    "no length": lambda m, r: dataclasses.replace(m.normal(r), framing="close"),
    "no length or ranges": lambda m, r: Reply(200, m.data, framing="chunked"),
    "HEAD refused": lambda m, r: r.method == "HEAD" and Reply(403),
    "drops connections": altered(stop_after=100_000),
}
HOPELESS = {
    "error page": (error_page, "web page"),
    "error page half-way": (lambda m, r: r.bulk and error_page(m, r), "web page"),
    "text error for the whole": (
        lambda m, r: Reply(200, m.data, stop_after=50_000) if r.span else Reply(200, b"used up"),
        "another version",
    ),
    "text error half-way": (quota_runs_out, "another version"),
    "404": (lambda m, r: Reply(404), "HTTP 404"),
    "500 for ever": (lambda m, r: Reply(500), "HTTP 500"),
    "dies": (lambda m, r: r.bulk and cut(m, r, 1000 if m.sent_bytes else 20_000), "no mirror is left"),
    "cut short": (lambda m, r: Reply(200, m.data, stop_after=50_000), "connection early"),
    "always cut half-way": (lambda m, r: Reply(200, m.data, stop_after=700_000), "connection early"),
    "cut before the range": (cut_before_the_range, "connection early"),
    "cut gzip": (lambda m, r: dataclasses.replace(gzips(m, r), framing="close", stop_after=5000), "early"),
    "redirect loop": (lambda m, r: Reply(302, headers={"Location": "/again"}), "redirects more than"),
    "redirect to a file": (lambda m, r: Reply(302, headers={"Location": "file:///x"}), "not an HTTP"),
    "a day's wait": (lambda m, r: Reply(503, headers={"Retry-After": 86400}), "wait of 86400 s"),
}


@pytest.mark.parametrize("quirk", SURVIVABLE)
async def test_a_lone_odd_mirror_gives_the_right_bytes(mirror, out, quirk):
    await fetch([await mirror(DATA, SURVIVABLE[quirk])], out)


@pytest.mark.parametrize("quirk", HOPELESS)
async def test_a_lone_broken_mirror_gives_a_clear_error(mirror, out, quirk):
    await fail([await mirror(DATA, HOPELESS[quirk][0])], out, HOPELESS[quirk][1])


@pytest.mark.parametrize("quirk", [*SURVIVABLE, *HOPELESS])
async def test_a_good_mirror_makes_up_for_any_other(mirror, out, quirk):
    odd = await mirror(DATA, SURVIVABLE.get(quirk) or HOPELESS[quirk][0])
    await fetch([odd, await mirror(DATA)], out)


async def test_a_body_longer_than_its_range_is_not_believed(mirror, out):
    await fetch([await mirror(DATA, overlong, Pipe(1e8)), await mirror(DATA)], out)


async def test_a_stream_with_no_marked_end_is_flagged_or_checked(mirror, out):
    whole = await mirror(DATA, lambda m, r: Reply(200, m.data, framing="close"))
    assert "may be cut short" in " ".join((await fetch([whole], out)).warnings)
    out.unlink()
    await fail([await mirror(DATA[:-1], whole.quirk)], out, "checksum", sha256=SHA256)


async def test_a_gz_file_labelled_as_gzip_stays_packed(mirror, out):
    packed = gzip.compress(DATA, 1)
    labelled = await mirror(packed, lambda m, r: Reply(200, m.data, {"Content-Encoding": "gzip"}))
    for source in (labelled, await mirror(packed, gzips)):
        source.url = f"{source.origin}/file.tar.gz"
        await fetch([source], out, packed, overwrite=True)


async def test_a_web_page_can_be_asked_for(mirror, out):
    await fetch([await mirror(PAGE, error_page)], out.with_name("page.html"), PAGE)


def crawls(m, r):
    if r.bulk:
        m.pipe = Pipe(100_000)


@pytest.mark.parametrize("k", [None, 2])
@pytest.mark.parametrize(
    "quirk",
    [altered(stop_after=20_000, stall=True), altered(status=0), crawls],
    ids=["stalls", "never answers", "crawls"],
)
async def test_a_slow_mirror_does_not_hold_the_last_piece(mirror, out, quirk, k):
    slow = await mirror(DATA, quirk)
    result = await fetch([slow, await mirror(DATA, pipe=Pipe(3e6))], out, k=k)
    assert any(request.bulk for request in slow.requests)
    assert result.elapsed_s < 2.5  # its first request alone would take 3.7 s, or 20 s to time out


async def test_silence_times_out(mirror, out):
    await fail([await mirror(DATA, lambda m, r: Reply(0))], out, "sent nothing for 0.05 s", timeout_s=0.05)


@pytest.mark.parametrize("other", [DATA + b"more", flipped(DATA, -1), content(len(DATA), 1)], ids=len)
async def test_the_majority_version_wins_and_a_tie_is_an_error(mirror, out, other):
    mirrors = [await mirror(data) for data in (other, DATA, DATA)]
    await fail(mirrors[:2], out, "hold different files")
    result = await fetch(mirrors, out)
    assert not any(request.bulk for request in mirrors[0].requests)
    assert mirrors[0].url not in result.chosen


@pytest.mark.parametrize("other", [DATA + b"more", content(len(DATA), 1)], ids=len)
async def test_a_checksum_overrules_the_majority(mirror, out, other):
    await fetch([await mirror(data) for data in (other, other, DATA)], out, sha256=SHA256)


@pytest.mark.parametrize("other", [b"quota exceeded", b"", DATA[:700_000]], ids=len)
async def test_mirrors_that_ignore_range_have_a_vote(mirror, out, other):
    mirrors = [await mirror(data, ignores_range) for data in (other, DATA, DATA)]
    await fail(mirrors[:2], out, "hold different files")
    await fetch(mirrors, out)


async def test_a_file_that_changes_under_the_download_is_not_mixed(mirror, out):
    def replace_file(m, r):
        if m.sent_bytes > 100_000:
            m.data, m.etag = content(len(DATA), 1), '"2"'
        return cut(m, r, 200_000)

    await fail([await mirror(DATA, replace_file)], out, "changed during the download")


async def test_only_the_bad_piece_is_fetched_again(mirror, out):
    size = 100_000
    hashes = tuple(hashlib.sha1(DATA[i : i + size]).hexdigest() for i in range(0, len(DATA), size))

    def mend_once_sent(m, r):
        reply = m.normal(r)
        if r.span[0] <= 250_000 < r.span[1]:
            m.data = DATA
        return reply

    source = await mirror(flipped(DATA, 250_000), mend_once_sent)
    result = await download(MirrorList((source.url,), pieces=Pieces("sha1", size, hashes)), out)
    assert out.read_bytes() == DATA and result.verified
    spans = [request.span for request in source.requests if request.bulk]
    assert sum(min(end, len(DATA)) - start for start, end in spans) == len(DATA) + size


def rotten(seed):
    """Wrong all over, but not where the samples are taken."""
    offsets = range(20_000 + seed, len(DATA) - 10_000, 10_000)
    return flipped(DATA, *(o for o in offsets if not 490_000 < o % 500_000 < 500_000))


async def test_pieces_come_from_another_mirror(mirror, out):
    hashes = tuple(hashlib.md5(DATA[i : i + 65536]).hexdigest() for i in range(0, len(DATA), 65536))
    bad, good = await mirror(rotten(0)), await mirror(DATA)
    result = await download(MirrorList((bad.url, good.url), pieces=Pieces("md5", 65536, hashes)), out)
    assert out.read_bytes() == DATA
    assert any(bad.url in warning and "failed its hash" in warning for warning in result.warnings)


async def test_a_whole_file_hash_finds_the_mirror_at_fault(mirror, out):
    mirrors = [await mirror(data, pipe=Pipe(2e7)) for data in (DATA, rotten(0), DATA)]
    result = await fetch(mirrors, out, sha256=SHA256)
    assert [status.url for status in result.mirrors if status.state == "failed"] == [mirrors[1].url]


async def test_one_good_mirror_among_bad_ones_is_enough(mirror, out):
    await fetch([await mirror(data) for data in (rotten(0), rotten(1), DATA)], out, sha256=SHA256)


async def test_bytes_that_are_fetched_again_are_checked_again(mirror, out, monkeypatch):
    """The right bytes are hashed and then disbelieved, and wrong ones take their place."""
    monkeypatch.setattr(transfer, "_BATCH_S", 0.01)
    first = await mirror(DATA, overlong, Pipe(1.5e6))
    second = await mirror(flipped(DATA, 20_000))
    wanted = [first.url, second.url]
    with trio.fail_after(15):
        await download(wanted, out, k=1, sha256=SHA256, known=known_rates(wanted))
    assert hashlib.sha256(out.read_bytes()).hexdigest() == SHA256


def known_rates(urls):
    return Topology(Path(url, "self", available_bps=1e7 / n) for n, url in enumerate(urls, 1))


async def test_the_progress_says_when_a_failed_checksum_sends_it_back(mirror, out, virtual_time):
    mirrors, said = [await mirror(DATA, pipe=Pipe(len(DATA) / 2)) for _ in range(2)], []
    await fail(mirrors, out, "sha256 is", sha256="0" * 64, progress=lambda each: said.append(each.refetching))
    assert said == sorted(said) and set(said) == {False, True}


async def test_a_wrong_checksum_leaves_nothing(mirror, out):
    await fail([await mirror(DATA), await mirror(DATA)], out, f"sha256 is {SHA256}", sha256="0" * 64)
    assert not os.listdir(out.parent)


@pytest.mark.parametrize("status", [429, 503])
async def test_retry_after_pauses_that_host_alone(mirror, out, status):
    wait = 30 if status == 429 else email.utils.formatdate(time.time() + 30, usegmt=True)
    busy = await mirror(DATA, lambda m, r: r.bulk and Reply(status, headers={"Retry-After": wait}))
    result = await fetch([busy, await mirror(DATA, pipe=Pipe(5e6))], out)
    assert sum(request.bulk for request in busy.requests) == 1
    assert result.mirrors[0].state == "paused"


async def test_a_lone_mirror_is_waited_for(mirror, out):
    busy = await mirror(DATA, lambda m, r: len(m.requests) == 1 and Reply(429, headers={"Retry-After": 1}))
    await fetch([busy], out)
    assert busy.requests[1].time - busy.requests[0].time >= 1


async def test_an_expired_signed_address_is_renewed(mirror, out):
    def expire(m, r):
        if r.target.endswith("=1"):
            return Reply(403) if m.sent_bytes else cut(m, r, 100_000)

    store = await mirror(DATA, expire)
    front = await mirror(
        b"", lambda m, r: Reply(302, headers={"Location": f"{store.url}?s={len(m.requests)}"})
    )
    await fetch([front], out)
    assert len(front.requests) == 2


@pytest.mark.parametrize("size", [0, 1, 16384, 16385, 30_000])
@pytest.mark.parametrize("quirk", [None, ignores_range])
async def test_empty_and_small_files(mirror, out, size, quirk):
    await fetch([await mirror(DATA[:size], quirk) for _ in range(2)], out, DATA[:size])


async def test_a_small_file_asks_few_of_a_long_list(mirror, out):
    mirrors = [await mirror(DATA[:10_000], (lambda m, r: Reply(0)) if i < 20 else None) for i in range(100)]
    result = await fetch(mirrors, out, DATA[:10_000])
    assert sum(bool(mirror.requests) for mirror in mirrors) <= 64
    assert result.elapsed_s < 5

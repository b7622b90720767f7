"""Learning who shares a link, and keeping to the best k."""

import json
import statistics

import pytest
import trio

from overlay._download import download, steering, survey_mirrors
from overlay._download.schedule import Pipeline, Schedule
from overlay._spans import Spans
from selection import Bottleneck, Path, Topology, pick_servers
from tests.overlay.download.mock_mirrors import Pipe, Reply, content
from tests.overlay.download.test_partial import TIGHTLINK


def test_mirrors_of_any_speeds_finish_together():
    rates, size, now, step = {"a": 5e6, "b": 1e6, "c": 2e4, "stops": 3e6}, 30_000_000, 0.0, 0.005
    schedule, pipelines, fetched = Schedule(Spans([(0, size)])), {name: Pipeline(step) for name in rates}, []
    while schedule.missing:
        now += step
        for name, pipeline in pipelines.items():
            if pipeline.leases or schedule.claim(pipeline, now):
                lease = pipeline.leases[0]
                if name != "stops" or now < 1:
                    count = min(int(rates[name] * step), lease.asked_end - lease.position)
                    fetched += schedule.accept(pipeline, count, now)
                if lease.position == lease.asked_end or not schedule.is_worth_reading(pipeline, now):
                    schedule.release(pipeline, now)
    assert sum(end - start for start, end in fetched) == Spans(fetched).size == size
    assert now < (size - 3e6) / 6.02e6 + 0.4


async def test_k_avoids_a_shared_link_and_is_kept_to(mirror, out, virtual_time):
    data, shared = content(16_000_000), Pipe(2e6)
    mirrors = [await mirror(data, pipe=pipe) for pipe in (shared, shared, Pipe(1.5e6))]
    open_later = []

    def watch(progress):
        if not progress.in_trial and 0.8 * len(data) < progress.done_bytes < len(data):
            open_later.append(sum(mirror.connections for mirror in mirrors))

    result = await download([mirror.url for mirror in mirrors], out, k=2, progress=watch)
    assert out.read_bytes() == data
    assert len(result.chosen) == 2 and mirrors[2].url in result.chosen
    assert statistics.median(open_later) == 2


def saved(mirrors, rates_bps):
    return Topology([Path(f"{m.origin}/other", "self", r) for m, r in zip(mirrors, rates_bps, strict=True)])


async def test_a_saved_topology_replaces_the_trial(mirror, out, virtual_time):
    mirrors = [await mirror(content(3_000_000), pipe=Pipe(2e7)) for _ in range(3)]
    known = saved(mirrors, [50e6, 40e6, 20e6])
    known.add_bottleneck(Bottleneck(frozenset(known.flows[:2]), 50e6))
    await download([mirror.url for mirror in mirrors], out, k=2, known=known)
    assert [any(request.bulk for request in mirror.requests) for mirror in mirrors] == [True, False, True]


@pytest.mark.parametrize("fate", ["slows", "dies"])
async def test_it_chooses_again(mirror, out, fate):
    data = content(3_000_000)

    def decline(m, r):
        if m.sent_bytes > 500_000:
            m.pipe = Pipe(1e4)
            return fate == "dies" and Reply(404)

    mirrors = [await mirror(data, decline), await mirror(data)]
    with trio.fail_after(10):
        result = await download([m.url for m in mirrors], out, k=1, known=saved(mirrors, [50e6, 20e6]))
    assert result.chosen == [mirrors[1].url] and out.read_bytes() == data


async def test_a_long_list_is_tried_a_dozen_at_a_time(mirror, out):
    data, peak = content(16_000_000), []
    mirrors = [await mirror(data, pipe=Pipe(2e7 if index == 15 else 1e5)) for index in range(18)]
    urls = [mirror.url for mirror in mirrors]
    result = await download(
        urls, out, k=1, progress=lambda p: peak.append(sum(m.state == "active" for m in p.mirrors))
    )
    assert result.chosen == [urls[15]] and max(peak) == steering.TRIAL_WIDTH


async def test_a_survey_keeps_no_file_and_names_the_dead(mirror):
    data, shared = content(16_000_000), Pipe(3e6)
    a, b, c = [(await mirror(data, pipe=pipe)).url for pipe in (shared, shared, Pipe(1e6))]
    dead = (await mirror(data, lambda m, r: Reply(404))).url
    topology = await survey_mirrors([a, b, c, dead])
    assert topology.failures == {dead: "HTTP 404 Not Found"}
    choice = pick_servers(topology, 2)
    assert c in choice.chosen and choice.predicted_bps == pytest.approx(32e6, rel=0.3)


async def test_the_command(mirror, out, tmp_path):
    sources = [await mirror(content(100_000)) for _ in range(2)]
    (tmp_path / "list").write_text(f"{sources[1].origin}/\r\nftp://127.0.0.1/x\r\n", "utf-16")
    argv = [*TIGHTLINK, "get", sources[0].url, "--mirrors", tmp_path / "list", "-o", out, "--json"]
    done = await trio.run_process([*argv, "--save", tmp_path / "t"], capture_stdout=True, capture_stderr=True)
    result = json.loads(done.stdout)
    assert result["bytes"] == 100_000 and set(result["chosen"]) <= {source.url for source in sources}
    assert b"1 ftp" in done.stderr and out.read_bytes() == content(100_000)
    again = await trio.run_process(argv, capture_stderr=True, check=False)
    assert (again.returncode, again.stderr.count(b"\n")) == (1, 1) and b"--overwrite" in again.stderr

"""`pick` on mirror lists, and the lists that `--rank` writes."""

import json
import re

import pytest
import trio

from overlay._download import steering, survey_mirrors
from selection import pick_servers
from tests.overlay.download.mock_mirrors import Pipe, Reply, content
from tests.overlay.download.test_partial import TIGHTLINK

META4 = '<metalink xmlns="urn:ietf:params:xml:ns:metalink"><file name="file.bin">{}</file></metalink>'
META3 = (
    '<metalink version="3.0" xmlns="http://www.metalinker.org/"><files><file name="file.bin">'
    "<resources>{}</resources></file></files></metalink>"
)
#: The options, the whole list, and one mirror's entry from its origin and its place.
LISTS = {
    "pacman": (["--repo", "core", "--mirrors"], "## Worldwide\n{}", "Server = {0}/$repo/os/$arch\n"),
    "dnf": (["--mirrors"], "# repo = fedora-40 arch = x86_64\n{}", "{0}/fedora/$basearch/\n"),
    "apt": (["--mirrors"], "{}", "{0}/debian/\tpriority:{1}\n"),
    "metalink4": (["--metalink"], META4, '<url priority="{1}">{0}/file.bin</url>'),
    "metalink3": (["--metalink"], META3, '<url preference="5">{0}/file.bin</url>'),
}


async def pick(*args):
    argv = [*TIGHTLINK, "pick", *map(str, args)]
    return await trio.run_process(argv, capture_stdout=True, capture_stderr=True, check=False)


@pytest.mark.parametrize("kind", LISTS)
async def test_a_list_is_ranked_in_its_own_format(mirror, tmp_path, kind):
    options, whole, entry = LISTS[kind]
    data = content(16_000_000)
    dead = await mirror(data, lambda m, r: Reply(404))
    slow, fast = [await mirror(data, pipe=Pipe(rate)) for rate in (2e5, 2e6)]

    def listed(*mirrors):
        return [entry.format(each.origin, place) for place, each in enumerate(mirrors, 1)]

    (tmp_path / "list").write_text(whole.format("".join(listed(dead, slow, fast))))
    done = await pick("-k", 1, "--rank", "--name", "file.bin", *options, tmp_path / "list")
    assert done.returncode == 0, done.stderr
    text = done.stdout.decode()
    assert re.findall(r"http://127[\d.:]+", text) == [fast.origin, slow.origin, dead.origin]
    if kind == "metalink3":
        assert re.findall(r'preference="(\d+)"', text) == ["100", "99", "98"]
    else:
        assert all(each in text for each in listed(fast, slow, dead))


async def test_a_list_with_no_live_mirror_fails(mirror, tmp_path):
    dead = await mirror(b"", lambda m, r: Reply(404))
    (tmp_path / "list").write_text(dead.url)
    done = await pick("--mirrors", tmp_path / "list", "--json")
    assert done.returncode == 1 and json.loads(done.stdout)["ranked"] == [dead.url]


async def test_list_options_are_refused_for_peers():
    done = await pick("--repo", "core", "127.0.0.1:1")
    assert done.returncode == 2 and b"are for mirrors" in done.stderr


async def test_hundreds_of_mirrors_are_all_asked_over_few_connections(mirror):
    data, open_at_once = content(16_000_000), []

    def count(m, r):
        open_at_once.append(sum(each.connections for each in mirrors))

    mirrors = [await mirror(data, count, Pipe(1e5 * (1 + n % 5))) for n in range(200)]
    topology = await survey_mirrors([each.url for each in mirrors], k=3)
    assert all(each.requests for each in mirrors)
    assert (
        max(open_at_once) <= 2 * steering.PINGS_AT_ONCE
    )  # a server learns late that a connection has closed
    assert len(topology.paths) + len(topology.failures) == len(mirrors)
    assert pick_servers(topology, 3).predicted_bps > 0.7 * 3 * 8 * 5e5

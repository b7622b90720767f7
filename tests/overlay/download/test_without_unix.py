"""What Windows lacks is taken away, after trio and numpy, which have their own ways there, have loaded."""

import hashlib
import sys

import trio

from tests.overlay.download.mock_mirrors import content

WITHOUT_UNIX = """
import os, signal, socket, sys, numpy, trio

for module in ("fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[module] = None
for name in (
    "pread pwrite preadv pwritev readv writev uname fork register_at_fork fstatvfs fchmod getuid geteuid "
    "sync posix_fadvise sched_getaffinity O_NOFOLLOW O_NONBLOCK O_DIRECTORY"
).split():
    vars(os).pop(name, None)
for name in ("MSG_DONTWAIT", "MSG_NOSIGNAL", "CMSG_SPACE", "TCP_CONGESTION"):
    vars(socket).pop(name, None)
del signal.SIGPIPE, signal.SIGKILL, signal.SIGHUP

import _tightlink.system

_tightlink.system.OPEN_FILES_MOVE = False
"""


async def run(code, *args):
    argv = [sys.executable, "-c", WITHOUT_UNIX + code, *map(str, args)]
    return (await trio.run_process(argv, capture_stdout=True)).stdout.decode()


async def test_a_choice_on_the_simulator():
    code = """
import probing, selection, tightlink

network = probing.Simulator.chain([probing.Link(30e6)])
topology = trio.run(lambda: selection.survey(network, ["source"], hub="target"))
print(round(topology.path("source", "target").capacity_bps / 1e6), tightlink.pick_servers.__name__)
"""
    assert await run(code) == "30 pick_servers\n"


async def test_get_from_two_mirrors_with_a_checksum(mirror, out):
    data = content(3_000_000)
    urls = [(await mirror(data)).url for _ in range(2)]
    code = "from tightlink._cli import main; sys.exit(main())"
    await run(code, "get", *urls, "-o", out, "--checksum", f"sha256={hashlib.sha256(data).hexdigest()}")
    assert out.read_bytes() == data and list(out.parent.iterdir()) == [out]

"""What `tightlink send` is compared with: a libtorrent swarm on a running testbed.

It is timed from the moment when all its processes are up, so it pays neither for starting nor for hashing.
Run as a program, this file is one of those processes.
"""

import contextlib
import hashlib
import select
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from overlay.testbed import Testbed

_PORT = 6881
_START_S = 60.0


def time_swarm(bed: "Testbed", file: Path, limit_s: float) -> float:
    """Seconds until every receiver has the file, or `limit_s` at most. Every peer is told of every other."""
    import libtorrent

    with_hashes = libtorrent.create_torrent(libtorrent.list_files(str(file)), 0)
    libtorrent.set_piece_hashes(with_hashes, str(file.parent))
    torrent = bed.folder / "swarm.torrent"
    torrent.write_bytes(libtorrent.bencode(with_hashes.generate()))
    source, *receivers = bed.scenario.hosts
    folders = {source: file.parent, **{host: bed.folder / "swarm" / host for host in receivers}}
    addresses = [bed.address(host) for host in folders]
    elapsed_s = _race(
        bed,
        {
            host: [str(torrent), str(folder), addresses[place], *addresses[:place]]
            for place, (host, folder) in enumerate(folders.items())
        },
        limit_s,
    )
    for host in receivers if elapsed_s < limit_s else ():
        if sha256(folders[host] / file.name) != sha256(file):
            raise SystemExit(f"the swarm left a wrong file on {host}")
    return elapsed_s


def sha256(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _race(bed: "Testbed", roles: Mapping[str, Sequence[str]], limit_s: float) -> float:
    """Each process prints "ready", waits for a line, prints "done", and lives until it is killed."""
    pipe = subprocess.PIPE
    with contextlib.ExitStack() as stack:
        processes = []
        for host, role in roles.items():
            argv = [sys.executable, "-P", __file__, *role]
            process = stack.enter_context(bed.popen(host, argv, stdin=pipe, stdout=pipe, bufsize=0))
            stack.callback(process.kill)
            processes.append(process)

        def all_say(word: bytes, deadline: float) -> bool:
            for host, process in zip(roles, processes, strict=True):
                assert process.stdout is not None
                if not select.select([process.stdout], [], [], max(0, deadline - time.monotonic()))[0]:
                    return False
                if process.stdout.readline().strip() != word:
                    raise SystemExit(f"the swarm's peer on {host} ended before it was {word.decode()}")
            return True

        if not all_say(b"ready", time.monotonic() + _START_S):
            raise SystemExit("the swarm did not start")
        began = time.monotonic()
        for process in processes:
            assert process.stdin is not None
            process.stdin.write(b"go\n")
        return time.monotonic() - began if all_say(b"done", began + limit_s) else limit_s


def _swarm(torrent: str, folder: str, address: str, *others: str) -> None:
    import libtorrent

    off = ["dht", "lsd", "upnp", "natpmp", "outgoing_utp", "incoming_utp"]
    settings: Any = {"listen_interfaces": f"{address}:{_PORT}", "dht_bootstrap_nodes": ""}
    session = libtorrent.session(settings | {f"enable_{feature}": False for feature in off})
    wanted = libtorrent.load_torrent_file(torrent)
    wanted.save_path = folder
    wanted.flags &= ~(libtorrent.torrent_flags.paused | libtorrent.torrent_flags.auto_managed)
    handle = session.add_torrent(wanted)
    while str(handle.status().state) not in ("downloading", "seeding"):
        time.sleep(0.02)
    print("ready", flush=True)
    input()
    for other in others:
        handle.connect_peer((other, _PORT))
    while not handle.status().is_seeding:
        time.sleep(0.05)
    print("done", flush=True)
    sys.stdin.read()  # go on seeding


if __name__ == "__main__":
    _swarm(*sys.argv[1:])

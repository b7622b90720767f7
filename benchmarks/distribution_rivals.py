"""What `tightlink send` is compared with: a BitTorrent swarm and a plain star, on a running testbed.

Each is timed from the moment when all its processes are up, so neither pays for starting or for hashing.
Run as a program, this file is one of those processes.
"""

import contextlib
import hashlib
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from overlay.testbed import Testbed

_PORT = 6881
_LIMIT_S = 240.0


def time_swarm(bed: "Testbed", file: Path) -> float:
    """Seconds until every receiver has the file. Every peer is told of every other."""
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
            host: ["swarm", str(torrent), str(folder), addresses[place], *addresses[:place]]
            for place, (host, folder) in enumerate(folders.items())
        },
    )
    for host in receivers:
        if sha256(folders[host] / file.name) != sha256(file):
            raise SystemExit(f"the swarm left a wrong file on {host}")
    return elapsed_s


def time_star(bed: "Testbed", size_bytes: int) -> float:
    """Seconds for the source to send this much to every receiver, over one TCP connection each."""
    source, *receivers = bed.scenario.hosts
    roles = {host: ["leaf", bed.address(source), str(size_bytes)] for host in receivers}
    return _race(bed, {source: ["hub", str(size_bytes)], **roles})


def sha256(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _race(bed: "Testbed", roles: Mapping[str, Sequence[str]]) -> float:
    """Each process prints "ready", waits for a line, prints "done", and lives until it is killed."""
    pipe = subprocess.PIPE
    with contextlib.ExitStack() as stack:
        processes = []
        for host, role in roles.items():
            argv = ["timeout", str(_LIMIT_S), sys.executable, "-P", __file__, *role]
            process = stack.enter_context(bed.popen(host, argv, stdin=pipe, stdout=pipe, bufsize=0))
            stack.callback(process.terminate)
            processes.append(process)

        def expect(word: bytes) -> None:
            for host, process in zip(roles, processes, strict=True):
                if process.stdout is None or process.stdout.readline().strip() != word:
                    raise SystemExit(f"{roles[host][0]} on {host} ended before it was {word.decode()}")

        expect(b"ready")
        began = time.monotonic()
        for process in processes:
            assert process.stdin is not None
            process.stdin.write(b"go\n")
        expect(b"done")
        return time.monotonic() - began


def _on_your_marks() -> None:
    print("ready", flush=True)
    input()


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
    _on_your_marks()
    for other in others:
        handle.connect_peer((other, _PORT))
    while not handle.status().is_seeding:
        time.sleep(0.05)
    print("done", flush=True)
    sys.stdin.read()  # go on seeding


def _hub(size_bytes: str) -> None:
    data = bytes(int(size_bytes))
    with socket.create_server(("", _PORT + 1)) as server:
        _on_your_marks()
        print("done", flush=True)
        while True:
            threading.Thread(target=server.accept()[0].sendall, args=[data]).start()


def _leaf(hub: str, size_bytes: str) -> None:
    _on_your_marks()
    with socket.create_connection((hub, _PORT + 1)) as sock, sock.makefile("rb") as stream:
        if len(stream.read(int(size_bytes))) == int(size_bytes):
            print("done", flush=True)


if __name__ == "__main__":
    role, *arguments = sys.argv[1:]
    if role == "swarm":
        _swarm(*arguments)
    elif role == "hub":
        _hub(*arguments)
    else:
        _leaf(*arguments)

"""The libtorrent example, and its baseline, on a running testbed."""

import filecmp
import os
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from overlay.testbed import Testbed

_ROOT = Path(__file__).resolve().parents[1]
_LIMIT_S = 120


@dataclass(frozen=True)
class Swarm:
    """Every host but the first seeds one file, and runs a peer."""

    bed: Testbed
    file: Path
    torrent: Path

    @classmethod
    def start(cls, bed: Testbed, size_bytes: int) -> "Swarm":
        import libtorrent

        file, torrent = bed.folder / "file", bed.folder / "file.torrent"
        with file.open("wb") as stream:
            stream.write(random.Random(0).randbytes(size_bytes))
            os.fsync(stream.fileno())
        with_hashes = libtorrent.create_torrent(libtorrent.list_files(str(file)), 0)
        libtorrent.set_piece_hashes(with_hashes, str(bed.folder))
        torrent.write_bytes(libtorrent.bencode(with_hashes.generate()))
        hosts = bed.scenario.hosts[1:]
        argv = [sys.executable, "-m", __name__, str(torrent), str(bed.folder)]
        seeds = [bed.popen(host, argv, cwd=_ROOT, stdout=subprocess.PIPE) for host in hosts]
        bed.serve_all(hosts, "--guests")
        for seed in seeds:
            assert seed.stdout
            with seed.stdout:
                if not seed.stdout.readline():
                    raise SystemExit("a seed did not start")
        return cls(bed, file, torrent)

    def example(self) -> tuple[list[str], float]:
        """What the example printed, and how long its whole process took."""
        bed = self.bed
        client, *hosts = bed.scenario.hosts
        argv = ["-m", "demos.torrent_client", str(self.torrent), str(bed.folder / "out")]
        began_s = time.monotonic()
        done = bed.run(
            client, [sys.executable, *argv, *map(bed.address, hosts)], cwd=_ROOT, check=True, timeout=_LIMIT_S
        )
        elapsed_s = time.monotonic() - began_s
        self._check()
        return done.stdout.splitlines(), elapsed_s

    def baseline_s(self, hosts: Sequence[str]) -> float:
        """The same client with these seeds and no probing, from its first connection to its last piece."""
        bed = self.bed
        seeds = [bed.address(host) for host in hosts]
        elapsed_s: float = bed.call(
            bed.scenario.hosts[0], _fetch, str(self.torrent), str(bed.folder / "out"), seeds
        )
        self._check()
        return elapsed_s

    def _check(self) -> None:
        filecmp.clear_cache()
        if not filecmp.cmp(self.bed.folder / "out" / self.file.name, self.file, shallow=False):
            raise SystemExit("the client left a wrong file")
        shutil.rmtree(self.bed.folder / "out")


def _fetch(torrent: str, folder: str, seeds: Sequence[str]) -> float:
    from demos.torrent_client import open_torrent, use_only

    session, handle = open_torrent(torrent, folder)
    time.sleep(1)  # libtorrent's own start, which in the example passes during the survey
    began_s = time.monotonic()
    use_only(session, handle, seeds)
    while not handle.status().is_seeding:
        if time.monotonic() > began_s + _LIMIT_S:
            raise TimeoutError("the baseline did not finish")
        time.sleep(0.1)
    return time.monotonic() - began_s


def _seed(torrent: str, folder: str) -> None:
    from demos.torrent_client import open_torrent

    _session, handle = open_torrent(torrent, folder)
    while not handle.status().is_seeding:
        time.sleep(0.05)
    print("seeding", flush=True)
    time.sleep(10 * _LIMIT_S)


if __name__ == "__main__":
    _seed(*sys.argv[1:])

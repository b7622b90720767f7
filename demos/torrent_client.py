"""A libtorrent client that connects only to the three seeds that are fastest together.

python torrent_client.py FILE.torrent FOLDER IP...

Each IP address has a seed on port 6881, and runs `tightlink serve` beside it.
"""

import os
import sys
import time
from collections.abc import Collection
from typing import Any

import libtorrent

from tightlink import TightlinkError, blocking

#: Without it this host is a guest, which peers started with no key or with --guests accept.
KEY_FILE = os.environ.get("TIGHTLINK_KEY_FILE")
SEED_PORT = 6881


def open_torrent(torrent: str, folder: str) -> tuple[Any, Any]:
    """A session that finds no peers of its own, and the torrent's handle."""
    off = ["dht", "lsd", "upnp", "natpmp", "outgoing_utp", "incoming_utp"]
    settings: Any = {f"enable_{feature}": False for feature in off}
    session = libtorrent.session(settings | {"listen_interfaces": f"0.0.0.0:{SEED_PORT}"})
    wanted = libtorrent.load_torrent_file(torrent)
    wanted.save_path = folder
    wanted.flags &= ~(libtorrent.torrent_flags.paused | libtorrent.torrent_flags.auto_managed)
    return session, session.add_torrent(wanted)


def use_only(session: Any, handle: Any, seeds: Collection[str]) -> None:
    """libtorrent has no call that drops one peer, but it drops those that a new filter blocks."""
    allowed = libtorrent.ip_filter()
    allowed.add_rule("0.0.0.0", "255.255.255.255", 1)
    for seed in seeds:
        allowed.add_rule(seed, seed, 0)
    session.set_ip_filter(allowed)
    for seed in seeds:
        handle.connect_peer((seed, SEED_PORT))


def main(torrent: str, folder: str, *seeds: str) -> None:
    session, handle = open_torrent(torrent, folder)
    with blocking.open_peer(key_file=KEY_FILE) as me, me.monitor(seeds, k=3) as monitor:
        began_s = counted_s = time.monotonic()
        using: set[str] = set()
        counted: dict[str, int] = {}
        while not handle.status().is_seeding:
            if set(monitor.choice.chosen) != using:
                using = set(monitor.choice.chosen)
                print(monitor.choice.reason, flush=True)
                use_only(session, handle, using)
            time.sleep(0.1)
            if (interval_s := time.monotonic() - counted_s) >= 0.5:
                # From byte counts, since libtorrent's own rates trail five seconds behind.
                totals = {peer.ip[0]: peer.total_download for peer in handle.get_peer_info()}
                for seed, total in totals.items():
                    monitor.report(seed, 8 * max(0, total - counted.get(seed, 0)) / interval_s)
                counted, counted_s = totals, counted_s + interval_s
        print(f"done in {time.monotonic() - began_s:.2f} s")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:]) if len(sys.argv) > 3 else sys.exit(__doc__)
    except TightlinkError as error:
        sys.exit(str(error))

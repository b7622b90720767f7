"""An asyncio program that follows the best two of some peers for a while.

python asyncio_monitor.py SECONDS PEER...
"""

import asyncio
import contextlib
import os
import sys

from tightlink import TightlinkError, aio

#: Without it this host is a guest, which peers started with no key or with --guests accept.
KEY_FILE = os.environ.get("TIGHTLINK_KEY_FILE")


async def main(seconds: str, *peers: str) -> None:
    async with aio.open_peer(key_file=KEY_FILE) as me, me.monitor(peers, k=2) as monitor:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(float(seconds)):
                async for change in monitor.changes():
                    for peer in change.dropped:
                        print(f"stop using {peer}: {change.topology.failures.get(peer, 'others are better')}")
                    for peer in change.added:
                        print(f"start using {peer}: {change.choice.rates_bps[peer] / 1e6:.1f} Mb/s")
        print(f"{monitor.topology.probe_bytes:,} bytes of probes")


if __name__ == "__main__":
    try:
        asyncio.run(main(*sys.argv[1:])) if len(sys.argv) > 2 else sys.exit(__doc__)
    except TightlinkError as error:
        sys.exit(str(error))

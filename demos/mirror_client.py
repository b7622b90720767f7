"""Download a file from the three of its mirrors that are fastest together, with no event loop.

python mirror_client.py OUTPUT URL...
"""

import sys

from overlay import Progress
from tightlink import TightlinkError, blocking


def show(progress: Progress) -> None:
    rate_bps = sum(mirror.rate_bps for mirror in progress.mirrors)
    print(f"{progress.done_bytes:,} bytes, {rate_bps / 1e6:.1f} Mb/s", end="\r", file=sys.stderr)


def main(output: str, *urls: str) -> None:
    try:
        result = blocking.download(urls, output, k=3, progress=show)
    except TightlinkError as error:
        sys.exit(str(error))
    print(f"\n{result.path}: {result.size_bytes:,} bytes from {', '.join(result.chosen)}")
    for mirror in result.mirrors:
        if mirror.problem:
            print(f"{mirror.url}: {mirror.problem}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)

"""The key by which a DHT node is known from one start to the next.

With a new one each time, every start would leave a dead provider record behind, and a bootstrap node's
address, which ends in its identity, would change.
"""

import hashlib
import itertools
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath
from _tightlink.log import log
from _tightlink.system import try_lock
from overlay._wire.keys import generate_key, read_key


@contextmanager
def hold_identity(path: StrPath | None, purpose: str) -> Iterator[bytes]:
    """A secret that no other node on this host is using, from `path` or else from the user's state folder."""
    with ExitStack() as stack:
        if path is not None:
            if (secret := _hold(Path(path), stack)) is None:
                raise UsageError(f"another DHT node is using {os.fspath(path)}; each needs a file of its own")
        else:
            try:
                folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "tightlink")
                folder.mkdir(0o700, parents=True, exist_ok=True)
                stem = hashlib.sha256(purpose.encode()).hexdigest()[:16]
                held = (_hold(folder / f"dht-{stem}-{n}.key", stack) for n in itertools.count())
                secret = next(filter(None, held))
            except (OSError, RuntimeError, FileError) as error:  # as in a read-only container
                log.warning("the DHT node's identity lasts for this run only: %s", error)
                secret = secrets.token_bytes(32)
        # Hashed, so that naming the overlay's key by mistake gives nothing away.
        yield hashlib.sha256(b"tightlink dht 1" + secret).digest()


def _hold(path: Path, stack: ExitStack) -> bytes | None:
    if not path.exists():
        generate_key(path)
    secret = read_key(path)
    return secret if try_lock(stack.enter_context(path.open("rb")).fileno()) else None

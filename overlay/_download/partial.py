"""The unfinished file and the record of what it holds. docs/download.md gives the format."""

import contextlib
import errno
import fcntl
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import trio

from _tightlink.errors import FileError
from _tightlink.files import read_bytes, write_atomically
from overlay._download.spans import Spans

_FORMAT = "tightlink-download"
_VERSION = 1
_STATE_LIMIT_BYTES = 16_000_000
_MOST_CHUNKS = 1024  # IOV_MAX


@dataclass(frozen=True)
class Identity:
    """Which version of the file the bytes belong to."""

    size_bytes: int
    samples_sha256: str
    validators: dict[str, str]  # by a hash of the mirror's URL, whose query may hold a secret

    def continues(self, earlier: "Identity", *, verifiable: bool) -> bool:
        unchanged = all(earlier.validators.get(key, value) == value for key, value in self.validators.items())
        alike = (self.size_bytes, self.samples_sha256) == (earlier.size_bytes, earlier.samples_sha256)
        return alike and (verifiable or unchanged)


def parse_state(data: bytes, label: str) -> tuple[Identity, Spans] | None:
    """None if the record is damaged. One from a newer release is an error, so that it is left alone."""
    try:
        state = json.loads(data)
        if state["format"] != _FORMAT:
            return None
        if state["version"] > _VERSION:
            raise FileError(f"{label} is from a newer tightlink; upgrade, or delete it to start again")
        size, done = state["size_bytes"], [(start, end) for start, end in state["done"]]
        if type(size) is not int or not all(
            type(a) is type(b) is int and 0 <= a < b <= size for a, b in done
        ):
            return None
        return Identity(size, state["samples_sha256"], dict(state["validators"])), Spans(done)
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


class Partial:
    """Holds a lock on the data file from `open` to `close`. The kernel frees it if the process is killed."""

    def __init__(self, target: Path, overwrite: bool) -> None:
        self.target = target
        self.done = Spans()
        self.supplied: defaultdict[str | None, Spans] = defaultdict(Spans)  # by URL; None is an earlier run
        self.identity: Identity | None = None  # None while there is nothing that could be resumed
        self.forgotten_bytes = 0  # written, and then disbelieved
        self._overwrite = overwrite
        self._data_path = Path(f"{target}.tightlink-part")
        self._state_path = Path(f"{target}.tightlink-state")
        self._fd = -1
        self._published = False
        self._record = b""
        self._saving = trio.Lock()

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            hint = "; make room and run it again" if full else ""
            raise FileError(f"cannot write {self.target}: {error.strerror}{hint}") from None

    def _refuse_to_overwrite(self) -> None:
        if os.path.lexists(self.target):
            if not self._overwrite:
                raise FileError(f"{self.target} exists; use --overwrite to replace it")
            if not (self.target.is_file() or self.target.is_symlink()):
                raise FileError(f"{self.target} is not a regular file")

    def open(self) -> list[str]:
        """Lock the data file and read what an earlier run left. Returns warnings."""
        with self._reporting():
            self._refuse_to_overwrite()
            fd = os.open(self._data_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            try:
                try:
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    # The last holder may have renamed the file between our open and our lock.
                    ours = os.path.samestat(os.fstat(fd), os.stat(self._data_path))
                except (BlockingIOError, FileNotFoundError):
                    ours = False
                if not ours:
                    raise FileError(f"another download is writing {self.target}")
                if os.fstat(fd).st_nlink > 1:  # killed inside `publish`: these bytes have another name too
                    self._data_path.unlink()
                    os.close(fd)
                    fd = -1
                    return self.open()
                warnings = self._read_state(os.fstat(fd).st_size)
            except BaseException:
                if fd >= 0:
                    os.close(fd)
                raise
        self._fd = fd
        return warnings

    def _read_state(self, size_on_disk: int) -> list[str]:
        if not self._state_path.exists():
            return []
        state = parse_state(read_bytes(self._state_path, _STATE_LIMIT_BYTES), str(self._state_path))
        if state is None or state[0].size_bytes != size_on_disk:
            return ["the record of the partial download is damaged; starting again"]
        self.identity, self.done = state
        self.supplied[None] = Spans(self.done)
        return []

    async def start_afresh(self, identity: Identity | None) -> None:
        def empty() -> None:
            self._state_path.unlink(missing_ok=True)  # first, or a crash would leave it claiming zeros
            os.ftruncate(self._fd, 0)
            if identity:
                disk = os.fstatvfs(self._fd)
                if disk.f_blocks and disk.f_bfree * disk.f_frsize < identity.size_bytes:
                    raise OSError(errno.ENOSPC, f"no space for {identity.size_bytes:,} bytes")
                os.ftruncate(self._fd, identity.size_bytes)

        self.identity, self.done, self._record = None, Spans(), b""
        self.supplied.clear()
        with self._reporting():
            await trio.to_thread.run_sync(empty)
        self.identity = identity

    async def write(self, offset: int, chunks: Sequence[bytes], url: str) -> None:
        size = sum(map(len, chunks))

        def write_all() -> None:
            written = os.pwritev(self._fd, chunks[:_MOST_CHUNKS], offset)
            while written < size:
                written += os.pwritev(self._fd, [b"".join(chunks)[written:]], offset + written)

        with self._reporting():
            await trio.to_thread.run_sync(write_all)
        self.done.add(offset, offset + size)
        self.supplied[url].add(offset, offset + size)

    def read(self, offset: int, size: int) -> bytes:
        """Blocks, so call it in a thread."""
        try:
            data = os.pread(self._fd, size, offset)
        except OSError as error:
            raise FileError(f"cannot read {self._data_path}: {error.strerror}") from None
        if len(data) < size:
            raise FileError(f"another program cut {self._data_path} short")
        return data

    async def forget(self, spans: Iterable[tuple[int, int]]) -> None:
        for start, end in list(spans):
            self.forgotten_bytes += end - start
            for held in (self.done, *self.supplied.values()):
                held.remove(start, end)
        await self.save()

    async def save(self) -> None:
        """Record the bytes written so far, once they are on the disk."""
        async with self._saving:
            if self.identity is None:
                return
            state = {"format": _FORMAT, "version": _VERSION, **vars(self.identity), "done": list(self.done)}
            if (record := json.dumps(state).encode()) != self._record:
                with self._reporting():
                    await trio.to_thread.run_sync(self._sync_and_record, record)

    def _sync_and_record(self, record: bytes) -> None:
        os.fsync(self._fd)
        write_atomically(self._state_path, record)
        self._record = record

    def publish(self) -> None:
        """Give the finished file its name. Blocks."""
        with self._reporting():
            os.fsync(self._fd)
            self._refuse_to_overwrite()
            if not self._overwrite:
                try:
                    os.link(self._data_path, self.target)  # unlike rename, it fails if the name is taken
                    self._published = True
                except OSError:  # FAT and some network file systems have no links
                    self._refuse_to_overwrite()
            self._state_path.unlink(missing_ok=True)
            if self._published:
                self._data_path.unlink()
            else:
                os.replace(self._data_path, self.target)
                self._published = True

    async def close(self) -> None:
        """Keep what can be resumed, and otherwise leave nothing behind."""
        if self._fd < 0:
            return
        # A failure here (a full disk) leaves the last record, which is still true, and hides no other error.
        with trio.CancelScope(shield=True), contextlib.suppress(FileError, OSError):
            if not self._published and self.identity and self.done:
                await self.save()
            elif not self._published:
                self._state_path.unlink(missing_ok=True)
                await trio.to_thread.run_sync(self._data_path.unlink)
        os.close(self._fd)
        self._fd = -1

"""Running trio code on a thread of its own, for callers that do not run trio.

A `Job` is one call. A `Block` is an `async with` block that is held open, such as a peer, and the jobs inside it
share its thread. `overlay.blocking` and `overlay.aio` differ only in how they wait for these.

Invariants:
- A job's result is given only after the job has cleaned up, even when it was cancelled.
- The caller sees neither trio's cancellation nor an exception group around our own errors.
"""

import atexit
import os
import sys
import threading
import weakref
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Generic, TypeVar

import trio

from _tightlink.errors import TightlinkError, UsageError
from _tightlink.tasks import open_nursery

_T = TypeVar("_T")

#: How long the end of the program waits for a peer that was left open to clean up. Less could cut its goodbyes
#: short, and more would look like a hang.
_EXIT_WAIT_S = 5.0


class Job(Generic[_T]):
    """One call. It runs `inside` an open block, or else on a new thread that ends with it.

    `done` is settled only when the call has cleaned up after itself.
    """

    def __init__(self, function: Callable[[], Awaitable[_T]], inside: "Block[Any] | None" = None) -> None:
        self.done: Future[_T] = Future()
        self._function = function
        self._inside = inside
        self._scope = trio.CancelScope()
        self._token: trio.lowlevel.TrioToken | None = None
        self._cancelled = False
        self._pid: int = inside._pid if inside else os.getpid()
        self._outcome: Callable[[], None] = lambda: self.done.set_exception(_closed())
        # A daemon, so that a second Ctrl-C can end the program without waiting for it.
        self.thread: threading.Thread = (
            inside.thread if inside else threading.Thread(target=self._alone, name="tightlink", daemon=True)
        )

    @property
    def orphaned(self) -> bool:
        """Its thread will never run again: this is a forked child, or the interpreter is shutting down."""
        return os.getpid() != self._pid or sys.is_finalizing()

    def check_process(self) -> None:
        if os.getpid() != self._pid:
            raise UsageError("this peer belongs to the process that opened it; open another after a fork")

    def start(self) -> None:
        self.check_process()
        if self.orphaned:
            raise _closed()
        if self._inside is None:
            _threads.add(self)
            self.thread.start()
        elif not self._inside._soon(self._inside._adopt, self):
            raise _closed()

    def cancel(self) -> None:
        self._cancelled = True  # for a job that has no token yet
        self._soon(self._scope.cancel)

    def result(self) -> _T:
        """Only once `done` is settled."""
        self.join()
        return self.done.result()

    def join(self) -> None:
        if self._inside is None:
            self.thread.join()

    def _soon(self, function: Callable[..., object], *args: object) -> bool:
        with suppress(trio.RunFinishedError):
            if self._token:
                self._token.run_sync_soon(function, *args)
                return True
        return False

    def _alone(self) -> None:
        try:
            trio.run(self._run)
        except BaseException as error:  # such as having no file descriptor left for the loop
            self.done.set_exception(error)
        else:
            self._outcome()

    async def _run(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        if self._cancelled:
            return
        with self._scope:
            try:
                value = await self._function()
                self._outcome = lambda: self.done.set_result(value)
            except BaseException as raised:
                error = _plain(raised)
                if error is None:
                    raise
                self._outcome = lambda: self.done.set_exception(error)

    async def _run_inside(self) -> None:
        try:
            await self._run()
        finally:
            self._outcome()


class Block(Job[None], Generic[_T]):
    """An `async with` block that stays open until `close`. Jobs inside it are cancelled when it ends."""

    def __init__(
        self, manager: Callable[[], AbstractAsyncContextManager[_T]], inside: "Block[Any] | None" = None
    ) -> None:
        super().__init__(self._hold, inside)
        self.opened: Future[_T] = Future()
        self._manager = manager
        self._nursery: trio.Nursery | None = None
        self.done.add_done_callback(self._never_opened)

    def close(self) -> None:
        """Leave the block in the ordinary way, which lets a peer say goodbye."""
        self._soon(self._leave)

    def finish(self) -> None:
        """Once `done` is settled: raise whatever broke the block, if anything did."""
        with suppress(Closed):
            self.result()

    async def _hold(self) -> None:
        async with self._manager() as value, open_nursery() as self._nursery:
            try:
                self.opened.set_result(value)
                await trio.sleep_forever()
            finally:
                self._nursery = None

    def _leave(self) -> None:
        if self._nursery:
            self._nursery.cancel_scope.cancel()

    def _adopt(self, job: Job[Any]) -> None:
        if self._nursery:
            self._nursery.start_soon(job._run_inside)
        else:
            job._outcome()

    def _never_opened(self, done: "Future[None]") -> None:
        if not self.opened.done():
            self.opened.set_exception(done.exception() or _closed())


#: The jobs that have a thread of their own.
_threads: weakref.WeakSet[Job[Any]] = weakref.WeakSet()


@atexit.register
def _end_threads() -> None:
    """Daemon threads still run at this point, and are frozen soon after."""
    running = [job for job in _threads if not job.orphaned and job.thread.is_alive()]
    for job in running:
        job.cancel()
    for job in running:
        job.thread.join(_EXIT_WAIT_S)


class Closed(UsageError):
    """The block that a job belongs to has ended."""


def _closed() -> UsageError:
    return Closed("the `with` block that this call belongs to has ended")


def _plain(error: BaseException) -> BaseException | None:
    """What the caller should see: no group around our own errors, and nothing of trio's cancellation."""
    if not isinstance(error, BaseExceptionGroup):
        return None if isinstance(error, trio.Cancelled) else error
    errors = [plain for plain in map(_plain, error.exceptions) if plain is not None]
    if len(errors) > 1 and not all(isinstance(each, TightlinkError) for each in errors):
        return BaseExceptionGroup(error.message, errors)
    return errors[0] if errors else None

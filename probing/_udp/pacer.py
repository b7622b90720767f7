"""Running `pace` in a child process, or in a thread where there can be none."""

import marshal
import os
import socket
import subprocess
import sys
import time
from array import array
from collections.abc import Sequence

import trio

from _tightlink.forks import close_in_forked_child
from probing._udp import pace

#: A busy machine may need seconds to start Python. After this long, pacing falls back to a thread for good.
_START_TIMEOUT_S = 4.0


class Pacer:
    """Sends one job at a time. The process starts at first use and ends with `aclose` or with this one."""

    def __init__(self) -> None:
        self._lock = trio.StrictFIFOLock()
        self._child: tuple[trio.Process, trio.SocketStream] | None = None
        # A frozen program's `sys.executable` is the program itself, not a Python.
        #: False once it is known that pacing has to share the GIL.
        self.precise = bool(
            os.name == "posix"
            and sys.executable
            and not hasattr(sys, "frozen")
            and os.path.isfile(pace.__file__)
        )

    async def warm_up(self) -> None:
        """Start the process now, so that the first train is not late."""
        if not self._lock.locked():  # or it is there already, and may be busy for seconds
            async with self._lock:
                await self._start()

    async def send(self, sockets: Sequence[socket.socket], job: pace.Job) -> tuple[bytes, int]:
        async with self._lock:
            for _ in range(2):  # somebody may have killed an idle child
                await self._start()
                if self._child is None:
                    break
                try:
                    return await _ask(self._child[1], sockets, job)
                except (OSError, trio.BrokenResourceError):
                    await self.aclose()
                except BaseException:
                    await self.aclose()  # the only way to stop a train half-way
                    raise
            self.precise = False
            return await trio.to_thread.run_sync(pace.pace, sockets, job, _sleep_in_thread)

    async def _start(self) -> None:
        if self._child or not self.precise:
            return
        ours, theirs = trio.socket.socketpair()
        close_in_forked_child(ours)  # or the pacer would outlive us
        stream = trio.SocketStream(ours)
        ready = False
        try:
            with theirs:
                process = await trio.lowlevel.open_process(
                    [sys.executable, "-I", "-S", pace.__file__],
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C is for the host program to handle
                )
            self._child = process, stream
            with trio.move_on_after(_START_TIMEOUT_S):
                ready = bool(await stream.receive_some(1))
            self.precise = ready
        except (OSError, trio.BrokenResourceError):
            self.precise = False
        finally:
            if not ready:
                ours.close()
                await self.aclose()

    async def aclose(self) -> None:
        if self._child:
            (process, stream), self._child = self._child, None
            stream.socket.close()
            process.kill()
            with trio.CancelScope(shield=True):
                await process.wait()


async def _ask(
    stream: trio.SocketStream, sockets: Sequence[socket.socket], job: pace.Job
) -> tuple[bytes, int]:
    body = marshal.dumps(job)
    message = len(body).to_bytes(4, "big") + body
    rights = (socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", [sock.fileno() for sock in sockets]).tobytes())
    sent = await stream.socket.sendmsg([message], [rights])
    await stream.send_all(message[sent:])
    reply = bytearray()
    while len(reply) < 4 + int.from_bytes(reply[:4], "big"):
        data = await stream.receive_some(1 << 18)
        if not data:
            raise trio.BrokenResourceError
        reply += data
    sent_s, full = marshal.loads(reply[4:])
    return sent_s, full


def _sleep_in_thread(duration_s: float) -> None:
    trio.from_thread.check_cancelled()
    time.sleep(min(duration_s, 0.05))

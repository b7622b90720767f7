"""A forked child must not keep its parent's sockets.

While it did, a port that the parent had closed would stay taken, and other hosts would wait for connections
that the parent had left.
"""

import os
import weakref
from typing import Protocol

from _tightlink.system import after_fork


class _Socket(Protocol):
    def detach(self) -> int: ...


_sockets: weakref.WeakSet[_Socket] = weakref.WeakSet()


def close_in_forked_child(sock: _Socket) -> None:
    _sockets.add(sock)


def _close_all() -> None:
    # Not `close`: trio's would also take the socket out of the epoll set, which is the parent's too.
    for descriptor in [sock.detach() for sock in _sockets]:
        if descriptor >= 0:
            os.close(descriptor)


after_fork(_close_all)

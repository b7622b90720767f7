"""What the peer does where a socket option is refused or, worse, ignored."""

import errno
import socket

import pytest

import overlay
from probing._udp import hop_limits, options
from probing._udp.port import Port


@pytest.fixture
def hop_limits_ignored(monkeypatch):
    sendmsg = socket.socket.sendmsg

    def without_the_limit(sock, data, ancillary, *rest):
        return sendmsg(
            sock, data, [m for m in ancillary if m[:2] != (socket.IPPROTO_IP, socket.IP_TTL)], *rest
        )

    monkeypatch.setattr(socket.socket, "sendmsg", without_the_limit)
    hop_limits.honours_hop_limits.cache_clear()
    yield
    hop_limits.honours_hop_limits.cache_clear()


def test_linux_honours_hop_limits():
    assert hop_limits.honours_hop_limits(socket.AF_INET) == options.LINUX


async def test_a_segment_is_refused_where_hop_limits_are_ignored(hop_limits_ignored):
    async with overlay.open_peer(listen="127.0.0.1:0") as peer, overlay.open_peer() as me:
        with pytest.raises(overlay.PeerError, match="cannot limit the hops"):
            await me.segment(peer.address, 1, 1)


class BsdSocket(socket.socket):
    """It refuses a buffer over its limit, and does not count drops."""

    limit_bytes = 0

    def setsockopt(self, level, option, value):
        if level == socket.SOL_SOCKET and option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            if value > self.limit_bytes:
                raise OSError(errno.ENOBUFS, "No buffer space available")
            self.sizes[option] = value

    def getsockopt(self, level, option):
        return self.sizes[option]


@pytest.mark.parametrize(("limit", "got", "roomy"), [(1_900_000, 1 << 20, True), (50_000, 42_000, False)])
def test_a_refused_buffer_is_halved_until_it_is_granted(monkeypatch, limit, got, roomy):
    monkeypatch.setattr(options, "LINUX", False)
    with BsdSocket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.limit_bytes, sock.sizes = limit, {socket.SO_RCVBUF: 42_000, socket.SO_SNDBUF: 9216}
        assert options.configure(sock).no_silent_drops == roomy
        assert sock.sizes[socket.SO_RCVBUF] == got
        assert sock.sizes[socket.SO_SNDBUF] > 9216


def test_timestamps_that_were_granted_and_never_come_are_not_relied_on(monkeypatch):
    port = Port(socket.AF_INET, ("127.0.0.1", 0))
    assert port.precise == options.LINUX
    monkeypatch.setattr(options, "timestamp_ns", lambda ancillary: None)
    port.send(b"?", port.socket.getsockname(), [])
    port.drain()
    port.close()
    assert not port.precise

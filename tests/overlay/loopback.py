"""Peers on loopback, and clients that speak the protocol by hand."""

import os
import socket
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import numpy as np
import trio

from overlay._hosting.limits import MEMBER_LIMITS, Limits
from overlay._hosting.schedule import Schedule
from overlay._node import open_node
from overlay._wire.address import Address
from overlay._wire.handshake import dial
from overlay._wire.tls import Identity
from probing._network import Train
from probing._udp.header import PING, Header, parse_header

SECRET = bytes(range(32))
MEMBER, GUEST = Identity(SECRET), Identity(None)


def server(guest_limits=Limits(), member_limits=MEMBER_LIMITS):  # noqa: B008
    return open_node(SECRET, Address("127.0.0.1", 0), guest_limits=guest_limits, member_limits=member_limits)


async def connect(node, identity=GUEST):
    return await dial(node.address, identity, os.urandom(16))


async def udp_socket():
    sock = trio.socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    await sock.bind(("127.0.0.1", 0))
    return sock


async def received(sock, within_s=0.1):
    datagrams = []
    with trio.move_on_after(within_s):
        while True:
            datagrams.append(await sock.recv(2048))
    return datagrams


async def ping(sock, node, token, cookie=bytes(8), size=0):
    await sock.sendto(
        Header(PING, token, 0, 0, b"nonce678", cookie).encode().ljust(size, b"\0"), node.address
    )
    with trio.fail_after(5):
        return await sock.recv(2048)


async def take_turn(connection, hold_s=4):
    assert (await connection.call("turn", ticket=connection.local_ip.encode().ljust(16), hold_s=hold_s)).flag(
        "granted"
    )


@asynccontextmanager
async def proven_client(node, identity=GUEST):
    """A connection that has the turn, its token, and the socket that the token is proven for."""
    with await connect(node, identity) as connection, await udp_socket() as sock:
        token = (await connection.call("accept")).blob("token")
        await ping(sock, node, token, parse_header(await ping(sock, node, token)).cookie)
        await take_turn(connection)
        yield connection, token, sock


def send_fields(token, count=10, size=1500, duration_s=0.0):
    zeros = np.zeros(count, np.int64)
    schedule = Schedule([token], zeros, np.linspace(0, duration_s, count), zeros + size, zeros)
    return {"round": 1, **schedule.to_fields()}


def train(source, target, count=20, rate_bps=20e6):
    return Train.paced(source, target, rate_bps=rate_bps, count=count, size_bytes=1200)


def children(pid=None):
    found = set()
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == (pid or os.getpid()):
                found.add(int(stat.parent.name))
    return found

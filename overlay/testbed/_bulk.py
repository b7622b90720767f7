"""The two ends of bulk TCP flows. It is run as a script: `sink ADDRESS`, or `source ADDRESS FLOWS ALGORITHM`."""

import contextlib
import socket
import sys
import threading

_PORT = 9
_BLOCK_BYTES = 1 << 18


def _drain(connection: socket.socket) -> None:
    block = bytearray(_BLOCK_BYTES)
    with contextlib.suppress(OSError), connection:
        while connection.recv_into(block):
            pass


def _fill(connection: socket.socket) -> None:
    block = bytes(_BLOCK_BYTES)
    with contextlib.suppress(OSError), connection:
        while True:
            connection.sendall(block)


def _sink(address: str) -> None:
    listener = socket.create_server((address, _PORT))
    print("ready", flush=True)
    while True:
        threading.Thread(target=_drain, args=[listener.accept()[0]]).start()


def _source(address: str, flows: int, algorithm: str) -> None:
    connections = [socket.socket() for _ in range(flows)]
    for connection in connections:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        except OSError:
            sys.exit(f"this kernel has no congestion control called {algorithm}")
        connection.connect((address, _PORT))
    for connection in connections:
        # Killed, the flow must stop at once and not go on to send what it has buffered.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, (1).to_bytes(4, sys.byteorder) + bytes(4))
        threading.Thread(target=_fill, args=[connection]).start()
    print("ready", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "sink":
        _sink(sys.argv[2])
    else:
        _source(sys.argv[2], int(sys.argv[3]), sys.argv[4])

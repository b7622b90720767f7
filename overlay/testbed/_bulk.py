"""The two ends of bulk TCP flows. It is run as a script, and needs only the standard library.

`sink ADDRESS` prints its port, and then answers each line of input with the time and the IP bytes received.
`source ADDRESS PORT FLOWS ALGORITHM` prints "ready" and sends for ever. No algorithm means the host's own.
"""

import contextlib
import socket
import struct
import sys
import threading
import time

#: What one system call moves. Smaller blocks would take processor time that the links need.
_BLOCK_BYTES = 1 << 18
_CONNECT_S = 30.0  # five tries, on a lossy path
_TCP_HEADER_BYTES = 32  # with timestamps
#: RFC 791 and RFC 8200.
_IP_HEADER_BYTES = {socket.AF_INET: 20, socket.AF_INET6: 40}
# From Linux's struct tcp_info: tcpi_rcv_mss and tcpi_bytes_received.
_INFO = struct.Struct("20xI104xQ")


def _drain(connection: socket.socket) -> None:
    block = bytearray(_BLOCK_BYTES)
    with contextlib.suppress(OSError):
        # Waking for each packet would cost more than the links do. MSG_TRUNC saves the copy.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, _BLOCK_BYTES // 8)
        while connection.recv_into(block, 0, socket.MSG_TRUNC):
            pass


def _fill(connection: socket.socket) -> None:
    block = bytes(_BLOCK_BYTES)
    with contextlib.suppress(OSError), connection:
        while True:
            connection.sendall(block)


def _received_bytes(connection: socket.socket) -> float:
    """By the kernel's count, which goes on while this process waits for a core."""
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
    segment_bytes, payload_bytes = _INFO.unpack(info)
    headers_bytes = _TCP_HEADER_BYTES + _IP_HEADER_BYTES[connection.family]
    return float(payload_bytes * (1 + headers_bytes / segment_bytes))


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _sink(address: str) -> None:
    listener = socket.create_server((address, 0), family=_family(address))
    connections: list[socket.socket] = []

    def accept() -> None:
        while True:
            connections.append(listener.accept()[0])
            threading.Thread(target=_drain, args=[connections[-1]], daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    print(listener.getsockname()[1], flush=True)
    for _ in sys.stdin:
        print(time.monotonic(), sum(map(_received_bytes, connections)), flush=True)


def _source(address: str, port: int, flows: int, algorithm: str) -> None:
    connections = [socket.socket(_family(address)) for _ in range(flows)]
    for connection in connections:
        try:
            if algorithm:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        except OSError:
            sys.exit(f"this kernel has no congestion control called {algorithm}")
        connection.settimeout(_CONNECT_S)
        connection.connect((address, port))
        connection.settimeout(None)
    for connection in connections:
        # Killed, the flow must stop at once and not go on to send what it has buffered.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        threading.Thread(target=_fill, args=[connection]).start()
    print("ready", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "sink":
        _sink(sys.argv[2])
    else:
        _source(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), sys.argv[5])

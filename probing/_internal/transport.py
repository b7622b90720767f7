"""For real peers in `overlay`: the UDP port, and TCP loads. A peer needs them from its start, so none loads numpy."""

from probing._tcp_load import MAX_LOAD_S, TcpLoad, TcpTrace
from probing._udp.header import TOKEN_BYTES
from probing._udp.pacer import Pacer
from probing._udp.port import Port
from probing._udp.reader import SocketAddress

"""For real peers in `overlay`: what a `Network` must carry, and the timed UDP that carries it."""

from probing._measure import QUICK, measure_within
from probing._network import MAX_ROUND_PACKETS, MAX_ROUND_S, MIN_PACKET_BYTES, Floats, Ints
from probing._tcp_load import MAX_LOAD_S, TcpLoad, TcpTrace
from probing._udp import pace
from probing._udp.channel import Channel, DiallingChannel, ListeningChannel, wait_for_trains
from probing._udp.header import PROBE, TOKEN_BYTES, Header
from probing._udp.hop_limits import honours_hop_limits
from probing._udp.pacer import Pacer
from probing._udp.port import Port
from probing._udp.reader import SocketAddress

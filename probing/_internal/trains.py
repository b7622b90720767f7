"""For real peers in `overlay`, once they probe: what a round of trains may hold, and the channels that carry it."""

from probing._measure import QUICK, measure_within
from probing._network import MAX_ROUND_PACKETS, MAX_ROUND_S, MIN_PACKET_BYTES, Floats, Ints
from probing._udp import pace
from probing._udp.channel import Channel, DiallingChannel, ListeningChannel, wait_for_trains
from probing._udp.header import PROBE, Header
from probing._udp.hop_limits import honours_hop_limits

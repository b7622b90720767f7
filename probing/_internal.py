"""What the floors above use of `probing` beyond its public names. None of it is promised to users."""

from typing import TYPE_CHECKING

from _tightlink.lazy import lazy_names

if TYPE_CHECKING:
    from probing._core.fit import Fit
    from probing._core.kinship import host_of
    from probing._core.levels import STEADY_S
    from probing._core.model import Branch, Model, load_bps, room_bps
    from probing._core.records import Estimate, burst_bps, estimate, links_of, path_of, suspects, write
    from probing._core.rounds import IP_PER_PAYLOAD, Round, Sample, renamed
    from probing._driver.driver import Driver
    from probing._driver.plans import (
        BESIDE_COMPETING_TCP,
        USUAL_PACKETS,
        Bursts,
        Capacity,
        Cartouches,
        Load,
        LongLoad,
        Plan,
        SharedCapacity,
        Transfer,
        Trickle,
    )
    from probing._driver.prober import MOST_SENTINELS, UNLIMITED
    from probing._estimate import is_stall_warning
    from probing._joint_rates import WHOLE
    from probing._link import (
        CODEL_INTERVAL_S,
        CODEL_TARGET_S,
        FRAME_WAIT_S,
        MAX_HOLD_S,
        OVERTAKEN_BY,
        check_link,
        trace_steps,
    )
    from probing._measure import QUICK, measure_within
    from probing._network import MAX_ROUND_PACKETS, MAX_ROUND_S, MIN_PACKET_BYTES, Floats, Ints
    from probing._records import (
        NEAR,
        SELF,
        Bottleneck,
        By,
        End,
        Flow,
        Flows,
        Path,
        check_by,
        check_count,
        check_flow,
        check_number,
        common_end,
        straddles,
        usable_bps,
    )
    from probing._sim.traffic import TrafficSource
    from probing._stalls import UNSTEADY
    from probing._tcp_load import MAX_LOAD_S, TcpLoad, TcpTrace
    from probing._throughput.tcp import treatment, with_throughput
    from probing._udp import pace
    from probing._udp.channel import Channel, DiallingChannel, ListeningChannel, wait_for_trains
    from probing._udp.header import PROBE, TOKEN_BYTES, Header
    from probing._udp.hop_limits import honours_hop_limits
    from probing._udp.pacer import Pacer
    from probing._udp.port import Port
    from probing._udp.reader import SocketAddress
    from probing._udp.wakeups import cores_stalled
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "probing._core.fit": ["Fit"],
            "probing._core.kinship": ["host_of"],
            "probing._core.levels": ["STEADY_S"],
            "probing._core.model": ["Branch", "Model", "load_bps", "room_bps"],
            "probing._core.records": [
                "Estimate",
                "burst_bps",
                "estimate",
                "links_of",
                "path_of",
                "suspects",
                "write",
            ],
            "probing._core.rounds": ["IP_PER_PAYLOAD", "Round", "Sample", "renamed"],
            "probing._driver.driver": ["Driver"],
            "probing._driver.plans": [
                "Bursts",
                "Capacity",
                "Cartouches",
                "Load",
                "LongLoad",
                "Plan",
                "SharedCapacity",
                "Transfer",
                "Trickle",
                "BESIDE_COMPETING_TCP",
                "USUAL_PACKETS",
            ],
            "probing._driver.prober": ["MOST_SENTINELS", "UNLIMITED"],
            "probing._estimate": ["is_stall_warning"],
            "probing._joint_rates": ["WHOLE"],
            "probing._link": [
                "CODEL_INTERVAL_S",
                "CODEL_TARGET_S",
                "FRAME_WAIT_S",
                "MAX_HOLD_S",
                "OVERTAKEN_BY",
                "check_link",
                "trace_steps",
            ],
            "probing._measure": ["QUICK", "measure_within"],
            "probing._network": ["Floats", "Ints", "MAX_ROUND_PACKETS", "MAX_ROUND_S", "MIN_PACKET_BYTES"],
            "probing._records": [
                "Bottleneck",
                "By",
                "End",
                "Flow",
                "Flows",
                "NEAR",
                "Path",
                "SELF",
                "check_by",
                "check_count",
                "check_flow",
                "check_number",
                "common_end",
                "straddles",
                "usable_bps",
            ],
            "probing._sim.traffic": ["TrafficSource"],
            "probing._stalls": ["UNSTEADY"],
            "probing._tcp_load": ["MAX_LOAD_S", "TcpLoad", "TcpTrace"],
            "probing._throughput.tcp": ["treatment", "with_throughput"],
            "probing._udp": ["pace"],
            "probing._udp.channel": ["Channel", "DiallingChannel", "ListeningChannel", "wait_for_trains"],
            "probing._udp.header": ["Header", "PROBE", "TOKEN_BYTES"],
            "probing._udp.hop_limits": ["honours_hop_limits"],
            "probing._udp.pacer": ["Pacer"],
            "probing._udp.port": ["Port"],
            "probing._udp.reader": ["SocketAddress"],
            "probing._udp.wakeups": ["cores_stalled"],
        },
    )

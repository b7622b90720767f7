"""The client's side of one TCP round, whose rules are in `overlay._hosting.loads`.

Each host that has an end of the round gets one request. The senders' counters come back on their own clocks, and
are checked and moved to the round's clock. A load that a host refuses has no trace, and is no error.
"""

import math
import secrets
import time
from collections.abc import Mapping, Sequence

import numpy as np

from _tightlink.tasks import gather
from overlay._hosting.loads import CONNECT_S, COUNTER_COLUMNS, LOAD_TOKEN_BYTES, MOST_SAMPLES
from overlay._network.host import Host
from overlay._network.paths import OpenPath
from overlay._wire.connection import Refused
from overlay._wire.frames import Message, ProtocolError
from probing._internal import Flow
from probing._internal.transport import MAX_LOAD_S, TcpLoad, TcpTrace

#: No honest host's times lie further outside the round than this.
_SLACK_S = 1.0


async def run_loads(
    loads: Sequence[TcpLoad], duration_s: float, paths: Mapping[Flow, OpenPath], hosts: Mapping[str, Host]
) -> list[TcpTrace | None]:
    """The round starts once a connection could have been made: a request, a handshake and the token."""
    lead_s = max(1.5 * paths[load.flow].route.rtt_s - load.start_s for load in loads)
    lead_s = max(0.0, lead_s) + max(_detour_s(load.flow, hosts) for load in loads)
    began_s, streams = time.monotonic() + lead_s, dict[str, list[tuple[int, dict[str, object]]]]()
    for index, load in enumerate(loads):
        fields = {
            "token": secrets.token_bytes(LOAD_TOKEN_BYTES),
            "start_s": load.start_s,
            "bytes": load.size_bytes,
        }
        fields |= {"rate_bps": max(load.rate_bps, 1.0)} if load.rate_bps < math.inf else {}
        dialler, address = paths[load.flow].way
        for name in load.flow:
            where = {"host": address.host, "port": address.port} if name == dialler else {}
            streams.setdefault(name, []).append((index, fields | where | {"sends": name == load.flow[0]}))
    traces: list[TcpTrace | None] = [None] * len(loads)

    async def ask(name: str) -> None:
        host = hosts[name]
        reply = await host.try_call(
            "load",
            ("budget", "turn"),
            lead_s + duration_s + CONNECT_S,
            start_s=began_s + host.clock_offset_s,
            duration_s=duration_s,
            streams=[fields for _, fields in streams[name]],
        )
        if isinstance(reply, Refused):
            host.turn_until_s = -math.inf  # so that the next round asks for the turn again
        else:
            with host.drop_on_error():
                for (index, _), each in zip(streams[name], reply.messages("streams"), strict=False):
                    if name == loads[index].flow[0] and "least_rtt_s" in each:
                        traces[index] = read_trace(
                            each, began_s + host.clock_offset_s, duration_s, loads[index]
                        )

    await gather(ask, list(streams))
    return traces


def _detour_s(flow: Flow, hosts: Mapping[str, Host]) -> float:
    """Between two peers, the dialler first has to hear of the round."""
    return min(hosts[name].rtt_s for name in flow) / 2


def read_trace(reply: Message, began_s: float, duration_s: float, load: TcpLoad) -> TcpTrace:
    data = reply.blob("counters")
    if not 0 < len(data) <= 2 * MOST_SAMPLES * 8 * COUNTER_COLUMNS or len(data) % (8 * COUNTER_COLUMNS):
        raise ProtocolError("sent the wrong number of counters")
    rows = np.frombuffer(data, ">f8").astype(np.float64).reshape(-1, COUNTER_COLUMNS)
    time_s, delivered, resent, rtt_s, window = rows.T
    with np.errstate(all="ignore"):
        rising = all((np.diff(column, prepend=0) >= 0).all() for column in (time_s - time_s[0], resent))
        timely = (np.abs(time_s - began_s - duration_s / 2) < duration_s + _SLACK_S).all()
        sized = ((delivered < 2 * load.size_bytes + 1e5) & (resent < 2**32) & (rtt_s < 1e3)).all()
    if not (rising and timely and sized and np.isfinite(rows).all() and (rows[:, 1:] >= 0).all()):
        raise ProtocolError("reported impossible counters")
    least_s = reply.number("least_rtt_s", 0, MAX_LOAD_S + CONNECT_S)
    limited = reply.number("window_limited", 0, 1)
    return TcpTrace(time_s - began_s, delivered, resent, rtt_s, window, least_s, limited)

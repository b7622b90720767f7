"""Queueing disciplines. Each takes packets sorted by arrival and tells when the link has paid for each.

A token bucket is the same queue with a head start: a packet may leave one bucket's worth of time before
it is paid for. So `credit_s` is the bucket, and it and the queue's limit are in seconds of the link's work.
"""

import heapq
import math
from collections import defaultdict

import numpy as np

from probing._network import Floats, Ints


def finish_times(arrive_s: Floats, work_s: Floats, busy_until_s: float = -math.inf) -> Floats:
    """Lindley's recursion for an endless FIFO queue, in closed form."""
    done_s = np.cumsum(work_s)
    finish_s: Floats = done_s + np.maximum.accumulate(np.maximum(arrive_s - (done_s - work_s), busy_until_s))
    return finish_s


def fifo(arrive_s: Floats, work_s: Floats, busy_until_s: float, limit_s: float, credit_s: float) -> Floats:
    """A drop-tail queue. A dropped packet gets NaN."""
    finish_s = finish_times(arrive_s, work_s, busy_until_s)
    room_s = (limit_s + credit_s) * (1 + 1e-6)  # rounding must not drop a packet that just fits
    over = finish_s - arrive_s > room_s
    if not over.any():
        return finish_s
    first = int(over.argmax())
    busy_s = float(finish_s[first - 1]) if first else busy_until_s
    rest = []
    for arrive, work in zip(arrive_s[first:].tolist(), work_s[first:].tolist(), strict=True):
        finish = (busy_s if busy_s > arrive else arrive) + work
        if finish - arrive > room_s:
            rest.append(math.nan)
        else:
            rest.append(finish)
            busy_s = finish
    finish_s[first:] = rest
    return finish_s


def fair(
    arrive_s: Floats, work_s: Floats, flow: Ints, busy_until_s: float, limit_s: float, credit_s: float
) -> Floats:
    """Start-time fair queueing, with a drop-tail queue for each flow. A dropped packet gets NaN."""
    arrivals, works, flows = arrive_s.tolist(), work_s.tolist(), flow.tolist()
    finish_s = [math.nan] * len(arrivals)
    waiting: list[tuple[float, int]] = []
    next_tag: defaultdict[int, float] = defaultdict(float)
    backlog_s: defaultdict[int, float] = defaultdict(float)
    tag = 0.0
    for index, now_s in enumerate([*arrivals, math.inf]):
        while waiting and busy_until_s - credit_s <= now_s:
            tag, served = heapq.heappop(waiting)
            backlog_s[flows[served]] -= works[served]
            busy_until_s = finish_s[served] = max(busy_until_s, arrivals[served]) + works[served]
        if index < len(arrivals) and backlog_s[flows[index]] + works[index] <= limit_s * (1 + 1e-6):
            start = max(tag, next_tag[flows[index]])
            next_tag[flows[index]] = start + works[index]
            backlog_s[flows[index]] += works[index]
            heapq.heappush(waiting, (start, index))
    return np.array(finish_s)

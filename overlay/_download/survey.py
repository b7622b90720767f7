"""`survey_mirrors`: a trial download that keeps nothing, to learn the mirrors' rates.

An ordinary web server cannot be probed, so the only way to measure it is to fetch from it. This runs the same
selector as a download does, but stops as soon as the choice is settled or the budget is spent.
"""

import dataclasses
import math
import ssl
from collections.abc import Iterable, Mapping, Sequence

import trio

from _tightlink.tasks import open_nursery
from overlay._download.calls import as_list, mirrors_of
from overlay._download.errors import MirrorFault
from overlay._download.mirror import Mirror
from overlay._download.sampling import Sampler
from overlay._download.sources import MirrorList
from overlay._download.steering import TICK_S, TRIAL_S, TRIAL_WIDTH, MirrorMeter, ping, ready_urls
from overlay._download.web.session import DEFAULT_TIMEOUT_S, Session
from overlay._download.workers import Workers
from probing._internal import SELF, check_count, check_number
from selection import Path, Topology

#: What is read is thrown away, so the buffer need only be large enough to make system calls few.
_READ_BYTES = 1 << 18
#: A file that goes by in fewer round trips is held down by the gaps between requests.
_ROUND_TRIPS = 10
#: The default budget. It lasts the whole time at up to 440 Mb/s, and bounds what a faster line takes from mirrors.
_USUAL_BYTES = 500_000_000
#: New mirrors are tried during this share of the time and the bytes. The rest is for telling the best apart.
_ADMITTING = 0.65
#: The mirrors open at once. They are fewer than in a download, since here each rate matters and the total does not.
_WIDTH = TRIAL_WIDTH - 2


async def survey_mirrors(
    urls: Iterable[str] | MirrorList,
    *,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    ssl_context: ssl.SSLContext | None = None,
    k: int | None = None,
    headers: Mapping[str, str] | None = None,
    max_time_s: float | None = None,
    max_bytes: int | None = None,
) -> Topology:
    """Learn the mirrors' rates, and which share a link, from a trial download that keeps nothing.

    Flows are (URL, "self"), ready for `selection.pick_servers`. It ends when the best `k` are settled, or with no
    `k` the fewest that give the best total. Every mirror is asked for one byte, and the nearest are tried first.
    Those that the `max_` limits leave untried are in `unmeasured`, and those that fail are in `failures`.
    By default it takes up to 9 s and 500 MB, with ten mirrors open at once, or `k` if that is more.
    """
    check_count("k", k)
    time_s = 0.9 * TRIAL_S if max_time_s is None else check_number("max_time_s", min(max_time_s, 1e18))
    size_bytes = _USUAL_BYTES if max_bytes is None else check_number("max_bytes", min(max_bytes, 1e18))
    wanted = as_list(urls)
    session = Session(headers, timeout_s, ssl_context).for_file(wanted._named, wanted._listed)
    mirrors, began_s = mirrors_of(wanted, session), trio.current_time()
    meter = MirrorMeter(mirrors, None, k, max(_WIDTH, k or 0))
    try:
        with trio.move_on_after(math.inf if max_time_s is None else time_s / 3):
            await ping(mirrors if len(mirrors) > _WIDTH else [])
        # The usual time is for the trial alone, however long the list is.
        left_s = time_s - min(trio.current_time() - began_s, 1.0 if max_time_s is None else math.inf)
        settled = await _try(mirrors, Sampler(wanted, ""), meter, left_s, size_bytes)
    finally:
        for mirror in mirrors:
            mirror.hang_up()
    topology = _with_failures(meter.selector.settle(), mirrors)
    if not settled:
        topology.warnings.append(
            "the survey ran out of budget while other mirrors could still have been better"
        )
    topology.probe_bytes = sum(mirror.received_bytes for mirror in mirrors)
    topology.elapsed_s = trio.current_time() - began_s
    return topology


async def _try(
    mirrors: Sequence[Mirror], sampler: Sampler, meter: MirrorMeter, time_s: float, size_bytes: float
) -> bool:
    """Returns whether the answer was settled."""
    scratch, began_s = memoryview(bytearray(_READ_BYTES)), trio.current_time()
    sampler.start_only = True

    async def drain(mirror: Mirror) -> None:
        if (await sampler.sample(mirror)).complete:
            raise MirrorFault("the file is too small to measure a rate with")
        with mirror.client(opening=True) as client:
            response = client.response if client.response and not client.response.finished else None
            response = response or await mirror.get(client, None)
            while await response.read_into(scratch):
                pass

    async with open_nursery() as nursery:
        workers = Workers(nursery, mirrors, lambda _: True, drain, lambda: 0)
        workers.adapting, by_url = False, {mirror.url: mirror for mirror in mirrors}
        while True:
            meter.read()
            received_bytes = sum(mirror.received_bytes for mirror in mirrors)
            spent = max(
                (trio.current_time() - began_s) / max(time_s, 1e-9), received_bytes / max(size_bytes, 1)
            )
            wanted = meter.selector.steer(ready_urls(workers.usable()), math.inf, admit=spent < _ADMITTING)
            if spent >= 1 or not meter.selector.in_trial:
                nursery.cancel_scope.cancel()
                break
            workers.use([by_url[url] for url in wanted])
            await trio.sleep(TICK_S)
    return spent < 1


def _with_failures(topology: Topology, mirrors: Sequence[Mirror]) -> Topology:
    for mirror in mirrors:
        path, latency_s = topology.path(mirror.url, SELF), mirror.latency_s
        if mirror.failure or (path is None and (mirror.trouble or latency_s == math.inf) and mirror.asked):
            topology.remove_flows([(mirror.url, SELF)])
            topology.failures[mirror.url] = mirror.failure or mirror.trouble or "sent nothing in time"
        elif path is None:
            topology._model.put(Path(mirror.url, SELF, rtt_s=latency_s if latency_s < math.inf else None))
        elif (size_bytes := mirror.sample and mirror.sample.size_bytes) and (
            8 * size_bytes < _ROUND_TRIPS * latency_s * (path.rate_bps() or 0)
        ):
            topology._model.put(dataclasses.replace(path, lower_bound=True))
    return topology

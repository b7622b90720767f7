"""Building a scenario out of namespaces, veth pairs, shapers and the emulator."""

import contextlib
import os
import sys
from collections.abc import Iterator

from overlay.testbed import _awake, _firewall
from overlay.testbed._cross import OUTSIDE, CrossSources
from overlay.testbed._emulator import Emulator
from overlay.testbed._layout import EMULATOR, Family, Layout
from overlay.testbed._namespaces import Namespaces, TestbedError, open_namespaces
from overlay.testbed._scenario import Scenario
from overlay.testbed._testbed import Testbed
from overlay.testbed.scenarios import chain
from probing import Link


@contextlib.contextmanager
def open_testbed(
    scenario: Scenario, *, family: Family = "ipv4", seed: int = 0, keep_awake: bool | None = None
) -> Iterator[Testbed]:
    """Build a scenario on this machine's kernel, with its cross traffic (drawn from `seed`) and TCP running.

    It blocks, and may be called from any thread. Several testbeds can run side by side, and none has a link to any
    other network. Hosts find each other by their names in the scenario, and any other name fails at once. When the
    block ends, or this process dies, every process in it is killed, daemons too, and nothing remains. It needs no
    root where user namespaces are allowed. Whatever the system cannot do raises `TestbedError`.

    A link stands still while a hypervisor withholds its core, and a sleeping virtual core is withheld more.
    `keep_awake` therefore spins on idle cores, at the lowest priority. By default that is done on a virtual
    machine of up to 8 cores that has no CPU quota.

    A plain link is the kernel's `tbf` shaper. It does not store and forward: its bucket is at least two packets,
    and above 128 Mb/s one packet plus 100 µs of the rate. Its `loss` needs nftables. A link's `mtu_bytes` must be
    the same both ways. A `fair` link is always shaped by the kernel, and there cross traffic, competing TCP and
    anything translated by NAT share one more queue.

    A link is emulated, both ways, if either direction has delay, jitter, reordering, a policer, CoDel, frames,
    slots, a rate trace, or competing TCP with an `rtt_s`. The emulator stores and forwards. It is compiled at first
    use, by `$CC`, gcc or clang, and is kept in `~/.cache/tightlink` if nobody else can write there. One process
    carries all such links, so one core bounds their total rate. As root it has real-time priority. If it is kept
    waiting, rates, queues and drops stay right and packets come out late, which `Counters.late_packets` shows. To
    save wake-ups it may hold a TCP packet for 0.4 ms.

    The kernel times the cross traffic, so a busy machine does not bunch it, but each packet costs a timer. Beyond
    some tens of thousands of packets a second, over all links, it falls short of its rate, as `Testbed.counters`
    will show. Pareto traffic is drawn afresh each second, so it has no correlation over longer times.
    """
    layout = Layout(scenario.renamed({}), family)  # a copy, which the caller cannot change under us
    graph = layout.scenario.graph
    with (
        open_namespaces([*graph, OUTSIDE, *[EMULATOR] * bool(layout.emulated)], layout.etc()) as namespaces,
        contextlib.closing(CrossSources(namespaces, layout, seed)) as cross,
    ):
        _check_congestion_controls(namespaces, scenario)
        namespaces.configure("ip", {OUTSIDE: layout.wiring(namespaces.paths)})
        ends = [f"link set {layout.emulator_interface(u, v)} up" for u, v in layout.emulated]
        namespaces.configure("ip", {EMULATOR: ends, **{node: layout.routing(node) for node in graph}})
        namespaces.configure(
            "tc", {u: [line for v in graph[u] for line in layout.shaping(u, v)] for u in graph}
        )
        namespaces.configure("nft", {node: _firewall.losses(layout, node) for node in graph})
        emulator = Emulator(namespaces, layout, seed)
        for u, v in graph.edges:
            if link := scenario.link(u, v):
                if link.tcp:
                    cross.set_tcp(u, v, link.tcp.count, link.tcp.congestion_control)
                cross.set_open_loop(u, v, link.cross)
        if _awake.worth_it() if keep_awake is None else keep_awake:
            for core in os.sched_getaffinity(0):
                argv = [sys.executable, "-I", "-S", _awake.__file__, str(core)]
                namespaces.popen(OUTSIDE, argv, start_new_session=True)
        yield Testbed(namespaces, layout, cross, emulator)


def _check_congestion_controls(namespaces: Namespaces, scenario: Scenario) -> None:
    """By trying each on a route to nowhere, since one that the kernel does not list may be a module."""
    for name in sorted(filter(None, set(map(scenario.congestion_control, scenario.hosts)))):
        try:
            namespaces.configure("ip", {OUTSIDE: [f"route replace unreachable 192.0.2.0/24 congctl {name}"]})
        except TestbedError as error:
            raise TestbedError(f"this kernel has no congestion control called {name} ({error})") from None


def unavailable_reason(scenario: Scenario | None = None) -> str | None:
    """Why `open_testbed` cannot work on this system, or None if it can. It finds out by trying.

    With no `scenario` it tries one plain shaped link, which needs neither a compiler nor nftables.
    """
    try:
        with open_testbed(scenario or chain([Link(1e6)]), keep_awake=False):
            return None
    except (TestbedError, OSError) as error:
        return str(error)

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

    It needs no root where user namespaces are allowed, and has no link to any other network. When the block
    ends, or this process dies, every process in it is killed and nothing remains. Links with delay, jitter,
    reordering, a policer, CoDel, frames, slots or a rate trace need a C compiler the first time.

    `keep_awake` spins on idle cores, at the lowest priority, so that the shapers' timers are punctual.
    By default that is done on small virtual machines.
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

"""The scenes of `tightlink demo`, the first two after Figure 1 of Harfoush et al.

Each scene builds a network, measures it as a user would, and compares tightlink's choice with a greedy one. The
network's truth is only shown beside the estimates, and never takes part in a choice.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import permutations
from typing import Any, Literal

import trio

from _tightlink.errors import PeerError
from overlay.testbed import Link, Scenario, Testbed, TestbedError, open_testbed, scenarios, unavailable_reason
from probing._internal import SELF, is_stall_warning, with_throughput
from probing._internal.emulation import UNSTEADY, cores_stalled
from selection import Flow, Topology, map_hosts, pick_servers, pick_tree, plan_tree, survey

_SAVED = "topology.json"
_CITIES = ("ams", "fra", "nyc", "sin")
# Ctrl-C need not wait for these threads: closing the testbed kills what they are waiting for.
_in_thread = partial(trio.to_thread.run_sync, abandon_on_cancel=True)


@dataclass(frozen=True)
class Choice:
    flows: list[Flow]
    predicted_bps: dict[str, float]
    true_bps: dict[str, float]


@dataclass(frozen=True)
class Outcome:
    story: str
    found: Topology
    truth: Topology
    ours: Choice
    greedy: Choice
    #: Whether TCP gets less than is available, so that its rates are worth showing.
    tcp_differs: bool = False

    def to_dict(self) -> dict[str, Any]:
        return {
            "topology": self.found.to_dict(),
            "truth": self.truth.to_dict(),
            "choice": asdict(self.ours),
            "greedy": asdict(self.greedy),
        }


Scene = Callable[[str], Awaitable[Outcome]]


def choose_network(wish: str) -> tuple[str, str | None]:
    """The network to use, and if that is the simulator, why."""
    if wish == "simulated":
        return "simulated", "it was asked for"
    reason = unavailable_reason()
    if reason and wish == "kernel":
        raise TestbedError(f"cannot build the kernel testbed: {reason}; try --network simulated")
    if not reason and wish == "auto":
        reason = _unsteadiness()
    return ("simulated", reason) if reason else ("kernel", None)


def _unsteadiness() -> str | None:
    # The lesser of two readings, since another program may have been starting during one.
    if (stalled := cores_stalled()) < UNSTEADY or (stalled := min(stalled, cores_stalled())) < UNSTEADY:
        return None
    return f"this machine loses {stalled:.0%} of its time, which is too unsteady to hold shaped links"


async def try_on_kernel(scene: Scene) -> Outcome | str:
    """The outcome or, if the machine has turned unsteady, why there is none to trust.

    This goes by the signs that any user of a measurement has, and never by the truth.
    """
    try:
        outcome = await scene("kernel")
    except (PeerError, TestbedError):
        if reason := _unsteadiness():
            return reason
        raise
    found = outcome.found
    # No link here is too fast for a steady machine to fill.
    if any(map(is_stall_warning, found.warnings)) or any(path.lower_bound for path in found.paths):
        return "this machine stalled while it was measuring, and the shaped links stall with it"
    return _unsteadiness() or outcome


async def download(network: str) -> Outcome:
    scenario = scenarios.download()
    found = await _measure(network, scenario, "client", tree=False)
    truth = scenario.truth(found.flows, rename={"client": SELF})

    fastest = sorted(found.paths, key=lambda path: path.available_bps or 0.0, reverse=True)
    story = (
        "Download: which two of servers A, B and C should this host (self) use?\n"
        "A and B are the fastest, and greedy takes both, but they share one link."
    )
    greedy = _servers([path.source for path in fastest[:2]], found, truth)
    return Outcome(story, found, truth, _servers(pick_servers(found, 2).chosen, found, truth), greedy)


def _servers(servers: Sequence[str], found: Topology, truth: Topology) -> Choice:
    flows = [(server, SELF) for server in sorted(servers)]
    predicted, true = ({"total": sum(view.predict(flows).values())} for view in (found, truth))
    return Choice(flows, predicted, true)


async def internet(network: str) -> Outcome:
    links = {
        "A": Link(40e6, 0.040, loss=0.01),
        "B": Link(35e6, 0.010, policer_bps=8e6, policer_bucket_bytes=200_000),
        "C": Link(20e6, 0.015),
    }
    scenario = Scenario()
    scenario.add_host("client")
    scenario.add_link("client", "core")
    for server, link in links.items():
        scenario.add_host(server, congestion_control="cubic")
        scenario.add_link(server, "core", link, Link(link.capacity_bps, link.delay_s))
    story = (
        "Internet: which one of three distant servers should this host use?\n"
        "A has the most room, and greedy takes it, but it loses packets. B has a fast line, but is policed.\n"
        "TCP's true rates here are those of its model, given the true loss and delay."
    )
    if network == "kernel" and (reason := await _in_thread(unavailable_reason, scenario)):
        network, story = "simulated", f"{story}\nThis scene is on the simulator, because {reason}."
    found = await _measure(network, scenario, "client", tree=False)
    truth = scenario.truth(found.flows, rename={"client": SELF})
    for path in truth.paths:
        truth.add_path(with_throughput(replace(path, loss=links[path.source].loss)))
    ours, roomiest = pick_servers(found, 1), pick_servers(found, 1, by="available")
    choices = (_servers(choice.chosen, found, truth) for choice in (ours, roomiest))
    return Outcome(story, found, truth, next(choices), next(choices), tcp_differs=True)


async def overlay(network: str) -> Outcome:
    scenario = scenarios.overlay()
    found = await _measure(network, scenario, "A", tree=True)
    truth = scenario.truth(found.flows, rename={"A": SELF})

    def choice(edges: Sequence[Flow]) -> Choice:
        predicted, true = (_received_bps(edges, view.predict(edges)) for view in (found, truth))
        return Choice(list(edges), predicted, true)

    story = (
        "Overlay: how should this host (self) get a file to B and C?\n"
        "Greedy sends to each directly, and both copies then share the uplink."
    )
    return Outcome(story, found, truth, choice(pick_tree(found).edges), choice([(SELF, "B"), (SELF, "C")]))


async def fleet(network: str) -> tuple[Topology, Topology]:
    """A map of twelve hosts in four cities, and the truth."""
    scenario = scenarios.fleet(3, len(_CITIES), 3, busy=0.2 if network == "simulated" else 0.0)
    cities = {f"s{number}": city for number, city in enumerate(_CITIES, 1)}
    scenario = scenario.renamed({host: cities[host[:2]] + host[2:] for host in scenario.hosts})
    if network == "simulated":
        found = await map_hosts(scenario.simulator(), scenario.hosts)
    else:
        with open_testbed(scenario) as bed:
            await _in_thread(bed.serve_all, scenario.hosts)
            found = await _command(bed, scenario.hosts[0], "map", *scenario.hosts)
    return found, scenario.truth(permutations(scenario.hosts, 2))


def _received_bps(edges: Sequence[Flow], rates_bps: Mapping[Flow, float]) -> dict[str, float]:
    """A host cannot pass on more than it gets. Parents come first in `edges`."""
    received_bps: dict[str, float] = {}
    for parent, child in edges:
        rate_bps = rates_bps.get((parent, child), 0.0)
        received_bps[child] = min(rate_bps, received_bps.get(parent, rate_bps))
    return received_bps


async def _measure(network: str, scenario: Scenario, me: str, *, tree: bool) -> Topology:
    """Survey the other hosts. For a `tree`, survey the way up, and then plan from what that found."""
    peers = [host for host in scenario.hosts if host != me]
    direction: Literal["down", "up"] = "up" if tree else "down"
    if network == "simulated":
        simulator = scenario.simulator(me=me)
        first = await survey(simulator, peers, direction=direction)
        last = await plan_tree(simulator, peers, known=first) if tree else first
    else:
        with open_testbed(scenario) as bed:
            await _in_thread(bed.serve_all, peers)
            first = await _command(bed, me, "topology", *peers, "--direction", direction)
            last = await _command(bed, me, "tree", *peers, "--load", bed.folder / _SAVED) if tree else first
    if tree:
        last.probe_bytes += first.probe_bytes
        last.elapsed_s += first.elapsed_s
        last.warnings = list(dict.fromkeys([*first.warnings, *last.warnings]))
    return last


async def _command(bed: Testbed, host: str, *args: object) -> Topology:
    result = await _in_thread(
        partial(bed.tightlink, host, *args, "--save", bed.folder / _SAVED, timeout=None)
    )
    if result.returncode:
        raise PeerError(f"`tightlink {args[0]}` failed on the testbed: {' '.join(result.stderr.split())}")
    return Topology.load(bed.folder / _SAVED)

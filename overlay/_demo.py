"""The two jobs of `tightlink demo`, after Figure 1 of Harfoush et al. The truth is used only to show it."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import trio

from _tightlink.errors import PeerError
from overlay._planning import plan_tree
from overlay._survey import survey
from overlay.testbed import Scenario, TestbedError, open_testbed, scenarios, unavailable_reason
from probing._seam import Network
from selection import Flow, Topology, pick_servers, pick_tree
from selection._model import SELF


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

    def to_dict(self) -> dict[str, Any]:
        return {
            "topology": self.found.to_dict(),
            "truth": self.truth.to_dict(),
            "choice": asdict(self.ours),
            "greedy": asdict(self.greedy),
        }


def choose_network(wish: str) -> tuple[str, str | None]:
    """The network to use, and if that is the simulator, why."""
    if wish == "simulated":
        return "simulated", "it was asked for"
    reason = unavailable_reason()
    if reason and wish == "kernel":
        raise TestbedError(f"cannot build the kernel testbed: {reason}; try --network simulated")
    return ("simulated", reason) if reason else ("kernel", None)


async def download(network: str) -> Outcome:
    scenario = scenarios.download()
    found = await _measure(network, scenario, "client", "topology", survey)
    truth = scenario.truth(found.flows, rename={"client": SELF})

    def choice(servers: Sequence[str]) -> Choice:
        flows = [(server, SELF) for server in sorted(servers)]
        predicted, true = ({"total": sum(view.predict(flows).values())} for view in (found, truth))
        return Choice(flows, predicted, true)

    fastest = sorted(found.paths, key=lambda path: path.available_bps or 0.0, reverse=True)
    story = (
        "Download: which two of servers A, B and C should this host (self) use?\n"
        "A and B are the fastest, and greedy takes both, but they share one link."
    )
    greedy = choice([path.source for path in fastest[:2]])
    return Outcome(story, found, truth, choice(pick_servers(found, 2).chosen), greedy)


async def overlay(network: str) -> Outcome:
    scenario = scenarios.overlay()
    found = await _measure(network, scenario, "A", "tree", plan_tree)
    truth = scenario.truth(found.flows, rename={"A": SELF})

    def choice(edges: Sequence[Flow]) -> Choice:
        predicted, true = (_received_bps(edges, view.predict(edges)) for view in (found, truth))
        return Choice(list(edges), predicted, true)

    story = (
        "Overlay: how should this host (self) get a file to B and C?\n"
        "Greedy sends to each directly, and both copies then share the uplink."
    )
    return Outcome(story, found, truth, choice(pick_tree(found).edges), choice([(SELF, "B"), (SELF, "C")]))


def _received_bps(edges: Sequence[Flow], rates_bps: Mapping[Flow, float]) -> dict[str, float]:
    """A host cannot pass on more than it gets. Parents come first in `edges`."""
    received_bps: dict[str, float] = {}
    for parent, child in edges:
        rate_bps = rates_bps.get((parent, child), 0.0)
        received_bps[child] = min(rate_bps, received_bps.get(parent, rate_bps))
    return received_bps


async def _measure(
    network: str,
    scenario: Scenario,
    me: str,
    command: str,
    job: Callable[[Network, list[str]], Awaitable[Topology]],
) -> Topology:
    """Run `command` on the kernel, or on the simulator the `job` that lies behind it."""
    peers = [host for host in scenario.hosts if host != me]
    if network == "simulated":
        return await job(scenario.simulator(me=me), peers)
    # Ctrl-C need not wait for these threads: closing the testbed kills what they are waiting for.
    in_thread = partial(trio.to_thread.run_sync, abandon_on_cancel=True)
    with open_testbed(scenario) as bed:
        saved = bed.folder / "topology.json"
        await in_thread(bed.serve_all, peers)
        result = await in_thread(partial(bed.tightlink, me, command, *peers, "--save", saved, timeout=None))
        if result.returncode:
            raise PeerError(f"`tightlink {command}` failed on the testbed: {' '.join(result.stderr.split())}")
        return Topology.load(saved)

"""The monitor while cross traffic moves, and while it does not, on the simulator."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import trio

import selection
from overlay.testbed import CrossTraffic, Link, Scenario, scenarios

#: A move counts when it leaves the old choice this far behind the best, and is followed when the choice is this close.
WORTH_A_CHANGE, CLOSE_ENOUGH = 0.8, 0.9

Edge = tuple[str, str]


@dataclass
class History:
    capacity_bps: float
    survey_bytes: int = 0
    probe_bytes: int = 0
    duration_s: float = 0.0
    #: Each choice, with the time at which it was made. The first is at 0.
    choices: list[tuple[float, frozenset[str]]] = field(default_factory=list)

    def note(self, time_s: float, chosen: list[str]) -> None:
        self.duration_s = time_s
        if not self.choices or self.choices[-1][1] != set(chosen):
            self.choices.append((time_s, frozenset(chosen)))

    def share(self, *, with_survey: bool = False) -> float:
        """Probes as a part of the capacity that the paths have together."""
        size_bytes = self.probe_bytes - (0 if with_survey else self.survey_bytes)
        return 8 * size_bytes / self.duration_s / self.capacity_bps

    def followed_s(self, moved_s: float, after: Scenario, k: int) -> float | None:
        """How long after a move the first good choice was made."""
        since = self.choices[sum(time_s < moved_s for time_s, _ in self.choices) - 1 :]
        good = (time_s for time_s, chosen in since if quality(after, chosen, k) >= CLOSE_ENOUGH)
        return next((max(0.0, time_s - moved_s) for time_s in good), None)


def truth(scenario: Scenario) -> selection.Topology:
    client, *servers = scenario.hosts
    for edge in scenario.graph.edges:
        link = scenario.link(*edge)
        if link and link.fair and link.available_bps < link.capacity_bps / 2:
            scenario = with_load(scenario, edge, 0.5)  # a fair queue gives a flow half, whatever others offer
    return scenario.truth([(server, "self") for server in servers], rename={client: "self"})


def capacity_bps(scenario: Scenario) -> float:
    client, *servers = scenario.hosts
    topology = scenario.truth([(name, "self") for name in servers], rename={client: "self"}, by="capacity")
    return sum(topology.predict(topology.flows, by="capacity").values())


def quality(scenario: Scenario, chosen: frozenset[str], k: int) -> float:
    topology = truth(scenario)
    total_bps = sum(topology.predict((name, "self") for name in sorted(chosen)).values())
    return total_bps / selection.pick_servers(topology, k).predicted_bps


def with_load(scenario: Scenario, edge: Edge, load: float) -> Scenario:
    changed = scenario.renamed({})
    link = scenario.link(*edge)
    assert link
    cross = CrossTraffic(load * link.capacity_bps) if load else None
    changed.add_link(*edge, replace(link, cross=cross), scenario.link(*edge[::-1]))
    return changed


def random_move(seed: int, *, onto: bool) -> tuple[Scenario, Scenario, Edge, int]:
    """A random tree before and after traffic comes onto, or off, a link that decides the choice of k."""
    rng = random.Random(f"move {seed}")
    while True:
        idle, k = (
            scenarios.random_tree(rng.randrange(10**6), rng.randint(3, 8), delay_s=0.01),
            rng.randint(1, 3),
        )
        route = idle.route(rng.choice(idle.hosts[1:]), "hub")
        edge = rng.choice([edge for edge in pairwise(route) if idle.link(*edge)])
        loaded = with_load(idle, edge, rng.uniform(0.5, 0.8))
        before, after = (idle, loaded) if onto else (loaded, idle)
        best = frozenset(selection.pick_servers(truth(before), k).chosen)
        if quality(after, best, k) < WORTH_A_CHANGE:
            return before, after, edge, k


def simulate(
    scenario: Scenario, k: int, seed: int, duration_s: float, move: tuple[float, Edge, Link] | None = None
) -> History:
    client, *servers = scenario.hosts
    network, history = scenario.simulator(seed, me=client), History(capacity_bps(scenario))

    class Script:
        """The simulator, with a clock that does what the experiment asks between the monitor's steps."""

        now, route, probe = (
            staticmethod(network.now),
            staticmethod(network.route),
            staticmethod(network.probe),
        )
        tick: Callable[[], None] | None = None

        async def sleep(self, duration_s: float) -> None:
            if self.tick:
                self.tick()
            await network.sleep(duration_s)

    async def run() -> None:
        script, finished = Script(), trio.Event()
        async with selection.open_monitor(script, servers, k=k, seed=seed) as monitor:
            began_s, history.survey_bytes = network.now(), network.sent_bytes

            def tick() -> None:
                nonlocal move
                history.note(network.now() - began_s, monitor.choice.chosen)
                history.probe_bytes = network.sent_bytes
                if move and history.duration_s >= move[0]:
                    u, v = ("self" if node == client else node for node in move[1])
                    network.set_link(u, v, move[2])
                    move = None
                if history.duration_s >= duration_s:
                    finished.set()

            script.tick = tick
            await finished.wait()

    trio.run(run)
    return history

"""One transfer, steered from its source: who feeds whom, and what to do when that stops working."""

import math
import secrets
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field

import trio

from _tightlink.text import format_rate
from overlay._node import Node
from overlay._relay.chunks import MIN_CHUNK_BYTES, Log, Signal
from overlay._relay.delivery import Delivery, DeliveryError, ReceiverStatus
from overlay._relay.files import FileLog
from overlay._relay.receiver import TRANSFER_ID_BYTES
from overlay._relay.remote import RATE_WINDOW_S, Remote
from overlay._relay.repair import adopt, ancestors
from probing._internal import SELF
from selection import Flow, Topology

_TICK_S = 0.1
#: Silence or starvation for this long moves a child. It outlasts three TCP retransmissions (0.2, 0.6 and
#: 1.4 s), and leaves time for data to flow again within 5 s.
_PATIENCE_S = 2.5
_MAX_ATTEMPTS = 6
#: Below this share of its predicted rate an edge is slow. Headers cost 5%, and estimates are good to 15%.
_SHORTFALL = 0.7


@dataclass(frozen=True)
class Plan:
    """Receivers that `edges` leaves out could not be measured."""

    edges: list[Flow] = field(default_factory=list)
    predicted_bps: Mapping[str, float] = field(default_factory=dict)
    topology: Topology = field(default_factory=Topology)
    warnings: list[str] = field(default_factory=list)
    #: The edges that carry full packets. The others get segments that fit any tunnel.
    full_mtu: frozenset[Flow] = frozenset()


#: Takes the receivers, those of them that must be leaves, and the real rates of edges that fell short.
Planner = Callable[[Sequence[str], Sequence[str], Mapping[Flow, float]], Awaitable[Plan]]
Progress = Callable[[Sequence[ReceiverStatus]], None]


class Transfer:
    def __init__(
        self, node: Node, log: Log, peers: Sequence[str], planner: Planner, max_children: int | None
    ) -> None:
        self.changed = Signal()
        self._log = log
        self._planner = planner
        self._max_children = max_children
        transfer = secrets.token_bytes(TRANSFER_ID_BYTES)
        self._remotes = {name: Remote(node, name, log, transfer, self.changed) for name in peers}
        self._report_s = min(max(0.25, len(peers) / 400), 1.0)  # 400 reports a second cost a tenth of a core
        self._plan = Plan()
        self._predicted_bps: dict[str, float] = {}
        self._parents: dict[str, str] = {}
        self._broken: set[Flow] = set()
        self._accusers: set[str] = set()
        self._warnings: list[str] = []
        self._started_at = math.inf
        self._start_bytes: dict[str, int] = {}
        self._planning = True
        self._planning_s = 0.0
        self._plans = 0
        self._planned_at = math.inf

    async def start(self, nursery: trio.Nursery, offer: Mapping[str, object]) -> None:
        """Make the offer, plan for those who need data, and set it flowing."""
        self._nursery = nursery
        for remote in self._remotes.values():
            nursery.start_soon(remote.run, {**offer, "report_s": self._report_s})
        await self.changed.until(lambda: all(r.state != "checking" for r in self._remotes.values()))
        self._start_bytes = {remote.name: remote.size_bytes for remote in self._hungry()}
        await self._replan({})
        self._started_at = trio.current_time()
        nursery.start_soon(self._steer)

    async def finished(self) -> None:
        await self.changed.until(lambda: all(remote.settled for remote in self._remotes.values()))

    def slowest_reader(self) -> int:
        """How many chunks of a stream every remaining receiver has consumed."""
        taken = [remote.taken for remote in self._remotes.values() if remote.state != "failed"]
        if not taken:
            first = next(iter(self._remotes.values()))
            raise DeliveryError(f"no receiver is left; {first.name}: {first.reason}")
        return min(taken)

    def _hungry(self) -> list[Remote]:
        return [remote for remote in self._remotes.values() if remote.state == "receiving"]

    # Planning

    async def _replan(self, slow_bps: Mapping[Flow, float]) -> None:
        began = trio.current_time()
        self._planning = True
        hungry = self._hungry()
        if slow_bps:
            for remote in hungry:
                remote.fetch_from(None)  # probes would take our own data for other people's traffic
        if hungry:
            leaves = [remote.name for remote in hungry if remote.address is None]
            self._plan = await self._planner([remote.name for remote in hungry], leaves, slow_bps)
        self._warnings += self._plan.warnings
        self._predicted_bps.update(self._plan.predicted_bps)
        for remote in hungry:
            self._parents.pop(remote.name, None)
        self._parents.update((child, parent) for parent, child in self._plan.edges)
        self._parents.update(self._adopt([remote for remote in hungry if remote.name not in self._parents]))
        for remote in self._hungry():
            self._attach(remote)
        self._planning = False
        self._planned_at = trio.current_time()
        self._planning_s = self._planned_at - began
        self._plans += 1

    def _attach(self, remote: Remote) -> None:
        parent = self._parents[remote.name]
        if parent == SELF:
            remote.feed(self._nursery)
        else:
            remote.fetch_from(
                self._remotes[parent].address, full_mtu=(parent, remote.name) in self._plan.full_mtu
            )

    def _slow_edges(self) -> dict[Flow, float]:
        """Edges that fall short, if a new plan could save more time than it would take."""
        log, hungry = self._log, self._hungry()
        # Each new plan doubles the wait for the next, so a network that fits no plan is left to get on with it.
        rested = trio.current_time() - self._planned_at > RATE_WINDOW_S * 2 ** (self._plans - 1)
        if not isinstance(log, FileLog) or len(hungry) < 2 or not rested:
            return {}
        # An outage looks like a slow edge at first. It is for `_repair`, which a new plan would hold up.
        since = trio.current_time() - self._report_s - _PATIENCE_S / 4
        if any(min(remote.heard_at, remote.starved_since) < since for remote in hungry):
            return {}
        slow_bps, saving_s = {}, 0.0
        for remote in hungry:
            parent = self._parents[remote.name]
            real_bps, predicted_bps = remote.recent_bps(), self._plan.predicted_bps.get(remote.name)
            if not real_bps or not predicted_bps or real_bps >= _SHORTFALL * predicted_bps:
                continue
            supply = log if parent == SELF else self._remotes[parent]
            if 8 * (supply.size_bytes - remote.size_bytes) > predicted_bps * 3 * self._report_s:
                # Its parent is well ahead, so the fault is in this edge and not further up.
                slow_bps[parent, remote.name] = real_bps
                left_bits = 8 * (log.size_bytes - remote.size_bytes)
                saving_s = max(saving_s, left_bits / real_bps - left_bits / predicted_bps)
        return slow_bps if saving_s > 2 * self._planning_s + RATE_WINDOW_S else {}

    # Repair

    async def _steer(self) -> None:
        while True:
            await trio.sleep(_TICK_S)
            self._repair()
            if slow_bps := self._slow_edges():
                (parent, child), rate_bps = min(slow_bps.items(), key=lambda item: item[1])
                self._warnings.append(f"planned again: {parent} to {child} ran at {format_rate(rate_bps)}")
                await self._replan(slow_bps)

    def _responsive(self, remote: Remote) -> bool:
        return remote.connected and trio.current_time() - remote.heard_at < _PATIENCE_S + self._report_s

    def _repair(self) -> None:
        troubles = {}
        for remote in self._hungry():
            if self._responsive(remote) and (trouble := self._trouble(remote)):
                remote.attempts += 1
                if remote.attempts > _MAX_ATTEMPTS:
                    remote.fail(f"gets no data from any parent; the last, {trouble}")
                troubles[remote.name] = trouble
        orphans = [remote for remote in self._hungry() if remote.name in troubles]
        for name, parent in self._adopt(orphans).items():
            if parent != self._parents[name]:
                self._warnings.append(f"{name} moved to {parent}, because {troubles[name]}")
            self._parents[name] = parent
            self._attach(self._remotes[name])

    def _trouble(self, remote: Remote) -> str | None:
        """Why it needs another parent, if it does."""
        name = self._parents[remote.name]
        parent = self._remotes.get(name)
        if remote.fault and remote.fault[0]:
            self._on_corrupt(remote, parent, remote.fault[1])
        if parent is not None and not self._responsive(parent):
            return f"{name} {'fell silent' if parent.connected else 'dropped out'}"
        if remote.fault:
            self._broken.add((name, remote.name))
            return f"{name}: {remote.fault[1]}"
        now = trio.current_time()
        owed = remote.chunks < (self._log.count if parent is None else parent.chunks)
        remote.starved_since = min(remote.starved_since, now) if owed else math.inf
        chunk_bytes = self._log.chunk_bytes if isinstance(self._log, FileLog) else MIN_CHUNK_BYTES
        # Progress shows only chunk by chunk. An unmeasured path is given the time that 200 kb/s would need.
        chunk_s = 8 * chunk_bytes / (self._predicted_bps.get(remote.name) or 200e3)
        if now - remote.starved_since > max(_PATIENCE_S, 4 * chunk_s) * 1.5**remote.attempts:
            self._broken.add((name, remote.name))
            return f"no data came from {name}"
        return None

    def _on_corrupt(self, remote: Remote, parent: Remote | None, reason: str) -> None:
        if parent is None:
            remote.fail(f"the sender {reason}; has the file changed?")
        elif remote.name in self._accusers:
            remote.fail("finds the chunks of one parent after another corrupt")
        elif parent.state != "failed":
            self._accusers.add(remote.name)
            parent.fail(f"{reason} to {remote.name}; its disk or memory may be faulty")

    def _adopt(self, orphans: list[Remote]) -> dict[str, str]:
        if not orphans:
            return {}
        # The one best fit to stand in for a lost relay comes first.
        orphans = sorted(orphans, key=lambda r: (r.address is None, -self._predicted_bps.get(r.name, 0.0)))
        remotes = self._remotes.values()
        return adopt(
            self._parents,
            [remote.name for remote in orphans],
            relays=[
                r.name for r in remotes if r.address and r.name in self._start_bytes and self._responsive(r)
            ],
            hungry={remote.name for remote in self._hungry()},
            broken=self._broken,
            max_children=self._max_children,
        )

    # Reports

    def statuses(self) -> list[ReceiverStatus]:
        total_bytes = self._log.total_bytes if isinstance(self._log, FileLog) else None
        return [
            ReceiverStatus(
                remote.name,
                "waiting" if self._planning and remote.state == "receiving" else remote.state,
                remote.size_bytes,
                total_bytes,
                self._parents.get(remote.name),
                remote.reason,
            )
            for remote in self._remotes.values()
        ]

    async def report(self, progress: Progress) -> None:
        while True:
            progress(self.statuses())
            await trio.sleep(self._report_s)

    def outcome(self, name: str, began: float) -> Delivery:
        done = [remote for remote in self._remotes.values() if remote.state == "done"]
        fed = [r for r in done if r.name in self._start_bytes and r.filled_at > self._started_at]
        in_order = sorted(self._parents, key=lambda child: len(list(ancestors(self._parents, child))))
        return Delivery(
            name=name,
            size_bytes=self._log.size_bytes,
            sha256=self._log.sha256.hex(),
            delivered=[remote.name for remote in done],
            failed={r.name: r.reason for r in self._remotes.values() if r.reason is not None},
            edges=[(self._parents[child], child) for child in in_order],
            predicted_bps=self._predicted_bps,
            achieved_bps={
                r.name: 8 * (r.size_bytes - self._start_bytes[r.name]) / (r.filled_at - self._started_at)
                for r in fed
            },
            transfer_s=max((remote.done_at - self._started_at for remote in fed), default=0.0),
            elapsed_s=trio.current_time() - began,
            warnings=self._warnings,
            topology=self._plan.topology,
        )

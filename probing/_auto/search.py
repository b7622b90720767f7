"""Planning each round from what the earlier ones found."""

import math
from dataclasses import dataclass, field, replace

import trio

from probing._auto import full
from probing._auto.busy import Round, read_round
from probing._auto.fit import Fit, fit_steps
from probing._auto.shape import BUILD_FACTOR, Shape, build_train
from probing._budget import DEFAULT, Meter
from probing._capacity import LARGEST_BUCKET_BYTES, Capacity
from probing._delivery import Delivery, UnusableRound, deliver
from probing._gaps import find_shaper
from probing._network import MAX_ROUND_PACKETS, MIN_PACKET_BYTES, Ints, Train

#: The queue to build: well above the jitter of loaded links, and too short for a call to notice.
_QUEUE_S = 0.015
#: On a slow link it is this many packets, even though they take longer.
_QUEUE_PACKETS = 8
#: A cycle's bytes over its queue's. A third of them build the queue. With a shorter hold, links that
#: are almost as tight still have queues when the drain begins, and the capacity reads low.
_CYCLE = 6
#: The share of what is left that each round may spend. Early rounds are small, since their guess is poor.
_SHARES = (0.22, 0.3, 0.5, 1.0)
#: Of the time, for a host that stalls or a last packet that is lost and waited for.
_RESERVE = 0.04
#: A path with this part of its capacity to spare needs no search for its rate.
_IDLE = 0.93
_LEAD_TRACERS = 10
_MAX_ROUNDS = 8
_MAX_LOOKS = 2  # for a link that is kept full
_LONGEST_ROUND_S = 2.0
#: With the default budget, stop at an interval of plus or minus this. A larger budget asks for a narrower one.
_NARROW_ENOUGH = 0.02
#: Beyond this loss, another round of the same size would only hurt the path's other users.
_HEAVY_LOSS = 0.25


@dataclass
class Search:
    """All that is known of one path so far."""

    source: str
    target: str
    meter: Meter
    mtu_bytes: int
    capacity: Capacity
    narrow_bps: float
    guess_bps: float
    bucket_bytes: float
    #: What the tight link's queue holds, once it has overflowed.
    limit_bytes: float
    rounds: list[Round] = field(default_factory=list)
    deliveries: list[Delivery] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    fit: Fit | None = None
    #: Bulk TCP keeps the link full.
    kept_full: bool = False
    #: The link seemed never to be idle, but the budget did not allow a closer look.
    seems_full: bool = False
    looks: int = 0

    @property
    def heavy_losses(self) -> int:
        return sum(delivery.path_loss > _HEAVY_LOSS for delivery in self.deliveries)

    async def run(self) -> None:
        while not self._finished() and (planned := await self._plan()):
            shape, train, phases = planned
            try:
                delivery = await deliver(self.meter, train)
                self.deliveries.append(delivery)
                known_ceiling_s = self.rounds[-1].ceiling_s if self.rounds else None
                latest = read_round(delivery, phases, self._find_shaper(delivery), known_ceiling_s)
                await trio.lowlevel.checkpoint()
                self._learn(shape, latest)
                await self._let_drain(delivery)
                await self._check_full(delivery)
            except UnusableRound as error:
                self.failures.append(str(error))

    async def _check_full(self, delivery: Delivery) -> None:
        # Without sharp gaps there is interrupt moderation, whose ticks would pass for a link's packets.
        if not self.capacity.sharp or not self.fit or self.looks >= _MAX_LOOKS:
            return
        ends_s = [delivery.arrived_s[:_LEAD_TRACERS]]
        if self.rounds[-1].idle_s > 0:  # or our own queue kept the link busy to the end
            ends_s.append(delivery.arrived_s[-_LEAD_TRACERS:])
        if max(full.coherence(end_s, self.narrow_bps, self.mtu_bytes) for end_s in ends_s) < full.SUSPICIOUS:
            return
        self.looks += 1
        path = self.meter, self.source, self.target, self.narrow_bps, self.mtu_bytes
        busy = await full.never_idle(*path, self.fit)
        self.seems_full = busy is None
        if busy:
            self.looks = _MAX_LOOKS
            yields = await full.makes_way(*path)
            # In place of that test, a second look: other traffic seldom keeps a link busy through both.
            self.kept_full = await full.never_idle(*path, self.fit) is not False if yields is None else yields

    async def _let_drain(self, delivery: Delivery) -> None:
        """If the last tracer still had to wait, give the queue the time that it needs."""
        if self.fit and self.rounds[-1].steps and self.rounds[-1].idle_s == 0:
            drain_s = delivery.queued_s[-1] * self.fit.capacity_bps / self.guess_bps - self.meter.overhead_s
            await self.meter.sleep(min(drain_s, 0.15 * self.meter.left_s))

    def _find_shaper(self, delivery: Delivery) -> int:
        """Start afresh if this round emptied a bucket that the bursts did not. Returns the packets before that."""
        burst_bps = self.capacity.burst_bps
        if not (found := find_shaper(delivery, burst_bps)):
            return 0
        rate_bps, knee = found
        self.bucket_bytes = min(LARGEST_BUCKET_BYTES, int(delivery.size_bytes[:knee].sum()))
        self.capacity = Capacity(rate_bps, ahead_bps=burst_bps, burst_bps=rate_bps, sharp=True)
        self.narrow_bps = self.guess_bps = rate_bps
        self.rounds = [replace(each, steps=None) for each in self.rounds]
        self.fit = None
        return knee

    def _finished(self) -> bool:
        if len(self.failures) >= 2 or self.heavy_losses >= 2 or len(self.rounds) >= _MAX_ROUNDS:
            return True
        if self.kept_full or self.capacity.held:
            return bool(self.rounds)
        fit, budget = self.fit, self.meter.budget
        if fit is None:
            return len(self.rounds) >= (2 if self.capacity.lower_bound else 4)
        if self._only_seems_idle():
            return False
        wanted = _NARROW_ENOUGH * math.sqrt(DEFAULT.size_bytes / budget.size_bytes)
        # A short calm says little of traffic that comes and goes.
        patient = fit.observed_s > 0.08 * min(budget.time_s, DEFAULT.time_s)
        return patient and fit.margin_bps < wanted * fit.available_bps and fit.capacity_margin < 3 * wanted

    def _only_seems_idle(self) -> bool:
        """After one short round an idle path may still be a policer with tokens left. One long round finds out."""
        fit = self.fit
        return len(self.rounds) == 1 and fit is not None and fit.available_bps > _IDLE * self.narrow_bps

    def _learn(self, shape: Shape, latest: Round) -> None:
        self.rounds.append(latest)
        if latest.ceiling_s:
            self.limit_bytes = min(1.5 * self.limit_bytes, latest.ceiling_s * self.narrow_bps / 8)
        if latest.steps is None:
            if self.deliveries[-1].path_loss > _HEAVY_LOSS:
                self.guess_bps = max(latest.passed_bps, shape.guess_bps / 4)
            elif (
                not self.capacity.sharp
                and self.bucket_bytes < shape.queue_bytes / 2
                and len(self.rounds) == 1
            ):
                self.guess_bps = BUILD_FACTOR * shape.guess_bps  # a fair queue gives a burst less than a flow
            elif shape.guess_bps < 0.9 * self.narrow_bps:
                self.guess_bps = min(BUILD_FACTOR * shape.guess_bps, self.narrow_bps)
            else:
                self.bucket_bytes = min(2 * (self.bucket_bytes + shape.queue_bytes), LARGEST_BUCKET_BYTES)
            return
        self.fit = fit_steps([each.steps for each in self.rounds if each.steps], self.narrow_bps)
        # A guess that is too high only lengthens the queue. One that is too low wastes the round.
        # In a short queue, it is the other way round.
        lean_bps = -0.1 * self.fit.available_bps if latest.ceiling_s else self.fit.margin_bps / 2
        self.guess_bps = max(self.fit.available_bps + lean_bps, 0.02 * self.narrow_bps)
        self.guess_bps = min(self.guess_bps, (1.2 if self.capacity.sharp else 2) * self.narrow_bps)
        if latest.free_bytes > shape.credit_bytes + shape.queue_bytes:
            self.bucket_bytes = max(self.bucket_bytes, latest.free_bytes - shape.queue_bytes)

    async def _plan(self) -> tuple[Shape, Train, Ints] | None:
        """The largest round that this step of the search may have, or None if no useful one fits."""
        meter = self.meter
        spare_s = (
            meter.left_s - 1.25 * meter.overhead_s - 2 * meter.thinking_s - _RESERVE * meter.budget.time_s
        )
        spare_s *= 1 - meter.stalls.share(self.source)  # a sender delays the rest of a train after each stall
        share = _SHARES[min(len(self.rounds), len(_SHARES) - 1)]
        # With a long round trip or a slow link, waiting for more rounds costs more than a poor guess.
        room_bytes = min(meter.left_bytes, spare_s * self.guess_bps / 8)
        hurried = spare_s < (4 if self.fit else 2) * meter.overhead_s
        least_room = 1.2 * _CYCLE * self._queue_bytes() if self.rounds else 30 * self.mtu_bytes
        # Every round pays for a shaper's bucket again.
        hurried |= self._only_seems_idle()
        if hurried or room_bytes < least_room or self.bucket_bytes > 0.25 * meter.left_bytes:
            share = 1.0
        load_bytes = min(share * room_bytes, _LONGEST_ROUND_S * self.guess_bps / 8)
        if not self.rounds and spare_s > 8 * meter.overhead_s:
            load_bytes = min(load_bytes, max(_CYCLE * self._queue_bytes(), 100 * self.mtu_bytes))
        load_bytes /= 1 + 3 * self.heavy_losses
        # A last scrap of a round would add more bias than knowledge.
        least_bytes = max(3000, 0.08 * meter.spent_bytes if self.fit else 0)
        while load_bytes >= least_bytes:
            await trio.lowlevel.checkpoint()
            shape = self._shape(load_bytes, spare_s)
            train, phases = build_train(self.source, self.target, shape)
            if (
                len(train) <= MAX_ROUND_PACKETS
                and self._worst_s(train, shape) < spare_s
                and meter.fits([train])
            ):
                return shape, train, phases
            fitting = min(meter.left_bytes / train.total_bytes, MAX_ROUND_PACKETS / len(train))
            load_bytes *= 0.99 * max(fitting, 0.7) if fitting < 1 else 0.85
        return None

    def _tight_bps(self) -> float:
        return self.fit.capacity_bps if self.fit and self.fit.capacity_margin < 0.3 else self.narrow_bps

    def _queue_bytes(self) -> float:
        wanted_bytes = max(_QUEUE_S * self._tight_bps() / 8, _QUEUE_PACKETS * self.mtu_bytes)
        return min(wanted_bytes, max(0.75 * self.limit_bytes, 3 * self.mtu_bytes))

    def _shape(self, load_bytes: float, spare_s: float) -> Shape:
        cycles = max(1, round(load_bytes / (_CYCLE * self._queue_bytes())))
        idle_s = self.meter.overhead_s + (self.rounds[-1].idle_s if self.rounds else 0.0)
        # Small packets resolve a slow link better, but pay more for framing below the IP layer.
        packet_bytes = int(min(self.mtu_bytes, max(load_bytes / 40, 500)))
        lead_tracers = _LEAD_TRACERS
        lead_s = min(0.1 * spare_s, lead_tracers * max(2 * 8 * self.mtu_bytes / self.narrow_bps, 0.0004))
        lead_tracers = int(max(3, min(lead_tracers, lead_s * self.guess_bps / (5 * 8 * MIN_PACKET_BYTES))))
        queue_bytes = min(self._queue_bytes(), load_bytes / cycles / 3)
        # With no fit yet, the drain may take many times as long as the guess says.
        tail = min(3.0 if self.fit else 12.0, 0.25 * spare_s * self.guess_bps / 8 / queue_bytes)
        return Shape(
            guess_bps=self.guess_bps,
            # Faster than this, the probes would queue ahead of the shaper while it still has tokens.
            peak_bps=min(
                self.meter.budget.rate_bps, max(0.9 * self.capacity.ahead_bps, 1.2 * self.guess_bps)
            ),
            packet_bytes=packet_bytes,
            cycles=cycles,
            cycle_bytes=load_bytes / cycles,
            queue_bytes=queue_bytes,
            credit_bytes=min(self.bucket_bytes, (idle_s + lead_s) * self.guess_bps / 8),
            bucket_bytes=self.bucket_bytes,
            lead_tracers=lead_tracers,
            lead_s=lead_s,
            tail=max(tail, 1.2),
        )

    def _worst_s(self, train: Train, shape: Shape) -> float:
        """How long the train takes to pass if the path has much less to spare than we think."""
        sending_s = float(train.offset_s[-1])
        least_bps = 0.8 * max(0.0, self.fit.available_bps - self.fit.margin_bps) if self.fit else 0.0
        backlog_bytes = min(max(0.0, train.total_bytes - least_bps * sending_s / 8), 2 * self.limit_bytes)
        return sending_s + 8 * backlog_bytes / min(self.capacity.burst_bps, self._tight_bps())


def start_search(source: str, target: str, meter: Meter, mtu_bytes: int, capacity: Capacity) -> Search:
    narrow_bps = capacity.rate_bps or capacity.burst_bps
    # The burst's rate is above the available bandwidth.
    guess_bps = capacity.burst_bps * (1.0 if capacity.lower_bound else 0.75)
    limit_bytes = capacity.queue_bytes or math.inf
    return Search(
        source, target, meter, mtu_bytes, capacity, narrow_bps, guess_bps, capacity.bucket_bytes, limit_bytes
    )

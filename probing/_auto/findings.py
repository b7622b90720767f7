"""What the rounds so far have shown of one path, and the guess at which to send the next.

`rounds` and `deliveries` have an entry for each usable round. `fit` is of every round that has steps, and
`moving` of all the samples; where both are set, `moving` is the result. `guess_bps` is always above 0.
"""

import math
from dataclasses import dataclass, field, replace

from probing._auto.busy import Round, read_round
from probing._auto.fit import Fit, fit_steps
from probing._auto.moving import MovingRate, Sample, find_moving_rate, sample_cycles
from probing._auto.shape import BUILD_FACTOR, Shape
from probing._capacity import LARGEST_BUCKET_BYTES, Capacity
from probing._delivery import Delivery
from probing._gaps import find_shaper
from probing._network import Ints

#: Beyond this loss, another round of the same size would only hurt the path's other users.
_HEAVY_LOSS = 0.25
#: After such a round the guess falls to what got through, and by this factor at most.
BACK_OFF = 4
#: The first guess, as a part of a burst's rate, which lies between the available bandwidth and the capacity.
_FIRST_GUESS = 0.75
#: A path with this part of its capacity to spare needs no search for its rate.
_IDLE = 0.93
#: A guess of this part of the capacity that builds no queue was not too low: a shaper had tokens left.
_NEAR_CAPACITY = 0.9
#: The least guess as a part of the capacity, so that a round ends in time, and the most: where single gaps
#: showed the capacity, and where only a burst's rate did.
_LEAST_GUESS, _MOST_GUESS, _MOST_GUESS_BY_BURST = 0.02, 1.2, 2.0
#: In a queue that has overflowed, the hold is this much slower than the estimate.
_SHORT_QUEUE_LEAN = 0.1
#: Clumps can hide that a queue has run dry, so there the hold is this much faster, and keeps it growing.
_CLUMPED_LEAN = 0.04
#: One round's losses may raise the known length of the queue by this factor, since random loss can mislead.
_LIMIT_GROWTH = 1.5


@dataclass
class Findings:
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
    #: How far apart the clumps are in which the path hands packets over, if it does.
    clump_s: float = 0.0
    samples: list[Sample] = field(default_factory=list)
    moving: MovingRate | None = None
    #: Bulk TCP keeps the link full.
    kept_full: bool = False
    #: The link seemed never to be idle, but the budget did not allow a test of that.
    seems_full: bool = False

    @classmethod
    def from_bursts(cls, capacity: Capacity, mtu_bytes: int) -> "Findings":
        narrow_bps = capacity.rate_bps or capacity.burst_bps
        guess_bps = capacity.burst_bps * (1.0 if capacity.lower_bound else _FIRST_GUESS)
        limit_bytes = capacity.queue_bytes or math.inf
        return cls(mtu_bytes, capacity, narrow_bps, guess_bps, capacity.bucket_bytes, limit_bytes)

    @property
    def heavy_losses(self) -> int:
        return sum(delivery.path_loss > _HEAVY_LOSS for delivery in self.deliveries)

    @property
    def tight_bps(self) -> float:
        """The tight link's capacity, as far as it is known."""
        return self.fit.capacity_bps if self.fit and self.fit.knows_capacity else self.narrow_bps

    @property
    def only_seems_idle(self) -> bool:
        """After one short round an idle path may still be a policer with tokens left. One long round finds out."""
        fit = self.fit
        return len(self.rounds) == 1 and fit is not None and fit.available_bps > _IDLE * self.narrow_bps

    def learn(self, shape: Shape, phases: Ints, delivery: Delivery, began_s: float) -> None:
        """Take in a round that was sent at `began_s`."""
        self.clump_s = max(delivery.clump_s, self.clump_s / 2)  # a slow round may show none
        smooth = delivery.without_clumps()
        self.deliveries.append(delivery)
        known_ceiling_s = self.rounds[-1].ceiling_s if self.rounds else None
        skip = 0 if self.moving else self._find_shaper(delivery)
        latest = read_round(smooth, phases, skip, known_ceiling_s, self.clump_s > 0)
        self.rounds.append(latest)
        if latest.ceiling_s:
            self.limit_bytes = min(_LIMIT_GROWTH * self.limit_bytes, latest.ceiling_s * self.narrow_bps / 8)
        if latest.steps is None:
            self._guess_without_queue(shape, latest)
        else:
            self._refit(shape, latest)
        if self.fit or self.samples:
            self.samples += sample_cycles(smooth, phases, began_s, self.tight_bps, self.clump_s)
            self.moving = find_moving_rate(self.samples)
        if self.moving:
            self.guess_bps = self.moving.mean_bps
            self.bucket_bytes = 0  # it was a rise that passed for tokens
        elif self.clump_s and self.samples and self.samples[-1].at_least:
            self.guess_bps = max(self.guess_bps, self.samples[-1].rate_bps)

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
        ahead_bytes = (
            each.size_bytes.sum() - rate_bps / 8 * each.arrived_s[-1] for each in self.deliveries[:-1]
        )
        if sum(ahead_bytes) < LARGEST_BUCKET_BYTES:
            self.samples = []  # they may have been of a faster link, while the tokens lasted
        return knee

    def _guess_without_queue(self, shape: Shape, latest: Round) -> None:
        first = len(self.rounds) == 1
        if self.deliveries[-1].path_loss > _HEAVY_LOSS:
            self.guess_bps = max(latest.passed_bps, shape.guess_bps / BACK_OFF)
        elif first and not self.capacity.sharp and self.bucket_bytes < shape.queue_bytes / 2:
            self.guess_bps = BUILD_FACTOR * shape.guess_bps  # a fair queue gives a burst less than a flow
        elif shape.guess_bps < _NEAR_CAPACITY * self.narrow_bps:
            self.guess_bps = min(BUILD_FACTOR * shape.guess_bps, self.narrow_bps)
        else:
            self.bucket_bytes = min(2 * (self.bucket_bytes + shape.queue_bytes), LARGEST_BUCKET_BYTES)

    def _refit(self, shape: Shape, latest: Round) -> None:
        fit = self.fit = fit_steps(
            [each.steps for each in self.rounds if each.steps], self.narrow_bps, self.mtu_bytes
        )
        # A guess that is too high only lengthens the queue. One that is too low wastes the round.
        # In a short queue, it is the other way round.
        lean_bps = fit.margin_bps / 2 + (_CLUMPED_LEAN * fit.available_bps if self.clump_s else 0.0)
        if latest.ceiling_s:
            lean_bps = -_SHORT_QUEUE_LEAN * fit.available_bps
        most_bps = (_MOST_GUESS if self.capacity.sharp else _MOST_GUESS_BY_BURST) * self.narrow_bps
        self.guess_bps = min(max(fit.available_bps + lean_bps, _LEAST_GUESS * self.narrow_bps), most_bps)
        if latest.free_bytes > shape.credit_bytes + shape.queue_bytes:
            ahead_bytes = min(latest.free_bytes - shape.queue_bytes, LARGEST_BUCKET_BYTES)
            self.bucket_bytes = max(self.bucket_bytes, ahead_bytes)

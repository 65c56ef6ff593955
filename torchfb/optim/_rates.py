"""Steering the rates of the mini-batch method by what its probes find. These are numbers, not tensors.

The constants were chosen on the tasks of benchmarks/minibatch.py, but for the two that it keeps aside.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchfb.optim._rotation import State

PROBE_LENGTH = 0.3  # of a step
_USUAL_RATE = 0.25  # of the weights' size: about the best for a small network that starts from scratch
_USUAL_STEPS, _LENGTH_POWER = 300, 0.6  # a longer run wants shorter steps
_USUAL_ODDS, _LEAST_ODDS, _MOST_SMOOTH_ODDS = 0.8, 0.1, 5.0  # the odds of a ratio r are r/(1 − r)
_PENALISED_ODDS = 7.0  # times as much: in a diagonal metric, one sharp direction makes most of the bend
_FLATTENED = 0.3  # of the slope: the excess at which a loss counts as flattening out
_MOST_RATIO = 1.15
_FIRST_CUT = 10.0  # of the first rate, if its probe used up the whole slope
_GROWTH, _MOST_GROWTH = 1.2, 2.0  # in a step, and between two probes
_GAIN = 0.5
_SPAN, _SPAN_STEPS = 4.0, 100  # factors reach this far either way for so many steps, and then less
_TOLERATED = 1.2  # a tensor whose ratio is this near to that of all keeps its factor
_WARM_UP, _MOST_WARM_UP = 15, 0.2  # in steps, and as a share of the run
_DECAY = 0.7  # the share of the run over which the rates fall to 0
_HALF_LIFE = 60  # of the rates' square, in steps, where neither a length nor a scheduler is known
_LEAST_HORIZON = 600
_LONGEST_INTERVAL, _INTERVAL_GROWTH = 20, 4  # between probes; it grows by one in so many steps
_ODD = 10.0  # times the usual gradient: ordinary batches differ by far less
_FORGET = 0.95  # the usual gradient is the largest of about the last 20
_NEW_DATA = 5  # this many odd batches in a row mean that the data have changed
_CHECKED_STEPS = 100  # after a move has left the domain of the loss, so many are checked to stay within it


@dataclass(frozen=True)
class Probe:
    """What one more call of the closure showed of a move u from x, on the same batch.

    Attributes:
        rise: The objective at x + u, less that at x; not finite outside the domain of the loss.
        slopes: For each unit, ⟨∇f(x), u⟩ plus the change of its penalty.
        bends: For each unit, ⟨∇f(x + u) − ∇f(x), u⟩/2.
    """

    rise: float
    slopes: list[float]
    bends: list[float]

    @property
    def ratio(self) -> float:
        """Bend over slope. On a quadratic it is ½ at the minimum along u, and 1 where the loss rises."""
        return abs(sum(self.bends) / slope) if (slope := sum(self.slopes)) else 0.0


@dataclass
class Search:
    """What the mini-batch method keeps for all tensors together.

    Attributes:
        step: The steps taken.
        age: Those since the search last began.
        rate: The rate of a tensor whose factor is 1, before any schedule.
        size: The weights' root mean square when the search began.
        slope: A fading sum of the probes' slopes, each over its rate.
        bend: The same of their bends.
        excess: The same of what their values rose beyond slope and bend, which is 0 on a quadratic.
        usual_gradient: The norm against which a batch counts as odd.
        odd_batches: How many in a row had a far larger gradient.
        next_probe: The age at which to probe.
        next_renewal: The age from which a probe also renews the axes.
        checked_until: The age until which each move is checked to stay in the domain of the loss.
        expected_loss: For ``auto``: the loss at the end of the last step; infinite if it was not evaluated.
        expected_gradient: The gradient's norm there.
        is_changing: For ``auto``: whether the objective has been seen to change.
    """

    step: int = 0
    age: int = 0
    rate: float = 0.0
    size: float = 0.0
    slope: float = 0.0
    bend: float = 0.0
    excess: float = 0.0
    usual_gradient: float = 0.0
    odd_batches: int = 0
    next_probe: int = 0
    next_renewal: int = 1
    checked_until: int = 0
    expected_loss: float = math.inf
    expected_gradient: float = 0.0
    is_changing: bool = False

    @property
    def is_probe_due(self) -> bool:
        """Whether this step probes, unless its batch is odd."""
        return self.age >= self.next_probe

    def begin(self, size: float) -> None:
        """Start from the rate that is usual for weights of this size."""
        self.size, self.rate = size, _USUAL_RATE * size

    def shorten(self, left_domain: bool) -> None:
        """Halve the rate."""
        self.rate /= 2
        if left_domain:
            self.checked_until = self.age + _CHECKED_STEPS

    def schedule(self, steps: int | None, has_scheduler: bool) -> float:
        """The factor on this step's rates: they warm up, and then fall unless a scheduler sees to that."""
        if steps is not None:
            warm = (self.age + 1) / min(_WARM_UP, _MOST_WARM_UP * steps)
            return max(0.0, min(warm, 1.0, (steps - self.step) / (_DECAY * steps)))
        return min((self.age + 1) / _WARM_UP, 1.0 if has_scheduler else (1 + self.age / _HALF_LIFE) ** -0.5)

    def clipping(self, norm: float) -> float:
        """Note a gradient of this norm, and return the factor that brings an odd one down to the usual."""
        usual = self.usual_gradient or norm
        self.odd_batches = self.odd_batches + 1 if norm > _ODD * usual else 0
        if norm > _ODD * usual:
            return usual / norm
        self.usual_gradient = max(norm, _FORGET * usual)
        return 1.0

    def must_begin_again(self, norm: float) -> bool:
        """Whether the gradients have grown for good, or one of this norm shows that the first was odd."""
        return self.odd_batches >= _NEW_DATA or (self.age == 1 and 0 < _ODD * norm < self.usual_gradient)

    def steer(self, probe: Probe, steps: int | None, penalised: float, was_shortened: bool) -> None:
        """Move the rate towards the target ratio. ``penalised`` is the share of weights under a penalty."""
        slope, bend = sum(probe.slopes), sum(probe.bends)
        self.slope = self.slope / 2 + abs(slope) / self.rate
        self.bend = self.bend / 2 + abs(bend) / self.rate
        self.excess = self.excess / 2 + (probe.rise - slope - bend) / self.rate
        interval = 1 if was_shortened else min(_LONGEST_INTERVAL, 1 + self.age // _INTERVAL_GROWTH)
        self.next_probe = self.age + interval
        if not self.slope:
            return
        # A loss that flattens out along the probe never bends by more than half of its slope.
        flatness = min(max(2 * self.excess / self.slope / _FLATTENED, 0.0), 1.0)
        ratio = (1 + flatness) * self.bend / self.slope
        if not self.age:
            self.rate /= 1 + _FIRST_CUT * min(ratio, 1.0) ** 3
            return
        target = self._target(steps or max(_LEAST_HORIZON, 2 * self.age), penalised, flatness)
        change = _within(target / ratio if ratio else math.inf, 4.0) / max(ratio, 1.0) ** 2
        self.rate *= min(change**_GAIN, _GROWTH**interval, _MOST_GROWTH)

    def _target(self, steps: int, penalised: float, flatness: float) -> float:
        """The ratio to aim for, which is higher the further the rate lies below the usual one.

        A network adapts its curvature to the rate, so a fixed ratio would hold the rate only loosely.
        """
        length = (_USUAL_STEPS / steps) ** _LENGTH_POWER
        odds = max(
            _USUAL_ODDS * _PENALISED_ODDS**penalised * _USUAL_RATE * self.size / self.rate, _LEAST_ODDS
        )
        smooth, flat = (length * each for each in (min(odds, _MOST_SMOOTH_ODDS), odds))
        return (1 - flatness) * smooth / (1 + smooth) + flatness * _MOST_RATIO * flat / (1 + flat)

    def balance(self, probe: Probe, units: Sequence[Sequence[State]]) -> None:
        """Move each unit's factor towards the ratio of all together. A new head wants more than its body."""
        slopes, bends = sum(map(abs, probe.slopes)), sum(map(abs, probe.bends))
        if not (slopes and bends):
            return
        span, mean = 1 + (_SPAN - 1) * min(1.0, _SPAN_STEPS / (self.age + 1)), 0.0
        for (first, *others), slope, bend in zip(units, probe.slopes, probe.bends, strict=True):
            slope_share = 0.7 * first["slope_share"] + abs(slope) / slopes
            bend_share = 0.7 * first["bend_share"] + abs(bend) / bends
            wanted = _within((slope_share + 1e-12) / (bend_share + 1e-12), 4.0)
            factor = _within(first["factor"] * (wanted / _within(wanted, _TOLERATED)) ** 0.25, span)
            for state in (first, *others):
                state.update(slope_share=slope_share, bend_share=bend_share, factor=factor)
            mean += abs(slope) / slopes * math.log(factor)
        for state in (state for unit in units for state in unit):
            state["factor"] /= math.exp(mean)

    def rate_of(self, state: State) -> float:
        """A tensor's rate, before any schedule. Its factor is a power of √2, so few kernels serve all."""
        return self.rate * 2 ** (round(2 * math.log2(state["factor"])) / 2)


def _within(factor: float, span: float) -> float:
    return min(max(factor, 1 / span), span)

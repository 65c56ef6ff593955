"""The linesearch of the mini-batch method: one more call of the closure, part of a step away."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfb.methods._internal import stall_advice
from torchfb.optim import _rotation
from torchfb.optim._adam import Adam, Unit
from torchfb.optim._closure import Replay
from torchfb.optim._rates import PROBE_LENGTH, Probe, Search
from torchfb.optim._shards import is_sharded, local, shard_count
from torchfb.prox import Constraint
from torchfb.result import SearchError

MOST_TRIALS = 60
_VANISHING = 10  # halvings of the rate, after which a loss that is straight must fall
_STRAIGHT = 0.01  # a ratio of bend to slope
_ROUNDING = 0.01  # of the loss: bfloat16 can raise it so much on a probe that the gradients show to be short
_QUIET = 1e-3  # of the gradients that the moments remember
_SHORT = 0.25  # a ratio of bend to slope


@dataclass
class Linesearch:
    """The probes of one step. They change ``search`` and the units' states, which must be copies.

    Attributes:
        loss: The loss at the start of the step.
    """

    units: Sequence[Unit]
    adam: Adam
    search: Search
    replay: Replay
    loss: float

    def run(self, steps: int | None) -> None:
        """Halve the rate until a probe does not raise the loss, and then steer by that probe.

        Raises:
            SearchError: No probe was acceptable.
        """
        units, search, slack = self.units, self.search, self.replay.slack(self.loss)
        is_new = any(state["is_new"] for unit in units for state in unit.states)
        arithmetic = _rotation.Arithmetic()
        gradients, penalties = self.replay.own_gradients(), self._penalties()
        self._measure_weights(penalties)
        self._rescale_stale_moments()
        for halvings in range(MOST_TRIALS):
            with arithmetic if is_new and not halvings else nullcontext():
                probe = self._probe(gradients, penalties)
            rounding = _ROUNDING * abs(self.loss) if probe.ratio < _SHORT and search.age else 0.0
            allowed = max(sum(probe.slopes), 0.0) + slack + rounding
            if passes := math.isfinite(probe.rise + probe.ratio) and probe.rise <= allowed:
                break
            search.shorten(left_domain=not math.isfinite(probe.rise) and search.age > 0)
        if not passes or (halvings >= _VANISHING and probe.rise > -slack and probe.ratio < _STRAIGHT):
            raise no_step()
        sizes = [sum(map(torch.numel, unit.parameters)) for unit in units]
        penalised = sum(size for size, unit in zip(sizes, units, strict=True) if unit.penalty is not None)
        search.steer(probe, steps, penalised / max(1, sum(sizes)), was_shortened=halvings > 0)
        search.balance(probe, [unit.states for unit in units])
        if is_new:
            (flops,) = self.replay.read(penalties.new_full((1,), float(arithmetic.flops * self.replay.ranks)))
            tensors = [
                (state, unit.penalty is None and not is_sharded(p))
                for unit in units
                for p, state in unit.pairs
            ]
            _rotation.choose_sides(tensors, flops)

    def _probe(self, gradients: dict[Tensor, Tensor], penalties: Tensor) -> Probe:
        """Take part of a step along this batch's gradient alone, with no momentum, and call the closure."""
        units = [replace(unit, group={"momentum": 0.0, "weight_decay": 0.0}) for unit in self.units]
        rates = [PROBE_LENGTH * self.search.rate_of(unit.states[0]) for unit in units]
        with moved(units, rates, self.adam) as starts:
            changes = (self._penalties() - penalties).nan_to_num(0, 0, 0)
            value = self.replay.trial(keeps_own_gradient=True)
            moves = {parameter: local(parameter) - start for parameter, start in starts.items()}

        def along(gradients: dict[Tensor, Tensor]) -> Tensor:
            return self._sums(lambda p: (moves[p] * gradients.get(p, 0)).sum())

        before, after = along(gradients), along(self.replay.last_gradients())
        rises = (value - self.replay.first_value + changes.sum())[None]
        rise, *numbers = self.replay.read(torch.cat([rises, before + changes, (after - before) / 2]))
        return Probe(rise, numbers[: len(units)], numbers[len(units) :])

    def _measure_weights(self, penalties: Tensor) -> None:
        """Find each penalty's typical slope, and at first the weights' size.

        That slope is added to Adam's scale. Without it, a weight whose gradient is small for a few steps
        would take a huge step on the penalty, and die.
        """
        units = self.units
        if any(unit.penalty is not None for unit in units):
            numbers = self.replay.read(torch.cat([penalties, self._sums(lambda p: local(p).abs().sum())]))
            for unit, value, length in zip(units, numbers, numbers[len(units) :], strict=False):
                for state in unit.states:
                    state["penalty_slope"] = value / length if length and 0 < value < math.inf else 0.0
        if not self.search.age:
            squares = self.replay.read(self._sums(lambda p: local(p).square().sum()))
            sizes = [
                (math.sqrt(square / sum(map(torch.numel, unit.parameters))), unit.parameters[0].ndim > 1)
                for square, unit in zip(squares, units, strict=True)
                if square
            ]
            matrices = [size for size, is_matrix in sizes if is_matrix]
            self.search.begin(statistics.median(matrices or [size for size, _ in sizes] or [1.0]))

    def _rescale_stale_moments(self) -> None:
        """Shrink the moments of a unit whose gradients have shrunk for good, which they follow slowly."""
        units = self.units
        gradients = {p: g for unit in units for p, g in zip(unit.parameters, unit.gradients, strict=True)}
        states = {p: state for unit in units for p, state in unit.pairs}
        now = self._sums(lambda p: gradients[p].square().sum())
        before = self._sums(lambda p: local(states[p]["exp_avg_sq"]).sum())
        numbers = self.replay.read(torch.cat([now, before]))
        for unit, new, old in zip(units, numbers, numbers[len(units) :], strict=False):
            is_quiet = 0 < new < _QUIET**2 * old
            for state in unit.states:
                if is_quiet and state["was_quiet"]:
                    self.search.usual_gradient = math.sqrt(sum(numbers[: len(units)]))
                    state["exp_avg"] = state["exp_avg"] * 0
                    state["exp_avg_sq"] = state["exp_avg_sq"] * (new / old)
                state["was_quiet"] = is_quiet

    def _penalties(self) -> Tensor:
        """Each unit's penalty; 0 for a constraint."""
        values = [
            self.replay.first_value.new_zeros(())
            if unit.penalty is None or isinstance(unit.penalty, Constraint)
            else unit.penalty.group_value(list(map(local, unit.parameters))) * shard_count(unit.parameters[0])
            for unit in self.units
        ]
        return torch.stack(values)

    def _sums(self, term: Callable[[Tensor], Tensor]) -> Tensor:
        """For each unit, the sum of ``term`` over its parameters, once it is averaged over the ranks."""
        terms = (
            [term(p) * shard_count(p) if is_sharded(p) else term(p) for p in u.parameters] for u in self.units
        )
        return torch.stack([sum(others, first) for first, *others in terms])


def no_step() -> SearchError:
    """The error of a search that gives up."""
    return SearchError(
        "The linesearch found no step that lowers the loss. Check that the loss is finite nearby, that it "
        "gives the same value twice at one point, and that the gradient is its own. This also happens once "
        f"round-off hides all progress. {stall_advice()}."
    )


@contextmanager
def moved(units: Sequence[Unit], rates: Sequence[float], adam: Adam) -> Iterator[dict[Tensor, Tensor]]:
    """Within this, the parameters have taken a step, and their states have not. It yields where they were."""
    starts = {parameter: local(parameter).clone() for unit in units for parameter in unit.parameters}
    try:
        for unit, rate in zip(units, rates, strict=True):  # one at a time, so that few copies exist at once
            copies = [
                s | {key: local(s[key]).clone() for key in ("step", "exp_avg", "exp_avg_sq")}
                for s in unit.states
            ]
            adam.step([replace(unit, states=copies)], [rate])
        yield starts
    finally:
        for parameter, start in starts.items():
            local(parameter).copy_(start)

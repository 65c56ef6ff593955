"""FISTA that finds its own step and restarts its momentum."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchfb._support.checks import check_range
from torchfb.methods._method import Method, State
from torchfb.methods._problem import Problem, Trial, inner, read
from torchfb.methods._schedules import extrapolate, nesterov
from torchfb.methods._search import DescentTest, GradientFallback, backtrack

_TEST = DescentTest()
_COLLAPSE = 1e-4  # a search that shrinks the step by more has met a sudden rise in curvature


def first_step(problem: Problem, x: Tensor) -> float:
    """A first step that follows the scale of f: the one that moves x by max(1, ‖x‖)."""
    size, slope = read(x.norm(), problem.gradient(x).norm())
    if math.isinf(slope):  # its squares overflow
        slope = float(problem.gradient(x).abs().max())
    return limit_step(max(size, 1.0) / slope if slope else 1.0, x)


def limit_step(step: float, x: Tensor) -> float:
    """Keep a growing step far from overflow: where x no longer moves, no trial ever fails."""
    return min(step, math.sqrt(torch.finfo(x.dtype).max))


@dataclass(frozen=True)
class Accelerated(Method):
    """FISTA with a step that shrinks and regrows, restarted when the momentum opposes the move.

    It keeps no history beyond the last iterate, so it suits very large models.

    Attributes:
        grow: The factor on the step before each search.
        shrink: The factor on the step after a rejected trial.
    """

    grow: float = 1.1
    shrink: float = 0.5

    def __post_init__(self) -> None:
        check_range("grow", self.grow, 1, ends="[)")
        check_range("shrink", self.shrink, 0, 1)

    def update(self, problem: Problem, state: State) -> State:
        age = state.memory.get("age", 1)  # iterations since the last restart
        y = extrapolate(problem, state, nesterov(age), project=False)
        step = limit_step(state.step * self.grow, y) if state.step else first_step(problem, y)
        fallback = GradientFallback()

        def test(trial: Trial) -> bool:
            flat_enough = trial.step * trial.curvature <= trial.distance * trial.distance
            return _TEST(trial) or (flat_enough and fallback(trial))

        propose = partial(Trial, also=lambda trial, _: [inner(trial.move, trial.x - state.x)])
        trial = backtrack(problem, y, test, step, self.shrink, propose)
        if (
            y is not state.x and trial.step < _COLLAPSE * self.shrink * step
        ):  # the momentum carried y into far higher curvature
            return self.update(problem, replace(state, memory={**state.memory, "age": 1}))
        (agreement,) = trial.extras
        return state.advance(trial.x, trial.step, age=1 if agreement < 0 else age + 1)

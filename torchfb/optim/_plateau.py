"""Skipping the search at the optimum, where it would spend its calls on round-off."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch.linalg import vector_norm

from torchfb._support.checks import warn
from torchfb.methods import Problem, State
from torchfb.methods._internal import Probes, read, stall_advice
from torchfb.result import ConvergenceWarning

_PATIENCE = 3  # steps with one objective, after which probes look for a lower one
_LONG_PATIENCE = 30  # the same, if they found one: time for quasi_newton to renew all its pairs
_PROBES = 3  # with the first two, about the calls of a hard step
_FAR = 1e-3  # of the objective: a smaller gap is not worth a warning


@dataclass(frozen=True)
class Plateau:
    """Counts the steps in a row that began with the same objective, up to round-off.

    Attributes:
        steps: The count.
        objective: The objective when it began.
        promise: None while the search goes on. Afterwards, the decrease that a plain forward–backward step
            promised then. It shows a change of penalty that leaves the objective as it was, such as a smaller
            L1 at x = 0.
    """

    steps: int = 0
    objective: float = math.inf
    promise: float | None = None

    @property
    def is_final(self) -> bool:
        """Whether to skip the search."""
        return self.promise is not None

    def observe(self, problem: Problem, state: State, must_stand_still: bool) -> Plateau:
        """The count after seeing the start of one more step. Warns if the search ends far from a minimum.

        ``must_stand_still`` suits methods that can make headway at a constant objective.
        """
        x, eps, steps = state.x, problem.eps(state.x), self.steps + 1
        penalty, size, moved = read(problem.penalty(x), vector_norm(x), x.dist(state.previous))
        objective, slack = problem.value(x) + penalty, problem.slack(x) + 10 * eps * abs(penalty)
        if abs(objective - self.objective) > slack or (must_stand_still and moved > 10 * eps * size):
            return Plateau(0, objective)
        if not state.step:
            return self
        if not self.is_final and steps not in (_PATIENCE, _LONG_PATIENCE):
            return replace(self, steps=steps)
        promise = float(problem.forward_backward(x, state.step).dist(x)) ** 2 / state.step
        if self.promise is not None:
            return self if promise <= 4 * self.promise + slack else Plateau(0, objective)
        probes = Probes(problem, x, size or 1.0, state.step)
        probes.descend()
        if probes.relative_gap(x.abs(), objective, _FAR, _PROBES) > _FAR:
            if steps < _LONG_PATIENCE:
                return replace(self, steps=steps)
            warn(
                f"The objective has stopped at {objective:.3g}, short of a minimum. {stall_advice()}.",
                ConvergenceWarning,
            )
        return Plateau(steps, self.objective, promise)

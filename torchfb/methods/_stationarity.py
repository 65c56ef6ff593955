"""How far a point is from a minimum, in a measure that the scale of the objective does not change."""

from __future__ import annotations

import math

from torch import Tensor
from torch.linalg import vector_norm

from torchfb.methods._accelerated import first_step, limit_step
from torchfb.methods._probes import SHORT_STEP, Probes, norm
from torchfb.methods._problem import Problem, read
from torchfb.prox._internal import round_off, wide


class Stationarity:
    """Judges iterates by their last move, relative to x, which costs no call of f.

    Once that is within ``tol``, or the objective has settled, the point is examined. Its error is then the
    greater of a forward–backward move with a step of 1/curvature, and the gap that :class:`Probes` find.
    """

    def __init__(self, problem: Problem, x0: Tensor, tol: float) -> None:
        self._problem, self._x0, self._tol = problem, x0, tol
        self._last, self._step = x0, first_step(problem, x0)
        scalars = vector_norm(wide(x0)), vector_norm(wide(problem.gradient(x0))), problem.penalty(x0)
        self._size0, self._slope0, penalty = read(*scalars)
        self._first = self._objective = problem.value(x0) + penalty
        self._iteration, self._due = 0, 0
        self._examined = math.inf  # the last examination's error

    def __call__(self, x: Tensor) -> tuple[float, float]:
        """The objective and the error at the iterate ``x``."""
        problem, tol, value = self._problem, self._tol, self._problem.value(x)
        if math.isnan(value):
            return math.nan, math.nan
        penalty, size, move = read(problem.penalty(x), vector_norm(x), x.dist(self._last))
        objective = value + penalty
        error = move / self._scale(size, objective) if math.isfinite(move + size) else math.inf
        has_settled = abs(objective - self._objective) <= max(tol * tol, problem.eps(x)) * abs(objective)
        self._last, self._objective, self._iteration = x, objective, self._iteration + 1
        if not (tol and (error <= tol or has_settled) and math.isfinite(objective)):
            return objective, error
        if self._iteration >= self._due:  # failed examinations grow rarer, so they never dominate the cost
            self._due = self._iteration + 2 + self._iteration // 8
            self._examined = self._examine(x, objective)
        return objective, self._examined

    def _scale(self, size: float, objective: float) -> float:
        """‖x‖. A solution at 0 has no size of its own, so the start and the objective lend one, up to 1."""
        return max(size, min(1.0, max(self._size0, math.sqrt(self._step * abs(objective))))) or 1.0

    def _examine(self, x: Tensor, objective: float) -> float:
        """The error, with the curvature measured on the spot: the last move may have come from far away.

        The move must also be small beside a plain gradient step, now or at the start; or be all round-off.
        """
        problem, tol, size = self._problem, self._tol, norm(x)
        scale, slope = self._scale(size, objective), norm(problem.gradient(x))
        probes = Probes(problem, x, scale, self._step)
        self._step = limit_step(1 / (max(probes.descend(), slope / scale) or 1 / self._step), x)
        step = self._step if problem.blocks.convex else min(SHORT_STEP * self._step, probes.step)
        distance, scale = norm(problem.forward_backward(x, step) - x), self._scale(size, objective)
        move = distance / (min(scale, self._step * max(slope, self._slope0)) or scale)
        if not (move <= tol or distance <= round_off(x) * scale):
            return move if move > tol else math.inf
        sizes = x.abs().add_(self._x0.abs().clamp_max(1), alpha=tol)
        # An objective near 0 has fallen far, unless the run began at its solution.
        may_vanish = abs(objective) <= tol**0.5 * abs(self._first) or norm(x - self._x0) <= tol**0.5 * scale
        gap = probes.relative_gap(sizes, objective, tol, may_vanish=may_vanish)
        return max(min(move, tol), gap)

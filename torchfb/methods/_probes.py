"""Searching for a lower objective near a point that looks stationary.

A small gradient says nothing about a flat valley, and the moves of a method that is stuck are too short to
show one. Long probes do.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb.methods._accelerated import limit_step
from torchfb.methods._problem import Problem, Trial, inner, read
from torchfb.prox._internal import wide

SHORT_STEP = 1 / 8  # of a step: so short that a local minimum of a penalty that is not convex stays in place
_MOST_PROBES = 24  # of one examination, which keeps two vectors for each
_CUBIC = 0.1  # times the cube root of eps: the share of a probe's curvature that may be of higher order
_SHORTENINGS = 6  # of one probe, each by up to 100
_WILD = 0.1  # of f: a change that is no round-off
_DIGITS = 3  # times eps: the error of x that explains an objective which is all round-off
_RETREAT = 1e-3  # the factor on the probes' length once one has left the domain of f


class Probes:
    """Conjugate directions on a quadratic model of f + g at ``x``, with one call of f for each.

    The model's curvature comes from differences of gradients, and of the prox. Directions are divided by what
    the probes have shown of the Hessian's diagonal, so that variables on very different scales all count.

    Args:
        problem: The problem.
        x: The point.
        scale: A length that is typical of x.
        step: A step that f's curvature allows.

    Attributes:
        gap: The fall of the model so far. For a convex quadratic, the objective is at least this far from its
            least value.
        step: The step of the forward–backward residual.
    """

    def __init__(self, problem: Problem, x: Tensor, scale: float, step: float) -> None:
        self._problem, self._x = problem, x
        self._length = problem.eps(x) ** (1 / 3) * scale  # far above round-off, and still local
        self._point, self._gradient = x, problem.gradient(x)  # at the model's minimiser so far
        slope = norm(self._gradient)
        self.step = limit_step(self._length / slope if slope else math.inf, x)
        if not problem.blocks.convex:
            self.step = min(self.step, SHORT_STEP * step)
        self._diagonal = torch.zeros_like(x)
        self._explored: list[tuple[Tensor, Tensor]] = []  # moves and changes of ∇f, with products of 1
        self.gap = 0.0
        self._energy = 0.0  # about Σ Hᵢᵢxᵢ², once it has been measured
        self._is_quadratic = True  # whether f has been so along every probe at its full length

    def descend(self, rescaled: bool = False) -> float:
        """Probe along the model's residual, and return the rate at which ∇f changes that way."""
        direction = _unit(-self._residual())
        if rescaled:
            direction = _unit(direction / _unit(self._diagonal).clamp_min(torch.finfo(direction.dtype).tiny))
        for move, change in self._explored:
            direction = direction.addcmul(inner(change, direction), move, value=-1)
        move, change = self._probe(direction)
        return norm(change) / (norm(move) or math.inf)

    def relative_gap(
        self, sizes: Tensor, objective: float, tol: float, calls: int = _MOST_PROBES, may_vanish: bool = True
    ) -> float:
        """The fall that up to ``calls`` probes find or cannot rule out, over the objective.

        A fall that the rounding of x explains does not count. An objective that ``may_vanish`` has no size of
        its own, so it also passes if an error of tol²/100 in x, relative to ``sizes``, explains all of it.
        """
        eps, size = self._problem.eps(self._x), abs(objective)
        self._energy = energy = self._measure_energy(sizes)
        rounding = min(min(tol, 8 * eps) ** 2 * energy, 10 * tol * size)

        def relative(gap: float) -> float:
            if math.isnan(gap + energy) or (eps * eps * energy > tol * size and not may_vanish):
                return math.inf  # the last digit of x alone moves the objective by more
            error_of_x = math.sqrt(max(gap, size) / energy) if energy and may_vanish else math.inf
            as_vanished = error_of_x if error_of_x <= _DIGITS * eps else 10 * math.sqrt(error_of_x)
            if not self._is_quadratic and eps * energy > size:
                return as_vanished  # a curved valley that matters would be too flat for the probes to see
            return 0.0 if gap <= rounding else min((gap - rounding) / size if size else math.inf, as_vanished)

        for probe in range(min(calls, sizes.numel() + 1)):
            if relative(self.gap) > tol:
                return relative(self.gap)
            if relative(self.gap + self._unexplained() / eps) <= tol:
                break
            self.descend(rescaled=probe % 2 == 0)
        return relative(self.gap + self._unexplained())

    def _unexplained(self) -> float:
        """The fall that the model's residual would give if no two variables were correlated."""
        ratios = wide(self._residual()).square() / self._diagonal
        return float(ratios.where(self._diagonal > 0, 0).sum()) / 2

    def _measure_energy(self, sizes: Tensor) -> float:
        """About Σ Hᵢᵢ·sizesᵢ²: twice the rise of f if each variable is off by its size, either way."""
        move, change = self._probe(sizes * random_signs(sizes))
        ratio = norm(sizes) / (norm(move) or math.inf)
        return abs(float(inner(move, change))) * ratio * ratio

    def _residual(self) -> Tensor:
        """The gradient mapping. Where the prox does nothing, it is the gradient itself, free of round-off."""
        forward = self._point.add(self._gradient, alpha=-self.step)
        backward = self._problem.prox(forward, self.step)
        return self._gradient.where(backward == forward, (self._point - backward) / self.step)

    def _probe(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """A feasible move along ``direction`` and its change of ∇f, which the model has taken in.

        It is shortened until f is quadratic along it, since it may be vast for a variable in a small unit.
        """
        problem, x, direction = self._problem, self._x, _unit(direction)
        if not (size := norm(direction)):
            return direction, direction
        length = self._length / size
        near = problem.project(x.add(direction, alpha=length))
        if not problem.is_finite(near):
            self._length *= _RETREAT
            return torch.zeros_like(x), torch.zeros_like(x)
        excess = self._cubic_excess(near)
        for _ in range(_SHORTENINGS):
            if excess <= 1:
                break
            length /= min(max(excess, 3), 100)
            nearer = problem.project(x.add(direction, alpha=length))
            is_wild = abs(problem.value(near) - problem.value(x)) > abs(problem.value(x)) * _WILD
            if not ((less := self._cubic_excess(nearer)) < excess / 2 or is_wild):
                break  # it was round-off
            near, excess, self._is_quadratic = nearer, less, False
        move, change = near - x, problem.gradient(near) - problem.gradient(x)
        self._minimise_along(move, change)
        return move, change

    def _cubic_excess(self, near: Tensor) -> float:
        """The trapezoidal rule's error in f(near) − f(x), over what is allowed. It is 0 on a quadratic."""
        problem, x, eps = self._problem, self._x, self._problem.eps(near)
        trial = Trial(problem, x, 1.0, near)
        error = abs(trial.rise - trial.slope - trial.curvature / 2)
        if error <= problem.slack(x) + eps * math.sqrt(self._energy * abs(problem.value(x))):
            return 0.0
        return error / (_CUBIC * eps ** (1 / 3) * abs(trial.curvature)) if trial.curvature else math.inf

    def _minimise_along(self, move: Tensor, change: Tensor) -> None:
        problem, gradient = self._problem, self._problem.gradient(self._x)
        noise = problem.eps(move) * inner(move.abs(), gradient.abs() + change.abs())
        for other, other_change in self._explored:  # rounding and the projection have turned the move
            weight = inner(other_change, move)
            move, change = move - weight * other, change - weight * other_change
        forward = self._x.add(gradient, alpha=-self.step)
        pushed = forward + move
        pull = (
            pushed - problem.prox(pushed, self.step) - (forward - problem.prox(forward, self.step))
        ) / self.step
        slope, of_f, of_g, floor = read(
            inner(self._residual(), move), inner(change, move), inner(pull, move), noise
        )
        if curvature := max(abs(of_f + of_g), floor):
            self.gap += slope * slope / curvature / 2
            self._point = self._point.add(move, alpha=-slope / curvature)
            self._gradient = self._gradient.add(change, alpha=-slope / curvature)
            self._diagonal = self._diagonal.addcmul(change + pull, (change + pull) / curvature)
        if of_f > floor:
            self._explored.append((move / math.sqrt(of_f), change / math.sqrt(of_f)))


def norm(x: Tensor) -> float:
    """‖x‖, even where its squares overflow in float32."""
    return float(vector_norm(wide(x)))


def random_signs(x: Tensor) -> Tensor:
    """±1 for each entry of ``x``. The global random stream is left alone."""
    coins = torch.rand(x.shape, generator=torch.Generator().manual_seed(0), device="cpu") < 0.5
    return coins.to(x).mul_(2).sub_(1)


def random_direction(x: Tensor, seed: int = 0) -> Tensor:
    """A normal draw for each entry of ``x``. The global random stream is left alone."""
    return torch.randn(x.shape, generator=torch.Generator().manual_seed(seed), device="cpu").to(x)


def _unit(x: Tensor) -> Tensor:
    """``x`` over its largest magnitude; or 0."""
    return (x / x.abs().max()).nan_to_num(0)

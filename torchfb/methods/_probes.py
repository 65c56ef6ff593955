"""Searching for a lower objective near a point that looks stationary.

A small gradient says nothing about a flat valley, and the moves of a method that is stuck are too short to
show one. Long probes do.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb.methods._accelerated import limit_step
from torchfb.methods._problem import Problem, inner, read
from torchfb.prox._internal import wide

_WIDEST_RATIO = 1e30  # of two variables' curvatures: what float32 can divide by
SHORT_STEP = 1 / 8  # of a step: so short that a local minimum of a penalty that is not convex stays in place
_LAST_DIGITS = 8  # times eps: the error of x that no method can remove
_MOST_ROUNDING = 10  # times tol: a gap beyond it is an error, even if the dtype is to blame
_EXPLAINED = 1e-3  # of the residual: a valley behind it would have to be a million times flatter to matter
_UNEXPLAINED = 0.1  # of the residual: the probes have then failed, or it is round-off
_UNRESOLVED = 10  # over eps: a ratio of curvatures at which the stiffest one's round-off swamps a valley
_SPARE_PROBES, _SPARE_ELEMENTS = 36, 2**22  # each probe keeps two copies of x, so a large x gets fewer
_LONG_STEPS = [10.0**power for power in range(2, 18)]  # in steps that the stiffest variable allows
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
        rates: Those of earlier probes nearby.

    Attributes:
        gap: The fall of the model so far. For a convex quadratic, the objective is at least this far from its
            least value.
        step: The step of the forward–backward residual.
        rates: The rates at which ∇f has changed along the probes.
    """

    def __init__(
        self, problem: Problem, x: Tensor, scale: float, step: float, rates: Sequence[float] = ()
    ) -> None:
        self._problem, self._x, self._scale = problem, x, scale
        self._length = problem.eps(x) ** (1 / 3) * scale  # far above round-off, and still local
        self._point, self._gradient = x, problem.gradient(x)  # at the model's minimiser so far
        slope = norm(self._gradient)
        self.step = limit_step(self._length / slope if slope else math.inf, x)
        if not problem.blocks.convex:
            self.step = min(self.step, SHORT_STEP * step)
        self._diagonal = torch.zeros_like(x)
        self._explored: list[tuple[Tensor, Tensor]] = []  # moves and changes of ∇f, with products of 1
        self.rates = list(rates)
        self.gap, self._first_residual = 0.0, norm(self._residual())

    def lingers(self) -> bool:
        """Whether much of the residual is left, which the directions so far cannot explain."""
        return norm(self._residual()) > _EXPLAINED * self._first_residual

    def descend(self, rescaled: bool = False) -> float:
        """Probe along the model's residual, and return the rate at which ∇f changes that way."""
        direction = _unit(-self._residual())
        if rescaled:
            direction = _unit(direction / _unit(self._diagonal).clamp_min(1 / _WIDEST_RATIO))
        for move, change in self._explored:
            direction = direction.addcmul(inner(change, direction), move, value=-1)
        move, change = self._probe(direction)
        if rate := norm(change) / (norm(move) or math.inf):
            self.rates.append(rate)
        return rate

    def hidden_gap(self, objective: float) -> float:
        """The fall that the residual could give at the least curvature, if the dtype cannot resolve that."""
        flattest = min([abs(objective) / self._scale / self._scale, *self.rates])
        residual, stiffest = norm(self._residual()), max(self.rates, default=0.0)
        is_blind = stiffest * self._problem.eps(self._x) > _UNRESOLVED * flattest > 0
        has_failed = residual > _UNEXPLAINED * self._first_residual
        return residual * residual / flattest / 2 if is_blind and has_failed else 0.0

    def flat_fall(self, enough: float) -> float:
        """A fall beyond ``enough`` that one long step of the flatter variables achieves; or 0.

        Whether a probe shows such a valley beside a far stiffer variable is a matter of round-off. Here
        the stiff ones stay where they are, and the objective itself is the witness.
        """
        problem, x = self._problem, self._x
        gradient, enough = problem.gradient(x), enough + problem.slack(x)
        stiffness = _unit(sum((change.square() for _, change in self._explored), torch.zeros_like(x)))
        stiffest = max(self.rates, default=0.0)
        for length in _LONG_STEPS if stiffest else ():
            step, flat = limit_step(length / stiffest, x), length * stiffness < 1
            if not flat.any():
                break
            far = problem.project(problem.prox(x - step * gradient * flat, step).where(flat, x))
            saved, slope = read(problem.penalty(x) - problem.penalty(far), inner(gradient, x - far))
            # A convex f falls by no more than its slope promises: anything more lies in another basin.
            if saved + slope > enough and (fall := saved + problem.value(x) - problem.value(far)) > enough:
                return min(fall, saved + slope)
        return 0.0

    def energy(self, sizes: Tensor) -> float:
        """About Σ Hᵢᵢ·sizesᵢ²: twice the rise of f if each variable is off by its size, either way."""
        coins = torch.rand(sizes.shape, generator=torch.Generator().manual_seed(0), device="cpu") < 0.5
        ratio = norm(sizes) / self._length
        return abs(float(inner(*self._probe(sizes.where(coins.to(sizes.device), -sizes))))) * ratio * ratio

    def _residual(self) -> Tensor:
        """The gradient mapping. Where the prox does nothing, it is the gradient itself, free of round-off."""
        forward = self._point.add(self._gradient, alpha=-self.step)
        backward = self._problem.prox(forward, self.step)
        return self._gradient.where(backward == forward, (self._point - backward) / self.step)

    def _probe(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """A feasible move along ``direction`` and its change of ∇f, which the model has taken in."""
        problem, x, direction = self._problem, self._x, _unit(direction)
        if size := norm(direction):
            near = problem.project(x.add(direction, alpha=self._length / size))
            if problem.is_finite(near):
                move, change = near - x, problem.gradient(near) - problem.gradient(x)
                self._minimise_along(move, change)
                return move, change
            self._length *= _RETREAT
        return torch.zeros_like(x), torch.zeros_like(x)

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


def relative_gap(
    probes: Probes,
    sizes: Tensor,
    objective: float,
    tol: float,
    eps: float,
    calls: int,
    thorough: bool = False,
) -> float:
    """The gap over the objective, after up to ``calls`` probes; they end once it exceeds ``tol``.

    A ``thorough`` search goes on while the model's residual lingers, since a valley is the last thing that
    conjugate directions find. It also counts what that residual may hide.

    The gap that the last digits of x explain does not count, within limits. Where the objective vanishes,
    as for an exact fit, the result is the relative error of x that would explain it.
    """
    energy = probes.energy(sizes)

    def error(hidden: float = 0.0) -> float:
        if math.isnan(probes.gap + energy):
            return math.inf
        rounding = min(tol, _LAST_DIGITS * eps) ** 2 * energy
        excess = probes.gap + hidden - min(rounding, _MOST_ROUNDING * tol * abs(objective))
        of_x = math.sqrt(max(probes.gap, abs(objective)) / energy) if energy else math.inf
        return min(excess / abs(objective) if objective else math.inf, of_x) if excess > 0 else 0.0

    spare = min(_SPARE_PROBES, _SPARE_ELEMENTS // max(1, sizes.numel())) if thorough else 0
    for probe in range(min(calls + spare - 2, sizes.numel() + 1)):
        if error() > tol or (probe >= calls - 2 and not probes.lingers()):
            break
        probes.descend(rescaled=probe % 2 == 0)
    hidden = probes.hidden_gap(objective) if thorough else 0.0
    if thorough and error(hidden) <= tol and probes.lingers():
        hidden += probes.flat_fall(_MOST_ROUNDING * tol * abs(objective))
    return error(hidden)


def norm(x: Tensor) -> float:
    """‖x‖, even where its squares overflow in float32."""
    return float(vector_norm(wide(x)))


def _unit(x: Tensor) -> Tensor:
    """``x`` over its largest magnitude; or 0."""
    return (x / x.abs().max()).nan_to_num(0)

"""Proximal L-BFGS: forward–backward steps in a metric learnt from past gradients."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import torch
from numpy.linalg import LinAlgError
from torch import Tensor
from torch.linalg import vector_norm

from torchfb._support.checks import check_count
from torchfb.methods._accelerated import first_step, limit_step
from torchfb.methods._lbfgs import Pairs
from torchfb.methods._method import Method, State
from torchfb.methods._problem import Problem, Trial, inner, read
from torchfb.methods._scaling import Scaling
from torchfb.methods._schedules import nesterov
from torchfb.methods._search import ArmijoTest, backtrack

_SHRINK = 0.3  # a rejected quasi-Newton move is usually too long by more than half
_DISTRUST = 0.01  # of the full step: below it, the round-off of an inner solve may be all of its move
_NEWTON_ROUNDS = 6  # semismooth Newton needs few, or cycles
_LOOK_AHEAD = 30  # times the step, so that an element that crosses a kink between rounds stops at it
_FISTA_TOLERANCE = 0.1  # of the first residual: a finer solve saves no calls of f
_FISTA_CHECK_EVERY = 5  # each check waits for the device


@dataclass(frozen=True)
class QuasiNewton(Method):
    """Minimise ⟨∇f, d⟩ + ⟨d, Bd⟩/2t + g(x + d), with B the L-BFGS matrix, and move to x + d.

    It starts with t = 1, and shrinks t until f + g falls enough, so every iterate is an output of the prox.
    The inner solve never calls f. It is semismooth Newton where the penalty has a ``prox_jacobian``, and
    FISTA where it has none or Newton cycles.

    Attributes:
        history: How many pairs (change of x, change of ∇f) make up B.
        max_inner: The most iterations of one inner solve by FISTA.
    """

    history: int = 12
    max_inner: int = 100

    def __post_init__(self) -> None:
        check_count("history", self.history)
        check_count("max_inner", self.max_inner)

    def update(self, problem: Problem, state: State) -> State:
        x, pairs = state.x, Pairs(state.memory, self.history)
        scaling = Scaling(problem, state.memory.get("scales"))
        step = state.step or first_step(problem, x)
        model = _Model(problem, scaling, pairs, step, self.max_inner)
        trial = backtrack(problem, x, model.accepts, step, _SHRINK, model.propose)
        move, change = model.pair
        moved_change, (distance, whole_change) = trial.extras[2], _lengths(trial)
        if trial.curvature > problem.eps(x) * distance * whole_change and moved_change:
            pairs.add(move, change, trial.curvature)
            step = trial.curvature / moved_change / moved_change
            factors = None if state.memory.get("is_whitened") else scaling.learn(pairs, trial.x, step)
            if factors is not None:
                moved_change = float(vector_norm(move.sign().mul_(change).mul_(factors)))
                step = trial.curvature / moved_change / moved_change
        elif abs(trial.rise) > problem.slack(x):  # f is flat or concave this way
            step = 2 * trial.step
        else:  # the move was below round-off: the old pairs are far too stiff
            step, pairs.count = 10 * trial.step, 0
        return state.advance(trial.x, limit_step(step, x), **pairs.memory, **scaling.memory)


def _lengths(trial: Trial) -> list[float]:
    """The norms of a trial's move and of its change of gradient, in the scaled variables."""
    return trial.extras[3:] or [trial.distance, trial.gradient_change]


class _Model:
    """Proposes and judges the trials of one search. A trial's step is t times the model's own."""

    def __init__(self, problem: Problem, scaling: Scaling, pairs: Pairs, step: float, max_inner: int) -> None:
        self._problem, self._scaling, self._blocks = problem, scaling, scaling.blocks
        self._pairs, self._step, self._max_inner = pairs, step, max_inner
        self._test = ArmijoTest()
        self._modelled: float | None = None  # ⟨d, Bd⟩/t for the last trial, if an inner solve gave it

    def propose(self, problem: Problem, x: Tensor, step: float) -> Trial:
        """The trial at the model's minimiser; with no pairs, that is the forward–backward step."""
        point = self._scaling.times(self._minimiser(x, step))
        return Trial(problem, x, step, point, also=self._extras)

    def _extras(self, trial: Trial, p: Tensor) -> list[Tensor]:
        """g before and after; the length of p's entries where x moved; and those of the pair, if rescaled."""
        self.pair = move, change = self._scaling.over(trial.move), self._scaling.times(p)
        vectors = [move.sign().mul_(change), *(() if self._scaling.is_identity else self.pair)]
        return [
            self._problem.penalty(trial.start),
            self._problem.penalty(trial.x),
            *map(vector_norm, vectors),
        ]

    def accepts(self, trial: Trial) -> bool:
        """Whether f + g fell by a fraction of what its linear model promised."""
        modelled = self._modelled
        if modelled is None and not self._blocks.is_zero:
            modelled = _lengths(trial)[0] ** 2 / trial.step
        return self._test(trial, modelled, *trial.extras[:2])

    def _minimiser(self, x: Tensor, step: float) -> Tensor:
        u, gradient = self._scaling.over(x), self._scaling.times(self._problem.gradient(x))
        self._modelled = None
        if len(self._pairs) and self._blocks.is_zero:
            return u.add(self._pairs.solve(gradient, self._step), alpha=-step / self._step)
        if len(self._pairs) and step > _DISTRUST * self._step:
            with suppress(LinAlgError), torch.inference_mode():  # it makes small operations cheaper
                point, self._modelled = self._newton(u, gradient, step) or self._fista(u, gradient, step)
        return self._blocks.forward_backward(u, gradient, step) if self._modelled is None else point.clone()

    def _newton(self, x: Tensor, gradient: Tensor, step: float) -> tuple[Tensor, float] | None:
        """Solve z = prox(x − step·∇f + Pᵀc) with Kc = P(z − x) for c, linearising the prox in each round."""
        forward = start = x.add(gradient, alpha=-step)
        for _ in range(_NEWTON_ROUNDS):
            if (jacobian := self._blocks.prox_jacobian(forward, step)) is None:
                return None
            base = self._blocks.prox(forward, step) - x  # z − x at c = 0, were the prox linear
            if forward is not start:
                base = base - jacobian(forward - start)
            shift = self._pairs.solve_reduced(jacobian, base, self._step)
            forward, predicted = start + shift, base + jacobian(shift)
            point = self._blocks.prox(forward, step)
            move = point - x
            miss, modelled = read(move.dist(predicted), inner(move, move - shift))
            # A miss raises the model by at most miss²/2 over the step, and the move lowers it by modelled/2.
            if miss * miss <= modelled or miss <= 4 * self._problem.eps(x) * float(vector_norm(x)):
                return point, modelled / step
            far = (x + predicted).lerp(forward, _LOOK_AHEAD)
            forward = self._blocks.prox(far, _LOOK_AHEAD * step).lerp(far, 1 / _LOOK_AHEAD)
        return None

    def _fista(self, x: Tensor, gradient: Tensor, step: float) -> tuple[Tensor, float]:
        """Minimise the model by restarted FISTA."""
        rows, (middle, top) = self._pairs.rows, self._pairs.middle(self._step)
        origin, short = x.flatten(), step / top
        descent = origin.add(gradient.flatten(), alpha=-short)
        point = ahead = origin
        age = 1
        for iteration in range(self._max_inner):
            move = ahead - origin
            forward = descent.add(move, alpha=1 - 1 / top).addmv_(
                rows.T, middle.mv(rows.mv(move)), alpha=1 / top
            )
            before, point = point, self._blocks.prox(forward.view(x.shape), short).flatten()
            age += 1
            if iteration == 0:
                first = ahead.dist(point)
            elif iteration % _FISTA_CHECK_EVERY == 0:
                residual = ahead - point
                began, size, opposed = read(first, vector_norm(residual), residual.dot(point - before))
                if not size > _FISTA_TOLERANCE * began:
                    break
                age = 1 if opposed > 0 else age
            ahead = before.lerp(point, 1 + nesterov(age))
        move = point - origin
        along = rows.mv(move)
        return point.view(x.shape), float(move.dot(move) - along.dot(middle.mv(along))) / step

"""The method of multipliers, for f(x) + g(x) + Σ h(c(x)) where only g and each h have a prox.

Each round lowers the augmented Lagrangian, which is smooth but for g, by a forward–backward method. Then the
multipliers take a step. The method keeps what it has learnt from one round to the next.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import warn
from torchfb._support.function import with_autograd
from torchfb._support.monitor import Monitor
from torchfb.methods._auto import fixed_form
from torchfb.methods._method import Method, State, next_state
from torchfb.methods._probes import Probes, norm
from torchfb.methods._problem import Problem, Trial, read
from torchfb.methods._published import FixedStep
from torchfb.methods._terms import ROUND_OFF, Residual, Term, random_move
from torchfb.result import Callback, ConvergenceWarning, Result, SearchError, Status

_LOOK_EVERY = 5  # iterations of a round between two checks of its progress
_FIRST_LOOKS, _MOST_LOOKS = 6, 100  # in a round: the limit grows whenever a round reaches it
_PATIENCE = 30  # rounds in which the error must halve
_STUCK = 0.99  # a residual that keeps this share of its length has not responded to ρ
_HOPELESS = 8  # rounds stuck, in each of which ρ grows tenfold, after which infeasibility is tested
_FLOWN, _RESTARTS = 1e3, 8  # a run whose residual outgrows its scale so much starts again, up to so often
_SLIGHT = 1e-9  # a relative violation that shows no infeasibility, however small tol is
_LEAST_VIOLATION = 1e-4  # the relative fall of a least violation that the probes may leave open

_ADVICE = {
    Status.ITERATION_LIMIT: "Raise max_iter or tol",
    Status.STALLED: "Round-off, or an ill-conditioned operator such as high-order differences, stops "
    "progress. Raise tol, bring the variables to one scale, or work in float64",
    Status.DIVERGED: "The iterates are no longer finite. Check that the problem is bounded below",
    Status.INFEASIBLE: "The constraints contradict each other, and x is where they are broken least. Loosen "
    "those with large multipliers or, if one is not convex, try another start",
}


def iterate_with_multipliers(
    problem: Problem,
    terms: Sequence[Term],
    method: Method,
    x0: Tensor,
    export: Callable[[Tensor], Any],
    tol: float,
    max_iter: int,
    callback: Callback | None,
) -> Result:
    """As :func:`iterate`, with ``terms`` added to the problem. An iteration is one round."""
    if isinstance(method, FixedStep):
        raise ValueError(
            f"{method.name} has a fixed step, but a penalty with no prox changes the curvature as the run "
            "goes on. Use a method that searches for its step, such as 'auto' or 'accelerated'."
        )
    run = AugmentedLagrangian(problem, terms, fixed_form(method, problem.blocks.is_costly(x0)), x0, tol)
    status, goal, deadline = Status.ITERATION_LIMIT, math.inf, _PATIENCE
    with Monitor("multipliers", max_iter, callback, tol) as monitor:
        for iteration in range(1, max_iter + 1):
            verdict = run.advance()
            shown = partial(export, run.state.x)
            stop = monitor.record(
                iteration, run.objective, run.error, problem.evaluations, shown, run.state.step
            )
            if run.error < goal:
                goal, deadline = run.error / 2, iteration + _PATIENCE
            if verdict or stop or (tol and iteration >= deadline):
                status = verdict or (Status.STOPPED if stop else Status.STALLED)
                break
    violation = max(residual.violation for residual in run.residuals)
    if status in _ADVICE and (tol or status is not Status.ITERATION_LIMIT):
        state = f"{status}; error {run.error:.2g}" + f", violation {violation:.2g}" * (violation > 0)
        warn(f"The method of multipliers did not converge ({state}). {_ADVICE[status]}.", ConvergenceWarning)
    return Result(
        x=run.state.x,
        objective=run.objective,
        status=status,
        iterations=len(monitor.history),
        evaluations=problem.evaluations,
        history=tuple(monitor.history),
        violation=violation,
        multipliers=tuple(term.multiplier for term in terms),
    )


class AugmentedLagrangian:
    """The state of the method of multipliers.

    Attributes:
        state: That of the inner method.
        residuals: Each term's at ``state.x``, before its multiplier took its step.
        objective: f + g + Σh there, without the constraints.
        error: The greater of the relative violation and the objective's estimated relative error.
    """

    def __init__(
        self, problem: Problem, terms: Sequence[Term], method: Method, x0: Tensor, tol: float
    ) -> None:
        self._problem, self._terms, self._method, self._x0 = problem, terms, method, x0
        self._tol = tol and max(tol, ROUND_OFF * problem.eps(x0))
        self.state, self._eps, self.error = State(x0, x0), problem.eps(x0), math.inf
        self._looks, self._allowed, self._stuck = _FIRST_LOOKS, math.inf, 0
        self._largest = 0.0  # of the objective's sizes so far
        self._limits: list[float] = []  # of the residuals' lengths
        for term in terms:
            term.rho, span = self._first_rho(term, x0)
            self._limits.append(_FLOWN * span)
        self._measure()
        self._lengths = [math.inf] * len(terms)

    def advance(self) -> Status | None:
        """Take one round, and return the verdict if there is one."""
        before = self.state
        for _ in range(_RESTARTS):
            inner = self._lagrangian()
            fall, ascent, finished = self._descend(inner)
            if math.isfinite(fall + ascent) and self._measure():
                break
            # On a problem that is not convex, the Lagrangian may be bounded below only for a greater ρ.
            self.state = State(self._x0, self._x0)
            for term in self._terms:
                term.y, term.rho = torch.zeros_like(term.y), 10 * term.rho
        else:
            self.state = before
            self._measure()
            return Status.DIVERGED
        tol, errors = self._tol, list(map(self._error_of, self.residuals))
        self.error = max(errors)
        if tol and self.error <= tol:
            is_at_zero = norm(self.state.x) <= tol * min(norm(self._x0), 1.0)  # where nothing has a size left
            size = max(abs(self.objective), self._eps * self._largest if is_at_zero else 0.0)
            self.error = max(self.error, self._gap(inner, size, tol))
        is_infeasible = self._is_infeasible()
        for term, residual, last, error in zip(
            self._terms, self.residuals, self._lengths, errors, strict=True
        ):
            term.y = term.augmented(term.image(self.state.x))[1]
            if error > tol and residual.length > last / 2 and (finished or fall < ascent / 100):
                term.rho *= 10 if self._stuck else 2  # the multiplier is what lags
            elif (not finished and fall > 10 * ascent) or self.error > 10 * max([*errors, tol]):
                term.rho /= 2  # x is what lags
        self._lengths = [residual.length for residual in self.residuals]
        if is_infeasible:
            return Status.INFEASIBLE
        return Status.CONVERGED if tol and self.error <= tol else None

    def _is_infeasible(self) -> bool:
        """Whether a violation outlasts a vast rise of ρ, at a point where no move lessens it."""
        is_stuck = math.hypot(*(it.length for it in self.residuals)) > _STUCK * math.hypot(*self._lengths)
        is_violated = any(it.excess > max(self._tol, _SLIGHT) for it in self.residuals)
        self._stuck = self._stuck + 1 if is_stuck and is_violated else 0
        if self._stuck < _HOPELESS:
            return False
        alone = self._problem._with_smooth_term(partial(self._of_terms, Term.infeasibility))
        return self._gap(alone, alone.value(self.state.x), _LEAST_VIOLATION) <= _LEAST_VIOLATION

    def _descend(self, inner: Problem) -> tuple[float, float, bool]:
        """Iterate until the Lagrangian falls by less than the multipliers' step would raise it.

        That bound also halves with each round. Returns the fall over the later half of the iterations, that
        rise, and whether the bound was met. The first two are infinite if x has flown off.
        """

        def value() -> float:
            return inner.value(self.state.x) + float(inner.penalty(self.state.x))

        values, finished = [value()], False
        while not finished and len(values) <= self._looks:
            try:
                for _ in range(_LOOK_EVERY):
                    self.state = next_state(self._method, inner, self.state)
            except SearchError:
                self.state, finished = State(self.state.x, self.state.x), True
            values.append(value())
            fall = values[len(values) // 2 - 1] - values[-1]
            lengths = read(*(term.length(self.state.x) for term in self._terms))
            if not all(map(operator.le, lengths, self._limits)):
                return math.inf, math.inf, False
            ascent = sum(term.rho * length**2 for term, length in zip(self._terms, lengths, strict=True))
            allowed = min(self._allowed, ascent / 2)
            finished |= not fall > max(allowed, 4 * self._eps * abs(values[-1]))
        self._allowed = (allowed or self._allowed) / 2
        self._looks = self._looks if finished else min(self._looks + 2, _MOST_LOOKS)
        return fall, ascent, finished

    def _lagrangian(self) -> Problem:
        """The problem of one round."""

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            (value, gradient), (more, slope) = (
                self._problem._value_and_gradient(x),
                self._of_terms(Term.augmented, x),
            )
            return value + more, gradient + slope

        return self._problem._with_smooth_term(evaluate)

    def _of_terms(
        self, part: Callable[[Term, Tensor], tuple[Tensor, Tensor]], x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sum of a ``part`` of each term, which gives its gradient in c; and the sum's gradient in x."""
        with with_autograd(x) as leaf:
            images = [term.image(leaf) for term in self._terms]
        parts = [part(term, c.detach()) for term, c in zip(self._terms, images, strict=True)]
        values, multipliers = zip(*parts, strict=True)
        return sum(values[1:], values[0]), torch.autograd.grad(images, leaf, multipliers)[0]

    def _measure(self) -> bool:
        """Set the residuals and the objective, and return whether they and ‖x‖² are finite."""
        x = self.state.x
        self.residuals = [term.residual(x, self._eps) for term in self._terms]
        parts = [self._problem.value(x), float(self._problem.penalty(x))]
        parts += [residual.value for residual in self.residuals]
        self.objective, self._size = sum(parts), sum(map(abs, parts))
        self._largest = max(self._largest, self._size)
        return math.isfinite(self._size + sum(map(sum, self.residuals)) + float(x.square().sum()))

    def _error_of(self, residual: Residual) -> float:
        """A term's share of the error. A residual that is all round-off has none, whatever the objective."""
        if residual.relative <= max(self._tol**2, 4 * self._eps):
            return 0.0
        gap = residual.gap / self._size if self._size else math.inf if residual.gap else 0.0
        return max(gap, residual.excess)

    def _gap(self, inner: Problem, objective: float, tol: float) -> float:
        """The fall of the Lagrangian that probes find, over ``objective``."""
        x = self.state.x
        scale = self._eps ** (1 / 6) * (norm(x) or 1.0)  # short probes, since the curvature jumps nearby
        probes = Probes(inner, x, scale, self.state.step or 1.0)
        probes.descend()
        return probes.relative_gap(x.abs(), objective, tol, may_vanish=abs(objective) <= tol * self._largest)

    def _first_rho(self, term: Term, x: Tensor) -> tuple[float, float]:
        """The ρ at which the term weighs as much as the objective over a long move, and c's change there."""
        problem, move, c = self._problem, random_move(x), term.image(x)
        gain = norm(term.image(x + move) - c) / norm(move)
        if not 0 < gain < math.inf:
            return 1.0, math.inf
        length = max(norm(term.offset(c)) / gain, norm(x)) or 1.0
        near = Trial(problem, x, 1.0, problem.project(x + self._eps ** (1 / 3) * move))
        curvature = abs(near.curvature) / near.distance**2 if near.finite and near.distance else 0.0
        here, there = (
            float(problem.penalty(point) + sum(other.value(other.image(point)) for other in self._terms))
            for point in (x, problem.project(x + length / norm(move) * move))
        )
        rise = curvature * length**2 + norm(problem.gradient(x)) * length + max(abs(here), abs(there - here))
        return rise / (gain * length) ** 2 if 0 < rise < math.inf else 1.0, gain * length

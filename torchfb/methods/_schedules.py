"""Sequences in n, and the inertial step that uses one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import MISSING, dataclass
from typing import Any

from torch import Tensor

from torchfb._support.checks import check_range
from torchfb.methods._method import State
from torchfb.methods._problem import Problem

Schedule = float | Callable[[int], float]


def term(schedule: Schedule, n: int) -> float:
    """The n-th term of a sequence that is given as a number or as a function of n."""
    return float(schedule(n) if callable(schedule) else schedule)


def check_weights(name: str, schedule: object) -> None:
    """Refuse a constant sequence outside [0, 1]."""
    if not callable(schedule):
        check_range(name, schedule, 0, 1, "[]")


def check_inertia(inertia: object) -> None:
    """Refuse a constant inertia that is negative or not finite."""
    if not callable(inertia) and not isinstance(inertia, AdaptiveInertia):
        check_range("inertia", inertia, ends="[)")


def nesterov(n: int) -> float:
    """νₙ = (sₙ₋₁ − 1)/sₙ, where s₀ = 1 and sₙ = (1 + √(1 + 4sₙ₋₁²))/2."""
    global _reached
    k, before, s = _reached if _reached[0] <= n else _FIRST
    for _ in range(k, n):
        before, s = s, (1 + math.sqrt(1 + 4 * s * s)) / 2
    _reached = (n, before, s)  # terms are asked for in order, so the next call takes one round
    return (before - 1) / s


_reached = _FIRST = (0, 1.0, 1.0)


def inverse_square(n: int) -> float:
    """1/n²."""
    return 1 / n**2


class DefaultSequences:
    """Leaves a dataclass's default sequences out of its pickles, which would name private functions."""

    def __getstate__(self) -> dict[str, Any]:
        defaults = self._default_sequences()
        return {name: value for name, value in vars(self).items() if value is not defaults.get(name, MISSING)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(self._default_sequences() | state)

    def _default_sequences(self) -> dict[str, Any]:
        defaults = {name: field.default for name, field in getattr(self, "__dataclass_fields__", {}).items()}
        return {name: it for name, it in defaults.items() if callable(it) or isinstance(it, AdaptiveInertia)}


@dataclass(frozen=True)
class Cutoff(DefaultSequences):
    """The sequence ``first`` for n ≤ ``until``, and ``then`` afterwards: a way to make inertia summable.

    Attributes:
        first: A number, or a function of n.
        until: The last n that takes ``first``.
        then: A number, or a function of n; by default 1/n².
    """

    first: Schedule
    until: int = 1000
    then: Schedule = inverse_square

    def __call__(self, n: int) -> float:
        return term(self.first if n <= self.until else self.then, n)


@dataclass(frozen=True)
class AdaptiveInertia:
    """Inertia that depends on the last move too: βₙ = ``rule(n, ‖xₙ − xₙ₋₁‖)``."""

    rule: Callable[[int, float], float]


Inertia = Schedule | AdaptiveInertia


def look_ahead(problem: Problem, state: State, inertia: Inertia, project: bool = True) -> Tensor:
    """P(x + βₙΔ), without evaluating f."""
    if state.previous is state.x:
        return state.x
    if isinstance(inertia, AdaptiveInertia):
        beta = inertia.rule(state.iteration, float(state.x.dist(state.previous)))
    else:
        beta = term(inertia, state.iteration)
    if beta == 0:
        return state.x
    y = state.x.add(state.x - state.previous, alpha=beta)
    return problem.project(y) if project else y


def extrapolate(problem: Problem, state: State, inertia: Inertia, project: bool = True) -> Tensor:
    """The inertial point P(x + βₙΔ), where Δ = xₙ − xₙ₋₁; x itself if f is not finite there.

    Args:
        problem: The problem.
        state: Gives x, Δ and n.
        inertia: βₙ: a number, a function of n, or an :class:`AdaptiveInertia`.
        project: Whether to apply P, the projection onto the domain of the penalty.
    """
    y = look_ahead(problem, state, inertia, project)
    return y if problem.is_finite(y) else state.x


def blend(a: Tensor, b: Tensor, weight: float) -> Tensor:
    """(1 − weight)·a + weight·b. At either end it is that tensor itself, whose gradient may be known."""
    return a if weight == 0 else b if weight == 1 else a.lerp(b, weight)

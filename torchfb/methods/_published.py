"""The published methods, each as its paper states it.

In the formulas L = FB(y) and S = FB(L) are the two forward–backward steps from the search's start y,
Δ = xₙ − xₙ₋₁, and P projects onto the domain of the penalty. docs/methods.md gives the sources.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfb._support.checks import check_range
from torchfb._support.function import Function
from torchfb.methods._accelerated import first_step, limit_step
from torchfb.methods._method import Method, State
from torchfb.methods._problem import Problem, Trial, inner, read
from torchfb.methods._schedules import (
    AdaptiveInertia,
    Cutoff,
    DefaultSequences,
    Inertia,
    Schedule,
    blend,
    check_inertia,
    check_weights,
    extrapolate,
    look_ahead,
    nesterov,
    term,
)
from torchfb.methods._search import AveragedTest, CurvatureTest, LipschitzTest, Test, TwoStepTest, backtrack


@dataclass(frozen=True)
class FixedStep(DefaultSequences, Method):
    """x⁺ = FB(x) with a given ``step``. None means 1/Lipschitz constant, where the caller knows that."""

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            check_range("step", self.step)

    def update(self, problem: Problem, state: State) -> State:
        step = self._step(problem, state)
        return state.advance(problem.forward_backward(state.x, step), step)

    def _step(self, problem: Problem, state: State) -> float:
        if step := self.step or state.step:
            return step
        if problem.lipschitz is None:
            raise ValueError(
                f"{self.name} needs a step of at most 1/Lipschitz constant: pass "
                f"methods.{type(self).__name__}(step=...), or use 'accelerated', which finds its own."
            )
        return 1 / problem.lipschitz()


@dataclass(frozen=True)
class FISTA(FixedStep):
    """Beck and Teboulle: x⁺ = FB(x + βₙΔ) with a given ``step``; ``inertia`` is βₙ."""

    inertia: Inertia = nesterov

    def __post_init__(self) -> None:
        super().__post_init__()
        check_inertia(self.inertia)

    def update(self, problem: Problem, state: State) -> State:
        step = self._step(problem, state)
        y = extrapolate(problem, state, self.inertia, project=False)
        return state.advance(problem.forward_backward(y, step), step)


def _harmonic(n: int) -> float:
    return 1 / n


@dataclass(frozen=True)
class BigSAM(FixedStep):
    """Sabach and Shtern's BiG-SAM: x⁺ = P(αₙ(x − s∇ω(x)) + (1 − αₙ)FB(x)) with a given ``step``.

    Among the minimisers of f + g it tends to the one that minimises ω.

    Attributes:
        outer: ω, a smooth and strongly convex function of the packed variables; None means ½‖x‖².
        outer_step: s, at most 2/(L + η) if ω is η-strongly convex and its gradient L-Lipschitz.
        averaging: αₙ; by default 1/n.
    """

    outer: Callable[[Tensor], Tensor] | None = None
    outer_step: float = 1.0
    averaging: Schedule = _harmonic

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.outer is None or callable(self.outer)):
            raise TypeError(f"outer must be a function from a tensor to a scalar, not {self.outer!r}.")
        check_range("outer_step", self.outer_step)
        check_weights("averaging", self.averaging)

    def update(self, problem: Problem, state: State) -> State:
        x, step = state.x, self._step(problem, state)
        gradient = x if self.outer is None else Function(self.outer, x)(x)[1]
        lower, upper = problem.forward_backward(x, step), x - self.outer_step * gradient
        return state.advance(
            problem.project(blend(lower, upper, term(self.averaging, state.iteration))), step
        )


@dataclass(frozen=True)
class AdaPGM(Method):
    """Latafat, Stella, Themelis and Patrinos: x⁺ = FB(x), with a step from the last move and no search.

    With u and p the last changes of x and of ∇f, a the last step and a₋ the one before it, the next is
    a·min(√(1 + a/a₋), 1/(2√D)), where D = max(0, (a²‖p‖² − a⟨p, u⟩)/‖u‖²).

    Attributes:
        step: The first step. By default it is 1 over the curvature of f along its gradient at the start.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            check_range("step", self.step)

    @property
    def name(self) -> str:
        return "adapgm"

    def update(self, problem: Problem, state: State) -> State:
        x, gradient = state.x, problem.gradient(state.x)
        if "gradient" not in state.memory or state.step is None:
            last = step = self.step or _inverse_curvature(problem, x)
        else:
            last, u, p = state.step, x - state.previous, gradient - state.memory["gradient"]
            uu, pu, pp = read(inner(u, u), inner(p, u), inner(p, p))
            excess = last * (last * pp - pu) / uu if uu else 0.0
            growth = math.sqrt(1 + last / state.memory["step_before"])
            step = limit_step(last * min(growth, 0.5 / math.sqrt(excess) if excess > 0 else math.inf), x)
        return state.advance(problem.forward_backward(x, step), step, gradient=gradient, step_before=last)


def _inverse_curvature(problem: Problem, x: Tensor) -> float:
    longest = first_step(problem, x)
    near = Trial(problem, x, problem.eps(x) ** (1 / 3) * longest)
    return min(longest, near.distance / near.gradient_change) if near.gradient_change else longest


@dataclass(frozen=True)
class Linesearch(DefaultSequences, Method):
    """Base of the methods that backtrack. A subclass gives :attr:`test` and calls :meth:`search`.

    Attributes:
        step: σ, the step at which each search starts.
        shrink: θ, the factor on the step after a rejected trial.
        warm_start: Start from the last accepted step instead. It saves calls, but the step never regrows.
    """

    step: float = 1.0
    shrink: float = 0.5
    warm_start: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_range("step", self.step)
        check_range("shrink", self.shrink, 0, 1)
        check_inertia(getattr(self, "inertia", 0))
        check_weights("averaging", getattr(self, "averaging", 0))
        _ = self.test  # a test checks its parameters when it is built

    @property
    @abstractmethod
    def test(self) -> Test:
        """Says whether a trial is acceptable."""

    def search(self, problem: Problem, state: State, x: Tensor) -> Trial:
        """The first acceptable trial from ``x``."""
        step = state.step if self.warm_start and state.step else self.step
        return backtrack(problem, x, self.test, step, self.shrink)


@dataclass(frozen=True)
class Tseng(Linesearch):
    """Tseng's forward–backward–forward method: search at x until a‖p‖ ≤ δ‖u‖; x⁺ = P(L − ap).

    Here a is the step, u = L − x and p = ∇f(L) − ∇f(x). ``delta`` is δ, in (0, 1).
    """

    delta: float = 0.9

    @property
    def test(self) -> Test:
        delta = check_range("delta", self.delta, 0, 1)
        return lambda trial: trial.step * trial.gradient_change <= delta * trial.distance

    def update(self, problem: Problem, state: State) -> State:
        trial = self.search(problem, state, state.x)
        change = problem.gradient(trial.x) - problem.gradient(state.x)
        corrected = problem.project(trial.x - trial.step * change)
        return state.advance(corrected if problem.is_finite(corrected) else trial.x, trial.step)


@dataclass(frozen=True)
class CruzNghia(Linesearch):
    """Bello Cruz and Nghia: search 1 at x; x⁺ = L."""

    step: float = 0.49
    shrink: float = 0.1
    delta: float = 0.1

    @property
    def test(self) -> Test:
        return LipschitzTest(self.delta)

    def update(self, problem: Problem, state: State) -> State:
        trial = self.search(problem, state, state.x)
        return state.advance(trial.x, trial.step)


@dataclass(frozen=True)
class FMFB(CruzNghia):
    """Bello Cruz and Nghia's fast method: search 1 at P(x + βₙΔ); x⁺ = L. ``inertia`` is βₙ."""

    step: float = 2.0
    shrink: float = 0.5
    inertia: Inertia = nesterov

    def update(self, problem: Problem, state: State) -> State:
        trial = self.search(problem, state, extrapolate(problem, state, self.inertia))
        return state.advance(trial.x, trial.step)


@dataclass(frozen=True)
class TwoStep(Linesearch):
    """Kankam et al.: search 2 at x; x⁺ = S."""

    step: float = 0.124
    shrink: float = 0.1
    delta: float = 0.1

    @property
    def test(self) -> Test:
        return TwoStepTest(self.delta)

    def update(self, problem: Problem, state: State) -> State:
        trial = self.search(problem, state, state.x)
        return state.advance(trial.second.x, trial.step)


@dataclass(frozen=True)
class Averaged(Linesearch):
    """Search 3 at x; x⁺ = (1 − αₙ)L + αₙS. ``averaging`` is αₙ."""

    step: float = 0.124
    shrink: float = 0.1
    delta: float = 0.1
    averaging: Schedule = 0.5

    @property
    def test(self) -> Test:
        return AveragedTest(self.delta)

    def update(self, problem: Problem, state: State) -> State:
        trial = self.search(problem, state, self._start(problem, state))
        return state.advance(
            blend(trial.x, trial.second.x, term(self.averaging, state.iteration)), trial.step
        )

    def _start(self, problem: Problem, state: State) -> Tensor:
        return state.x


@dataclass(frozen=True)
class InertialAveraged(Averaged):
    """:class:`Averaged` from P(x + βₙΔ). ``inertia`` is βₙ."""

    inertia: Inertia = Cutoff(0.95)  # noqa: RUF009 (frozen)

    def _start(self, problem: Problem, state: State) -> Tensor:
        return extrapolate(problem, state, self.inertia)


def _bounded_inertia(n: int, distance: float) -> float:
    """min(0.95, τₙ/‖Δ‖) with τₙ = 10³⁰/n²."""
    return min(0.95, 1e30 / n**2 / distance) if distance else 0.95


def _fading_viscosity(n: int) -> float:
    return 1 / (100 * n)


@dataclass(frozen=True)
class Viscosity(Averaged):
    """Chumpungam, Sarnmeta and Suantai: :class:`Averaged` from (1 − ζₙ)y + ζₙF(y), y = P(x + βₙΔ).

    Attributes:
        inertia: βₙ; by default min(0.95, τₙ/‖Δ‖) with τₙ = 10³⁰/n².
        viscosity: ζₙ; by default 1/(100n).
        contraction: F, as a function of the packed variables or as the number c of F(y) = cy. A
            function may call ``torch.autograd.grad``, as in F(y) = y − s∇ω(y) for an outer objective ω.
    """

    inertia: Inertia = AdaptiveInertia(_bounded_inertia)  # noqa: RUF009 (frozen)
    viscosity: Schedule = _fading_viscosity
    contraction: float | Callable[[Tensor], Tensor] = 0.99

    def __post_init__(self) -> None:
        super().__post_init__()
        check_weights("viscosity", self.viscosity)
        if not callable(self.contraction):
            check_range("contraction", self.contraction, -1, 1)

    def _start(self, problem: Problem, state: State) -> Tensor:
        for inertia in (self.inertia, 0.0):
            y = look_ahead(problem, state, inertia)
            pulled = _contracted(self.contraction, y) if callable(self.contraction) else self.contraction * y
            z = blend(y, pulled, term(self.viscosity, state.iteration))
            if problem.is_finite(z):
                return z
        return state.x


def is_bilevel(method: Method) -> bool:
    """Whether the method is set up to pull towards the minimiser that an outer objective prefers."""
    if isinstance(method, Viscosity):
        return callable(method.contraction) or method.viscosity != Viscosity().viscosity
    return isinstance(method, BigSAM)


def _contracted(contraction: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """F(y), with autograd on. y requires a gradient only if F needs that, since NumPy would refuse it."""
    with torch.inference_mode(False), torch.enable_grad():
        try:
            return contraction(y.clone()).detach()
        except RuntimeError:
            return contraction(y.clone().requires_grad_()).detach()


def _rising_average(n: int) -> float:
    return 0.9 * n / (n + 1)


@dataclass(frozen=True)
class InertialTwoStep(CruzNghia):
    """Sarnmeta et al.: search 1 at P(x + βₙΔ) gives z; from z and that step, L′; x⁺ = (1 − αₙ)z + αₙL′.

    ``averaging`` is αₙ, by default 0.9n/(n + 1), and ``inertia`` is βₙ.
    """

    averaging: Schedule = _rising_average
    inertia: Inertia = Cutoff(0.9)  # noqa: RUF009 (frozen)

    def update(self, problem: Problem, state: State) -> State:
        first = self.search(problem, state, extrapolate(problem, state, self.inertia))
        second = backtrack(problem, first.x, self.test, first.step, self.shrink)
        return state.advance(blend(first.x, second.x, term(self.averaging, state.iteration)), second.step)


@dataclass(frozen=True)
class IDFB(Linesearch):
    """Kesornprom and Cholamjiak: search 4 at x + βₙΔ; x⁺ = S. ``inertia`` is βₙ."""

    step: float = 2.0
    shrink: float = 0.5
    mu: float = 0.8
    inertia: Inertia = Cutoff(nesterov, then=0.0)  # noqa: RUF009 (frozen)

    @property
    def test(self) -> Test:
        return CurvatureTest(self.mu)

    def update(self, problem: Problem, state: State) -> State:
        trial = self.search(problem, state, extrapolate(problem, state, self.inertia, project=False))
        return state.advance(trial.second.x, trial.step)

"""The one backtracking loop, and the tests by which it accepts a trial."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb._support.checks import check_range
from torchfb.methods._problem import Problem, Trial
from torchfb.result import SearchError

Test = Callable[[Trial], bool]
_MAX_TRIALS = 1000  # reached only by a shrink so near 1 that the search would never end
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual share of the promised decrease
_VANISHING = 1e-3  # a step or a move this much shorter than the first counts as nothing


def backtrack(
    problem: Problem,
    x: Tensor,
    test: Test,
    step: float,
    shrink: float | Callable[[Trial], float],
    propose: Callable[[Problem, Tensor, float], Trial] = Trial,
) -> Trial:
    """Multiply ``step`` by ``shrink`` until the trial from ``x`` passes ``test``, and return that trial.

    A trial that is not finite is rejected. One that moves neither x nor f beyond round-off is accepted,
    since no test can judge it, so the step does not collapse at the optimum.

    Args:
        problem: The problem.
        x: Where the trials start.
        test: Says whether a trial is acceptable.
        step: The first step to try.
        shrink: The factor between one step and the next, or a function that finds it from the rejected trial.
        propose: Builds the trial for a step; by default it is the forward–backward step.

    Raises:
        SearchError: No step makes progress.
    """
    if not problem.is_finite(x):
        raise SearchError("The loss or its gradient is not finite where the linesearch starts.")
    first, longest = step, 0.0
    later: list[tuple[float, bool]] = []  # ‖u‖ of the later trials, and whether f curved along them
    size = math.nan  # ‖x‖, read only if a trial's value is within round-off
    for _ in range(_MAX_TRIALS):
        trial = propose(problem, x, step)
        accepted = trial.finite and test(trial) and trial.finite  # the test may have taken a second step
        if step < first / 10 and trial.finite:
            is_bent = step * trial.gradient_change > _VANISHING * trial.distance
            later.append((trial.distance, is_bent or trial.curvature > _VANISHING * abs(trial.slope)))
        if trial.finite and abs(trial.rise) <= 2 * problem.slack(x):
            size = float(vector_norm(x)) if math.isnan(size) else size
            round_off = 4 * problem.eps(x) * size
            if step <= _VANISHING * first and trial.distance <= _VANISHING * longest:
                curved = [is_curved for distance, is_curved in later if distance > round_off]
                if not (curved[-1] if curved else math.isfinite(longest)):
                    break  # the search has shrunk to nothing for a reason other than the curvature of f
            accepted = accepted or trial.distance <= round_off
        if accepted:
            return trial
        if not trial.finite and trial.move.norm() <= problem.eps(x) ** 1.5 * x.norm():
            break  # nothing near is finite
        longest = max(longest, trial.distance) if trial.finite else math.inf
        step *= shrink(trial) if callable(shrink) else shrink
        del trial  # its tensors would live through the next call of f
        if step < torch.finfo(x.dtype).tiny:
            break
    raise SearchError(
        f"The linesearch found no acceptable step between {first:.3g} and {step:.3g}. Check that the loss is "
        "finite and smooth nearby, that it gives the same value twice at one point, and that the gradient "
        "is its own (no clipping, no terms added to only one of them). This also happens "
        f"once round-off hides all progress. {stall_advice()}."
    )


def stall_advice() -> str:
    """What to try when round-off stops a method."""
    coarse = "TF32, which is on, or bfloat16" if _tf32_is_on() else "a low precision such as bfloat16"
    return f"Bring the variables to one scale (standardise the columns), avoid {coarse}, or work in float64"


def _tf32_is_on() -> bool:
    """Whether torch may round the factors of float32 products."""
    backends: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    return any(backend.fp32_precision not in ("ieee", "none") for backend in backends)


class GradientFallback:
    """For one search: whether to believe gradients that accept a trial which values reject.

    Terms that cancel give f more round-off than its size shows, so gradients judge a very short move
    better. But any trial becomes short by shrinking, even one along a wrong gradient: once gradients have
    disputed a longer move, they are believed no more.
    """

    def __init__(self) -> None:
        self._trusted = True

    def __call__(self, trial: Trial) -> bool:
        short = trial.problem.eps(trial.x) ** (1 / 3)
        self._trusted = self._trusted and trial.distance <= short * float(trial.start.norm())
        return self._trusted


class ArmijoTest:
    """For one search along a quasi-Newton move: whether f + g fell by a share of its linear model's fall."""

    def __init__(self) -> None:
        self._fallback = GradientFallback()

    def __call__(
        self, trial: Trial, modelled: float | None = None, before: float = 0.0, after: float = 0.0
    ) -> bool:
        """``modelled`` is the model's curvature along the move. ``before`` and ``after`` are values of g."""
        problem = trial.problem
        excess = trial.rise + after - before - _SUFFICIENT_DECREASE * min(trial.slope + after - before, 0)
        slack = problem.slack(trial.start) + 10 * problem.eps(trial.x) * abs(before)
        if excess < -slack:
            return True
        # Values may not tell, but gradients can: f + g falls if f curves under twice as much as the model.
        modelled = -trial.slope if modelled is None else modelled
        return trial.curvature <= 1.9 * modelled and (excess <= slack or self._fallback(trial))


@dataclass(frozen=True)
class LipschitzTest:
    """Search 1: ``a‖p‖ ≤ δ‖u‖``, with 0 < ``delta`` < 1/2."""

    delta: float

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1 / 2)

    def __call__(self, trial: Trial) -> bool:
        return trial.step * trial.gradient_change <= self.delta * trial.distance


@dataclass(frozen=True)
class TwoStepTest:
    """Search 2: ``a·max(‖p‖, ‖q‖) ≤ δ(‖u‖ + ‖v‖)``, with 0 < ``delta`` < 1/8."""

    delta: float

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1 / 8)

    def __call__(self, trial: Trial) -> bool:
        change = max(trial.gradient_change, trial.second.gradient_change)
        return trial.step * change <= self.delta * (trial.distance + trial.second.distance)


@dataclass(frozen=True)
class AveragedTest:
    """Search 3: ``a‖p‖ ≤ 4δ‖u‖`` and ``(a/2)(‖p‖ + ‖q‖) ≤ δ(‖u‖ + ‖v‖)``, with 0 < ``delta`` < 1/8."""

    delta: float

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1 / 8)

    def __call__(self, trial: Trial) -> bool:
        if trial.step * trial.gradient_change > 4 * self.delta * trial.distance:
            return False  # first, because it needs no second step
        change = (trial.gradient_change + trial.second.gradient_change) / 2
        return trial.step * change <= self.delta * (trial.distance + trial.second.distance)


@dataclass(frozen=True)
class CurvatureTest:
    """Search 4: ``a(⟨q, v⟩ + ⟨p, u⟩) ≤ (μ² + 1)/4·‖v‖² + μ/(μ + 1)·‖u‖²``, with 0 < ``mu`` < 1."""

    mu: float

    def __post_init__(self) -> None:
        check_range("mu", self.mu, 0, 1)

    def __call__(self, trial: Trial) -> bool:
        u, v, mu = trial.distance, trial.second.distance, self.mu
        bound = (mu**2 + 1) / 4 * v * v + mu / (mu + 1) * u * u
        return trial.step * (trial.curvature + trial.second.curvature) <= bound


@dataclass(frozen=True)
class DescentTest:
    """``f(L) ≤ f(x) + ⟨∇f(x), u⟩ + bound·‖u‖²/a``, with 0 < ``bound`` < 1.

    Where the two sides differ by round-off only, ``½⟨p, u⟩`` stands for ``f(L) − f(x) − ⟨∇f(x), u⟩``:
    they are equal for a quadratic, and gradients keep their accuracy longer than values.
    """

    bound: float = 0.5

    def __post_init__(self) -> None:
        check_range("bound", self.bound, 0, 1)

    def __call__(self, trial: Trial) -> bool:
        allowed = self.bound * trial.distance * trial.distance / trial.step
        excess = trial.rise - trial.slope - allowed
        if abs(excess) <= trial.problem.slack(trial.start):
            return trial.curvature / 2 <= allowed
        return excess < 0

"""Comparing methods on a user's data or problem, from Python."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from torchfb.experiments._composite import GivenProblemStudy
from torchfb.experiments._experiment import Experiment
from torchfb.experiments._held_out import CrossValidationStudy
from torchfb.experiments._report import Report
from torchfb.experiments._trace import CompositeProblem
from torchfb.methods import Method

Methods = str | Method | Sequence[str | Method] | Mapping[str, str | Method]
_USUAL = ("fista", "fmfb", "idfb")


def compare(
    methods: Methods,
    data: str | Path | tuple[Any, Any] = "iris",
    *,
    target: str | None = None,
    lam: float | Literal["cv"] | Sequence[float] = 0.1,
    lams: Mapping[str, float] | None = None,
    choose_on: Literal["validation", "test"] = "validation",
    hidden: int | None = 30,
    activation: str | Callable[[Tensor], Tensor] = "sigmoid",
    scaling: Literal["standard", "minmax", "none"] = "standard",
    iterations: int = 300,
    folds: int = 10,
    holdout: float | None = None,
    seeds: int = 3,
    jobs: int = 1,
) -> Report:
    """Train an extreme learning machine by each method, on the same splits and hidden weights.

    Every method starts from zero, in float64. The default solver always gets a row, for which it runs to its
    certificate. A run that blows up is counted in the report and gives no warning.

    Args:
        methods: Names, :class:`~torchfb.methods.Method` objects or ``"file.py:Class"``; a dict labels them.
        data: A built-in table's name, a table file, or ``(x, y)``. Integer ``y`` holds classes, and float
            ``y`` targets.
        target: The column to predict in a table file.
        lam: The L1 strength; ``"cv"`` chooses it on each split's training rows, once for all methods;
            from a list, each method chooses its own.
        lams: A fixed strength for some of the methods, by label.
        choose_on: What judges a list: "validation" is the squared error on a quarter of each split's training
            rows. "test" is ERR% or the test RMSE over all folds, as in the papers, and flatters the scores.
        hidden: The number of random units; None gives a LASSO on the inputs themselves.
        activation: That of the units, as for :class:`torchfb.ELMHead`.
        scaling: Of the numeric inputs, by the training rows: to a mean of 0 and a deviation of 1, to [0, 1],
            or not at all. Gaps get the training mean, and categories are one-hot.
        iterations: How many each method takes.
        folds: The number of folds, stratified for classes.
        holdout: If given, each seed has one split instead, which holds out this share of the rows.
        seeds: Repeat with the seeds 0 to ``seeds`` − 1, each of which draws the splits and hidden weights.
        jobs: The number of processes. It changes no figure but the times.

    Returns:
        A :class:`Report`: print it for the table, or save it for CSV, LaTeX and plots.
    """
    study = CrossValidationStudy(
        methods=methods,
        data=data,
        target=target,
        lam=lam,
        lams=lams or {},
        choose_on=choose_on,
        hidden=hidden,
        activation=activation,
        scaling=scaling,
        iterations=iterations,
        folds=folds,
        holdout=holdout,
    )
    return Experiment("compare", f"Methods compared on {study.label}", [study], seeds, jobs).run()


def compare_on(
    f: Callable[[Any], Any],
    x0: Any,
    penalty: Any = None,
    methods: Methods = _USUAL,
    *,
    iterations: int = 300,
    metrics: Mapping[str, Callable[[Any], Any]] | None = None,
    lipschitz: float | None = None,
    seeds: int = 1,
    jobs: int = 1,
    tol: float = 0.0,
    operator: bool = False,
    auto: bool = True,
) -> Report:
    """Minimise ``f(x) + penalty(x)`` by each method, from the same start and for the same iterations.

    A run that blows up is counted in the report and gives no warning. Each run uses one thread.

    Args:
        f: The smooth term, as for :func:`torchfb.minimize`.
        x0: The start, as for :func:`torchfb.minimize`, or a function from a seed to one.
        penalty: As for :func:`torchfb.minimize`, but it must have a prox.
        methods: Names, :class:`~torchfb.methods.Method` objects or ``"file.py:Class"``; a dict labels them.
        iterations: How many each method takes.
        metrics: Functions from a point to a number, by name. Each gets a column for the last iterate, and a
            plot of up to 41 evenly spaced iterates.
        lipschitz: The Lipschitz constant of ∇f, for methods with a fixed step. By default it is the greatest
            curvature of f at the start, which is right for a quadratic.
        seeds: Repeat with the starts ``x0(0)`` to ``x0(seeds − 1)``.
        jobs: The number of processes, among which the seeds are shared.
        tol: Each run stops once its relative error is this small, so that the table shows what that costs.
        operator: Whether ``f`` is a monotone operator F, which returns tensors like x. The problem is then
            0 ∈ F(x) + ∂penalty(x), runs are judged by their residual, and the default method is ``tseng``.
        auto: Whether the default solver gets a row too. For an operator it never does.

    Returns:
        A :class:`Report`: print it for the table, or save it for CSV, LaTeX and plots.
    """
    problem = CompositeProblem(f, x0, penalty, lipschitz, {} if metrics is None else metrics, operator)
    methods = "tseng" if operator and methods is _USUAL else methods
    study = GivenProblemStudy(methods=methods, given=problem, iterations=iterations, tol=tol, auto=auto)
    return Experiment("compare", "Methods compared on the given problem", [study], seeds, jobs).run()

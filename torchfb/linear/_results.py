"""What the linear solvers return."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from torchfb.result import Result


@dataclass(frozen=True)
class CrossValidation:
    """The scores from which ``lam`` and ``l2`` were chosen.

    Attributes:
        lams: The values of ``lam`` that were tried, largest first.
        l2s: The values of ``l2`` that were tried, largest first.
        scores: The mean loss on held-out rows, with shape (l2s, lams). For the LASSO it is the squared
            error, summed over the outputs.
    """

    lams: Tensor
    l2s: Tensor
    scores: Tensor


@dataclass(frozen=True, kw_only=True)
class LassoResult(Result):
    """A :class:`~torchfb.Result` with a certificate.

    Attributes:
        intercept: One for each output; zero when none was fitted.
        gap: A bound on (objective − optimum)/‖T‖², with T centred when there is an intercept.
        lam: The L1 strength that was used.
        l2: The squared-L2 strength that was used.
        lam_max: The least ``lam`` at which ``x`` is zero.
        cv: The scores, if ``lam`` or ``l2`` was ``"cv"``.
        output_lams: Where cross-validation met targets in unlike units, each output's own ``lam``;
            ``lam``, ``l2`` and ``cv`` are then those of the output that sets ``lam_max``. Otherwise None.
        output_l2s: Likewise for ``l2``.
    """

    intercept: Tensor
    gap: float
    lam: float
    l2: float
    lam_max: float
    cv: CrossValidation | None = field(default=None, repr=False)
    output_lams: Tensor | None = field(default=None, repr=False)
    output_l2s: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True)
class LassoPath:
    """LASSO solutions for a sequence of strengths. The first dimension of each tensor follows ``lams``.

    Attributes:
        lams: The strengths.
        x: The coefficients.
        intercept: The intercepts; zero when none was fitted.
        gaps: The relative duality gaps.
        converged: Whether every gap is within the tolerance.
        iterations: Iterations taken by the slowest solution.
    """

    lams: Tensor
    x: Tensor
    intercept: Tensor
    gaps: Tensor
    converged: bool
    iterations: int


@dataclass(frozen=True, kw_only=True)
class GLMResult(Result):
    """A :class:`~torchfb.Result` of a penalised linear model. ``x`` is (columns,) or (columns, outputs).

    Attributes:
        intercept: One for each output; zero when none was fitted. Under the Cox loss, the number that gives
            the mean training row a relative hazard of 1.
        gap: A bound on objective − optimum, over the null deviance in the loss's units. None where the
            loss or penalty has no certificate: then ``converged`` says only that ``x`` is stationary.
        lam: The factor on the penalty in a head's fit; None from :func:`torchfb.glm`.
        l2: The squared-L2 strength of a head's fit; None from :func:`torchfb.glm`.
        cv: The mean held-out losses, if a head's ``lam`` or ``l2`` was ``"cv"``.
    """

    intercept: Tensor
    gap: float | None
    lam: float | None = None
    l2: float | None = None
    cv: CrossValidation | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class LstsqResult(Result):
    """The outcome of a batch of problems. It has converged if all have, and its objective is their sum.

    Attributes:
        gaps: For each problem, in float64, a bound on how far the objective can fall within twice the
            solution's length, over ‖b‖². Under a penalty that is not convex, it measures stationarity.
        solved: Whether each gap is within the tolerance.
    """

    gaps: Tensor = field(repr=False)
    solved: Tensor = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class SVMResult(Result):
    """The outcome of fitting a linear SVM. ``x`` is the weight matrix.

    Attributes:
        intercept: One for each row of ``x``.
        gap: A bound on (objective − optimum)/objective; None for MESCoM, which has no certificate.
    """

    intercept: Tensor
    gap: float | None

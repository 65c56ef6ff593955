"""Penalties that are sums over single elements."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchfb._support.checks import check_finite, check_range
from torchfb.prox._numerics import clamped, ratio
from torchfb.prox._parameters import (
    check_number,
    check_weights,
    fitted,
    number_or_tensor,
    on_host,
    rows_of,
)
from torchfb.prox._penalty import Jacobian, Penalty
from torchfb.prox._pieces import Pieces


class Zero(Penalty):
    """No penalty: g = 0."""

    separable = True

    def value(self, x: Tensor) -> Tensor:
        """0."""
        return x.new_zeros(())

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """``x`` itself."""
        return x

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """The identity."""
        return lambda v: v

    def dual_norm(self, v: Tensor) -> Tensor:
        """Infinite, unless ``v`` is zero."""
        return self.violation(v).max()

    def violation(self, v: Tensor) -> Tensor:
        """Infinite wherever ``v`` is not zero."""
        return ratio(v.abs(), 0.0)

    def _pieces(self, x: Tensor) -> Pieces:
        return Pieces.like(x)

    def _on_rows(self, rows: Tensor, x: Tensor) -> Penalty:
        return self

    def _is_uniform(self) -> bool:
        return True


class L1(Penalty):
    """``Σ lam·|xᵢ|``, which sets elements to exactly zero.

    Args:
        lam: The strength: a number, or weights that broadcast to the shape of ``x``. An infinite weight holds
            its element at zero.
    """

    separable = True

    def __init__(self, lam: float | Tensor) -> None:
        self.lam = check_weights("lam", lam)

    def value(self, x: Tensor) -> Tensor:
        """The weighted sum of magnitudes."""
        return _weighted_sum(x, self.lam)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Move each element towards zero by ``step·lam``, stopping there."""
        return _shrink(x, self.lam, step)

    def project(self, x: Tensor) -> Tensor:
        """Zero the elements whose weight is infinite."""
        return _exclude(x, self.lam)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """1 for the elements that survive, and 0 for the others."""
        return _survivors(x, self.lam, step).mul

    def dual_norm(self, v: Tensor) -> Tensor:
        """``max|v|/lam``."""
        return self.violation(v).max()

    def violation(self, v: Tensor) -> Tensor:
        """``|v|/lam`` for each element."""
        return _violation(v, self.lam)

    def _pieces(self, x: Tensor) -> Pieces:
        return Pieces.like(x, self.lam)

    def _on_rows(self, rows: Tensor, x: Tensor) -> Penalty:
        return L1(rows_of(self.lam, rows, x)) if isinstance(self.lam, Tensor) else self

    def _is_uniform(self) -> bool:
        return not isinstance(self.lam, Tensor)


class SquaredL2(Penalty):
    """``lam·‖x‖²``, with no factor ½: weight decay of ``2·lam``."""

    separable = True

    def __init__(self, lam: float | Tensor) -> None:
        self.lam = check_number("lam", lam)

    def value(self, x: Tensor) -> Tensor:
        """``lam`` times the sum of squares."""
        return self.lam * x.abs().square().sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """``x / (1 + 2·step·lam)``."""
        return x * decay(self.lam, step)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """The prox itself, which is linear."""
        return lambda v: self.prox(v, step)

    def dual_norm(self, v: Tensor) -> Tensor:
        """0, unless ``lam`` is."""
        return ElasticNet(0.0, self.lam).dual_norm(v)

    def conjugate(self, v: Tensor) -> Tensor:
        """``‖v‖²/(4·lam)``."""
        return ElasticNet(0.0, self.lam).conjugate(v)

    def _is_uniform(self) -> bool:
        return True


class ElasticNet(Penalty):
    """``lam·‖x‖₁ + l2·‖x‖²``.

    Args:
        lam: The strength of the L1 term: a number, or weights as for :class:`L1`.
        l2: The strength of the squared term.
    """

    separable = True

    def __init__(self, lam: float | Tensor, l2: float | Tensor) -> None:
        self.lam = check_weights("lam", lam)
        self.l2 = check_number("l2", l2)

    def value(self, x: Tensor) -> Tensor:
        """The sum of the two terms."""
        return _weighted_sum(x, self.lam) + SquaredL2(self.l2)(x)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Shrink as :class:`L1` does, then as :class:`SquaredL2` does."""
        return _shrink(x, self.lam, step) * decay(self.l2, step)

    def project(self, x: Tensor) -> Tensor:
        """Zero the elements whose weight is infinite."""
        return _exclude(x, self.lam)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """The factor of :class:`SquaredL2` for the elements that survive, and 0 for the others."""
        return _survivors(x, self.lam, step).mul_(decay(self.l2, step)).mul

    def violation(self, v: Tensor) -> Tensor:
        """That of the L1 term."""
        return _violation(v, self.lam)

    def dual_norm(self, v: Tensor) -> Tensor:
        """0, unless ``l2`` is."""
        return v.new_zeros(()) if self.l2 else self.violation(v).max()

    def conjugate(self, v: Tensor) -> Tensor:
        """``Σ (|v| − lam)₊²/(4·l2)``."""
        return _shrink(v, self.lam, 1.0).square().sum() / (4 * self.l2) if self.l2 else super().conjugate(v)

    def _is_uniform(self) -> bool:
        return not isinstance(self.lam, Tensor)


class Pinball(Penalty):
    """``lam·Σ max(level·xᵢ, (level − 1)·xᵢ)``: on residuals, the loss whose minimiser is a quantile.

    ``Pinball(0.9).of(lambda w: y - X @ w)`` is quantile regression, and a level of 1 gives the hinge.

    Args:
        level: The quantile, in [0, 1]: a number, or levels that broadcast to the shape of ``x``.
        lam: The strength: a number, or finite weights that broadcast likewise.
    """

    separable = True

    def __init__(self, level: float | Tensor, lam: float | Tensor = 1.0) -> None:
        self.level, self.lam = number_or_tensor("level", level), check_weights("lam", lam)
        for end in on_host(self.level).detach().aminmax():
            check_range("level", float(end), 0, 1, "[]")
        check_finite("lam", on_host(self.lam))

    def value(self, x: Tensor) -> Tensor:
        """The sum of the elements' costs."""
        below, above = self._slopes(x)
        return torch.maximum(below * x, above * x).sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Move each element towards zero by ``step`` times the slope on its side, stopping there."""
        below, above = self._slopes(x)
        step = step if isinstance(step, Tensor) else min(step, torch.finfo(x.dtype).max)
        return x - clamped(x, step * below, step * above)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """1 for the elements that survive, and 0 for the others."""
        below, above = self._slopes(x)
        return ((x <= step * below) | (x >= step * above)).to(x.dtype).mul

    def dual_norm(self, v: Tensor) -> Tensor:
        """The greatest ratio of an element of ``v`` to the slope on its side."""
        return self.violation(v).max()

    def violation(self, v: Tensor) -> Tensor:
        """That ratio for each element."""
        below, above = self._slopes(v)
        return ratio(v.abs(), above.where(v > 0, below.abs()))

    def _slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        level, lam = fitted("level", self.level, x), fitted("lam", self.lam, x)
        above = lam * level
        return above - lam, above


def decay(lam: float, step: float | Tensor) -> float | Tensor:
    """The factor by which the prox of ``lam·‖x‖²`` multiplies x."""
    return 1 / (1 + 2 * lam * step)


def _weighted_sum(x: Tensor, lam: float | Tensor) -> Tensor:
    size = x.abs()
    if isinstance(lam, Tensor):
        return (fitted("lam", lam, size).masked_fill(size == 0, 0) * size).sum()  # ∞·0 counts as 0
    return lam * size.sum()


def _violation(v: Tensor, lam: float | Tensor) -> Tensor:
    size = v.abs()
    if isinstance(lam, Tensor):
        return ratio(size, fitted("lam", lam, size))
    return size / lam if lam else ratio(size, 0.0)


def _threshold(x: Tensor, lam: float | Tensor, step: float | Tensor) -> float | Tensor:
    """``step·lam``. An infinite weight gives infinity even at a step of 0."""
    if not isinstance(step, Tensor):
        step = min(step, torch.finfo(x.dtype).max)  # an infinite step times a zero weight is NaN
    if isinstance(lam, Tensor):
        return (step * fitted("lam", lam, x.real)).nan_to_num_(math.inf, math.inf)
    return step * lam if isinstance(step, Tensor) else min(step * lam, torch.finfo(x.dtype).max)


def _shrink(x: Tensor, lam: float | Tensor, step: float | Tensor) -> Tensor:
    threshold = _threshold(x, lam, step)
    if x.is_complex():
        return x.sgn() * (x.abs() - threshold).clamp_min(0)
    if isinstance(threshold, Tensor):
        threshold = threshold.to(x)
        return x - clamped(x, -threshold, threshold)
    return softshrink(x, threshold)


def _survivors(x: Tensor, lam: float | Tensor, step: float) -> Tensor:
    return x.abs().ge_(_threshold(x, lam, step))


def _exclude(x: Tensor, lam: float | Tensor) -> Tensor:
    if not isinstance(lam, Tensor) or not lam.isinf().any():
        return x
    return x * fitted("lam", lam, x.real).isfinite()

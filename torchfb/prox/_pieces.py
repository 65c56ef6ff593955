"""The piecewise-linear form that L1 norms, boxes and their sums share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfb.prox._numerics import ratio, round_off
from torchfb.prox._parameters import fitted


@dataclass(frozen=True)
class Pieces:
    """``Σ lam·|x|`` with ``lower ≤ x ≤ upper``. Each of the three is shaped like x."""

    lam: Tensor
    lower: Tensor
    upper: Tensor

    @staticmethod
    def like(
        x: Tensor,
        lam: float | Tensor = 0.0,
        lower: float | Tensor = -math.inf,
        upper: float | Tensor = math.inf,
    ) -> Pieces:
        """From numbers, or tensors that broadcast to ``x``. An infinite weight becomes a huge one."""
        if isinstance(lam, Tensor):
            lam = lam.to(x).clamp(max=torch.finfo(x.dtype).max ** (1 / 3))
        return Pieces(fitted("lam", lam, x), fitted("lower", lower, x), fitted("upper", upper, x))

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces(self.lam + other.lam, self.lower.maximum(other.lower), self.upper.minimum(other.upper))

    def dual_norm(self, v: Tensor) -> Tensor:
        """The greatest of :meth:`dual_norms`."""
        return self.dual_norms(v).max()

    def conjugate(self, v: Tensor) -> Tensor:
        """The sum of :meth:`conjugates`, or infinity outside their domain."""
        return self.conjugates(v).sum().where(self.dual_norm(v) <= 1 + round_off(v), math.inf)

    def dual_norms(self, v: Tensor) -> Tensor:
        """For each entry. Only the directions in which x is unbounded limit the conjugate's domain."""
        return ratio(v.abs() * torch.where(v > 0, self.upper, self.lower).isinf(), self.lam)

    def conjugates(self, v: Tensor) -> Tensor:
        """For each entry. The supremum is at the point nearest to zero, or at a bound where |v| > lam."""
        nearest = torch.zeros_like(v).clamp(self.lower, self.upper)
        room = (torch.where(v > 0, self.upper, self.lower) - nearest).abs().nan_to_num(posinf=0.0)
        return v * nearest - self.lam * nearest.abs() + (v.abs() - self.lam).clamp(min=0) * room

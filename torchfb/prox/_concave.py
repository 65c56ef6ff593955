"""Penalties that select as L1 does, but level off, so that large entries are not shrunk."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfb.prox._parameters import check_number
from torchfb.prox._penalty import Penalty


class MCP(Penalty):
    """The minimax concave penalty, whose slope falls from ``lam`` at zero to 0 at ``gamma·lam``.

    An entry costs ``lam·|x| − x²/(2·gamma)`` up to ``|x| = gamma·lam``, and ``gamma·lam²/2`` beyond. It is
    not convex.

    Args:
        lam: The strength.
        gamma: Where the penalty levels off, in units of ``lam``; above 0. A large one gives :class:`L1`.
    """

    separable = True
    convex = False

    def __init__(self, lam: float | Tensor, gamma: float | Tensor = 3.0) -> None:
        self.lam = check_number("lam", lam)
        self.gamma = check_number("gamma", gamma, ends="()")

    def value(self, x: Tensor) -> Tensor:
        """The sum of the entries' costs."""
        size = x.abs().clamp_max(self.gamma * self.lam)
        return (size * (self.lam - size / (2 * self.gamma))).sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Firm thresholding, which becomes hard thresholding for a step of ``gamma`` or more."""
        size, step, lam, gamma = x.abs(), _as_tensor(step, x), self.lam, self.gamma
        firm = size.minimum((size - step * lam).clamp_min(0) / (1 - step / gamma))
        hard = size * (size > lam * step.sqrt() * gamma**0.5)
        return x.sgn() * torch.where(step < gamma, firm, hard)


class SCAD(Penalty):
    """The smoothly clipped absolute deviation: :class:`L1` near zero, and level beyond ``gamma·lam``.

    Its slope is ``lam`` up to ``|x| = lam``, and falls linearly to 0 at ``gamma·lam``. It is not convex.

    Args:
        lam: The strength.
        gamma: Where the penalty levels off, in units of ``lam``; above 1.
    """

    separable = True
    convex = False

    def __init__(self, lam: float | Tensor, gamma: float | Tensor = 3.7) -> None:
        self.lam = check_number("lam", lam)
        self.gamma = check_number("gamma", gamma, low=1, ends="()")

    def value(self, x: Tensor) -> Tensor:
        """The sum of the entries' costs."""
        size = x.abs().clamp_max(self.gamma * self.lam)
        return (self.lam * size - (size - self.lam).clamp_min(0).square() / (2 * (self.gamma - 1))).sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """Soft thresholding of small entries and none of large ones, with a jump from ``gamma − 1`` on."""
        size, step, lam, gamma = x.abs(), _as_tensor(step, x), self.lam, self.gamma
        soft = (size - step * lam).clamp_min(0)
        between = ((gamma - 1) * size - step * gamma * lam) / (gamma - 1 - step)
        jump = lam * torch.where(step < gamma + 1, (step + gamma + 1) / 2, step.sqrt() * (gamma + 1) ** 0.5)
        continuous = size.minimum(soft.maximum(between))
        return x.sgn() * torch.where(step < gamma - 1, continuous, size.where(size > jump, soft))


def _as_tensor(step: float | Tensor, x: Tensor) -> Tensor:
    """The step as a finite tensor, since an infinite one times a ``lam`` of zero is NaN."""
    largest = torch.finfo(x.dtype).max
    return step.clamp_max(largest) if isinstance(step, Tensor) else x.real.new_full((), min(step, largest))

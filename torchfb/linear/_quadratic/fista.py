"""The LASSO by products alone, for sparse rows with too many columns to factor."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchfb.linear._quadratic.squared_error import Lassos

_OPTIMISM = 0.9  # the curvature on the support is often far below the largest, so the step keeps growing


class RestartedFista:
    """FISTA on columns of unit length, with backtracking and with O'Donoghue and Candès's gradient restart.

    Each problem has its own step and momentum. An iteration takes one product and reads nothing back: a
    step that proves too long is undone by a mask. It is driven as :class:`DouglasRachford` is.
    """

    def __init__(self, lassos: Lassos, x: Tensor, correlation: Tensor) -> None:
        self._lassos, self._curvature = lassos, torch.ones_like(lassos.lam)[:, None]
        self._metric = lassos.quadratic.diagonal + lassos.l2[:, None]
        self._metric.masked_fill_(self._metric == 0, 1)
        self._age = torch.zeros_like(self._curvature)
        self._now = self._before = torch.stack([x, correlation])  # the correlation is affine in x

    def step(self) -> None:
        """One iteration."""
        y, descent = self._now.lerp(self._before, -self._age / (self._age + 3))
        step = (self._curvature * self._metric).reciprocal_()
        threshold = step * (self._lassos.lam[:, None] / 2)
        x = y.addcmul(step, descent)
        x -= x.clamp(-threshold, threshold)
        moved, move = torch.stack([x, self._lassos.correlation(x)]), x - y
        weighted = move * self._metric
        met = (vecdot(move, descent - moved[1]) / vecdot(move, weighted)).nan_to_num_(0.0, 0.0, 0.0)[:, None]
        fits, uphill = met <= self._curvature, vecdot(weighted, x - self._now[0])[:, None] < 0
        self._before, self._now = self._now.where(fits, self._before), moved.where(fits, self._now)
        self._age = (self._age + 1).masked_fill_(uphill, 0).where(fits, self._age)
        self._curvature = (self._curvature * _OPTIMISM).where(fits & (met > 0), self._curvature)
        self._curvature = self._curvature.where(fits, 2 * self._curvature)

    def point(self) -> Tensor:
        """The iterate."""
        return self._now[0]

    def adapt(self, kept: Tensor | slice, correlation: Tensor) -> None:
        """Go on with the ``kept`` problems."""
        self._lassos, self._metric = self._lassos[kept], self._metric[kept]
        self._curvature, self._age = self._curvature[kept], self._age[kept]
        self._now, self._before = self._now[:, kept], self._before[:, kept]

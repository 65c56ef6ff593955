"""The step for a batch: Douglas–Rachford finds the active sets, and an active-set method finishes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfb.linear._admm import RELAXATION, rebalancing
from torchfb.linear._driver import Check, Step
from torchfb.linear._quadratic.batch import Batch, product
from torchfb.linear._quadratic.batch_pivots import pivot

_REBALANCE_EVERY = 20  # iterations
_SINGLE_ITERATIONS = 300  # in float32, which is enough to find most problems' active sets
_FIRST_PIVOTS = 12  # before any iteration, where each problem would need an eigendecomposition of its own
_PIVOTS = 6  # after some iterations: a guess that needs more is better left to the splitting
_CAUTIOUS_FROM = 100  # iterations; by then moving many entries at once has failed
_LONGEST_STAGE = 320  # iterations between two checks


class BatchSplitting(Step):
    """Each problem leaves the batch once its gap is within ``tol``.

    Attributes:
        gap: Each problem's least so far, relative to ‖b‖².
    """

    patience = 12

    def __init__(self, batch: Batch, tol: float, start: Tensor | None = None) -> None:
        self._batch, self._tol, self._iterations = batch, tol, 0
        self._finishes = batch.penalty.pieces is not None
        self._x = torch.zeros_like(batch.cross) if start is None else start
        self.gap = torch.full_like(batch.squares, torch.inf)
        self._is_live = np.ones(len(self._x), bool)
        self._live = torch.arange(len(self._x), device=self._x.device)
        self._method: _DouglasRachford | None = None
        self._is_checked, self.check_every = True, 2 * _REBALANCE_EVERY

    def check(self) -> Check:
        batch, live = self._batch, self._live
        if self._method is None:
            x = batch.penalty.prox(self._x, batch.step)
            if self._finishes and (len(batch.gram) > 1 or len(x) == 1):
                x = pivot(batch, x, _FIRST_PIVOTS, cautious=False)
        else:
            x = self._method.point()
            if self._finishes:
                cautious = self._iterations > _CAUTIOUS_FROM
                x = batch.penalty.prox(x, 0 * batch.step) if batch.penalty.total is None else x
                x = pivot(batch, x, self._iterations // 4 if cautious else _PIVOTS, cautious)
                self.check_every = min(2 * self.check_every, _LONGEST_STAGE)
        x, gap = batch.certify(x)
        better = (gap < self.gap[live]) | (self._method is None)
        self._x[live] = x.where(better[:, None], self._x[live])
        self.gap[live] = gap.where(better, self.gap[live])
        self._is_checked, gaps = True, self.gap.cpu().numpy()
        return Check(np.zeros_like(gaps), gaps, 1.0, (gaps <= self._tol) | ~self._is_live)

    def advance(self, live: np.ndarray) -> int:
        if self._is_checked and not live[self._is_live].all():
            kept = torch.from_numpy(np.flatnonzero(live[self._is_live])).to(self._live.device)
            self._is_live, self._live, self._batch = live & self._is_live, self._live[kept], self._batch[kept]
            if self._method is not None:
                self._method.keep(kept, self._batch)
        if self._method is None or (self._finishes and self._iterations == _SINGLE_ITERATIONS):
            dtype = torch.float32 if self._finishes and not self._iterations else torch.float64
            self._method = _DouglasRachford(self._batch, self._x[self._live].nan_to_num(0, 0, 0), dtype)
        self._iterations, self._is_checked = self._iterations + 1, False
        self._method.step(rebalance=self._iterations % _REBALANCE_EVERY == 0)
        return 1

    def point(self) -> Tensor:
        return self._x


class _DouglasRachford:
    """The LASSO's iteration with any prox, on scaled columns, with a step 1/ρ for each problem."""

    def __init__(self, batch: Batch, x: Tensor, dtype: torch.dtype) -> None:
        self._batch, scales = batch, batch.scales
        values, basis = torch.linalg.eigh(batch.gram / scales[:, None] / scales[..., None])
        values, basis = values[:, -batch.rank :].clamp_(min=0), basis[..., -batch.rank :]
        top = values[:, -1:].where(values[:, -1:] > 0, 1.0)
        rho = (
            values[:, (values.shape[1] - 1) // 2, None].maximum(1e-6 * top) * 2
            if batch.penalty.g.convex
            else 4 * top
        )
        self._cross = product(batch.cross / scales, basis).to(dtype)
        self._values, self._basis, self._y = (
            values.to(dtype),
            basis.to(dtype).contiguous(),
            (x * scales).to(dtype),
        )
        self._set_rho(rho.to(dtype).expand(len(x), 1))
        self._z = self._prox(self._y)

    def step(self, rebalance: bool) -> None:
        """One iteration, after which ρ may move to balance the residuals."""
        y, z = self._y, self._z
        aim = torch.lerp(y, z, 2)
        along = torch.addcmul(self._offset, product(aim, self._basis), self._gain)
        x = aim.sub_(product(along, self._basis.mT))
        self._y = y.add(x - z, alpha=RELAXATION)
        self._z = self._prox(self._y)
        if rebalance and self._batch.penalty.g.convex:
            dual, before = self._y - self._z, self._rho
            self._set_rho((before * rebalancing(x, self._z, z, dual)[:, None]).clamp(1e-12, 1e12))
            self._y = self._z.addcmul(dual, before / self._rho)

    def point(self) -> Tensor:
        """z in float64 and in the columns' own units. Entries at a bound are exactly on it."""
        scales, pieces = self._batch.scales, self._batch.penalty.pieces
        x = self._z / scales
        for bound in (pieces.lower, pieces.upper) if pieces else ():
            x = bound.where(self._z == (bound * scales).to(self._z.dtype), x)
        return x

    def keep(self, kept: Tensor, batch: Batch) -> None:
        """Go on with the ``kept`` problems, which make up ``batch``."""
        self._batch, self._y, self._z, self._cross = batch, self._y[kept], self._z[kept], self._cross[kept]
        if len(self._basis) > 1:
            self._values, self._basis = self._values[kept], self._basis[kept]
        self._set_rho(self._rho[kept])

    def _set_rho(self, rho: Tensor) -> None:
        if not self._batch.penalty.takes_steps_by_row:
            rho = rho.log().mean().exp().expand_as(rho)
        self._rho, shifted = rho, self._values + rho
        self._gain, self._offset = self._values / shifted, -self._cross / shifted
        self._prox = _scaled_prox(self._batch, 1 / (2 * rho))


def _scaled_prox(batch: Batch, step: Tensor) -> Callable[[Tensor], Tensor]:
    """The prox in the scaled variables. An L1 norm within bounds takes only the passes that it needs."""
    penalty, scales, pieces = batch.penalty, batch.scales, batch.penalty.pieces
    if pieces is None or penalty.total is not None:
        steps = step / scales.square()
        return lambda y: (penalty.prox(y / scales, steps) * scales).to(y.dtype)
    lower, upper = ((bound * scales).to(step.dtype) for bound in (pieces.lower, pieces.upper))
    has_lower, has_upper = bool(pieces.lower.isfinite().any()), bool(pieces.upper.isfinite().any())
    high = step * (pieces.lam / scales).to(step.dtype) if penalty.has_norm else step
    low = -high

    def prox(y: Tensor) -> Tensor:
        z = y - y.minimum(high).maximum(low) if penalty.has_norm else y
        z = z.maximum(lower) if has_lower else z
        return z.minimum(upper) if has_upper else z

    return prox

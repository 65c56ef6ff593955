"""The smooth term of the objective: a loss of the linear predictor, summed over weighted rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchfb._support.checks import check_memory
from torchfb._support.distributed import ProcessGroup, gather, total
from torchfb.linear._matrix import LEAST_SQUARE, OVERFLOW, UNDERFLOW, Matrix, is_sparse, symmetric_product
from torchfb.linear._rows import Rows
from torchfb.losses import Loss

_FLAT = 1e-12  # times the typical curvature: added to each row's, so that a Newton step always exists
_CONSTANT = 1e-13  # a column whose spread is this share of its mean holds only the round-off of centring
_SMALL = 2**22  # entries that are made float64 once, and not at every product
_COPIES = 12  # of the predictor and of the coefficients that a solve holds at once, in float64


@dataclass(frozen=True)
class TotalLoss:
    """Σᵢ weightᵢ·ℓ(zᵢ, yᵢ) with z = A·w + b + offset. A is centred exactly when there is an intercept b."""

    matrix: Matrix
    y: Tensor
    offset: Tensor | None
    loss: Loss
    intercept: bool

    @staticmethod
    def of(rows: Rows, loss: Loss, intercept: bool, group: ProcessGroup) -> TotalLoss:
        """The loss of rows whose weights are above zero."""
        x = rows.features.detach()
        matrix = Matrix(x.double() if _stored(x) <= _SMALL else x, rows.weights, intercept, group)
        return TotalLoss(matrix, rows.targets.double(), rows.offset, loss, intercept)

    def at(self, w: Tensor, b: Tensor, z: Tensor | None = None) -> Point:
        """The loss at coefficients of shape (columns, outputs), whose predictor is ``z`` if that is known."""
        if z is None:
            z = self.matrix.times(w).add_(b)
            z = z if self.offset is None else z.add_(self.offset)
        values, residual = self.loss.value_and_gradient(z, self.y)
        return Point(self, w, b, z, self.sum(values), residual)

    def of_model(self, w: Tensor, intercept: Tensor) -> Point:
        """The loss of a model whose ``intercept`` goes with the uncentred columns."""
        return self.at(w, intercept + self.matrix.mean @ w)

    def sum(self, values: Tensor) -> Tensor:
        """The weighted sum of ``values`` over the rows of all ranks."""
        weights = self.matrix.weights
        return total(
            values.sum(0) if weights is None else weights.to(values.dtype) @ values, self.matrix.group
        )

    def on(self, matrix: Matrix) -> TotalLoss:
        """The same loss of other columns, in their dtype."""
        offset = None if self.offset is None else self.offset.to(matrix.dtype)
        return replace(self, matrix=matrix, y=self.y.to(matrix.dtype), offset=offset)

    @cached_property
    def origin(self) -> Point:
        """Zero coefficients, with the loss's guess at the intercepts."""
        w, b = self.y.new_zeros(self.matrix.shape[1], self.y.shape[1]), self.y.new_zeros(self.y.shape[1])
        offset = torch.zeros_like(self.y) if self.offset is None else self.offset
        guess = self.loss.start(self.sum(self.y) / self.matrix.weight) if self.intercept else b
        b = guess - self.sum(offset) / self.matrix.weight if self.intercept else b
        point = self.at(w, b, offset + b)
        if not point.value.isfinite():
            raise ValueError("The loss is not finite at zero coefficients; check the targets and the offset.")
        if self.loss.is_squared_error and point.value < LEAST_SQUARE and self.sum(point.residual.abs()).any():
            raise ValueError(UNDERFLOW)
        if self.offset is None or not self.intercept:
            return point
        # Under an exponential loss it is the largest offset that matters, and not the mean.
        tops = gather(offset.amax(0).cpu() if len(offset) else None, self.matrix.group)
        b = guess - torch.stack([top for top in tops if top is not None]).amax(0).to(b.device)
        return min(point, self.at(w, b, offset + b), key=lambda start: float(start.value))

    @property
    def has_conjugate(self) -> bool:
        """Whether the loss defines one."""
        return type(self.loss).conjugate is not Loss.conjugate

    @cached_property
    def floor(self) -> float:
        """The least loss that any predictor has; 0 for a loss without a conjugate."""
        if not self.has_conjugate:
            return 0.0
        return -float(self.sum(self.loss.conjugate(torch.zeros_like(self.y), self.y)))

    @cached_property
    def typical_curvature(self) -> float:
        """That of the parabola with the origin's gradients and excess loss. Huber's own may be 0."""
        squares = float(self.sum(self.origin.residual.square()).sum())
        excess = float(self.origin.value) - self.floor
        return squares / (2 * excess) if 0 < squares < math.inf and excess > 0 else 1.0

    @cached_property
    def squared_norms(self) -> Tensor:
        """Each column's weighted sum of squares, which is exactly 0 for a constant one."""
        squares = self.matrix.squared_norms()
        if not squares.sum().isfinite():
            raise ValueError(OVERFLOW)
        round_off = self.matrix.weight * (_CONSTANT * self.matrix.mean).square()
        return squares * (squares > round_off.clamp(min=LEAST_SQUARE))

    @cached_property
    def underflows(self) -> Tensor:
        """The columns whose squares are 0 only because they are tiny, if they are not zero."""
        return (self.squared_norms == 0) & (self.matrix.mean.square() < LEAST_SQUARE)

    @cached_property
    def has_constant_targets(self) -> bool:
        """Whether the intercepts alone fit every row, but for round-off."""
        spread = self.sum((self.y - self.sum(self.y) / self.matrix.weight).square()).sum()
        level = bool(spread <= _CONSTANT**2 * self.sum(self.y.square()).sum())
        return level and self.intercept and self.offset is None

    @cached_property
    def size(self) -> tuple[int, int]:
        """The rows and the stored entries of all ranks, so that all ranks choose the same solver."""
        rows, stored = self.matrix.shape[0], self.matrix.stored
        if self.matrix.group is not None:
            rows, stored = total(
                torch.tensor([rows, stored], device=self.y.device), self.matrix.group
            ).tolist()
        return rows, stored


@dataclass(frozen=True)
class Point:
    """Coefficients w and intercepts b, with their predictor z, the loss there, and its derivatives.

    Attributes:
        residual: ∂ℓ/∂z for each row, without its weight.
    """

    smooth: TotalLoss
    w: Tensor
    b: Tensor
    z: Tensor
    value: Tensor
    residual: Tensor

    @cached_property
    def gradient(self) -> Tensor:
        """The gradient in w."""
        return self.smooth.matrix.transposed_times(self.residual)

    @cached_property
    def intercept_gradient(self) -> Tensor:
        """The gradient in b; 0 if that is not fitted."""
        return self.smooth.sum(self.residual) if self.smooth.intercept else torch.zeros_like(self.b)

    def curvatures(self, damping: float = 0.0) -> tuple[Tensor, Tensor | None]:
        """The d and v of each row's weighted Hessian diag(d) − vvᵀ, with ``damping`` typical ones added."""
        smooth, weights = self.smooth, self.smooth.matrix.weights
        d = smooth.loss.curvature(self.z, smooth.y) + (damping + _FLAT) * smooth.typical_curvature
        v = smooth.loss.coupling(self.z, smooth.y)
        if weights is None:
            return d, v
        return d * weights[:, None], None if v is None else v * weights[:, None].sqrt()

    def diagonal(self) -> Tensor:
        """The diagonal of each row's weighted Hessian."""
        d, v = self.curvatures()
        return (d if v is None else d.addcmul(v, v, value=-1)).abs()

    def hessian(self, part: Matrix | None, outputs: Tensor, damping: float = 0.0) -> Tensor:
        """The Hessian in one entry of w for each of ``part``'s columns, and then in any intercepts."""
        smooth, (d, v) = self.smooth, self.curvatures(damping)
        group, count = smooth.matrix.group, len(self.b) * smooth.intercept
        if part is None:
            return total(d.sum(0).diag() - (0 if v is None else v.T @ v), group)[:count, :count]
        if len(self.b) == 1 and v is None:
            hessian = d.new_empty(len(outputs) + count, len(outputs) + count)
            hessian[: len(outputs), : len(outputs)] = part.gram(weights=d[:, 0])
            if count:
                bend = d[:, 0] if part.weights is None else d[:, 0] / part.weights
                hessian[-1] = hessian[:, -1] = torch.cat(
                    [part.transposed_times(bend), total(d.sum(0), group)]
                )
            return hessian

        outputs = torch.cat([outputs, torch.arange(count, device=d.device)])
        hessian = d.new_zeros(len(outputs), len(outputs))
        for span, rows in part.chunks():
            rows = torch.cat([rows, rows.new_ones(len(rows), count)], 1)
            hessian += symmetric_product(rows * d[span].sqrt()[:, outputs]) * (outputs[:, None] == outputs)
            if v is not None:
                hessian -= symmetric_product(rows * v[span][:, outputs])
        return total(hessian, group)


def check_size(x: Tensor, outputs: int, loss: Loss, fits: int = 1) -> None:
    """Refuse so many fits at once if the device cannot hold them."""
    rows, columns = x.shape
    each = _stored(x) * (x.element_size() + 4) + _COPIES * 8 * (rows + columns) * outputs
    check_memory(
        f"A {loss.name} model of {rows:,} rows, {columns:,} columns and {outputs:,} outputs",
        _stored(x) * x.element_size() + fits * each,
        x.device,
        "use fewer rows, columns or outputs, or a squared-loss head, which keeps no rows",
    )


def _stored(x: Tensor) -> int:
    return x._nnz() if is_sparse(x) else x.numel()

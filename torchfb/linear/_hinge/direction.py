"""The SVM's Newton direction: (I + Σ 2·costᵢ·xᵢxᵢᵀ)·d = −gradient, over the active rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfb._support.conjugate_gradients import conjugate_gradients
from torchfb._support.distributed import total
from torchfb.linear import _tuning
from torchfb.linear._hinge.rows import HingeRows, dot_rows, sum_rows
from torchfb.linear._rows.matrix import Matrix, is_sparse
from torchfb.linear._systems import solve_definite

_CHECK_EVERY = 2  # each check of the residual is a read from the device
_LEAST_FACTOR = 1e-4  # keeps the preconditioner definite in float32
_LEAST_PIVOT = 1e-5  # of its diagonal entry: a Hessian formed in float32 holds no digit of a smaller one
_DIAGONAL_SHARE = 0.01  # as in liblinear: more would spread the many eigenvalues that are exactly 1
_SPARSE_ROUNDS = 300  # a direction cut short still descends, and the active rows have changed by then


class Directions:
    """Conjugate gradients until they have cost as much as a Hessian, and from then on its Cholesky factor.

    Far from the optimum, a sample of the active rows will do. Nearer, they change little, so their stiffest
    directions are found once and serve as a preconditioner. The Hessian, once formed, is updated by the rows
    that enter and leave the margin.

    Attributes:
        needs_float64: Whether the Hessian has proved too ill-conditioned for the rows' dtype.
    """

    def __init__(self, design: HingeRows, costs: Tensor) -> None:
        self._design, self._curvatures, self.needs_float64 = design, 2 * costs, False
        many = design.width > _tuning.FEW_COORDINATES
        self._rounds = design.width / _tuning.COORDINATES_PER_ROUND if many else 0.0
        self._stiffest: tuple[Tensor, Tensor] | None = None
        self._products: Tensor | None = None
        self._active = torch.zeros_like(costs, dtype=torch.bool)

    def solve(self, active: Tensor, rows: Tensor, gradient: Tensor, far: bool, limit: float) -> Tensor:
        """The direction. ``rows`` are the ``active`` ones; ``limit`` is the residual over the gradient."""
        if is_sparse(rows):
            return self._of_sparse_rows(active, rows, gradient, limit * float(gradient.norm()))
        direction = (
            self._by_products(rows, self._curvatures[active], gradient, far, limit)
            if self._rounds > 0
            else None
        )
        return self._by_hessian(active, rows, gradient) if direction is None else direction

    def _by_products(
        self, rows: Tensor, curvatures: Tensor, gradient: Tensor, far: bool, limit: float
    ) -> Tensor | None:
        """None if the rounds run out."""
        size, stride = gradient.norm(), max(1, len(rows) // (_tuning.SAMPLE_ROWS * self._design.width))
        right, curvatures, penalised = (
            v.to(rows.dtype) for v in (-gradient / size, curvatures, self._design.penalised)
        )
        sample = rows[::stride], stride * curvatures[::stride]
        if far:
            rows, curvatures = sample
        elif self._stiffest is None:
            self._stiffest = self._find_stiffest(*sample)
        steps = conjugate_gradients(
            lambda v: self._times(rows, curvatures, v).addcmul_(penalised, v), right, self._precondition
        )
        for iteration, (direction, residual) in enumerate(steps, 1):
            self._rounds -= _tuning.SAMPLED_ROUND if far else 1
            if iteration % _CHECK_EVERY == 0 and residual.norm() <= limit:
                return size * direction.double()
            if self._rounds <= 0:
                break
        return None

    def _times(self, rows: Tensor, curvatures: Tensor, vectors: Tensor) -> Tensor:
        """Σ curvatureᵢ·xᵢxᵢᵀ over all processes, times a vector or each row of a matrix."""
        return total(sum_rows(dot_rows(vectors, rows).mul_(curvatures), rows), self._design.group)

    def _find_stiffest(self, rows: Tensor, curvatures: Tensor) -> tuple[Tensor, Tensor]:
        """Orthonormal directions, by subspace iteration, and the factors that level their curvature."""
        shape, generator = (_tuning.STIFF_DIRECTIONS, rows.shape[1]), torch.Generator().manual_seed(0)
        start = torch.randn(shape, generator=generator, device="cpu")
        basis = torch.linalg.qr(self._times(rows, curvatures, start.to(rows)).T)[0]
        image = self._times(rows, curvatures, basis.T).nan_to_num_(0.0, 0.0, 0.0)
        directions, spectrum, _ = torch.linalg.svd(image.T, full_matrices=False)
        return directions, ((1 + spectrum[-1]) / (1 + spectrum)).clamp_(min=_LEAST_FACTOR)

    def _precondition(self, residual: Tensor) -> Tensor:
        if self._stiffest is None:
            return residual
        directions, factors = (part.to(residual.dtype) for part in self._stiffest)
        return residual.addmv(directions, (factors - 1) * (residual @ directions))

    def _by_hessian(self, active: Tensor, rows: Tensor, gradient: Tensor) -> Tensor:
        changed = (active != self._active).nonzero()[:, 0]
        if self._products is None or self._products.dtype != rows.dtype or 2 * len(changed) >= len(rows):
            self._products = Matrix(rows).gram(rows.dtype, self._curvatures[active].to(rows.dtype))
        else:
            moved = self._design.take(changed, rows.dtype)
            signed = self._curvatures[changed] * (2 * active[changed] - 1)
            self._products.addmm_(moved.T, moved * signed[:, None].to(rows.dtype))
        self._active = active
        products = total(self._products.to(torch.float64, copy=True), self._design.group)
        direction, least_pivot = _by_cholesky(products, self._design.penalised, gradient)
        self.needs_float64 = least_pivot < _LEAST_PIVOT
        return direction

    def _of_sparse_rows(self, active: Tensor, rows: Tensor, gradient: Tensor, limit: float) -> Tensor:
        """Conjugate gradients with a diagonal preconditioner; or, for few features, the Hessian."""
        penalised, matrix = (
            self._design.penalised,
            Matrix(rows, self._curvatures[active], group=self._design.group),
        )
        if self._design.width <= _tuning.MOST_SPARSE_GRAM_COLUMNS:
            return _by_cholesky(matrix.gram(), penalised, gradient)[0]
        metric = 1 + _DIAGONAL_SHARE * matrix.squared_norms()
        steps = conjugate_gradients(
            lambda v: matrix.transposed_times(matrix.times(v)).addcmul_(penalised, v),
            -gradient,
            lambda r: r / metric,
        )
        for iteration, (direction, residual) in enumerate(steps, 1):  # noqa: B007
            if iteration == _SPARSE_ROUNDS or (iteration % _CHECK_EVERY == 0 and residual.norm() <= limit):
                break
        return direction


def _by_cholesky(products: Tensor, penalised: Tensor, gradient: Tensor) -> tuple[Tensor, float]:
    """The direction, and the least share of a diagonal entry that was left as its pivot."""
    diagonal = products.diagonal().add_(penalised)
    diagonal.masked_fill_(diagonal <= 0, 1)  # the intercept, when no row is active
    direction, factor = solve_definite(products, -gradient)
    return direction, 0.0 if factor is None else float((factor.diagonal().square() / diagonal).min())

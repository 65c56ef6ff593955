"""The SVM's Newton directions: (I + Σ 2·costᵢ·xᵢxᵢᵀ)·d = −gradient, over each classifier's active rows."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchfb._support.conjugate_gradients import conjugate_gradients
from torchfb._support.distributed import total
from torchfb.linear import _tuning
from torchfb.linear._hinge.rows import HingeRows, dot_rows, sum_rows
from torchfb.linear._rows.matrix import Matrix, is_sparse
from torchfb.linear._systems import solve_definite

_CHECK_EVERY = 2  # each check of the residuals is a read from the device
_LEAST_FACTOR = 1e-4  # keeps the preconditioner definite in float32
_LEAST_PIVOT = 1e-5  # of its diagonal entry: a Hessian formed in float32 holds no digit of a smaller one
_DIAGONAL_SHARE = 0.01  # as in liblinear: more would spread the many eigenvalues that are exactly 1
_SPARSE_ROUNDS = 300  # a direction cut short still descends, and the active rows have changed by then
_FACTORED_AT_ONCE = 2**23  # entries of Hessians


class Directions:
    """Conjugate gradients until they have cost as much as the Hessians, and from then on Cholesky factors.

    Far from the optimum, a sample of the active rows will do. Nearer, they change little, so their stiffest
    directions are found once and serve as a preconditioner. A Hessian, once formed, is updated by the rows
    that enter and leave the margin.

    Attributes:
        needs_float64: Whether a Hessian has proved too ill-conditioned for the rows' dtype.
    """

    def __init__(self, design: HingeRows, costs: Tensor) -> None:
        self._design, self._curvatures, self.needs_float64 = design, 2 * costs, False
        many = design.width > _tuning.FEW_COORDINATES
        self._rounds = design.width / _tuning.COORDINATES_PER_ROUND if many else 0.0
        self._stiffest: tuple[Tensor, Tensor] | None = None
        self._products: dict[int, tuple[Tensor, Tensor]] = {}  # each classifier's, and the rows that they sum

    def solve(
        self,
        which: np.ndarray,
        active: Tensor,
        index: Tensor,
        rows: Tensor,
        gradients: Tensor,
        is_far: bool,
        limits: np.ndarray,
    ) -> Tensor:
        """The directions of the classifiers ``which``.

        Args:
            which: Their numbers.
            active: For each, which rows are inside its margin.
            index: The positions of all such rows.
            rows: Those rows.
            gradients: One for each classifier.
            is_far: Whether any is far from its optimum.
            limits: The residuals that may be left, over the gradients.
        """
        sizes, limit = gradients.norm(dim=1, keepdim=True), gradients.new_tensor(limits)
        right = -gradients / sizes.where(sizes > 0, 1.0)
        if is_sparse(rows):
            return sizes * self._of_sparse_rows(
                rows, self._curvatures[index] * active[:, index], right, limit
            )
        if self._rounds > 0:
            curvatures = (self._curvatures[index] * active.index_select(1, index)).to(rows.dtype)
            if (
                found := self._by_products(rows, curvatures, right.to(rows.dtype), is_far, limit)
            ) is not None:
                return sizes * found
        return sizes * self._by_hessians(which.tolist(), active, rows, right)

    def _by_products(
        self, rows: Tensor, curvatures: Tensor, right: Tensor, is_far: bool, limits: Tensor
    ) -> Tensor | None:
        """None if the rounds run out."""
        total_rows = each_rows = len(rows)
        if len(right) > 1:
            counts = torch.stack([curvatures.any(0).sum(), curvatures.count_nonzero() // len(right)])
            total_rows, each_rows = total(counts, self._design.group).tolist()
        stride = max(
            1, each_rows * len(rows) // max(total_rows, 1) // (_tuning.SAMPLE_ROWS * self._design.width)
        )
        penalised = self._design.penalised.to(rows.dtype)
        # A product takes in the other classifiers' rows too, and a Hessian does not.
        cost = _tuning.SAMPLED_ROUND if is_far else max(1.0, total_rows / max(each_rows, 1))
        sample, in_sample = rows[::stride], stride * curvatures[:, ::stride]
        if is_far:
            rows, curvatures = sample, in_sample
        elif self._stiffest is None:
            self._stiffest = self._find_stiffest(sample, in_sample.mean(0))
        steps = conjugate_gradients(
            lambda v: self._times(rows, curvatures, v).addcmul_(penalised, v), right, self._precondition
        )
        for iteration, (directions, residuals) in enumerate(steps, 1):
            self._rounds -= cost
            if iteration % _CHECK_EVERY == 0 and (residuals.norm(dim=1) <= limits).all():
                return directions.double()
            if self._rounds <= 0:
                break
        return None

    def _times(self, rows: Tensor, curvatures: Tensor, vectors: Tensor) -> Tensor:
        """Σ curvatureᵢ·xᵢxᵢᵀ over all processes, times each row of ``vectors``."""
        return total(sum_rows(dot_rows(vectors, rows).mul_(curvatures), rows), self._design.group)

    def _find_stiffest(self, rows: Tensor, curvatures: Tensor) -> tuple[Tensor, Tensor]:
        """Orthonormal directions, by subspace iteration, and the factors that level their curvature."""
        shape, generator = (_tuning.STIFF_DIRECTIONS, rows.shape[1]), torch.Generator().manual_seed(0)
        start = torch.randn(shape, generator=generator, device="cpu")
        basis = torch.linalg.qr(self._times(rows, curvatures, start.to(rows)).T)[0]
        image = self._times(rows, curvatures, basis.T).nan_to_num_(0.0, 0.0, 0.0)
        directions, spectrum, _ = torch.linalg.svd(image.T, full_matrices=False)
        return directions, ((1 + spectrum[-1]) / (1 + spectrum)).clamp_(min=_LEAST_FACTOR)

    def _precondition(self, residuals: Tensor) -> Tensor:
        if self._stiffest is None:
            return residuals
        directions, factors = (part.to(residuals.dtype) for part in self._stiffest)
        return residuals.addmm((factors - 1) * (residuals @ directions), directions.T)

    def _by_hessians(self, which: list[int], active: Tensor, rows: Tensor, right: Tensor) -> Tensor:
        """A Hessian is formed anew if more than half of its rows have changed."""
        known = {k: each for k, each in self._products.items() if each[0].dtype == rows.dtype}
        changed = active != torch.stack(
            [known[k][1] if k in known else ~own for k, own in zip(which, active, strict=True)]
        )
        is_new = 2 * changed.sum(1) >= active.sum(1)
        needed = torch.where(is_new[:, None], active, changed)
        counts, are_new = torch.stack([needed.sum(1), is_new]).tolist()
        for k, own, index, anew in zip(
            which, active, needed.nonzero()[:, 1].split(counts), are_new, strict=True
        ):
            is_at_hand = len(which) == 1 and anew and len(index) == len(rows)
            part, curvatures = (
                rows if is_at_hand else self._design.take(index, rows.dtype),
                self._curvatures[index],
            )
            if anew:
                products = Matrix(part).gram(rows.dtype, curvatures.to(rows.dtype))
            else:
                signed = curvatures * (2 * own[index] - 1)
                products = known[k][0].addmm_(part.T, part * signed[:, None].to(rows.dtype))
            self._products[k] = products, own
        size, directions = max(1, _FACTORED_AT_ONCE // self._design.width**2), []
        for first in range(0, len(which), size):
            products = torch.stack([self._products[k][0] for k in which[first : first + size]]).double()
            directions.append(
                self._by_cholesky(total(products, self._design.group), right[first : first + size])
            )
        return torch.cat(directions)

    def _of_sparse_rows(self, rows: Tensor, curvatures: Tensor, right: Tensor, limits: Tensor) -> Tensor:
        """Conjugate gradients with a diagonal preconditioner; or, for few features, the Hessians."""
        penalised, matrix = self._design.penalised, Matrix(rows, group=self._design.group)
        if self._design.width <= _tuning.MOST_SPARSE_GRAM_COLUMNS:
            pairs = zip(curvatures, right, strict=True)
            return torch.stack([self._by_cholesky(matrix.gram(weights=own), each) for own, each in pairs])
        metric = 1 + _DIAGONAL_SHARE * matrix.squared_norms(curvatures.mean(0))

        def times(v: Tensor) -> Tensor:
            return matrix.transposed_times(matrix.times(v.T).mul_(curvatures.T)).T.addcmul(penalised, v)

        steps = conjugate_gradients(times, right, lambda r: r / metric)
        for iteration, (directions, residuals) in enumerate(steps, 1):  # noqa: B007
            is_due = iteration % _CHECK_EVERY == 0
            if iteration == _SPARSE_ROUNDS or (is_due and (residuals.norm(dim=1) <= limits).all()):
                break
        return directions

    def _by_cholesky(self, products: Tensor, right: Tensor) -> Tensor:
        diagonal = products.diagonal(0, -2, -1).add_(self._design.penalised)
        diagonal.masked_fill_(diagonal <= 0, 1)  # the intercept, when no row is active
        directions, factor = solve_definite(products, right)
        if factor is None or (factor.diagonal(0, -2, -1).square() / diagonal).min() < _LEAST_PIVOT:
            self.needs_float64 = True
        return directions

"""The LASSO on tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import as_real_tensor, check_finite, check_memory, check_range, check_row_weights
from torchfb._support.distributed import ProcessGroup, gather, together
from torchfb._support.labels import by_row
from torchfb._support.precision import check_float64, full_precision
from torchfb.linear._api.gradients import differentiated_lasso, is_optimal
from torchfb.linear._driver import MAX_ITER, Settings, conclude
from torchfb.linear._fit import check_start, fit
from torchfb.linear._model import Model
from torchfb.linear._quadratic.solver import LassoSolver
from torchfb.linear._results import LassoPath, LassoResult
from torchfb.linear._rows.folds import row_keys
from torchfb.linear._rows.matrix import as_rows, is_sparse
from torchfb.linear._rows.rows import Rows
from torchfb.linear._rows.statistics import FoldStatistics, Part, Statistics, check_size
from torchfb.linear._selection.search import Strength, check_lams, check_strength, path_grid
from torchfb.methods import Method
from torchfb.result import Callback, Status

_ROW_COPY_ELEMENTS = 2**27  # a gibibyte: up to here, least squares may copy the rows for their digits
_SLIGHT = 1e-10  # of the sum of squares
_COPIES = 4  # of the coefficients that a solve holds at the least, in float64


def lasso(
    H: Tensor,
    T: Tensor,
    lam: Strength | Tensor,
    l2: Strength | Tensor = 0.0,
    intercept: bool = False,
    sample_weight: Tensor | None = None,
    *,
    method: str | Method = "auto",
    x0: Tensor | None = None,
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    callback: Callback | None = None,
    process_group: ProcessGroup = None,
) -> LassoResult:
    """Minimise ``‖Hx − T‖² + lam·‖x‖₁ + l2·‖x‖²``, and certify the answer by its duality gap.

    The loss is a sum with no ½, so scikit-learn's ``alpha`` is ``lam / (2 * rows)``. ``x`` and
    ``intercept`` are differentiable, once, in whichever inputs require a gradient.

    Args:
        H: Features, with shape (rows, columns): dense, or a SciPy or torch sparse matrix.
        T: Targets, with shape (rows,) or (rows, outputs). Each output is a problem of its own.
        lam: The L1 strength, or ``"cv"`` to cross-validate it. 0 gives least squares, of least norm.
        l2: The squared-L2 strength, or ``"cv"``.
        intercept: Whether to fit an unpenalised intercept.
        sample_weight: Non-negative row weights; a weight of 2 equals two copies of the row.
        method: ``"auto"`` is Douglas–Rachford on a working set; or any forward–backward method.
        x0: The start, shaped like the solution; zero by default.
        tol: The gap, relative to ‖T‖², at which to stop. With 0, run exactly ``max_iter`` iterations.
        max_iter: The most iterations.
        callback: Receives each :class:`~torchfb.result.Iterate`; a true return value stops the run.
        process_group: Ranks that each hold some of the rows. All get the solution for all the rows.

    Returns:
        A :class:`~torchfb.linear.LassoResult` whose ``x`` is (columns,) or (columns, outputs).
    """
    strengths = check_strength("lam", lam), check_strength("l2", l2)
    tracked = any(isinstance(t, Tensor) and t.requires_grad for t in (H, T, lam, l2, sample_weight))
    tracked = tracked and torch.is_grad_enabled()
    with together(process_group):
        data = _Data(H, T, sample_weight, process_group)
    settings = Settings(method, tol, max_iter, callback).showing(data.shaped)
    if tracked and (process_group is not None or data.sparse):
        raise ValueError("lasso cannot be differentiated across processes or on sparse H; detach its inputs.")
    if x0 is not None and data.one_output:
        x0 = check_start(x0, data.rows.shape[:1], data.device)[:, None]

    with torch.no_grad():
        rows = (
            data.folds()
            if "cv" in strengths
            else data.whole(intercept, plain=not strengths[0] and data.is_slight(strengths[1]))
        )
    found = fit(Model(intercept=intercept, solvers="lasso"), rows, *strengths, settings, data.dtype, x0)
    assert isinstance(found.result, LassoResult)
    assert isinstance(found.solver, LassoSolver)
    x, bias, quadratic = found.result.x, found.result.intercept, found.solver.quadratic
    if tracked:
        like = quadratic.squares
        lam, l2 = (
            (given.to(like) if isinstance(given, Tensor) else like.new_tensor(used.ravel())).expand_as(like)
            for given, used in ((lam, found.choice.lams), (l2, found.choice.l2s))
        )
        with full_precision(data.device):
            parts = differentiated_lasso(
                x, data.given, lam, l2, quadratic, intercept, is_optimal(found.result)
            )
            x, bias = (part.to(data.dtype) for part in parts)
    return replace(found.result, x=data.shaped(x), intercept=data.shaped(bias))


@torch.no_grad()
def lasso_path(
    H: Tensor,
    T: Tensor,
    lams: int | Sequence[float] | Tensor = 50,
    l2: float = 0.0,
    intercept: bool = False,
    sample_weight: Tensor | None = None,
    *,
    min_ratio: float = 1e-3,
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    callback: Callback | None = None,
    process_group: ProcessGroup = None,
) -> LassoPath:
    """Solve :func:`lasso` for many values of ``lam`` at once, sharing products and factorisations.

    Args:
        H: Features, as for :func:`lasso`.
        T: Targets, with shape (rows,) or (rows, outputs).
        lams: The values themselves, best in falling order; or how many to take in geometric steps from
            lam_max, where the solution is zero.
        l2: The squared-L2 strength.
        intercept: Whether to fit an unpenalised intercept.
        sample_weight: Non-negative row weights.
        min_ratio: The least of a number of ``lams``, over lam_max.
        tol: The gap, relative to ‖T‖², that each solution must reach.
        max_iter: The most iterations for any one solution.
        callback: Sees all solutions together at every tenth iteration, those not yet begun as zeros. A true
            return value stops the run.
        process_group: Ranks that each hold some of the rows.

    Returns:
        A :class:`~torchfb.linear.LassoPath` whose ``x`` is (lams, columns) or (lams, columns, outputs).
    """
    l2, min_ratio = check_range("l2", l2, ends="[)"), check_range("min_ratio", min_ratio, 0, 1)
    wanted = check_lams(lams)
    with together(process_group):
        data = _Data(H, T, sample_weight, process_group)
        data.check_solutions(wanted if isinstance(wanted, int) else len(wanted), data.device)
    settings = Settings("auto", tol, max_iter, callback).showing(lambda x: data.shaped(x).to(data.dtype))
    with full_precision(data.device):
        rows = data.whole(
            intercept, plain=isinstance(wanted, list) and not min(wanted) and data.is_slight(l2)
        )
        solver = Model(intercept=intercept, solvers="lasso").solver(rows)
        grid = path_grid(wanted, solver, min_ratio)
        found = solver.solve(grid[:, None, None], np.full((1, 1, 1), l2), settings)
        found = conclude(found, tol, data.dtype, grid)
    converged, gaps = found.reported()["status"] is Status.CONVERGED and tol > 0, found.errors
    assert gaps is not None
    x, bias = data.shaped(found.w).contiguous(), data.shaped(found.intercept)
    return LassoPath(x.new_tensor(grid), x, bias, gaps, converged, found.run.iterations)


class _Data:
    """The checked arguments, the form in which to solve on them, and the shape of the answer."""

    def __init__(self, H: Any, T: Any, sample_weight: Any, group: ProcessGroup) -> None:
        T, sample_weight = by_row(H, y=T, sample_weight=sample_weight)
        self.sparse = is_sparse(H) if isinstance(H, Tensor) else hasattr(H, "tocsr")
        H = as_rows("H", H) if self.sparse else as_real_tensor("H", H)
        check_float64(H.device)
        T = as_real_tensor("T", T, H.device)
        if H.ndim != 2 or T.ndim not in (1, 2) or len(H) != len(T) or 0 in H.shape[1:] + T.shape[1:]:
            raise ValueError(
                f"H has shape {tuple(H.shape)} and T has shape {tuple(T.shape)}; they must be "
                "(rows, columns) and (rows,) or (rows, outputs), with the same rows."
            )
        if not self.sparse:
            check_size(len(H), H.shape[1], H.device)
            check_finite("H", H)
        check_finite("T", T)
        self.shape = H.shape[1], T.shape[1:].numel()
        self.check_solutions(1, H.device)
        self.device, self._group, self.one_output = H.device, group, T.ndim == 1
        dtype = torch.promote_types(H.dtype, T.dtype)
        self.dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
        weights = check_row_weights(sample_weight, len(H), H.device)
        self.given = Rows(H, T[:, None] if self.one_output else T, weights)
        self.rows = self.given.without_zero_weights()

    def check_solutions(self, count: int, device: torch.device) -> None:
        """Refuse so many solutions if they cannot fit, beside the solver's own copies of one."""
        columns, outputs = self.shape
        what = f"A LASSO of {columns:,} columns and {outputs:,} outputs"
        what += f" at {count:,} strengths" if count > 1 else ""
        check_memory(what, 8 * (2 * count + _COPIES) * columns * outputs, device, "ask for fewer of them")

    def is_slight(self, l2: Any) -> bool:
        """Whether so small a ridge may leave the Gram matrix too ill-conditioned."""
        return self.sparse or not l2 or l2 < _SLIGHT * float(self.rows.features.detach().double().norm()) ** 2

    def whole(self, intercept: bool, plain: bool) -> Part:
        """All ranks' rows, or their statistics. ``plain`` least squares needs the digits of the rows."""
        rows, columns = self.rows.features.shape
        if self._group is None and 0 < rows <= max(2 * columns, plain * _ROW_COPY_ELEMENTS // columns):
            return self.rows  # a working set may never need all of their Gram matrix
        own: Part = self.rows
        as_given = not (intercept or self.sparse) and self.rows.weights is None
        if as_given and self.rows.features.dtype == torch.float64 and rows > 2 * columns:
            own = Statistics.about_zero(self.rows)
        return self._shared(FoldStatistics(((own,) if rows else (),))).of_folds([0])

    def folds(self) -> FoldStatistics:
        """All ranks' rows, in folds."""
        rows = replace(self.rows, keys=row_keys(self.rows.features, seed=0, all_targets=self.rows.targets))
        return self._shared(FoldStatistics().add(rows, rows.shape[0], lambda part: part)).compacted()

    def shaped(self, values: Tensor) -> Tensor:
        """Without the last dimension, that of the outputs, if T had none."""
        return values[..., 0] if self.one_output else values

    def _shared(self, own: FoldStatistics) -> FoldStatistics:
        if self._group is None:
            return own
        first, *rest = gather(own.compacted().to("cpu"), self._group)
        return sum(rest, first).to(self.device)

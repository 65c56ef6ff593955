"""Penalised linear models on tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import as_real_tensor, check_finite, check_memory, check_range, check_row_weights
from torchfb._support.distributed import ProcessGroup, gather, together
from torchfb._support.monitor import track
from torchfb._support.precision import check_float64, full_precision
from torchfb.linear._driver import MAX_ITER, Settings, conclude
from torchfb.linear._fit import Model, check_start, fit
from torchfb.linear._matrix import as_rows
from torchfb.linear._objective import check_size
from torchfb.linear._results import GLMPath, GLMResult
from torchfb.linear._rows import Rows, check_offset
from torchfb.linear._selection import check_lams, path_grid
from torchfb.linear._solver import strengths
from torchfb.losses import Loss, resolve
from torchfb.methods import Method
from torchfb.methods._internal import as_penalty
from torchfb.prox import L1, Penalty
from torchfb.result import Callback, Status


@torch.inference_mode(False)
@torch.no_grad()
def glm(
    X: Any,
    y: Any,
    loss: str | Loss = "squared",
    penalty: Penalty | None = None,
    intercept: bool = True,
    sample_weight: Tensor | None = None,
    offset: Tensor | None = None,
    *,
    method: str | Method = "auto",
    x0: Tensor | None = None,
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    callback: Callback | None = None,
    process_group: ProcessGroup = None,
) -> GLMResult:
    """Minimise ``Σ weight·loss(X @ x + intercept + offset, y) + penalty(x)``, with a certificate.

    The loss is a sum, as in :func:`lasso`, so scikit-learn's ``C`` is ``1/lam`` for ``L1(lam)`` and
    ``1/(2·l2)`` for ``SquaredL2(l2)``. The answer is not differentiable in the inputs.

    Args:
        X: Features, with shape (rows, columns): a tensor, an array, or a SciPy or torch sparse matrix.
        y: Targets, with shape (rows,) or (rows, outputs). For the softmax, class indices or probabilities.
        loss: ``"squared"``, ``"logistic"``, ``"softmax"``, ``"poisson"``, ``"huber"``, or a
            :class:`~torchfb.losses.Loss`.
        penalty: Any penalty or constraint on ``x``. There is a duality gap if it has a ``dual_norm`` or a
            ``conjugate``, as the built-in norms, boxes, balls and their sums do.
        intercept: Whether to fit an unpenalised intercept for each output.
        sample_weight: Non-negative row weights; a weight of 2 equals two copies of the row.
        offset: A known term of the predictor, with shape (rows,) or (rows, outputs).
        method: ``"auto"`` mixes Newton and quasi-Newton steps. Any forward–backward method also runs;
            one with a fixed step needs a loss with a ``max_curvature``.
        x0: The start, shaped like the solution; zero by default.
        tol: The gap at which to stop, relative to the null deviance in the loss's units. Without a gap,
            :func:`minimize`'s ``tol``. With 0, run to ``max_iter``.
        max_iter: The most iterations.
        callback: Receives each :class:`~torchfb.result.Iterate`; a true return value stops the run.
        process_group: Ranks that each hold some of the rows. All get the solution for all the rows.

    Returns:
        A :class:`~torchfb.linear.GLMResult` whose ``x`` is (columns,) or (columns, outputs), like ``y``.

    Raises:
        MemoryError: The device cannot hold the fit.
    """
    penalty = as_penalty(penalty)
    model, rows, dtype = _checked(X, y, loss, penalty, intercept, sample_weight, offset, process_group)
    settings = Settings(method, tol, max_iter, callback).showing(lambda w: _shaped(w, model))
    if x0 is not None and model.flat:
        x0 = check_start(x0, rows.shape[:1], rows.device)[:, None]
    result = fit(model, rows, 1.0, 0.0, settings, dtype, x0).result
    assert isinstance(result, GLMResult)
    x, bias = _shaped(result.x, model), _shaped(result.intercept, model)
    return replace(result, x=x, intercept=bias, lam=None, l2=None)


@torch.inference_mode(False)
@torch.no_grad()
def glm_path(
    X: Any,
    y: Any,
    loss: str | Loss = "squared",
    penalty: Penalty | None = None,
    intercept: bool = True,
    sample_weight: Tensor | None = None,
    offset: Tensor | None = None,
    *,
    lams: int | Sequence[float] | Tensor = 50,
    min_ratio: float = 1e-2,
    method: str | Method = "auto",
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    callback: Callback | None = None,
    process_group: ProcessGroup = None,
) -> GLMPath:
    """Solve :func:`glm` for many multiples of a penalty, each from the solution before.

    Args:
        X: As in :func:`glm`.
        y: As in :func:`glm`.
        loss: As in :func:`glm`.
        penalty: What ``lams`` multiply; ``prox.L1(1.0)`` by default.
        intercept: As in :func:`glm`.
        sample_weight: As in :func:`glm`.
        offset: As in :func:`glm`.
        lams: The factors themselves, or how many to take in geometric steps. These start from the least
            that makes every penalised coefficient zero or, for a ridge, from one that leaves them small.
        min_ratio: The last of those factors over the first.
        method: As in :func:`glm`.
        tol: As in :func:`glm`, for each solution.
        max_iter: The most iterations for each solution.
        callback: Receives the iterates of each solution in turn. Stopping one ends the path there.
        process_group: As in :func:`glm`.

    Returns:
        A :class:`~torchfb.linear.GLMPath`, in the order of ``lams``.
    """
    penalty = L1(1.0) if penalty is None else as_penalty(penalty)
    min_ratio, wanted = check_range("min_ratio", min_ratio, 0, 1), check_lams(lams)
    model, rows, dtype = _checked(X, y, loss, penalty, intercept, sample_weight, offset, process_group)
    settings = Settings(method, tol, max_iter, callback).showing(lambda w: _shaped(w[0], model).to(dtype))
    count = wanted if isinstance(wanted, int) else len(wanted)
    size = 2 * count * math.prod(rows.shape) * dtype.itemsize
    check_memory(
        f"A path of {count:,} solutions of shape {rows.shape}", size, rows.device, "ask for fewer lams"
    )

    found: dict[int, tuple[Tensor, Tensor, dict[str, Any]]] = {}
    with full_precision(rows.device):
        solver = model.solver(rows)
        grid = path_grid(wanted, solver, min_ratio).tolist()
        for place in track(sorted(range(count), key=grid.__getitem__, reverse=True), "glm_path"):
            lam = grid[place]
            solution = conclude(solver.solve(*strengths(lam, 0.0), settings), tol, dtype, [lam])
            found[place] = solution.w, solution.intercept, solution.reported()
            if solution.status is Status.STOPPED:
                break
    ws, intercepts, reports = zip(*(found[place] for place in sorted(found)), strict=True)
    gaps = [report["gap"] for report in reports]
    return GLMPath(
        lams=ws[0].new_tensor([grid[place] for place in sorted(found)]),
        x=_shaped(torch.cat(ws), model),
        intercept=_shaped(torch.cat(intercepts), model),
        gaps=None if None in gaps else rows.targets.new_tensor(gaps),
        converged=all(report["status"] is Status.CONVERGED for report in reports),
        iterations=sum(report["iterations"] for report in reports),
    )


def _checked(
    X: Any,
    y: Any,
    loss: str | Loss,
    penalty: Penalty,
    intercept: bool,
    sample_weight: Any,
    offset: Any,
    group: ProcessGroup,
) -> tuple[Model, Rows, torch.dtype]:
    """The model, the rows that weigh something, and the dtype of the answer."""
    with together(group):
        loss, X = resolve(loss), as_rows("X", X)
        check_float64(X.device)
        y = as_real_tensor("y", y, X.device)
        if y.ndim not in (1, 2) or len(y) != X.shape[0] or 0 in X.shape[1:] + y.shape[1:]:
            raise ValueError(
                f"X has shape {tuple(X.shape)} and y has shape {tuple(y.shape)}; they must be "
                "(rows, columns) and (rows,) or (rows, outputs), with the same rows."
            )
        check_finite("y", y)
        outputs = loss.outputs(y)
    outputs, indexed = max(gather(outputs, group)), y.ndim == 1 and loss.targets == "classes"
    with together(group):
        check_size(X, outputs, loss)
        weights = check_row_weights(sample_weight, len(y), X.device)
        offset = None if offset is None else check_offset(offset, len(y), outputs, X.device)
        rows = Rows(X, loss.encode(y, outputs), weights, offset)
    model = Model(loss, penalty, bool(intercept), group, flat=y.ndim == 1 and not indexed)
    dtype = X.dtype if indexed else torch.promote_types(X.dtype, y.dtype)
    return model, rows.map(Tensor.detach).without_zero_weights(), dtype


def _shaped(values: Tensor, model: Model) -> Tensor:
    """Without the last dimension, that of the outputs, if y had none."""
    return values[..., 0] if model.flat else values

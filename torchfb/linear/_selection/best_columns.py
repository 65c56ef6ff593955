"""Choosing a given number of columns for all outputs together."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb._support.monitor import track
from torchfb.linear._general.cost_model import MOST_ENTRIES
from torchfb.linear._general.objective import TotalLoss
from torchfb.linear._general.solver import GLMSolver
from torchfb.linear._selection.elimination import eliminate
from torchfb.linear._solver import strengths
from torchfb.prox import GroupL2, Zero

_DEAD = 1e-6  # of the median length: standardising a shorter column would blow up its round-off
_FALL, _MOST_STEPS = 0.7, 25  # down to 1e-4 of the strength at which the first column enters
_CANDIDATES = 2  # for each column wanted; more gave no lower loss
_KEPT = 0.8  # of the candidates, between refits
_RIDGE = 1e-3  # of the typical curvature: it keeps separable classes finite, and barely shrinks


def best_columns(smooth: TotalLoss, count: int) -> Tensor:
    """The increasing numbers of at most ``count`` columns, whatever their units.

    The group-lasso path of the standardised columns names candidates, and backward elimination thins them.
    """
    lengths = smooth.squared_norms.sqrt()
    alive = lengths > _DEAD * lengths[lengths > 0].median().nan_to_num(0)
    if (living := int(alive.sum())) <= count:
        return alive.double().topk(max(1, living)).indices.sort().values
    smooth = smooth.on(smooth.matrix.scaled(lengths.reciprocal().where(alive, 0), torch.float64))
    wanted = max(count, min(_CANDIDATES * count, MOST_ENTRIES, living))
    columns, w = _first_on_the_path(GLMSolver(smooth, GroupL2(1.0)), wanted)
    while len(columns) > count:
        solver = GLMSolver(smooth.on(smooth.matrix.columns(columns)), Zero())
        solver.point = solver.smooth.at(w, solver.null.b)
        kept, w = _eliminate(solver, max(count, int(_KEPT * len(columns))))
        columns = columns[kept]
    return columns.sort().values


def _first_on_the_path(solver: GLMSolver, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` largest groups once that many are in, and their coefficients."""
    top = float(vector_norm(solver.null.gradient, dim=1).max())
    for step in track(range(1, _MOST_STEPS + 1), "choosing inputs"):
        solver.solve(*strengths(top * _FALL**step, 0.0), solver.ranking)
        sizes = vector_norm(solver.point.w, dim=1)
        if int(sizes.count_nonzero()) >= count:
            break
    columns = sizes.where(solver.smooth.squared_norms > 0, -1).topk(count).indices
    return columns, solver.point.w[columns]


def _eliminate(solver: GLMSolver, count: int) -> tuple[Tensor, Tensor]:
    """Refit, and drop columns one by one down to ``count``: each time the one that the rest replace best.

    The outputs share one quadratic model of the loss, whose inverse Hessian is downdated at each drop.
    """
    l2 = _RIDGE * solver.smooth.typical_curvature
    solver.solve(*strengths(0.0, l2), solver.ranking)
    hessian = solver.point.summed(lambda at: at.smooth.matrix.gram(weights=at.diagonal().mean(1)))
    w = solver.point.w.clone()
    hessian.diagonal().add_(2 * l2)
    numbers = torch.arange(len(w), device=w.device)
    gone, _ = eliminate(torch.linalg.inv(hessian), w, numbers[:, None], len(w) - count)
    kept = torch.ones_like(numbers, dtype=torch.bool).index_fill_(0, gone, False)
    return kept, w[kept]

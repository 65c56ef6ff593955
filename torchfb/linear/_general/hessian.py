"""The smooth term's Hessian in some of the coefficients, for one problem or for a stack."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfb._support.distributed import total
from torchfb.linear._general.objective import Point
from torchfb.linear._rows.matrix import Matrix, symmetric_product


def hessian_at(point: Point, places: Tensor, damping: float = 0.0, part: Matrix | None = None) -> Tensor:
    """The Hessian in these places of the flattened w, and then in any intercepts.

    ``part`` is a copy of those entries' columns, if one has been made.
    """
    if point.smooth.is_chunked:
        return point.summed(lambda at: hessian_at(at, places, damping))
    smooth, (d, v), width = point.smooth, point.curvatures(damping), point.b.shape[-1]
    matrix, intercepts, columns = smooth.matrix, width * smooth.intercept, places // width
    if not places.shape[-1]:
        hessian = d.sum(-2).diag_embed() - (0 if v is None else symmetric_product(v))
        return total(hessian, matrix.group)[..., :intercepts, :intercepts]
    with_ones = pad(columns, (0, intercepts), value=matrix.shape[1])
    if width > 1 or v is not None:
        own = torch.arange(intercepts, device=d.device).expand(*places.shape[:-1], -1)
        hessian = _of_several_outputs(matrix, with_ones, torch.cat([places % width, own], -1), d, v)
    elif part is None:
        roots = d.sqrt_().mT
        blocks = (symmetric_product(x.mul_(roots[..., span]).mT) for span, x in matrix.gathered(with_ones))
        hessian = total(sum(blocks, next(blocks)), matrix.group)
    else:
        hessian = _bordered_gram(part, d[:, 0], smooth.intercept)
    coupling = smooth.between_rows(point, columns)
    return hessian if coupling is None else hessian - coupling


def _of_several_outputs(
    matrix: Matrix, columns: Tensor, outputs: Tensor, d: Tensor, v: Tensor | None
) -> Tensor:
    """For entries in these columns and outputs, where each row's own Hessian is diag(d) − vvᵀ."""
    roots, outputs = d.sqrt_().mT, outputs.unsqueeze(-1)
    hessian, same = d.new_zeros(*columns.shape, columns.shape[-1]), outputs == outputs.mT
    for span, x in matrix.gathered(columns):
        index = outputs.expand_as(x)
        hessian.addcmul_(symmetric_product((x * roots[..., span].gather(-2, index)).mT), same)
        if v is not None:
            hessian -= symmetric_product((x * v.mT[..., span].gather(-2, index)).mT)
    return total(hessian, matrix.group)


def _bordered_gram(part: Matrix, weights: Tensor, intercept: bool) -> Tensor:
    """The weighted Gram matrix of ``part`` and any column of ones. Sparse columns stay sparse."""
    hessian = pad(part.gram(weights=weights), (0, int(intercept)) * 2)
    if intercept:
        sums = part.transposed_times(weights if part.weights is None else weights / part.weights)
        hessian[-1] = hessian[:, -1] = torch.cat([sums, total(weights.sum()[None], part.group)])
    return hessian

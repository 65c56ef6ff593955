"""Backward elimination for least squares: drop the columns that the others replace best."""

from __future__ import annotations

import torch
from torch import Tensor


def eliminate(
    inverse: Tensor, w: Tensor, groups: Tensor, count: int, at_once: int = 1
) -> tuple[Tensor, Tensor]:
    """Drop ``count`` groups of columns, each time the one whose loss adds least to the squared error.

    Dropping the group g costs tr(w_gᵀ·[H⁻¹]_gg⁻¹·w_g), and a block downdate refits the rest (Hassibi and
    Stork, 1992; for groups, Meng et al., "OSSCAR", 2024).

    Args:
        inverse: The inverse of the Gram matrix H. It is downdated in place.
        w: The least-squares coefficients, as (columns, outputs). They are refitted in place.
        groups: The columns of each group, as (groups, size).
        count: How many groups go.
        at_once: How many go between two downdates.

    Returns:
        The numbers of the groups in the order in which they went, and what each cost.
    """
    left = torch.arange(len(groups), device=w.device)
    order, costs = [left[:0]], [w.new_empty(0)]
    for done in range(0, count, at_once):
        columns, now = groups[left], min(at_once, count - done)
        blocks, coefficients = inverse[columns[:, :, None], columns[:, None, :]], w[columns]
        cost = torch.linalg.solve(blocks, coefficients @ coefficients.mT).diagonal(0, 1, 2).sum(1)
        cost, ranks = cost.sort(stable=True)
        gone = columns[ranks[:now]].flatten()
        substitutes = torch.linalg.solve(inverse[gone][:, gone], inverse[gone]).T
        w.addmm_(substitutes, w[gone], alpha=-1)
        inverse.addmm_(substitutes, inverse[gone], alpha=-1)
        order.append(left[ranks[:now]])
        costs.append(cost[:now])
        left = left[ranks[now:]]
    return torch.cat(order), torch.cat(costs)

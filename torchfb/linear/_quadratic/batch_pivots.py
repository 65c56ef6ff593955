"""The exact finish for a batch under an L1 norm, bounds or a simplex: an active-set method."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfb.linear._quadratic.active_set import solve_on_supports
from torchfb.linear._quadratic.batch import Batch

_TIE = 1e-11  # likewise, for a multiplier that counts as zero
_SLACK = 1e-13  # of the correlations' size: a smaller violation is round-off


def pivot(batch: Batch, x: Tensor, rounds: int, cautious: bool) -> Tensor:
    """Move each ``x`` towards its optimum, which a round that changes no entry's piece has found.

    A round solves for the entries that are not at a kink or a bound. Those that cross one stay on it; if none
    does, those that violate optimality come off theirs. ``cautious`` rounds stop at the first crossing and
    free one entry at a time, so they always descend, which also gets through a support above the rank.
    """
    pieces, has_norm = batch.penalty.pieces, batch.penalty.has_norm
    assert pieces is not None
    result, live = x.clone(), torch.arange(len(x), device=x.device)
    crossed = None if x.any() else torch.zeros_like(live, dtype=torch.bool)
    for turn in range(rounds):
        free, descent = optimality(batch, x)
        excess = (
            (descent.abs() / batch.scales).sub_(_SLACK * batch.squares.sqrt()[:, None]).masked_fill_(free, 0)
        )
        if crossed is not None:
            worst = excess.amax(1, keepdim=True)
            free |= ((excess == worst) if cautious else excess > 0) & ((worst > 0) & ~crossed[:, None])
            kept = (crossed | (worst[:, 0] > 0) | (turn == 0)).nonzero()[:, 0]
            if not len(kept):
                break
            if len(kept) < len(x):
                live, batch, x, free, descent = live[kept], batch[kept], x[kept], free[kept], descent[kept]
        total = batch.penalty.total
        move = solve_free(batch, free, descent, None if total is None else total - x.sum(1, keepdim=True))[0]
        lower, upper = pieces.lower, pieces.upper
        if has_norm:  # an entry may not pass zero
            side = x.where(x != 0, descent) * pieces.lam
            lower, upper = (
                lower.clamp(min=0).where(side > 0, lower),
                upper.clamp(max=0).where(side < 0, upper),
            )
        target = x + move
        moved = target.maximum(lower).minimum(upper)
        crosses = moved != target
        if cautious:
            reach = ((moved - x) / move).where(crosses, 1.0)
            first = reach.amin(1, keepdim=True)
            moved = moved.where(crosses & (reach == first), x.addcmul(first, move).clamp(lower, upper))
        x, crossed = moved, crosses.any(1)
        result[live] = x
    return result


def optimality(batch: Batch, x: Tensor) -> tuple[Tensor, Tensor]:
    """Which entries are at no kink or bound; and half the objective's steepest feasible descent."""
    pieces, descent = batch.penalty.pieces, batch.correlation(x)
    assert pieces is not None
    above, below = x > pieces.lower, x < pieces.upper
    free = above & below
    if batch.penalty.has_norm:
        half, at_zero = pieces.lam / 2, x == 0
        descent -= descent.clamp(-half, half).where(at_zero, half * x.sign())
        free &= ~(at_zero & (half > 0))
    if batch.penalty.total is not None:  # less the sum's multiplier
        count = free.sum(1, keepdim=True)
        level = descent.masked_fill(~above, torch.inf).amin(1, keepdim=True).nan_to_num_(posinf=0)
        descent -= ((descent * free).sum(1, keepdim=True) / count).where(count > 0, level)
        free |= (count == 0) & above & (descent == 0)  # another entry can rise only if this one falls
    return free, descent.masked_fill_(~above.logical_or_(descent > 0) | ~below.logical_or_(descent < 0), 0)


def is_loose(batch: Batch, x: Tensor) -> Tensor:
    """The entries of a solution that no subgradient holds at their kink or bound."""
    pieces, descent = batch.penalty.pieces, batch.correlation(x)
    assert pieces is not None
    if batch.penalty.total is not None:
        free = (x > pieces.lower) & (x < pieces.upper)
        descent -= (descent * free).sum(1, keepdim=True) / free.sum(1, keepdim=True)
    hold = (descent * x.where(x != 0, descent).sign() - pieces.lam / 2).abs() / batch.scales
    return (hold <= _TIE * batch.squares.sqrt()[:, None]) & (pieces.lower < pieces.upper)


def solve_free(
    batch: Batch, free: Tensor, right: Tensor, total: Tensor | float | None
) -> tuple[Tensor, Tensor]:
    """Solve G·d = right on the ``free`` entries, with Σd = ``total`` if given; say where G is singular."""
    if total is None:
        solution, singular = solve_on_supports(batch.blocks, free, right[..., None])
        return solution[..., 0], singular
    diagonal = batch.gram.diagonal(dim1=1, dim2=2)
    weight = diagonal.where(diagonal > 0, batch.scales.square()).amin(1).expand(len(free))

    def blocks(rows: Tensor, index: Tensor) -> Tensor:
        """A multiple of (Σd)² changes no solution, and makes G definite wherever the solution is unique."""
        return batch.blocks(rows, index).add_(weight[rows, None, None])

    solution, singular = solve_on_supports(blocks, free, torch.stack([right, torch.ones_like(right)], -1))
    plain, along = solution.unbind(-1)
    return plain + along * ((total - plain.sum(1, keepdim=True)) / along.sum(1, keepdim=True)).nan_to_num_(
        0, 0, 0
    ), singular

"""The exact finish: an active-set method that starts from a guessed support."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchfb.linear._quadratic import Lassos

_ROUNDS = 12  # a guess that needs more is better left to the splitting
_SLACK = 1e-9  # an excess this small, relative to lam, is round-off
_BLOCK_ELEMENTS = 2**19  # factored at once, within the cache
_ENTERING = 6  # one column may enter for so many in use; more collinear ones would push each other out
_RIDGE = 1e-13  # relative to the diagonal; it lets a support with duplicate columns be factored


def polish(lassos: Lassos, x: Tensor, correlation: Tensor, pivots: int = 0) -> Tensor:
    """Correct the support and signs of ``x`` by some rounds of an active-set method.

    Each round solves (G + l2)_SS·x_S = C_S − (lam/2)·signs. Columns that change sign then leave S; if
    none does, the columns that most exceed |2·correlation| ≤ lam enter. A round in which nothing leaves
    or enters has found the optimum.

    By default a few rounds move many columns each; they need not descend, so the caller must check
    the outcome. With ``pivots``, that many rounds move one column each and always descend, which also
    gets through a support that is larger than the rank.
    """
    polished, signs, live = x.clone(), x.sign(), torch.arange(len(x), device=x.device)
    most = 1 if pivots else min(2 + x.shape[1] // _ENTERING, x.shape[1])
    ranks = torch.arange(most, device=x.device)
    unsettled = torch.ones_like(live, dtype=torch.bool)
    for _ in range(pivots or _ROUNDS):
        sizes, order = _by_size(signs != 0, unsettled)
        if not sizes:
            break
        live, lassos = live[order], lassos[order]
        x, signs, correlation = x[order], signs[order], correlation[order]
        half = lassos.lam[:, None] / 2
        move = _solve_in_order(lassos, signs != 0, correlation.addcmul(signs, half, value=-1), sizes)
        leaves = (x + move) * signs < 0
        if pivots:  # stop where the first coefficient reaches zero
            reach = (-x / move).where(leaves, 1.0)
            first = reach.amin(1, keepdim=True)
            move, leaves = first * move, leaves & (reach == first)
        x, signs = (x + move).masked_fill_(leaves, 0), signs.masked_fill(leaves, 0)
        polished[live] = x
        correlation, shrank = lassos.correlation(x), leaves.any(1, keepdim=True)

        excess = (correlation.abs() - (1 + _SLACK) * half).masked_fill_((signs != 0) | shrank, 0)
        worst, columns = excess.topk(most)
        enters = (worst > 0) & (ranks < 2 + signs.count_nonzero(1)[:, None] // _ENTERING)
        signs.scatter_add_(1, columns, correlation.gather(1, columns).sign() * enters)
        unsettled = shrank[:, 0] | enters[:, 0]
    return polished


def solve_on_support(lassos: Lassos, support: Tensor, right: Tensor) -> Tensor:
    """Solve (G + l2)_SS·d_S = right_S for each problem's own S. d is zero off S, and where that fails."""
    sizes, order = _by_size(support, torch.ones_like(support[:, 0]))
    solution = _solve_in_order(lassos[order], support[order], right[order], sizes)
    return torch.empty_like(solution).index_copy_(0, order, solution)


def _by_size(support: Tensor, wanted: Tensor) -> tuple[list[int], Tensor]:
    """The descending sizes of the ``wanted`` problems' supports, and those problems, in one read."""
    sizes, order = support.sum(1).where(wanted, -1).sort(descending=True)
    kept = [size for size in sizes.tolist() if size >= 0]
    return kept, order[: len(kept)]


def _solve_in_order(lassos: Lassos, support: Tensor, right: Tensor, sizes: list[int]) -> Tensor:
    """:func:`solve_on_support` for supports of these descending sizes."""
    solution = torch.zeros_like(right)
    columns = support.to(torch.uint8).argsort(dim=1, descending=True, stable=True)  # each support first
    for span, size in _similar(sizes):
        index = columns[span, :size]
        real = support[span].gather(1, index)  # shorter supports are padded with rows of the identity
        matrix = lassos.quadratic.blocks(index).mul_(real[:, :, None] & real[:, None, :])
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE).add_(lassos.l2[span, None] + ~real)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        part = torch.cholesky_solve((right[span].gather(1, index) * real)[:, :, None], factor)[:, :, 0]
        solution[span].scatter_(1, index, part.masked_fill_(failed[:, None] > 0, 0))
    return solution


def _similar(sizes: list[int]) -> Iterator[tuple[slice, int]]:
    """Split descending sizes into runs that are solved together, each with its largest size."""
    first = 0
    while first < len(sizes) and sizes[first]:
        count = max(1, _BLOCK_ELEMENTS // sizes[first] ** 2)
        yield slice(first, first + count), sizes[first]
        first += count

"""Permutation importance: how far a model's outputs move when a column is shuffled."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchfb._support.precision import full_precision
from torchfb.linear._internal import is_sparse

_BASE_ROWS = 1000
_FIRST_DRAWS, _LATER_DRAWS = 2000, 4000  # for all columns together; the shares are then good to about 0.03
_LEAST_DRAWS = 8  # for each column
_ROWS_AT_ONCE = 256  # so that their hidden units stay in the cache


@torch.no_grad()
def importance(
    module: nn.Module, x: Tensor, weights: Tensor | None = None, columns: Tensor | None = None
) -> Tensor:
    """Each column's share of the mean squared changes of the outputs; all 0 if none changes them.

    Args:
        module: A fitted head or SVM.
        x: Its training rows.
        weights: Their weights.
        columns: The column of each input, so that a category's dummies are shuffled together. By default
            each input is a column.
    """
    weights = torch.ones(len(x), dtype=torch.float64, device=x.device) if weights is None else weights
    with full_precision(x.device):
        if getattr(module, "hidden_features", None) is None:
            return _shares(_term_variances(module.get_parameter("weight"), x, weights, columns))
        return shuffling_shares(module, x, weights, columns)


def shuffling_shares(
    outputs: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor, columns: Tensor | None = None
) -> Tensor:
    """:func:`importance` for any function, from rows that each take one column from another row.

    All columns get the same number of draws first, and then more in proportion to their effect so far.
    """
    columns = torch.arange(x.shape[1], device=x.device) if columns is None else columns
    count, random = int(columns.max()) + 1, torch.Generator().manual_seed(0)
    cumulative = weights.cumsum(0) / weights.sum()

    def drawn(size: int) -> Tensor:
        """Rows in a random order, each as often as its weight says."""
        levels = (torch.randperm(size, generator=random, device="cpu") + 0.5) / size
        return x[torch.searchsorted(cumulative, levels.to(cumulative))]

    def evaluated(rows: Tensor) -> Tensor:
        return torch.cat([outputs(part) for part in rows.split(_ROWS_AT_ONCE)]).double()

    before = evaluated(base := drawn(_BASE_ROWS))
    totals, done = before.new_zeros(count), columns.new_zeros(count)

    def measure(draws: Tensor) -> Tensor:
        for shuffled in torch.arange(count, device=x.device).repeat_interleave(draws).split(_BASE_ROWS):
            size = len(shuffled)
            rows = torch.where(columns == shuffled[:, None], drawn(_BASE_ROWS)[:size], base[:size])
            totals.index_add_(0, shuffled, (evaluated(rows) - before[:size]).square().sum(1))
        return totals / done.add_(draws)

    first = measure(torch.full_like(done, max(_LEAST_DRAWS, _FIRST_DRAWS // count)))
    sizes = measure((_LATER_DRAWS * _shares(first.sqrt())).long())
    # Batches of other shapes round otherwise, which must not pass for an effect.
    round_off = (16 * torch.finfo(x.dtype).eps) ** 2 * before.square().sum(1).mean()
    return _shares(sizes.where(sizes > round_off, 0))


def _term_variances(weight: Tensor, x: Tensor, weights: Tensor, columns: Tensor | None) -> Tensor:
    """Shuffling a linear model's column changes its outputs by exactly twice the variance of its term."""
    weight, shares = weight.double(), (weights / weights.sum())[None]

    def variances(values: Tensor) -> Tensor:
        values = values.double()
        if is_sparse(values):
            return (shares @ (values * values) - (shares @ values).square())[0].clamp(min=0)
        return (shares @ (values - shares @ values).square())[0]

    if columns is None:
        return variances(x) * weight.square().sum(0)
    members = (columns == column for column in range(int(columns.max()) + 1))
    return torch.stack([variances(x[:, own].double() @ weight[:, own].T).sum() for own in members])


def _shares(sizes: Tensor) -> Tensor:
    return (sizes / sizes.sum()).nan_to_num(0)

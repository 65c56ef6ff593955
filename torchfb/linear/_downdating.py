"""Taking rows out of their statistics."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchfb.linear._rows import Rows
from torchfb.linear._statistics import FoldStatistics, Statistics

_ROUND_OFF = 1e-5  # of a variance: float32 features come out a little otherwise in another batch
_LOST = 1e-11  # of a variance: a smaller remainder has under five digits
_WEIGHTLESS = 1e-9  # of a fold's weight

UNSEEN = (
    "Some of these rows are not among those that the head holds. Give each as it was given to fit, with its "
    "target, weight, offset, group and transform, and forget it only once. If the rows were copies of a few "
    "patterns, give fit a group for each row."
)


def downdated(whole: FoldStatistics, gone: FoldStatistics, witnesses: Rows) -> FoldStatistics:
    """The statistics of ``whole`` without the rows of ``gone``, which are in the same folds there.

    ``witnesses`` are some of the rows that stay. They tell a column that has become constant from one whose
    variance is lost in the round-off of the subtraction.

    Raises:
        ValueError: No rows can have the statistics that are left, or their digits are lost.
    """
    if not set(gone.filled) <= set(whole.filled):
        raise ValueError(UNSEEN)
    old = {fold: whole.statistics_of(fold) for fold in whole.filled}
    new = old | {fold: _difference(old[fold], gone.statistics_of(fold)) for fold in gone.filled}
    if not (left := {fold: part for fold, part in new.items() if part is not None}):
        return FoldStatistics()
    before, after = (_squares(reduce(Statistics.merge, parts.values())) for parts in (old, left))
    if len(witnesses):
        values = torch.cat([witnesses.features.to_dense(), witnesses.targets], 1).double()
        is_constant = (values == values[0]).all(0) & (after <= _ROUND_OFF * before)
        if (~is_constant & (after < _LOST * before)).any():
            raise ValueError(
                "These rows are so much larger than the others that round-off hides what the others add to "
                "the statistics; fit the head again without them."
            )
        left = {fold: _with_constants(part, is_constant, values[0]) for fold, part in left.items()}
    return FoldStatistics(tuple((left[fold],) if fold in left else () for fold in range(len(whole.parts))))


def _difference(whole: Statistics, gone: Statistics) -> Statistics | None:
    """A merge with rows of negative weight; None if no row is left."""
    is_weightless = abs(whole.weight - gone.weight) <= _WEIGHTLESS * whole.weight
    if is_weightless and whole.count == gone.count:
        return None
    if is_weightless or whole.weight < gone.weight or whole.count <= gone.count:
        raise ValueError(UNSEEN)
    means = gone.feature_mean, gone.target_mean
    left = whole.merge(Statistics(-gone.count, -gone.weight, *means, -gone.gram, -gone.cross, -gone.squares))
    margins = _ROUND_OFF * (_squares(whole) + _squares(gone)) + _LOST * whole.weight * _means(whole).square()
    features, targets = margins.where(margins > 0, 1.0).split(list(whole.shape))
    if torch.linalg.cholesky_ex(left.gram + features.diag()).info or (left.squares < -targets).any():
        raise ValueError(UNSEEN)
    left.gram.diagonal().clamp_(min=0)
    return replace(left, squares=left.squares.clamp(min=0))


def _with_constants(part: Statistics, is_constant: Tensor, values: Tensor) -> Statistics:
    """``part`` with no round-off left in those features and targets: a solver would scale it up."""
    x, y = (~is_constant).split(list(part.shape))
    feature_mean, target_mean = values.where(is_constant, _means(part)).split(list(part.shape))
    products = part.gram * x * x[:, None], part.cross * x * y[:, None], part.squares * y
    return Statistics(part.count, part.weight, feature_mean, target_mean, *products)


def _squares(part: Statistics) -> Tensor:
    return torch.cat([part.gram.diagonal(), part.squares])


def _means(part: Statistics) -> Tensor:
    return torch.cat([part.feature_mean, part.target_mean])

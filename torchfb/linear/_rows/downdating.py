"""Taking rows out of their statistics. The rows may have been rounded otherwise than when they came in."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchfb.linear._rows.folds import fold_of
from torchfb.linear._rows.matrix import is_sparse
from torchfb.linear._rows.rows import Rows
from torchfb.linear._rows.statistics import FoldStatistics, Statistics

_ROUND_OFF = 1e-5  # of a variance: float32 features come out a little otherwise in another batch
_LOST = 1e-11  # of a variance: a smaller remainder has under five digits
_NO_COVARIANCE = 1e-13  # of the product of two standard deviations
_WEIGHTLESS = 1e-9  # of a fold's weight
_SAME_ROW = 1e-2  # of a typical row's length: even a backbone in half precision rounds less
_DIRECTIONS = 8  # along which rows are compared

UNSEEN = (
    "Some of these rows are not among those that the head holds. Give each as it was given to fit, with its "
    "target, weight, offset, group and transform, and forget it only once. If the rows were copies of a few "
    "patterns, give fit a group for each row."
)


def downdated(whole: FoldStatistics, gone: Rows, witnesses: Rows) -> FoldStatistics:
    """The statistics of ``whole`` without the rows ``gone``, which have keys and weigh something.

    ``witnesses`` are some of the rows that stay, or none. They help to tell a column that has become constant
    from one whose variance is lost in the round-off of the subtraction.

    Raises:
        ValueError: No rows can have the statistics that are left, or their digits are lost.
    """
    assert gone.keys is not None
    folds, gone = fold_of(gone.keys), replace(gone, keys=None)
    old = {fold: whole.of_folds([fold]) for fold in whole.filled}
    if len(rows := {fold: part for fold, part in old.items() if isinstance(part, Rows)}) == len(old):
        return FoldStatistics.of(_without_rows(rows, gone, folds))
    before = {fold: whole.statistics_of(fold) for fold in whole.filled}
    try:
        after = _subtracted(before, gone, folds)
    except ValueError:  # a row's fold is a hash of its bits, so other rounding points to another fold
        after = _subtracted(before, gone, _likeliest_folds(before, gone))
    return FoldStatistics.of(_without_round_off(before, after, witnesses) if after else {})


def nearest_rows(held: Rows, given: Rows) -> list[list[int]]:
    """For each given row, the held rows that equal it but for round-off, with the nearest first."""
    from scipy.spatial import KDTree

    sketches = _sketches(held.features, given.features), _sketches(held.targets, given.targets)
    known, sought = (np.hstack(parts) for parts in zip(*sketches, strict=True))
    return [
        [near[place] for place in np.square(known[near] - row).sum(1).argsort()]
        for row, near in zip(sought, KDTree(known).query_ball_point(sought, _SAME_ROW), strict=True)
    ]


def _sketches(held: Tensor, given: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Random projections, in which the columns count alike and a typical held row has length 1."""
    held, given = held.cpu().double(), given.cpu().double()
    if is_sparse(held):
        sizes = held.values().new_zeros(held.shape[1])
        sizes.scatter_reduce_(0, held.col_indices().long(), held.values().abs(), "amax")
    else:
        sizes = held.abs().amax(0)
    random = torch.Generator().manual_seed(0)
    directions = torch.randn(len(sizes), _DIRECTIONS, generator=random, dtype=torch.float64, device="cpu")
    directions /= sizes.where(sizes > 0, 1)[:, None]
    known, sought = (held @ directions).numpy(), (given @ directions).numpy()
    length = np.sqrt(np.square(known).sum(1).mean()) or 1.0
    return known / length, sought / length


def _without_rows(parts: dict[int, Rows], gone: Rows, folds: Tensor) -> dict[int, Rows]:
    """Wide or sparse rows stay rows. Each forgotten one takes a copy of equal weight, in its fold at best."""
    held = Rows.join(list(parts.values()))
    held_folds = np.repeat(list(parts), [len(part) for part in parts.values()])
    held_weights, weights = (rows.weights_or_ones.cpu().numpy() for rows in (held, gone))
    stays = np.ones(len(held), bool)
    for near, weight, fold in zip(nearest_rows(held, gone), weights, folds.tolist(), strict=True):
        copies = [
            row for row in near if stays[row] and abs(held_weights[row] - weight) <= _ROUND_OFF * weight
        ]
        if not copies:
            raise ValueError(UNSEEN)
        first = held[copies[0] : copies[0] + 1].features.to_dense()
        equal = (row for row in copies if torch.equal(held[row : row + 1].features.to_dense(), first))
        stays[next((row for row in equal if held_folds[row] == fold), copies[0])] = False
    kept = {fold: np.flatnonzero(stays & (held_folds == fold)) for fold in parts}
    return {fold: held[torch.as_tensor(rows, device=held.device)] for fold, rows in kept.items() if len(rows)}


def _subtracted(before: dict[int, Statistics], gone: Rows, folds: Tensor) -> dict[int, Statistics]:
    """The folds that still have rows."""
    after = dict(before)
    for fold in folds.unique().tolist():
        if fold not in before:
            raise ValueError(UNSEEN)
        if left := _difference(after.pop(fold), Statistics.of(gone.where(folds == fold))):
            after[fold] = left
    return after


def _difference(whole: Statistics, gone: Statistics) -> Statistics | None:
    """A merge with rows of negative weight; None if no row is left."""
    is_weightless = abs(whole.weight - gone.weight) <= _WEIGHTLESS * whole.weight
    if not (is_weightless and whole.count == gone.count):
        if is_weightless or whole.weight < gone.weight or whole.count <= gone.count:
            raise ValueError(UNSEEN)
        means = gone.feature_mean, gone.target_mean
        negative = Statistics(-gone.count, -gone.weight, *means, -gone.gram, -gone.cross, -gone.squares)
        left = whole.merge(negative)
        features, targets = (_margins(whole) + _margins(gone)).split(list(whole.shape))
        if torch.linalg.cholesky_ex(left.gram + features.diag()).info or (left.squares < -targets).any():
            raise ValueError(UNSEEN)
        return left
    if (whole.weight * (_means(whole) - _means(gone)).square() > _margins(whole)).any():
        raise ValueError(UNSEEN)
    return None


def _likeliest_folds(folds: dict[int, Statistics], rows: Rows) -> Tensor:
    """The fold in which each row has the least leverage. In its own fold, that is at most 1."""
    features, leverages = rows.features.to_dense().double(), []
    for part in folds.values():
        root = torch.linalg.cholesky_ex(part.gram + _margins(part)[: part.shape[0]].diag()).L
        whitened = torch.linalg.solve_triangular(root, (features - part.feature_mean).T, upper=False)
        leverages.append(whitened.square().sum(0) + 1 / part.weight)
    return torch.tensor(list(folds), device=rows.device)[torch.stack(leverages).argmin(0)]


def _without_round_off(
    before: dict[int, Statistics], after: dict[int, Statistics], witnesses: Rows
) -> dict[int, Statistics]:
    """``after``, with no noise in columns that have become constant: a solver would scale it up."""
    old, new = (reduce(Statistics.merge, parts.values()) for parts in (before, after))
    variance, remainder = _squares(old), _squares(new)
    if len(witnesses):
        values = torch.cat([witnesses.features.to_dense(), witnesses.targets], 1).double()
        means, varies = values[0], (values != values[0]).any(0) | (remainder > _ROUND_OFF * variance)
    else:
        means = _means(new).where(new.weight * _means(new).square() > _LOST * variance, 0)
        in_folds = torch.stack([_squares(part) for part in before.values()])
        varies = (remainder > _LOST * variance) | ((in_folds > 0) & (in_folds < _LOST * variance)).any(0)
        sizes = old.squares.sqrt().outer(old.gram.diagonal().sqrt())
        explains_targets = (new.cross.abs() > _NO_COVARIANCE * sizes).any(0)
        varies[: new.shape[0]] |= explains_targets & (remainder > -_LOST * variance)[: new.shape[0]]
    if (varies & (remainder < _LOST * variance)).any():
        raise ValueError(
            "These rows are so much larger than the others that round-off hides what the others add to the "
            "statistics; fit the head again without them."
        )
    x, y = varies.split(list(new.shape))

    def cleaned(part: Statistics) -> Statistics:
        feature_mean, target_mean = _means(part).where(varies, means).split(list(part.shape))
        gram = part.gram * x * x[:, None]
        gram.diagonal().clamp_(min=0)
        products = gram, part.cross * x * y[:, None], part.squares.clamp(min=0) * y
        return Statistics(part.count, part.weight, feature_mean, target_mean, *products)

    return {fold: cleaned(part) for fold, part in after.items()}


def _margins(part: Statistics) -> Tensor:
    """How far round-off can move each column's sum of squares."""
    margins = _ROUND_OFF * _squares(part) + _LOST * part.weight * _means(part).square()
    return margins.where(margins > 0, _LOST)


def _squares(part: Statistics) -> Tensor:
    return torch.cat([part.gram.diagonal(), part.squares])


def _means(part: Statistics) -> Tensor:
    return torch.cat([part.feature_mean, part.target_mean])

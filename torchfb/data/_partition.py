"""Splitting rows for cross-validation."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_count
from torchfb.data._reading.table import counted

_MOST_STRATIFIED_GROUPS = 2000  # scikit-learn places groups one at a time; many small ones balance themselves


@dataclass(frozen=True, eq=False)
class Folds:
    """The outcome of :func:`split_folds`.

    Attributes:
        splits: For each fold, the indices of its training rows and of its held-out rows.
        notes: How the split differs from what was asked, one sentence each.
    """

    splits: tuple[tuple[Tensor, Tensor], ...] = field(repr=False)
    notes: tuple[str, ...]


def split_folds(
    y: Tensor, folds: int = 10, seed: int = 0, groups: Tensor | None = None, times: Tensor | None = None
) -> Folds:
    """Split rows for cross-validation. With too few rows, groups or times there are fewer folds.

    Args:
        y: Each row's target. Integers are classes, whose shares each fold keeps.
        folds: How many parts to hold out in turn.
        seed: For the shuffle.
        groups: An integer for each row; rows with equal ones stay together.
        times: A number for each row. The rows are then not shuffled but cut into ``folds + 1`` periods, and
            each but the first is held out from a fit on those before it.
    """
    from sklearn import model_selection

    check_count("folds", folds, least=2)
    check_count("seed", seed, least=0)
    if y.ndim != 1 or any(part is not None and part.shape != y.shape for part in (groups, times)):
        raise ValueError("y, groups and times must be vectors with one entry for each row.")
    if times is not None:
        if groups is not None:
            raise ValueError("Folds can follow times or keep groups whole, but not both; give one of them.")
        return _forward_folds(times.cpu(), folds)
    targets = y.detach().cpu().numpy()
    members = None if groups is None else groups.cpu().numpy()
    unit, units = ("row", len(y)) if members is None else ("group", len(np.unique(members)))
    if units < 2:
        raise ValueError(f"Cross-validation needs at least two {unit}s, but there is {units}.")
    notes = [f"Using {units} folds, as there are only {units} {unit}s."] if units < folds else []
    folds = min(folds, units)

    stratified = False
    if not y.is_floating_point():
        sizes = np.unique(targets, return_counts=True)[1]
        stratified = sizes.max() >= folds and (members is None or units <= _MOST_STRATIFIED_GROUPS)
        if sizes.min() < folds:
            notes.append(
                f"The smallest class has {counted(sizes.min(), 'row')}, fewer than the {folds} folds, so "
                "some folds lack it and its error estimate is rough."
            )

    def split(prefix: str) -> list[tuple[np.ndarray, np.ndarray]]:
        kind = getattr(model_selection, prefix + ("KFold" if members is None else "GroupKFold"))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")  # it is in the notes
            return list(kind(folds, shuffle=True, random_state=seed % 2**32).split(targets, targets, members))

    splits = split("Stratified" if stratified else "")
    if not all(len(held_out) for _, held_out in splits):  # stratifying few groups can leave a fold empty
        splits = split("")
    return Folds(
        tuple((torch.from_numpy(a).long(), torch.from_numpy(b).long()) for a, b in splits), tuple(notes)
    )


def periods(times: Tensor, count: int) -> Tensor:
    """Each row's period, numbered from 0: at most ``count`` of like size, none of which splits a time."""
    _, ranks, sizes = times.unique(return_inverse=True, return_counts=True)
    middles = 2 * sizes.cumsum(0) - sizes
    return (middles * count // (2 * len(times))).unique(return_inverse=True)[1][ranks]


def _forward_folds(times: Tensor, folds: int) -> Folds:
    period = periods(times, folds + 1)
    count = int(period.max())
    if not count:
        raise ValueError("Folds that follow `time` need at least two different times, but there is one.")
    splits = tuple(
        ((period < last).nonzero()[:, 0], (period == last).nonzero()[:, 0]) for last in range(1, count + 1)
    )
    fewer = [f"Using {counted(count, 'fold')}, as there are few different times."] if count < folds else []
    note = (
        f"Each fold trains on earlier rows only, so the earliest {counted(len(splits[0][0]), 'row')} "
        "get no score, and the first folds learn from little."
    )
    return Folds(splits, (*fewer, note))

"""The folds of :func:`glm_cv`: drawn or given, and checked."""

from __future__ import annotations

import numbers
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import check_count, label_codes
from torchfb.linear._api.glm_data import GLMData
from torchfb.linear._rows.folds import deal
from torchfb.linear._selection.metrics import MORE_IS_BETTER, Metric


def assign_folds(data: GLMData, folds: Any, groups: Any, seed: int) -> tuple[list[Any], Tensor]:
    """The folds' labels, and the fold of each row that weighs something."""
    rows, counted = data.rows, data.counted.cpu()

    def coded(name: str, given: Any) -> tuple[list[Any], Tensor]:
        labels, codes = label_codes(name, given)
        if len(codes) != len(counted):
            raise ValueError(f"{name} has {len(codes)} labels; give one for each of the {len(counted)} rows.")
        present, codes = codes[counted].unique(return_inverse=True)
        return [labels[code] for code in present.tolist()], codes

    if not isinstance(folds, numbers.Number | str | None):
        if groups is not None:
            raise ValueError(
                "groups says how to draw the folds, but folds already names them; give one of the two."
            )
        labels, ids = coded("folds", folds)
    else:
        count = check_count("folds", folds, least=2)
        if groups is None and count > len(rows):
            raise ValueError(
                f"folds is {count}, but only {len(rows)} rows weigh something; ask for fewer folds."
            )
        members = None if groups is None else coded("groups", groups)[1]
        shares = _class_shares(data)
        strata = (
            torch.zeros(len(rows), dtype=torch.long, device="cpu")
            if shares is None
            else shares.argmax(1).cpu()
        )
        ids = deal(strata, members, count, check_count("seed", seed, least=0))
        labels = list(range(int(ids.max()) + 1 if len(ids) else 0))
    if len(labels) < 2:
        name = "folds" if groups is None else "groups"
        raise ValueError(
            f"{name} must hold at least two different labels, among the rows that weigh something."
        )
    return labels, ids.to(rows.device)


def check_folds(data: GLMData, labels: list[Any], ids: Tensor, metric: Metric) -> None:
    """Refuse folds that cannot be scored, such as one that holds all of a class."""
    if (shares := _class_shares(data)) is None:
        return
    present = shares.new_zeros(len(labels), shares.shape[1]).index_add_(0, ids, shares) > 0
    if survival := data.model.loss.targets == "survival":
        present = present[:, 1:]  # censored rows are not needed
    if metric in MORE_IS_BETTER and len(lacking := (~present).nonzero()):
        raise ValueError(
            f"The {metric} needs {'an event' if survival else 'both classes'} in every fold, which fold "
            f"{labels[int(lacking[0, 0])]!r} lacks; use fewer folds, or metric='deviance'."
        )
    if len(alone := (present & (present.sum(0) == 1)).nonzero()):
        fold, index = alone[0].tolist()
        name = data.classes[index] if data.classes else index
        raise ValueError(
            f"All the {'events' if survival else f'rows of class {name!r}'} are in fold {labels[fold]!r}, "
            "so the fit without it cannot predict them, and the scores would mean little. Give other folds "
            "or more such rows, or merge a rare class with another."
        )


def _class_shares(data: GLMData) -> Tensor | None:
    """Each row's share in each class, or in being censored and having an event; None for other targets."""
    y, targets = data.rows.targets, data.model.loss.targets
    if targets == "survival":
        y = (~y.signbit()).double()
    elif targets != "labels" or y.shape[1] > 1:
        return y if targets == "classes" else None
    return torch.cat([1 - y, y], 1)

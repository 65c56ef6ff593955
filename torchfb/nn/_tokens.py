"""Rows from sequences of tokens, and rows whose label says that they are to be left out."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfb._support.checks import as_real_tensor, check_row_weights
from torchfb.linear._internal import Groups, are_many, is_sparse, row_keys, take_rows

IGNORED = -100  # as in torch's cross-entropy


class Batch(NamedTuple):
    """A batch's inputs and targets, with whatever else it has for each row.

    Attributes:
        hashed: The rows that decide the folds.
    """

    x: Tensor
    y: Tensor
    weights: Tensor | None
    offset: Tensor | None
    groups: Groups | None
    hashed: Tensor

    def by_tokens(self, seed: int) -> Batch:
        """If x is (sequences, tokens, features): a row for each token. A sequence's tokens share a fold."""
        x, y, groups = self.x, self.y, self.groups
        if x.ndim != 3:
            return self
        if y.shape[:2] != x.shape[:2]:
            raise ValueError(
                f"x has shape {tuple(x.shape)} and y has shape {tuple(y.shape)}. Give a target for each "
                f"token, or pool the tokens to reshape x to (rows, {x.shape[2]})."
            )

        def flat(name: str, given: Tensor | None) -> Tensor | None:
            if given is None:
                return None
            given = as_real_tensor(name, given, y.device)
            if given.shape == x.shape[:1]:
                return given.repeat_interleave(x.shape[1])
            return given.flatten(0, 1) if given.shape[:2] == x.shape[:2] else given

        if groups is None:
            groups = Groups(
                row_keys(self.hashed, seed).cpu() if x.numel() else y.new_zeros(len(y)).long().cpu()
            )
        if len(groups.names) != len(x):
            raise ValueError(f"groups must hold one integer or string for each of the {len(x)} sequences.")
        groups, rows = replace(groups, names=groups.names.repeat_interleave(x.shape[1])), x.flatten(0, 1)
        return Batch(
            rows,
            y.flatten(0, 1),
            flat("sample_weight", self.weights),
            flat("offset", self.offset),
            groups,
            rows,
        )

    def without_ignored(self) -> Batch:
        """Without the rows of the class −100. Many rows are not copied for that, but get a weight of 0."""
        x, y, groups = self.x, self.y, self.groups
        if x.ndim != 2 or y.shape not in ((len(x),), (len(x), 1)) or not y.dtype.is_signed:
            return self
        if (counted := y.flatten() != IGNORED).all():
            return self
        weights = check_row_weights(self.weights, len(x), y.device)
        if not is_sparse(x) and are_many(*x.shape):
            return self._replace(
                y=y.masked_fill(y == IGNORED, 0),
                weights=counted.double() if weights is None else weights * counted,
            )
        index = counted.nonzero()[:, 0]

        def kept(part: Tensor | None) -> Tensor | None:
            """One with the wrong number of rows is left for its own check."""
            if part is None or not hasattr(part, "__len__") or len(part) != len(x):
                return part
            return take_rows(
                part if torch.is_tensor(part) else as_real_tensor("offset", part, y.device), index
            )

        if groups is not None and len(groups.names) == len(x):
            groups = replace(groups, names=groups.names[index.cpu()])
        return Batch(
            take_rows(x, index),
            y[index],
            kept(weights),
            kept(self.offset),
            groups,
            take_rows(self.hashed, index),
        )

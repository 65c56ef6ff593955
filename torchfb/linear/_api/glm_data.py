"""The arguments that :func:`glm`, :func:`glm_path` and :func:`glm_cv` share, checked and read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import check_finite, check_row_weights, warn
from torchfb._support.distributed import ProcessGroup, gather, together
from torchfb._support.labels import by_row
from torchfb._support.precision import check_float64
from torchfb.linear._api.frames import (
    Categories,
    as_matrix,
    categories_of,
    class_indices,
    dummy_columns,
    is_frame,
)
from torchfb.linear._driver import Settings
from torchfb.linear._general.objective import check_size
from torchfb.linear._general.partial_likelihood import check_events
from torchfb.linear._model import Model
from torchfb.linear._rows.lazy import are_many
from torchfb.linear._rows.matrix import Matrix, as_rows, is_sparse
from torchfb.linear._rows.rows import Rows, check_offset
from torchfb.losses import Loss, resolve
from torchfb.prox import Penalty
from torchfb.prox._internal import by_column, with_repeated_rows
from torchfb.result import DataWarning


@dataclass(frozen=True)
class GLMData:
    """A model and its rows.

    Attributes:
        rows: Those that weigh something.
        counted: For each row that was given, whether it does.
        y: The targets of all the given rows, as numbers in the user's own shape.
        dtype: That of the answer.
        categories: Those of X's columns, if it is a DataFrame.
        classes: The labels, if y is text or categorical.
    """

    model: Model
    rows: Rows
    counted: Tensor
    y: Tensor
    dtype: torch.dtype
    categories: Categories | None
    classes: tuple[Any, ...] | None

    @staticmethod
    def of(
        X: Any,
        y: Any,
        loss: str | Loss,
        penalty: Penalty,
        intercept: bool,
        sample_weight: Any,
        offset: Any,
        standardize: bool,
        group: ProcessGroup = None,
        may_be_lazy: bool = False,
    ) -> GLMData:
        """From the arguments of :func:`glm`. If they ``may_be_lazy``, many dense rows are read in chunks."""
        with together(group):
            loss, categories = resolve(loss), categories_of(X) if is_frame(X) else None
            y, sample_weight, offset = by_row(X, y=y, sample_weight=sample_weight, offset=offset)
            X = as_rows("X", X if categories is None else as_matrix(X, categories))
            check_float64(X.device)
            y, classes = class_indices(y) if loss.targets in ("labels", "classes") else (y, None)
            if classes and loss.targets == "labels" and len(classes) != 2:
                raise ValueError(
                    f"y has {len(classes)} classes, and the {loss.name} loss takes two; use the softmax."
                )
            y = loss.read(y, X.device)
            if y.ndim not in (1, 2) or len(y) != X.shape[0] or 0 in X.shape[1:] + y.shape[1:]:
                raise ValueError(
                    f"X has shape {tuple(X.shape)} and y has shape {tuple(y.shape)}; they must be "
                    "(rows, columns) and (rows,) or (rows, outputs), with the same rows."
                )
            if loss.targets != "survival":
                check_finite("y", y)
            outputs = loss.outputs(y)
        sizes, codings = zip(*gather((outputs, (classes, categories)), group), strict=True)
        if any(coding != codings[0] for coding in codings):
            raise ValueError("The ranks have different columns, categories or classes; code them as numbers.")
        outputs, indexed = max(sizes), y.ndim == 1 and loss.targets == "classes"
        suits = may_be_lazy and not (loss.is_squared_error or loss.targets == "survival")
        is_lazy = (
            suits
            and all(gather(not is_sparse(X), group))
            and any(gather(are_many(len(X), X.shape[1], outputs), group))
        )
        with together(group):
            check_size(X, outputs, loss, in_chunks=is_lazy)
            weights = check_row_weights(sample_weight, len(y), X.device)
            offset = None if offset is None else check_offset(offset, len(y), outputs, X.device)
            targets = y.long() if is_lazy and indexed else loss.encode(y, outputs)
            rows = Rows(X, targets, weights, offset).map(Tensor.detach)
            rows = (rows.lazy(loss, outputs) if is_lazy else rows).without_zero_weights()
            check_events(loss, rows)
        if indexed and len(empty := (Matrix(rows.targets, None, True, group).mean == 0).nonzero()) not in (
            0,
            outputs,
        ):
            warn(
                f"No row is of class {int(empty[0])}, so its intercept is merely very negative. Number the "
                "classes 0, 1, 2, … with none left out, or give them as text.",
                DataWarning,
            )
        flat = loss.targets == "survival" or (y.ndim == 1 and not indexed)
        if categories:
            dummies = [name for name, _ in dummy_columns(categories)]
            penalty = by_column(penalty, 1 if flat else 2, list(categories), dummies)
        if categories and any(categories.values()):
            owners = torch.tensor([place for _, place in dummy_columns(categories)], device=X.device)
            like = X.new_zeros(len(categories), *[outputs] * (not flat), dtype=torch.float64)
            penalty = with_repeated_rows(penalty, owners, like)
        model = Model(loss, penalty, bool(intercept), group, flat, standardize=bool(standardize))
        dtype = X.dtype if indexed or loss.targets == "survival" else torch.promote_types(X.dtype, y.dtype)
        counted = torch.ones(len(y), dtype=torch.bool, device=X.device) if weights is None else weights > 0
        return GLMData(model, rows, counted, y.detach(), dtype, categories, classes)

    def under(self, settings: Settings) -> GLMData:
        """The same, with the solvers that suit these settings."""
        return replace(self, model=self.model.under(settings))

    def for_general_solver(self) -> GLMData:
        """The same, whatever solver would be fastest."""
        return replace(self, model=replace(self.model, solvers="general"))

    def shaped(self, values: Tensor) -> Tensor:
        """Without the last dimension, that of the outputs, if y had none."""
        return values[..., 0] if self.model.flat else values

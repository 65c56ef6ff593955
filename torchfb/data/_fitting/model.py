"""A fitted module together with what turns a table's rows into its inputs, and its outputs into labels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfb._compat import upgraded
from torchfb.data._coding.examples import Examples, parse_exposures
from torchfb.data._coding.preprocessor import Preprocessor
from torchfb.data._fitting.evaluation import Evaluation
from torchfb.data._fitting.intervals import prediction_intervals, thinned
from torchfb.data._reading.sources import read_table
from torchfb.data._reading.table import Table, listing
from torchfb.nn import ELMHead, LinearHead, LinearSVM
from torchfb.nn._internal import predictions_and_probabilities, predicts

if TYPE_CHECKING:
    from pandas import DataFrame

    Rows: TypeAlias = str | Path | DataFrame | Table | Examples

Module: TypeAlias = ELMHead | LinearHead | LinearSVM
_ROWS_AT_ONCE = 512  # so that their hidden features stay in the cache
_GRID, _DEPENDENCE_ROWS = 20, 200


@dataclass(frozen=True, eq=False)
class TableModel:
    """Predicts from a table whose columns are matched by name. :func:`fit_table` makes one.

    Attributes:
        preprocessor: The imputation, coding and scaling that training learnt.
        module: The fitted head or SVM. Move it with ``.to`` to predict on another device.
        target: The name of the column that is predicted.
        labels: The classes as typed, or None in regression.
        most_probable: Whether the prediction is the most probable class, rather than the module's own
            choice, which follows class weights.
        residuals: In regression, held-out values less their predictions, in order; at most 999 quantiles.
        exposure: The column by which predictions are multiplied, or None.
    """

    preprocessor: Preprocessor = field(repr=False)
    module: Module
    target: str
    labels: tuple[str, ...] | None
    most_probable: bool = False
    residuals: tuple[float, ...] = field(default=(), repr=False)
    exposure: str | None = None
    _exposure_decimal: str | None = field(default=None, repr=False)  # the mark in the training file
    _nonnegative: bool = field(default=False, repr=False)  # whether no training target was negative

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a table must have."""
        return self.preprocessor.columns + (() if self.exposure is None else (self.exposure,))

    @property
    def coefficients(self) -> dict[str, dict[str, float]] | None:
        """A linear model's weights in the table's own units, by class or target, then by feature; else None.

        With ``intercepts`` they give the quantity, or each class's score, from the numbers as they stand in
        the table and a 1 for the row's category. Each column's commonest category has the weight 0.
        """
        if (linear := self._linear()) is None:
            return None
        return {
            name: dict(zip(self.preprocessor.features, row[1:], strict=True)) for name, row in linear.items()
        }

    @property
    def intercepts(self) -> dict[str, float] | None:
        """The constant that goes with each entry of ``coefficients``, or None."""
        return None if (linear := self._linear()) is None else {name: row[0] for name, row in linear.items()}

    def predict(self, rows: Rows) -> list[str] | list[float]:
        """A label as typed, or a quantity, for each row of a file, DataFrame, ``Table`` or ``Examples``."""
        return as_typed(self._outputs(rows)[0], self.labels)

    def predict_proba(self, rows: Rows) -> Tensor:
        """Calibrated probabilities on the CPU, with a column for each of ``labels``."""
        parts = self._inputs(rows).split(_ROWS_AT_ONCE)
        return torch.cat([self.module.predict_proba(part) for part in parts]).cpu()

    def predict_interval(self, rows: Rows, level: float = 0.9) -> Tensor:
        """Bounds, with shape (rows, 2), between which a share ``level`` of the true quantities should lie.

        They are the prediction plus quantiles of the held-out residuals, so every row's are equally wide;
        but they stop at 0 if no training target was negative.
        """
        return self._intervals(self._outputs(rows)[0], level)

    def partial_dependence(self, examples: Examples, column: str) -> DataFrame:
        """The mean prediction if every row had the same value in one column.

        Args:
            examples: Rows from :func:`load_examples`, such as the training rows. At most 200 are used.
            column: One of the model's input columns.

        Returns:
            A row for each category, or for each of up to 20 quantiles of the column. The columns are each
            class's probability, or the quantity, which is for an exposure of 1.
        """
        from pandas import DataFrame, Index

        if not isinstance(examples, Examples):
            raise TypeError(f"Give load_examples(table, target), not a {type(examples).__name__}.")
        if column not in (known := [name for name in self.preprocessor.columns if name in examples.columns]):
            raise ValueError(f"The model has no input {column!r}; choose from {listing(known, 60)}.")
        place, texts = examples.columns.index(column), examples.categories.get(column)
        values = examples.x[:, place].numpy()
        if len(grid := np.unique(values := values[~np.isnan(values)])) > _GRID and texts is None:
            grid = np.unique(np.quantile(values, np.linspace(0.02, 0.98, _GRID), method="nearest"))
        order = torch.randperm(len(examples), generator=torch.Generator().manual_seed(0), device="cpu")
        rows, means = order[:_DEPENDENCE_ROWS], []
        for value in grid.tolist():
            x = examples.x[rows].index_fill(1, torch.tensor(place, device="cpu"), value)
            changed = replace(examples, x=x, y=examples.y[rows])
            predictions, probabilities = outputs(self.module, self._inputs(changed))
            said = predictions[:, None] if self.labels is None else probabilities
            said = one_hot(predictions, len(self.labels or ())) if said is None else said
            means.append(said.double().mean(0).tolist())
        index = Index(grid if texts is None else [texts[int(code)] for code in grid], name=column)
        return DataFrame(means, index, list(self.labels or [self.target]))

    def _with_residuals(self, held_out: Evaluation, examples: Examples) -> TableModel:
        """The model with what its prediction intervals need."""
        if self.labels is not None:
            return self
        residuals = thinned(held_out.y - held_out.predictions)
        return replace(self, residuals=residuals, _nonnegative=bool(examples.y.min() >= 0))

    def _intervals(self, predictions: Tensor, level: float) -> Tensor:
        if not self.residuals:
            raise ValueError(
                "Intervals are for a quantity, and need held-out residuals, which this model lacks; "
                "for a quantity, fit the table again."
            )
        nonnegative = self._nonnegative or predicts(self.module).counts
        return torch.from_numpy(prediction_intervals(predictions.numpy(), level, nonnegative, self.residuals))

    def _linear(self) -> dict[str, list[float]] | None:
        """The intercept and then the weights of each output, with the standardising undone."""
        module, features = self.module, self.preprocessor._features()
        if getattr(module, "hidden_features", None) is not None:
            return None
        weight = module.weight.detach().cpu().double()
        weight = weight / weight.new_tensor([feature.scale or math.inf for feature in features])
        bias = 0 if module.bias is None else module.bias.detach().cpu().double()
        bias = bias - weight @ weight.new_tensor([feature.mean for feature in features])
        coded = {index: f.reference for index, f in enumerate(features) if f.reference is not None}
        bias += weight[:, sorted(set(coded.values()))].sum(1)  # a column's categories sum to 1
        weight[:, list(coded)] -= weight[:, list(coded.values())]
        rows = torch.column_stack([bias, weight])
        if self.labels and len(rows) == 1:  # it is the second class's score, which the first's mirrors
            rows = torch.cat([0 - rows, rows])
            if not isinstance(module, LinearSVM) and module.loss == "squared":
                rows[0, 0] += 1  # such scores estimate 0 and 1
        return dict(zip(self.labels or (self.target,), rows.tolist(), strict=True))

    def _describe(self) -> dict[str, Any]:
        """All but the module, as plain data that JSON holds exactly."""
        return {
            "preprocessor": self.preprocessor.to_dict(),
            "target": self.target,
            "labels": self.labels and list(self.labels),
            "most_probable": self.most_probable,
            "residuals": list(self.residuals),
            "exposure": self.exposure,
            "exposure_decimal": self._exposure_decimal,
            "nonnegative": self._nonnegative,
        }

    @classmethod
    def _rebuild(cls, saved: Mapping[str, Any], module: Any, version: int) -> TableModel:
        """The model that :meth:`_describe` described in format ``version``, around its loaded module.

        Raises:
            ValueError: The parts disagree with each other or with the module.
        """
        try:
            saved = upgraded("table model", "The table model", {**saved}, version)
            labels = None if saved["labels"] is None else tuple(saved["labels"])
            preprocessor = Preprocessor.from_dict(saved["preprocessor"])
            model = cls(
                preprocessor,
                module,
                saved["target"],
                labels,
                saved["most_probable"],
                tuple(saved["residuals"]),
                saved["exposure"],
                saved["exposure_decimal"],
                bool(saved["nonnegative"]),
            )
            problem = model._disagreement()
        except (AttributeError, KeyError, TypeError):
            problem = "its description is incomplete"
        if problem:
            raise ValueError(f"The table model is damaged: {problem}; fit and save it again.")
        return model

    def _disagreement(self) -> str | None:
        """What does not fit among the parts, if anything."""
        module, labels = self.module, self.labels or ()
        if len(self.preprocessor.features) != module.in_features:
            return f"its columns give {len(self.preprocessor.features)} inputs, not {module.in_features}"
        if not all(isinstance(name, str) for name in (self.target, *labels, *self.columns)):
            return "its target, columns and labels are not text"
        if len(set(labels)) < len(labels):
            return "its labels repeat"
        if not all(map(math.isfinite, self.residuals)) or sorted(self.residuals) != list(self.residuals):
            return "its residuals are not numbers in order"
        classes = predicts(module).classes
        if len(labels) != classes or (not classes and self.labels is not None):
            return f"it has {len(labels)} labels for {classes} classes"
        return None

    def _table(self, rows: Rows) -> Table | Examples:
        return rows if isinstance(rows, Table | Examples) else read_table(rows, self.columns, keep_blank=True)

    def _inputs(self, rows: Rows, chosen: Tensor | None = None) -> Tensor:
        return self.preprocessor.transform(self._table(rows), chosen).to(self.module.weight.device)

    def _exposures(self, rows: Table | Examples, chosen: Tensor | None) -> Tensor:
        assert self.exposure is not None
        places = slice(None) if chosen is None else chosen.numpy()
        if isinstance(rows, Table):
            rows = self.preprocessor._in_units(rows, [self.exposure])
            return parse_exposures(rows, self.exposure, places, self._exposure_decimal)[0]
        if rows.exposures is None:
            raise ValueError(f"The model needs exposures; give load_examples exposure={self.exposure!r}.")
        return rows.exposures[places]

    def _outputs(self, rows: Rows, chosen: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        rows = self._table(rows)
        predictions, probabilities = outputs(self.module, self._inputs(rows, chosen))
        if self.exposure is not None:
            predictions = predictions * self._exposures(rows, chosen)
        if self.most_probable and probabilities is not None:
            predictions = probabilities.argmax(1)
        return predictions, probabilities


def as_typed(targets: Tensor, labels: Sequence[str] | None) -> list[str] | list[float]:
    """Quantities as they are, or class indices as their labels."""
    return targets.tolist() if labels is None else [labels[index] for index in targets.tolist()]


def outputs(module: Module, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The predictions, and the probabilities if there are any, on the CPU. Long tables go in parts."""
    predictions, probabilities = predictions_and_probabilities(module, x.split(_ROWS_AT_ONCE))
    return predictions.cpu(), None if probabilities is None else probabilities.cpu()

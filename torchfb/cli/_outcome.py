"""What a fit hands to the summary, the plots and the model file."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import nn

from torchfb._tabular._internal import Solution
from torchfb.data import Evaluation, Examples, TableModel


@dataclass(frozen=True)
class Outcome:
    """A finished fit.

    Attributes:
        source: The data set, file or config, as it was named.
        model: What was fitted, with its preprocessing if it came from a table.
        result: The solver's result, if the model was solved rather than trained.
        held_out: Predictions for the rows that were held out, where those are known.
        logged: The validation metrics, which stand in where ``held_out`` is None.
        folds: The number of folds, if the rows were held out in turn.
        notes: What was assumed, left out or missing.
        importance: Each column's share in what moves the outputs, largest first, if the model has columns.
        examples: The table's rows, if there is a table.
    """

    source: str
    model: TableModel | nn.Module
    result: Solution | None
    held_out: Evaluation | None
    logged: dict[str, float] = field(default_factory=dict)
    folds: int | None = None
    notes: tuple[str, ...] = ()
    importance: dict[str, float] | None = None
    examples: Examples | None = None

    @property
    def module(self) -> nn.Module:
        """The model without its preprocessing."""
        return self.model.module if isinstance(self.model, TableModel) else self.model

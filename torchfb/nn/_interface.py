"""What tables, storage, the estimators and Lightning need of a head or an SVM, beyond what users do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfb.linear._internal import Rows
from torchfb.nn._fitted import FittedModule
from torchfb.nn._head import Head
from torchfb.nn._readout import Readout
from torchfb.nn._stream import RowStream
from torchfb.nn._svm import LinearSVM


class Predicts(NamedTuple):
    """What a fitted model predicts.

    Attributes:
        classes: How many there are to choose from; 0 unless it classifies.
        multilabel: Whether each output is a yes or no of its own.
        flat: Whether it predicts a vector, with one number for each row.
        counts: Whether its loss keeps the predictions above zero.
    """

    classes: int
    multilabel: bool = False
    flat: bool = False
    counts: bool = False


def predicts(model: Readout) -> Predicts:
    """What the model was fitted to."""
    classes = max(2, len(model.weight))
    if not isinstance(model, Head):
        return Predicts(classes)
    counts = model._loss_for("numbers").targets == "counts"
    return Predicts(classes if model._classifies else 0, model._multilabel, model._flat, counts)


def is_fitted(model: FittedModule) -> bool:
    """Whether the model has been fitted or loaded."""
    return model._fitted


@torch.no_grad()
def predictions_and_probabilities(model: Readout, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    """Both from one pass over the ``parts`` of the rows. Only a calibrated model has probabilities."""
    scores = torch.cat([model._finite_outputs(part) for part in parts])
    return model._predictions(scores), model._probabilities(scores, "") if model._calibrated else None


def svm_rows(svm: LinearSVM, x: Any, y: Any, weights: Any) -> Rows:
    """One batch for the SVM, checked."""
    return svm._read(x, y, weights, None)


def arguments_of(model: Any) -> dict[str, Any]:
    """The constructor's arguments for a module into which this one's ``state_dict`` loads."""
    return model._arguments()


def statistics_of(head: Head) -> dict[str, Tensor]:
    """What ``save(statistics=True)`` adds to a model file."""
    if not head._stream.statistics.filled:
        raise ValueError(
            "This head holds no statistics. Only the squared loss has them, and reset, prune and loading "
            "without them drop them; fit it again, or leave out statistics=True."
        )
    return head._stream.compacted().unsampled().state()


def load_statistics(head: Head, state: Mapping[str, Tensor]) -> None:
    """The inverse of :func:`statistics_of`."""
    stream = RowStream.from_state(state)
    stream.check(head.in_features, head.weight.shape[1], head._outputs_for(stream))
    head._stream, head._rows_lost = stream, False


def note_lost_penalty(head: Any) -> None:
    """Make the head refuse to fit until it is given the penalty that its file could not hold."""
    head._penalty_lost = True


def has_lost_penalty(model: Any) -> bool:
    """Whether that is so of this model."""
    return isinstance(model, Head) and model._penalty_lost


def drop_rows(head: Head) -> None:
    """Free the rows seen. Unlike after ``reset``, no later batch may replace the fit."""
    head._drop_rows()


def name_inputs(head: Head, names: Sequence[Any]) -> None:
    """Give the names by which a penalty's labelled weights and bounds find their inputs."""
    head._columns = list(names)


def keep_residuals(head: Head) -> None:
    """Have the next fit keep its held-out residuals, for :func:`take_residuals`."""
    head._keeps_residuals = True


def take_residuals(head: Head) -> tuple[Tensor, Tensor]:
    """The held-out residuals and their weights, which the head then forgets."""
    del head._keeps_residuals
    return vars(head).pop("_residuals")

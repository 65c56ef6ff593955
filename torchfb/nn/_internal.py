"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.nn._batches import Transform, frozen
from torchfb.nn._defaults import table_head
from torchfb.nn._features import Activation
from torchfb.nn._head import Head
from torchfb.nn._importance import importance
from torchfb.nn._interface import (
    arguments_of,
    drop_rows,
    has_lost_penalty,
    is_fitted,
    keep_residuals,
    load_statistics,
    name_inputs,
    note_lost_penalty,
    predictions_and_probabilities,
    predicts,
    statistics_of,
    svm_rows,
    take_residuals,
)
from torchfb.nn._spool import KeptRows, check_scratch
from torchfb.nn._targets import class_scores
from torchfb.nn._tokens import IGNORED

__all__ = [
    "IGNORED",
    "Activation",
    "Head",
    "KeptRows",
    "Transform",
    "arguments_of",
    "check_scratch",
    "class_scores",
    "drop_rows",
    "frozen",
    "has_lost_penalty",
    "importance",
    "is_fitted",
    "keep_residuals",
    "load_statistics",
    "name_inputs",
    "note_lost_penalty",
    "predictions_and_probabilities",
    "predicts",
    "statistics_of",
    "svm_rows",
    "table_head",
    "take_residuals",
]

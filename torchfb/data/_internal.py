"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.data._coding.preprocessor import Preprocessor
from torchfb.data._fitting.copies import copies_grouped
from torchfb.data._fitting.evaluation import guess, positive_class
from torchfb.data._fitting.importance import importance, stand_in_notes
from torchfb.data._fitting.intervals import highest_level, prediction_intervals, residual_range
from torchfb.data._fitting.model import TableModel, as_typed, outputs
from torchfb.data._fitting.recipe import Solution
from torchfb.data._reading.table import Table, counted, listing, printable

# Methods that are not for users, as functions of their object.
coded_features, find_columns = Preprocessor._features, Table._find_each
describe_model, rebuild_model = TableModel._describe, TableModel._rebuild
intervals_around, table_outputs, with_residuals = (
    TableModel._intervals,
    TableModel._outputs,
    TableModel._with_residuals,
)

__all__ = [
    "Solution",
    "as_typed",
    "coded_features",
    "copies_grouped",
    "counted",
    "describe_model",
    "find_columns",
    "guess",
    "highest_level",
    "importance",
    "intervals_around",
    "listing",
    "outputs",
    "positive_class",
    "prediction_intervals",
    "printable",
    "rebuild_model",
    "residual_range",
    "stand_in_notes",
    "table_outputs",
    "with_residuals",
]

"""Fitting a model to a table, and scoring it. Users import these names from :mod:`torchfb.data`."""

from torchfb._tabular._evaluation import Evaluation
from torchfb._tabular._fitting import TableFit, fit_table
from torchfb._tabular._model import TableModel

__all__ = ["Evaluation", "TableFit", "TableModel", "fit_table"]

"""Data sets, users' tables, preprocessing, folds, and the cross-validated fit of a table.

The fit needs the heads, which lie above this package, so its names are imported on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from torchfb.data._datasets import Dataset, load_dataset
from torchfb.data._download import DataUnavailableError
from torchfb.data._examples import BUILT_IN_TABLES, Examples, load_examples
from torchfb.data._export import write_csv
from torchfb.data._partition import Folds, split_folds
from torchfb.data._preprocessor import Preprocessor
from torchfb.data._reading import read_table
from torchfb.data._table import Table, TableError

if TYPE_CHECKING:
    from torchfb._tabular import Evaluation, TableFit, TableModel, fit_table

__all__ = [
    "BUILT_IN_TABLES",
    "DataUnavailableError",
    "Dataset",
    "Evaluation",
    "Examples",
    "Folds",
    "Preprocessor",
    "Table",
    "TableError",
    "TableFit",
    "TableModel",
    "fit_table",
    "load_dataset",
    "load_examples",
    "read_table",
    "split_folds",
    "write_csv",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(_import_module("torchfb._tabular"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""Data sets, users' tables, preprocessing, folds, and the cross-validated fit of a table."""

from torchfb.data._coding.examples import BUILT_IN_TABLES, Examples, load_examples
from torchfb.data._coding.preprocessor import Preprocessor
from torchfb.data._datasets import Dataset, load_dataset
from torchfb.data._download import DataUnavailableError
from torchfb.data._export import write_csv
from torchfb.data._fitting.evaluation import Evaluation
from torchfb.data._fitting.fit import TableFit, fit_table
from torchfb.data._fitting.model import TableModel
from torchfb.data._partition import Folds, split_folds
from torchfb.data._reading.sources import read_table
from torchfb.data._reading.table import Table, TableError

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

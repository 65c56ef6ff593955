"""``torchfb predict``."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from torchfb.cli._messages import tell, with_flags
from torchfb.cli._options import add_file_options, file_options, usable_device


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "predict",
        help="predict a table's rows with a saved model",
        description="Write CSV to standard output: a prediction for each row, and each class's probability.",
    )
    parser.add_argument("model", metavar="MODEL", help="a file from torchfb fit --out")
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV, xlsx or Parquet file with the same columns")
    parser.add_argument(
        "--keep",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="columns to copy to the output, such as an id",
    )
    parser.add_argument(
        "--interval",
        type=float,
        nargs="?",
        const=0.9,
        metavar="LEVEL",
        help="for a quantity, add lower and upper bounds that hold this share of true values (default 0.9)",
    )
    parser.add_argument("--out", metavar="CSV", help="write to this file instead")
    parser.add_argument("--device", help="cpu (the default), cuda or cuda:N")
    add_file_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Predict, and write nothing unless every row succeeds."""
    from torchfb.cli._outputs import as_csv, check_outputs, prediction_columns
    from torchfb.data import TableModel, read_table, write_csv
    from torchfb.data._internal import find_columns, intervals_around, table_outputs
    from torchfb.storage import load
    from torchfb.storage._internal import write_atomically

    check_outputs(arguments.out, None, [arguments.model, arguments.file])
    device, model = usable_device(arguments.device), load(arguments.model)
    if not isinstance(model, TableModel):
        raise ValueError(
            f"{arguments.model} holds a bare {type(model).__name__}, with no column names. Use it from "
            "Python with torchfb.load, or save a model with torchfb fit FILE --out."
        )
    model.module.to(device)
    table = read_table(arguments.file, model.columns, keep_blank=True, **file_options(arguments))
    kept = {name: table.text(name) for name in find_columns(table, arguments.keep)}
    predictions, probabilities = table_outputs(model, table)
    columns = prediction_columns(predictions, probabilities, model.labels)
    if arguments.interval is not None:
        columns["lower"], columns["upper"] = intervals_around(
            model, predictions, arguments.interval
        ).T.tolist()
    if clashes := kept.keys() & columns.keys():
        raise ValueError(f"The output has a column {min(clashes)!r} of its own; rename yours to keep it.")
    for note in table.notes:
        tell("note", with_flags(note, arguments))
    if arguments.out is None:
        return write_csv(sys.stdout, kept | columns)
    write_atomically(arguments.out, as_csv(kept | columns))

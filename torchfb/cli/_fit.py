"""``torchfb fit``: its arguments, and the order of its work."""

from __future__ import annotations

import argparse
import time
from typing import Any

from torchfb.cli._messages import with_flags
from torchfb.cli._options import add_file_options

_EXAMPLES = """examples:
  torchfb fit iris
  torchfb fit patients.csv --target outcome --out model.safetensors
  torchfb fit sales.csv --target revenue --time date --report report/
  torchfb fit policies.csv --target claims --exposure years --model linear
  torchfb fit train.csv --target y --test test.csv
  torchfb fit mnist9 --official
  torchfb fit --config mnist9_svm.yaml --device cuda"""


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "fit",
        help="fit a model and estimate its error",
        description="Cross-validate a model on a table, then fit it on all rows; or run a config.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "source",
        nargs="?",
        metavar="NAME|FILE",
        help="iris, wine, breast_cancer, heart, cervical or mnist9; or a CSV, TSV, xlsx or Parquet file",
    )
    source.add_argument("--config", metavar="YAML", help="model, data and trainer, as LightningCLI has them")

    add = parser.add_argument_group("table").add_argument
    columns: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "COLUMN"}
    add("--target", metavar="COLUMN", help="the column to predict")
    add("--task", choices=("classification", "regression"), help="by default, told from the target")
    add("--drop", **columns, help="columns to leave out")
    add("--categorical", **columns, help="columns to read as categories, such as integer codes")
    add("--group", metavar="COLUMN", help="rows with the same value, such as a patient's, share a fold")
    add("--time", metavar="COLUMN", help="dates or numbers that order the rows: no fold trains on the future")
    add("--exposure", metavar="COLUMN", help="what a count or amount is in proportion to, such as years")
    add("--test", metavar="FILE", help="score on this table instead of cross-validating")
    add("--test-sheet", metavar="NAME", help="the sheet of that table, if it is a workbook")
    add("--positive", metavar="LABEL", help="of two classes, the one that sensitivity is about")
    add_file_options(parser)

    add = parser.add_argument_group("model").add_argument
    add("--model", choices=("elm", "linear", "svm"), help="by default elm; for mnist9, svm")
    add("--hidden", type=int, metavar="N", help="the elm's number of hidden units")
    add(
        "--init",
        choices=("learned", "scaled", "uniform"),
        help="the elm's layer: learned (the default), or random, with scaled weights or the papers' uniform",
    )
    add(
        "--loss",
        metavar="NAME",
        help="squared; for classes log, the linear model's default; for quantities huber, poisson, "
        "negative_binomial, gamma or tweedie",
    )
    add("--power", type=float, help="the tweedie loss's, between 1 and 2 (default 1.5)")
    add(
        "--theta",
        type=float,
        help="the negative_binomial loss's; a smaller one has more variance (default 1)",
    )
    add("--lam", type=_strength, help="the L1 strength, or cv to choose it by cross-validation")
    add("--l2", type=_strength, help="the squared-L2 strength, or cv")
    add("--C", type=float, help="the SVM's cost of a margin error (default 0.5)")
    add("--class-weight", type=_class_weight, metavar="WEIGHTS", help="balanced, or such as yes=5,no=1")

    add = parser.add_argument_group("run").add_argument
    add("--folds", type=int, metavar="N", help="by default 5 or 10, by the model and the number of rows")
    add("--official", action="store_const", const=True, help="fit all of mnist9, and score its test images")
    add("--seed", type=int, metavar="N", help="for the folds and the hidden layer (default 0)")
    add("--device", help="cpu (the default), cuda or cuda:N")
    add("--out", metavar="FILE", help="save the model, such as model.safetensors")
    add("--report", metavar="DIR", help="write plots and the held-out predictions into this folder")
    add("--json", action="store_true", help="print the summary as JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Check the outputs' places, fit, write the outputs, and print the summary."""
    from torchfb.cli._outputs import check_outputs, write_outputs
    from torchfb.cli._summary import as_json, as_text, summarise

    if arguments.config is not None or arguments.source == "mnist9":
        from torchfb.cli._fit_config import fit
    elif arguments.official:
        raise ValueError("--official is for mnist9; to score a table on another, give that one as --test.")
    else:
        from torchfb.cli._fit_table import fit

    check_outputs(arguments.out, arguments.report, [arguments.source or "", arguments.test or ""])
    began = time.perf_counter()
    if outcome := fit(arguments):
        summary = summarise(outcome, time.perf_counter() - began)
        summary["notes"] = [with_flags(note, arguments) for note in outcome.notes]
        try:
            for file in write_outputs(outcome, arguments.out, arguments.report):
                summary["files"].append(file)
        finally:  # a full disk must not cost the scores
            print(as_json(summary) if arguments.json else as_text(summary), flush=True)


def _strength(text: str) -> float | str:
    try:
        return text if text == "cv" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or cv, not {text!r}") from None


def _class_weight(text: str) -> dict[str, float] | str:
    if text == "balanced":
        return text
    try:
        pairs = (pair.rsplit("=", 1) for pair in text.split(","))
        return {label.strip(): float(weight) for label, weight in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"give balanced, or such as yes=5,no=1, not {text!r}") from None

"""``torchfb fit`` on a table."""

from __future__ import annotations

import argparse
from typing import Any

from torchfb import losses
from torchfb.cli._options import file_options, usable_device
from torchfb.cli._summary import Outcome
from torchfb.data import TableError, fit_table, load_examples, read_table


def fit(arguments: argparse.Namespace) -> Outcome | None:
    """Read the table, cross-validate, and fit on all rows."""
    device = usable_device(arguments.device)
    if arguments.source.endswith((".yaml", ".yml")):
        raise ValueError(f"{arguments.source} looks like a config; write --config {arguments.source}.")
    loss = _loss(arguments)
    is_count = arguments.loss in losses.NAMES and losses.resolve(arguments.loss).targets == "counts"
    examples = load_examples(
        arguments.source,
        arguments.target,
        task=arguments.task or ("regression" if is_count and arguments.target else None),
        drop=arguments.drop or (),
        categorical=arguments.categorical or (),
        group=arguments.group,
        time=arguments.time,
        exposure=arguments.exposure,
        **file_options(arguments),
    )
    names = ("model", "class_weight", "positive", "folds", "seed", "init", "lam", "l2", "C")
    options = {name: getattr(arguments, name) for name in names} | {
        "hidden_features": arguments.hidden,
        "loss": loss,
    }
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    if arguments.test is not None:
        reading = file_options(arguments) | {"sheet": arguments.test_sheet}
        try:
            given["test"] = read_table(arguments.test, [*examples.columns, examples.target], **reading)
        except TableError as error:
            raise TableError(f"In the test table: {error}".replace("`sheet`", "`test_sheet`")) from None
    elif arguments.test_sheet is not None:
        raise ValueError("--test-sheet names a sheet of the workbook in --test; give that too.")
    done = fit_table(examples, device=device, **given)
    return Outcome(
        arguments.source,
        done.model,
        done.result,
        done.held_out,
        folds=done.folds,
        notes=done.notes,
        importance=done.importance,
        examples=examples,
    )


def _loss(arguments: argparse.Namespace) -> str | losses.Loss | None:
    """The name in ``--loss``, or that loss with its setting."""
    loss = arguments.loss
    for setting, kind in ("power", losses.Tweedie), ("theta", losses.NegativeBinomial):
        if (value := getattr(arguments, setting)) is not None:
            if arguments.loss != kind().name:
                raise ValueError(
                    f"--{setting} belongs to --loss {kind().name}; give that too, or leave it out."
                )
            loss = kind(value)
    return loss

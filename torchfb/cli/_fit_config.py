"""``torchfb fit`` on a config: one run of a Trainer, scored on its validation rows."""

from __future__ import annotations

import argparse
from typing import Any

from pytorch_lightning import Callback, Trainer

from torchfb._support.configs import config_folder
from torchfb._support.monitor import ProgressBar
from torchfb.cli._config import build
from torchfb.cli._options import usable_device
from torchfb.cli._outputs import check_outputs
from torchfb.cli._summary import Outcome
from torchfb.data import Evaluation, TableModel
from torchfb.data._internal import guess, importance, outputs, positive_class, stand_in_notes, with_residuals
from torchfb.lightning._internal import FoldDataModule, SolvingModule, solved_model
from torchfb.storage._internal import describe

_OWN_OPTIONS = {"run", "source", "config", "folds", "official", "seed", "device", "out", "report", "json"}


def fit(arguments: argparse.Namespace) -> Outcome | None:
    """Run the config. Of several processes, only the first has an outcome."""
    source = arguments.config or arguments.source
    path = arguments.config or config_folder() / f"mnist9_{arguments.model or 'svm'}.yaml"
    for name, value in vars(arguments).items():
        if value is not None and name not in _OWN_OPTIONS and (name != "model" or arguments.config):
            raise ValueError(f"--{name.replace('_', '-')} is for tables; edit a copy of {path} instead.")
    device = None if arguments.device is None else usable_device(arguments.device)
    config = build(str(path), device, arguments.seed, arguments.folds, bool(arguments.official))
    module, data, trainer = config.model, config.data, config.trainer
    check_outputs(arguments.out, arguments.report, config.inputs)
    _check_can_output(arguments, module, data)

    with ProgressBar("training", trainer.max_epochs) as bar:
        trainer.callbacks.append(_Progress(bar))
        trainer.fit(module, datamodule=data, ckpt_path=config.ckpt_path)
    if not trainer.is_global_zero:
        return None
    metrics = trainer.callback_metrics.items()
    logged = {name.removeprefix("val_"): float(value) for name, value in metrics if name.startswith("val_")}
    notes = data.notes if isinstance(data, FoldDataModule) else ()
    if not isinstance(module, SolvingModule):
        if "recall" in logged and isinstance(data, FoldDataModule) and data.labels and len(data.labels) == 2:
            notes += (f"The positive class is {data.labels[1]!r}.",)
        return Outcome(source, module, None, None, logged, notes=notes)
    if not isinstance(data, FoldDataModule):
        return Outcome(source, solved_model(module), module.result, None, logged)
    held_out = _held_out(module, data)
    if data.preprocessor is None:
        return Outcome(source, solved_model(module), module.result, held_out, notes=notes)
    examples = data.examples  # type: ignore[attr-defined]
    model = TableModel(data.preprocessor, solved_model(module), examples.target, data.labels)
    model, shares = with_residuals(model, held_out, examples), importance(model, examples)
    notes += tuple(stand_in_notes(model, examples, shares))
    return Outcome(source, model, module.result, held_out, notes=notes, importance=shares, examples=examples)


class _Progress(Callback):
    def __init__(self, bar: ProgressBar) -> None:
        self._bar = bar

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._bar.update(trainer.current_epoch)


def _check_can_output(arguments: argparse.Namespace, module: Any, data: Any) -> None:
    solves = isinstance(module, SolvingModule)
    if arguments.out is not None:
        if not solves:
            raise ValueError(
                "--out saves the model of a LinearHeadModule, an ELMModule or an SVMModule. For any other, "
                "set enable_checkpointing: true under trainer."
            )
        describe(solved_model(module))
    if arguments.report is not None and not (solves and isinstance(data, FoldDataModule)):
        raise ValueError(
            "--report needs a LinearHeadModule, an ELMModule or an SVMModule, and a data module of torchfb's."
        )


def _held_out(module: SolvingModule, data: FoldDataModule) -> Evaluation:
    (x, y), known = data.val_data, data.train_data[1]
    guesses, positive = guess(known).expand_as(y), positive_class(known, data.labels)
    return Evaluation(y, *outputs(solved_model(module), x.to(module.device)), guesses, data.labels, positive)

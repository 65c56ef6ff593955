"""A Lightning module that solves once instead of stepping."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchfb._support.batches import inputs_of, map_tensors, split_weighted_batch
from torchfb._support.checks import warn
from torchfb._support.distributed import ProcessGroup
from torchfb._support.precision import full_precision, has_float64
from torchfb.linear import GLMResult, LassoResult, SVMResult
from torchfb.linear._internal import take_rows
from torchfb.nn import ELMHead, LinearHead, LinearSVM
from torchfb.nn._internal import Transform, check_scratch, frozen, is_fitted
from torchfb.result import DataWarning
from torchfb.storage._internal import build, describe

from ._guard import check_precision
from ._module import BaseModule

_UNFINISHED_KEY = "torchfb_unfinished"


class SolvingModule(BaseModule):
    """Reads one epoch, solves on its last batch, before validation, and ends the fit.

    Args:
        solved: The module to fit; or, from a checkpoint, its blueprint.
        transform: A frozen map from a batch's inputs to those of ``solved``.
        options: The constructor's other arguments, which go to the solver.

    Attributes:
        result: The solver's result; None before the fit, and in a module loaded from a checkpoint.
    """

    _argument: ClassVar[str]
    _kind: ClassVar[type]
    _unsolved = 0  # batches read since the last solve
    _unfinished = _unvalidated = False

    def __init__(self, solved: Any, transform: Transform | None, options: dict[str, Any]) -> None:
        super().__init__()
        if isinstance(transform, Mapping):
            raise ValueError("This checkpoint cannot hold its transform's code; give it again as transform=.")
        if not (transform is None or callable(transform)):
            raise TypeError(f"transform must be a module or a function, not a {type(transform).__name__}.")
        check_scratch(options.get("scratch"))
        self.transform = transform
        self._rebuilt = isinstance(solved, Mapping)
        if self._rebuilt and not solved:
            raise ValueError(
                f"This checkpoint's {self._argument} has a class, activation or loss of your own, which it "
                f"cannot hold; build one and give it to load_from_checkpoint as {self._argument}=."
            )
        solved = build(solved) if self._rebuilt else solved
        if not isinstance(solved, self._kind):
            raise TypeError(
                f"{self._argument} must be a torchfb.{self._kind.__name__}, not a {type(solved).__name__}."
            )
        setattr(self, self._argument, solved)
        self.automatic_optimization = False
        self.result: LassoResult | GLMResult | SVMResult | None = None
        self._options = options

    def forward(self, x: Any) -> Tensor:
        """The outputs, in full precision: a solution's weights may cancel beyond what bfloat16 holds."""
        x = self._features(x)
        with full_precision(self._solved.weight.device):
            return self._solved(x)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The predictions for ``x``, or for a batch that starts with it."""
        x = self._features(inputs_of(batch))
        with full_precision(self._solved.weight.device):
            return self._solved.predict(x)

    def setup(self, stage: str) -> None:
        """Refuse a gradient scaler."""
        if stage == "fit":
            check_precision(self.trainer)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """An optimizer that moves nothing, since a Trainer expects one."""
        return torch.optim.SGD(self.parameters(), lr=0)

    def on_train_epoch_start(self) -> None:
        """Start afresh. On a device without float64, the rows are gathered and solved on the CPU."""
        self._forget()
        self._unsolved, self._unfinished = 0, True
        if not has_float64(self.device):
            self._solved.cpu()

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """Take in a batch of (x, y) or (x, y, sample_weight), or a dict, and solve after the last."""
        if not self._unfinished:  # resumed from a checkpoint between the solve and the end of its epoch
            self.trainer.should_stop = True
            return
        rows, device = self._own_rows(batch_idx), self._solved.weight.device
        x, y, weights = (_taken(part, rows, device) for part in split_weighted_batch(batch))
        self._absorb(x, y, weights)
        self._unsolved += 1
        if self.trainer.is_last_batch or batch_idx + 1 >= self.trainer.num_training_batches:
            self._finish()

    def on_train_batch_end(self, *_: Any) -> None:
        """If the Trainer is about to stop, as at ``max_time``, solve for the rows so far and warn."""
        trainer = self.trainer
        may_stop = trainer.current_epoch >= (trainer.min_epochs or 0) and trainer.global_step >= (
            trainer.min_steps or 0
        )
        if self._unsolved and trainer.should_stop and may_stop:
            warn(
                f"The Trainer stopped after {self._unsolved} batches, so the {self._argument} is solved on "
                "those alone. Allow it more time, or resume from its checkpoint, to use all rows.",
                DataWarning,
            )
            self._finish()
            self._unfinished = True

    def on_validation_start(self) -> None:
        """Start the metrics afresh."""
        super().on_validation_start()
        self._unvalidated = False

    def on_train_epoch_end(self) -> None:
        """Solve if the loader ended before its length, and validate if Lightning would at a later epoch."""
        if self._unsolved:
            self._finish()
        if self._unvalidated and self.trainer.enable_validation:
            self.trainer.validating = True
            self.trainer.fit_loop.epoch_loop.val_loop.run()
            self.trainer.training = True

    def on_fit_end(self) -> None:
        """Warn if nothing was solved."""
        if not is_fitted(self._solved):
            warn(
                f"The Trainer ended before its first batch, so the {self._argument} is not fitted. See that "
                "the loader has rows, and that the Trainer's limits leave room for an epoch.",
                DataWarning,
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the constructor's arguments as plain data, which ``weights_only=True`` can read."""
        super().on_save_checkpoint(checkpoint)
        checkpoint[_UNFINISHED_KEY] = self._unfinished
        arguments = {name: value for name, value in self._options.items() if _is_plain(value)}
        arguments[self._argument] = {}
        if self.transform is not None:  # the constructor will ask for it
            arguments["transform"] = {}
        with suppress(TypeError):  # the constructor will ask for the module
            arguments[self._argument] = describe(self._solved)
        # LightningCLI would parse "hyper_parameters" as a config. load_from_checkpoint reads both keys.
        others = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).items()
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {k: v for k, v in others if k not in arguments}
        checkpoint["module_arguments"] = arguments

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Let an unfinished epoch start over, and give a rebuilt module the dtype of the saved weights."""
        super().on_load_checkpoint(checkpoint)
        self._unsolved, self._unfinished = 0, False
        if checkpoint.get(_UNFINISHED_KEY, checkpoint.get("global_step") == 0):
            # Lightning would go on counting from the saved batch, but start most loaders at their first.
            checkpoint.pop("loops", None)
        if self._rebuilt:
            self._solved.to(checkpoint["state_dict"][f"{self._argument}.weight"].dtype)
            self._rebuilt = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        has_transform = "transform" in state or "transform" in state["_modules"]
        super().__setstate__(state if has_transform else state | {"transform": None})  # as before format 4

    def _features(self, x: Any) -> Any:
        """The inputs of the head or SVM, on its device, which need not be the transform's."""
        if self.transform is None:
            return x
        with frozen(self.transform):
            features = self.transform(map_tensors(lambda part: part.to(self.device), x))
        return map_tensors(lambda part: part.to(self._solved.weight.device), features)

    @property
    def _solved(self) -> ELMHead | LinearHead | LinearSVM:
        return getattr(self, self._argument)

    def _finish(self) -> None:
        """Solve, log the result, and end the fit."""
        self.result = self._solve(dist.group.WORLD if self.trainer.world_size > 1 else None)
        self._unsolved, self._unfinished, self._unvalidated = 0, False, True
        if not has_float64(self.device):
            self._solved.to(self.device)
        # The solve is one global_step, which checkpoints wait for. An optimizer counts only in a batch.
        steps = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        steps.increment_ready()
        steps.increment_completed()
        self.trainer.should_stop = True
        facts = {name: getattr(self.result, name, None) for name in ("objective", "gap", "lam")}
        facts["nonzero"] = self._solved.weight.count_nonzero()
        known = {name: float(value) for name, value in facts.items() if value is not None}
        self.log_dict(known, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def _evaluate(self, batch: Any, prefix: str) -> None:
        if self.trainer.state.fn != "fit" or (is_fitted(self._solved) and not self._unsolved):
            self._compare(self.predict_step(batch), split_weighted_batch(batch)[1], prefix)

    def _forget(self) -> None:
        raise NotImplementedError

    def _absorb(self, x: Any, y: Tensor, sample_weight: Tensor | None) -> None:
        raise NotImplementedError

    def _solve(self, group: ProcessGroup) -> LassoResult | GLMResult | SVMResult:
        raise NotImplementedError

    def _compare(self, predictions: Tensor, y: Tensor, prefix: str) -> None:
        raise NotImplementedError


def _taken(part: Any, rows: slice, device: torch.device) -> Any:
    """Those rows of a tensor, of each tensor in a dict or a pair, or of a list of texts; on ``device``."""
    if rows != slice(None) and isinstance(part, tuple | list) and not all(map(torch.is_tensor, part)):
        return part[rows]
    return map_tensors(lambda each: (each if rows == slice(None) else take_rows(each, rows)).to(device), part)


def _is_plain(value: Any) -> bool:
    if type(value) in (dict, list, tuple):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return type(value) in (type(None), bool, int, float, str, Tensor)

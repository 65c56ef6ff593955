"""What the Lightning modules that train by steps share: a model, its loss, and penalties by pattern."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import MeanMetric, SumMetric

from torchfb._support.batches import inputs_of, split_batch
from torchfb.methods._internal import as_penalty
from torchfb.prox import Penalty

from ._module import BaseModule


class SteppingModule(BaseModule):
    """Minimises ``loss(model(x), y) + penalty`` over pairs or dicts, with a subclass's optimizer."""

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        penalty: Penalty | dict[str, Penalty | None] | None,
        scheduler: Callable[[Optimizer], LRScheduler] | None,
        scheduler_interval: Literal["epoch", "step"],
    ) -> None:
        super().__init__()
        if scheduler_interval not in ("epoch", "step"):
            raise ValueError(f"scheduler_interval must be 'epoch' or 'step', not {scheduler_interval!r}.")
        _groups(model, penalty)
        if isinstance(loss, type):
            raise TypeError(f"loss must be an instance, not a class: write {loss.__name__}().")
        self.model, self.loss, self.penalty = model, loss, penalty
        self.scheduler, self.scheduler_interval = scheduler, scheduler_interval

    def forward(self, x: Any) -> Tensor:
        """The model's outputs, or their ``logits``. A dict gives the model its arguments by name."""
        outputs = self.model(**x) if isinstance(x, Mapping) else self.model(x)
        return outputs if isinstance(outputs, Tensor) else getattr(outputs, "logits", outputs)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The model's outputs for ``x``, or for a batch that starts with it."""
        return self(inputs_of(batch))

    def parameter_groups(self) -> list[dict[str, Any]]:
        """The optimizer's groups, each with its penalty. Override it for groups that no pattern gives."""
        return _groups(self.model, self.penalty)

    def _scheduled(self, optimizer: Optimizer) -> Any:
        if self.scheduler is None:
            return optimizer
        schedule = {"scheduler": self.scheduler(optimizer), "interval": self.scheduler_interval}
        return {"optimizer": optimizer, "lr_scheduler": {**schedule, "monitor": "val_loss"}}

    def _estimated_steps(self) -> int | None:
        estimate = self.trainer.estimated_stepping_batches
        return int(estimate) if 0 < estimate < math.inf else None

    @property
    def _sums(self) -> bool:
        return getattr(self.loss, "reduction", None) == "sum"

    def _loss(self, outputs: Tensor, y: Tensor) -> Tensor:
        return self.loss(outputs, y) if len(y) else outputs.sum()  # zero, but DDP still gets its gradients

    def _training_loss(self, batch: Any, batch_idx: int) -> tuple[Tensor, int]:
        """The loss of this rank's own rows, and their number. The model sees any repeated row too."""
        (x, y), rows = split_batch(batch), self._own_rows(batch_idx)
        outputs = self(x)
        if len(y[rows]) < len(y):
            outputs, y = outputs[rows], y[rows]
        return self._loss(outputs, y), len(y)

    def _share_of(self, rows: int) -> float:
        """The factor on this rank's loss that makes DDP's mean over ranks the loss of all their rows."""
        ranks = self.trainer.world_size
        if ranks == 1 or self._sums:
            return ranks
        own = torch.tensor(rows, device=self.device)
        return ranks * rows / int(self.trainer.strategy.reduce(own, reduce_op="sum"))

    def _evaluate(self, batch: Any, prefix: str) -> None:
        x, y = split_batch(batch)
        outputs = self(x)
        kind = SumMetric if self._sums else MeanMetric  # by default they would drop a NaN loss
        losses = self._collection("loss", lambda: {"loss": kind(nan_strategy=torch.nan)}, prefix)
        losses.update(value=self._loss(outputs, y), weight=len(y))
        if y.ndim == 1 and not y.is_floating_point() and outputs.ndim == 2 and outputs.shape[1] > 1:
            counted = y != getattr(self.loss, "ignore_index", -100)
            self._score(outputs.argmax(1)[counted], y[counted], outputs.shape[1], prefix)


def _groups(model: nn.Module, penalty: Any) -> list[dict[str, Any]]:
    """The optimizer's parameter groups."""
    left, groups = dict(model.named_parameters()), []
    for pattern, own in (penalty if isinstance(penalty, Mapping) else {"*": penalty}).items():
        as_penalty(own)
        names = [name for name in left if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")]
        if not names:
            raise ValueError(
                f"The penalty's pattern {pattern!r} matches no parameter; those that are left to match are "
                f"{', '.join(left) or 'none'}."
            )
        groups.append({"params": [left.pop(name) for name in names], "penalty": own})
    return [*groups, {"params": list(left.values())}] if left else groups

"""The Lightning module that trains any model with the ``ForwardBackward`` optimizer."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any, Literal

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchfb._support.checks import check_count
from torchfb.methods import Auto, Method, Stochastic, resolve
from torchfb.optim import ForwardBackward
from torchfb.prox import Penalty

from ._guard import check_trainer
from ._stepping import SteppingModule


class ForwardBackwardModule(SteppingModule):
    """Minimises ``loss(model(x), y) + penalty`` over batches of (x, y), with ``ForwardBackward``.

    Args:
        model: The network.
        loss: Maps outputs and targets to their mean loss. A sum must say so with an attribute ``reduction``,
            as ``nn.MSELoss(reduction="sum")`` does, for ranks and batches to be weighted rightly.
        penalty: One penalty for all parameters, biases included, as in the optimizer. Or a dict from patterns
            to penalties, such as ``{"*weight": prox.L1(1e-4)}``: each pattern makes a parameter group of the
            parameters or submodules whose names it is the first to match, and the rest go unpenalised.
        method: As for :class:`~torchfb.ForwardBackward`.
        steps: The length of the run. By default the Trainer's estimate, unless there is a scheduler or the
            objective is one fixed batch.
        iterations: As for :class:`~torchfb.ForwardBackward`: the most in one step, on a fixed objective.
        weight_decay: As in AdamW, for all parameters.
        scheduler: Makes a learning-rate scheduler from the optimizer.
        scheduler_interval: Whether the scheduler advances after each epoch or each step.
    """

    steps: int | None = None  # these three are missing from older pickles
    iterations, weight_decay = 1, 0.0

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        penalty: Penalty | dict[str, Penalty | None] | None = None,
        method: str | Method = "auto",
        *,
        steps: int | None = None,
        iterations: int = 1,
        weight_decay: float = 0.0,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
    ) -> None:
        resolve(method)
        super().__init__(model, loss, penalty, scheduler, scheduler_interval)
        self.method, self.steps, self.iterations = method, steps, check_count("iterations", iterations)
        self.weight_decay, self._share = weight_decay, 1.0

    def configure_optimizers(self) -> Any:
        """The optimizer, and the scheduler if there is one. ``ReduceLROnPlateau`` watches ``val_loss``."""
        trainer, method, steps = self.trainer, resolve(self.method), self.steps
        needs_changing = self.iterations == 1 and (self._has_mini_batches() or trainer.gradient_clip_val)
        if isinstance(method, Auto) and needs_changing:
            method = method.changing
        if steps is None and self.scheduler is None and isinstance(method, Stochastic):
            steps = self._estimated_steps()
        groups = self.parameter_groups()
        options: dict[str, Any] = {"module": self.model, "steps": steps, "weight_decay": self.weight_decay}
        return self._scheduled(ForwardBackward(groups, method=method, iterations=self.iterations, **options))

    def on_fit_start(self) -> None:
        """Refuse settings of the Trainer that the method cannot follow."""
        check_trainer(self.trainer)

    def on_train_batch_end(self, *_: Any) -> None:
        """Log the median of the tensors' rates."""
        optimizer: Any = self.trainer.optimizers[0]
        if rates := optimizer.rates().values():
            self.log("rate", statistics.median(rates), batch_size=1)

    def _has_mini_batches(self) -> bool:
        self.trainer.fit_loop.setup_data()
        return self.trainer.num_training_batches > 1

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The smooth loss. Trials call this again, so only each step's first call logs."""
        loss, rows = self._training_loss(batch, batch_idx)
        optimizer: Any = self.trainer.optimizers[0]
        if optimizer.in_trial:
            return self._share * loss
        check_trainer(self.trainer)  # a callback can switch accumulation on in a later epoch
        self._share = self._share_of(rows)
        loss = self._share * loss
        values = {"train_loss": loss.detach(), "train_objective": loss.detach() + optimizer.penalty_value()}
        self.log_dict(values, batch_size=rows, sync_dist=True)
        return loss

"""Trainer settings under which a linesearch would silently go wrong."""

from __future__ import annotations

from typing import Any

from torchfb.optim import ForwardBackward
from torchfb.optim._internal import needs_exact_gradients

from ._framework import Callback, LightningModule, Trainer


class ForwardBackwardGuard(Callback):
    """Refuses what misleads a ``ForwardBackward``: a scaler, or clipping and accumulation on a full batch.

    Add it to the Trainer of your own module. :class:`ForwardBackwardModule` makes the same checks itself.
    """

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Check before any work."""
        check_trainer(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """Check again, as a callback can switch accumulation on in a later epoch."""
        check_trainer(trainer)


def check_trainer(trainer: Trainer) -> None:
    """Refuse settings under which the closure's gradient is not that of its loss."""
    optimizers = [each for each in trainer.optimizers if isinstance(each, ForwardBackward)]
    if optimizers:
        check_precision(trainer)
    for optimizer in optimizers:
        alters_gradients = trainer.accumulate_grad_batches > 1 or trainer.gradient_clip_val
        if alters_gradients and needs_exact_gradients(optimizer):
            raise ValueError(
                f"{optimizer.active_method} needs the gradient of the loss that it searches, so it cannot "
                "use accumulate_grad_batches or gradient_clip_val. Remove them, or use method='stochastic'."
            )


def check_precision(trainer: Trainer) -> None:
    """Refuse a gradient scaler, which steps the optimizer without a closure."""
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError(
            "precision='16-mixed' needs a gradient scaler, which torchfb cannot work with; use 'bf16-mixed'."
        )

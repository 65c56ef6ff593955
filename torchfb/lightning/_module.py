"""What torchfb's Lightning modules share: metrics, versioned checkpoints, and a look at the sampler."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler
from torchmetrics import MetricCollection, classification, regression

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.precision import has_float64

from ._framework import LightningModule

_VERSION_KEY = "torchfb_format_version"


class BaseModule(LightningModule):
    """Logs ``val_…`` and ``test_…`` metrics over all batches and ranks, as told by ``_evaluate``."""

    def __init__(self) -> None:
        super().__init__()
        self._metrics: dict[str, MetricCollection] = {}  # made on first use, and no part of the module tree

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to the ``val_`` metrics."""
        self._evaluate(batch, "val_")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to the ``test_`` metrics."""
        self._evaluate(batch, "test_")

    def on_validation_start(self) -> None:
        """Start the metrics afresh."""
        self._metrics.clear()

    def on_validation_epoch_end(self) -> None:
        """Log the metrics."""
        for metrics in self._metrics.values():
            self.log_dict(metrics.compute(), sync_dist=True)

    on_test_start, on_test_epoch_end = on_validation_start, on_validation_epoch_end

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the format version."""
        checkpoint[_VERSION_KEY] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse a checkpoint from a newer torchfb."""
        upgraded("checkpoint", "This checkpoint", checkpoint, checkpoint.get(_VERSION_KEY, 1))

    def _own_rows(self, batch_idx: int) -> slice:
        """A training batch's rows, less any that the sampler repeated to give the ranks equal shares."""
        batches: Any = getattr(self.trainer.train_dataloader, "batch_sampler", None)
        sampler: Any = getattr(batches, "sampler", None)
        if not (isinstance(sampler, DistributedSampler) and hasattr(batches, "batch_size")):
            return slice(None)
        own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        return slice(max(0, own - batch_idx * batches.batch_size))

    def _evaluate(self, batch: Any, prefix: str) -> None:
        raise NotImplementedError

    def _score(self, predictions: Tensor, y: Tensor, classes: int | None, prefix: str) -> None:
        """Count class indices, or a matrix of 0/1 labels; or, if ``classes`` is None, quantities."""
        make = partial(_class_metrics, classes or 0, y.ndim > 1)
        if classes is None:  # R² is a difference of sums, which cancel in float32
            dtype = torch.float64 if has_float64(y.device) else torch.float32
            make, predictions, y = partial(_regression_metrics, dtype), predictions.to(dtype), y.to(dtype)
        scores = self._collection("scores", make, prefix)
        if len(y):
            scores.update(predictions, y)

    def _collection(self, name: str, make: Callable[[], dict[str, Any]], prefix: str) -> MetricCollection:
        if name not in self._metrics:
            self._metrics[name] = MetricCollection(make(), prefix=prefix, compute_groups=False).to(
                self.device
            )
        return self._metrics[name]


def _class_metrics(classes: int, multilabel: bool) -> dict[str, Any]:
    """Of two classes, class 1 is the positive one. Of more, or of labels, each takes that part in turn."""
    task: dict[str, Any] = {"task": "binary"}
    if multilabel and classes > 1:
        task = {"task": "multilabel", "num_labels": classes, "average": "macro"}
    elif classes > 2:
        task = {"task": "multiclass", "num_classes": classes, "average": "macro"}
    overall: dict[str, Any] = {**task, "average": "micro"}
    return {
        "accuracy": classification.Accuracy(**overall),
        "precision": classification.Precision(**task),
        "recall": classification.Recall(**task),
        "specificity": classification.Specificity(**task),
        "f1": classification.F1Score(**task),
    }


def _regression_metrics(dtype: torch.dtype) -> dict[str, Any]:
    metrics = {
        "rmse": regression.MeanSquaredError(squared=False),
        "mae": regression.MeanAbsoluteError(),
        "r2": regression.R2Score(),
    }
    return {name: metric.set_dtype(dtype) for name, metric in metrics.items()}

"""What a head is: its arguments, its predictions, and its state as it is pruned, saved and moved."""

from __future__ import annotations

import copy
import inspect
import threading
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, logsigmoid

from torchfb import losses, methods
from torchfb._support.checks import check_count
from torchfb._support.distributed import ProcessGroup
from torchfb._support.labels import by_row
from torchfb._support.precision import full_precision, has_float64
from torchfb.linear._internal import (
    Strength,
    check_offset,
    check_strength,
)
from torchfb.methods._internal import as_penalty
from torchfb.nn._features import FeatureMap, tensors_of
from torchfb.nn._readout import Readout
from torchfb.nn._sample import HeldOutSample
from torchfb.nn._stream import RowStream
from torchfb.nn._targets import Kind, Task, class_scores, loss_for
from torchfb.prox import Penalty


class HeadModel(Readout):
    """Minimises ``Σ loss(features(x)·W + bias + offset, y) + lam·penalty(W) + l2·‖W‖²``.

    A subclass supplies the feature map, whose tensors are this module's buffers.
    """

    _flags = ("fitted", "classifies", "calibrated", "flat", "multilabel")
    _classifies = _flat = _multilabel = False
    _rows_lost = False  # whether any fitted weights come from rows that a load or a pruning left behind
    _penalty_lost = False  # whether a model file could not hold the penalty
    _keeps_residuals = False  # whether a solve leaves held-out residuals and their weights in _residuals
    _residuals: tuple[Tensor, Tensor]
    _columns: list[Any] | None = None  # the names of the inputs, if they came in a DataFrame
    max_inputs: int | None = None
    one_standard_error = False

    def __init__(
        self,
        in_features: int,
        out_features: int,
        loss: str | losses.Loss,
        penalty: Penalty | None,
        lam: Strength,
        l2: Strength,
        method: str | methods.Method,
        seed: int | None,
        task: Task,
    ) -> None:
        super().__init__()
        self.in_features = check_count("in_features", in_features)
        self.out_features = check_count("out_features", out_features)
        self.lam, self.l2 = check_strength("lam", lam), check_strength("l2", l2)
        self.seed = None if seed is None else check_count("seed", seed, least=0)
        if task not in (None, "classification", "regression"):
            raise ValueError(f"task must be 'classification', 'regression' or None, not {task!r}.")
        self.loss, self.method, self.task = loss, method, task
        as_penalty(penalty)  # refuses anything else
        self.penalty = penalty
        if self._loss_for("numbers").targets == "survival" and task == "classification":
            raise ValueError("The Cox loss fits times, and not classes; leave out task.")
        methods.resolve(method)  # refuses an unknown name
        self._lock, self._stream = threading.RLock(), RowStream()

    def features(self, x: Tensor) -> Tensor:
        """What the read-out sees, in the head's dtype: any hidden units, then any inputs."""
        with full_precision(self.weight.device):
            return self._layer(self._rows(x).to(self.weight.dtype))

    def forward(self, x: Tensor, offset: Tensor | None = None) -> Tensor:
        """The outputs, with shape (..., out_features): logits under the softmax and logistic losses."""
        self._check_fitted()
        with full_precision(self.weight.device):
            outputs = linear(self.features(x), self.weight, self.bias)
        if offset is None:
            return outputs
        (offset,) = by_row(x, offset=offset)
        if outputs.ndim > 2 and isinstance(offset, Tensor) and offset.ndim >= outputs.ndim - 1:
            offset = offset.flatten(0, outputs.ndim - 2)
        known = check_offset(offset, outputs.shape[:-1].numel(), outputs.shape[-1], outputs.device)
        return outputs + known.to(outputs.dtype).reshape_as(outputs)

    @torch.no_grad()
    def predict(self, x: Tensor, *, offset: Tensor | None = None) -> Tensor:
        """The highest-scoring class; a 0 or 1 for each label; or targets, shaped as they were given.

        ``offset`` is added to the outputs first. Without one it is zero, whatever the fit had.
        """
        return self._predictions(self._finite_outputs(x, *by_row(x, offset=offset)))

    @torch.no_grad()
    def predict_proba(self, x: Tensor, *, offset: Tensor | None = None) -> Tensor:
        """The probability of each class or label. The squared loss's is calibrated on held-out rows."""
        outputs = self._finite_outputs(x, *by_row(x, offset=offset))
        remedy = "fit it to class indices, with calibrate=True or with the softmax or logistic loss"
        return outputs.sigmoid() if self._multilabel else self._probabilities(outputs, remedy)

    @property
    def _classes(self) -> int:
        return max(2, self.out_features)

    def _loss_for(self, kind: Kind) -> losses.Loss:
        return loss_for(self.loss, kind, self.out_features)

    def _outputs_for(self, stream: RowStream) -> int:
        return stream.classes if stream.classes > self._classes else self.out_features

    def _predictions(self, outputs: Tensor) -> Tensor:
        if self._classifies:
            return self._class_scores(outputs).argmax(-1)
        if self._multilabel:
            return (outputs > 0).long()
        means = self._loss_for("numbers").mean(outputs)
        return means[..., 0] if self._flat else means

    def _class_scores(self, outputs: Tensor) -> Tensor:
        if self._loss_for("classes").targets != "labels":
            return class_scores(outputs)
        return logsigmoid(torch.cat([-outputs, outputs], dim=-1) if outputs.shape[-1] == 1 else outputs)

    # What a subclass supplies.

    @property
    def _layer(self) -> FeatureMap:
        raise NotImplementedError

    @property
    def _ordered_penalty(self) -> Penalty | None:
        """The penalty, with any labelled parameters in the order of the features."""
        return self.penalty

    def _blank_layer(self, units: int) -> FeatureMap | None:
        """A layer of that size to load into; None if this head cannot have so many units."""
        raise NotImplementedError

    def _layer_is_fixed(self, stream: RowStream) -> bool:
        """Whether the features are known before the solve."""
        return True

    def _layer_for(self, stream: RowStream, group: ProcessGroup) -> FeatureMap:
        """The features to solve on."""
        return self._layer

    def _check_inputs(self, x: Tensor) -> None:
        """Warn of training rows that do not suit the features."""

    def _with_importance(self, layer: FeatureMap, w: Tensor, sample: HeldOutSample) -> FeatureMap:
        """The layer to keep, once the read-out is known."""
        return layer

    def _check_forgettable(self) -> None:
        """Refuse to forget rows that the features depend on."""

    # Pruning, saving and moving.

    @torch.inference_mode(False)  # gradients must be able to pass through the buffers later
    def _adopt(self, layer: FeatureMap, weight: Tensor | None = None) -> None:
        """Take the layer's tensors as buffers, and a read-out of its width if one is given."""
        for name, tensor in tensors_of(layer).items():
            self.register_buffer(name, tensor.clone() if tensor.is_inference() else tensor)
        if weight is not None:
            self.weight = torch.nn.Parameter(weight.detach().clone(), self.weight.requires_grad)

    @torch.no_grad()
    def _prune(self) -> None:
        """Keep only the units that some output uses, and drop the rows that went through the others."""
        self._check_fitted()
        layer, used = self._layer, self.weight.ne(0).any(0)
        used[layer.units :] = True
        self._adopt(layer.keep(used[: layer.units]), self.weight[:, used])
        self._drop_rows()

    def _drop_rows(self) -> None:
        """Free the rows seen. Unlike after :meth:`reset`, no later batch may replace the fit."""
        self._stream, self._rows_lost = RowStream(), True

    def _arguments(self) -> dict[str, Any]:
        names = inspect.signature(type(self)).parameters
        own = {"bias": self.bias is not None, "penalty": self._ordered_penalty}
        return {name: getattr(self, name) for name in names} | own

    def _prepare_to_load(self, state: dict[str, Any], prefix: str) -> None:
        """Drop the rows seen, and follow a pruning or undo one."""
        layer, weight = self._layer, state.get(prefix + "weight", self.weight)
        self._drop_rows()
        units = layer.units + weight.shape[-1] - layer.width
        if units == layer.units or units < 0 or weight.shape[:-1] != (self.out_features,):
            return
        blank = self._blank_layer(units)
        tensors = {} if blank is None else tensors_of(blank)
        if blank and all(state.get(prefix + name, weight).shape == t.shape for name, t in tensors.items()):
            self._adopt(blank, self.weight.new_empty(weight.shape))

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        """``.to`` and its kin also move the rows seen, to any device that can hold them."""
        before = self.weight.device
        super()._apply(*arguments, **options)
        if self.weight.device != before and has_float64(self.weight.device):
            self._stream = self._stream.to(self.weight.device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has statistics, but no rows unless they still wait for the first solve."""
        stream, lost = self._stream.compacted(), self._rows_lost
        if not (stream.batches or stream.statistics.shows_rows):
            stream = stream.unsampled() if stream else stream
        elif self._fitted:
            stream, lost = RowStream(), True
        return super().__getstate__() | {"_stream": stream.state(), "_rows_lost": lost, "_lock": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> HeadModel:
        """A copy stays in memory, so it shares the rows, which are never changed in place."""
        memo[id(self)] = twin = type(self).__new__(type(self))
        state = super().__getstate__() | {"_stream": RowStream().state(), "_lock": None}
        twin.__setstate__(copy.deepcopy(state, memo))
        twin._stream = self._stream
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._lock = threading.RLock()
        self._stream = RowStream.from_state(vars(self)["_stream"])

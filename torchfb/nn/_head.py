"""A head: features, a loss and a penalty. It gathers rows, hands them to the linear solver, and predicts."""

from __future__ import annotations

import copy
import inspect
import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, logsigmoid, pad

from torchfb import losses, methods
from torchfb._compat import former_classes
from torchfb._support.checks import check_count, check_memory
from torchfb._support.distributed import ProcessGroup, gather, together
from torchfb._support.labels import by_row
from torchfb._support.precision import check_float64, full_precision, has_float64
from torchfb.linear import GLMResult, LassoResult
from torchfb.linear._internal import (
    FOLDS,
    MAX_ITER,
    Groups,
    Model,
    Settings,
    Strength,
    check_offset,
    check_strength,
    fit,
)
from torchfb.methods._internal import as_penalty
from torchfb.nn._batches import Transform, batches, frozen, transformed
from torchfb.nn._calibration import calibrate as calibrate_on_rows
from torchfb.nn._calibration import calibrate_by_moments
from torchfb.nn._features import FeatureMap, are_equal, tensors_of
from torchfb.nn._merging import merged, without
from torchfb.nn._readout import Readout
from torchfb.nn._sample import HeldOutSample, held_out_residuals
from torchfb.nn._stream import History, RowStream
from torchfb.nn._targets import ClassWeight, Kind, Task, check_two_classes, class_scores, kind_of, loss_for
from torchfb.prox import Penalty
from torchfb.result import Callback

__getattr__ = former_classes(__name__)


class Head(Readout):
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

    @torch.no_grad()
    def fit(
        self,
        x: Tensor | Iterable[Any],
        y: Tensor | tuple[Tensor, Tensor] | None = None,
        sample_weight: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        class_weight: ClassWeight = None,
        groups: Any = None,
        transform: Transform | None = None,
        calibrate: bool = True,
        x0: Tensor | None = None,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        callback: Callback | None = None,
        process_group: ProcessGroup = None,
        method: str | methods.Method | None = None,
    ) -> LassoResult | GLMResult:
        """Fit afresh, in one pass over the rows. If it fails, an earlier fit stays as it was.

        Args:
            x: Rows of inputs; or, without ``y``, a loader of (x, y) or (x, y, sample_weight) batches.
            y: Class indices, float targets, a matrix of 0/1 labels for the logistic loss, or
                ``(time, event)`` for the Cox loss.
            sample_weight: Non-negative row weights.
            offset: A known term of the outputs, such as the log of an exposure, for each row or for each row
                and output. Give :meth:`predict` the new rows' own.
            class_weight: A weight for each class, or ``"balanced"`` (not with a loader). It moves the
                predictions; probabilities still follow the classes' real shares.
            groups: An integer or string for each row; rows of one group share a fold. Up to five groups are
                a fold each, so they can name the folds.
            transform: A frozen map from ``x`` to the head's inputs, such as a backbone. It runs once,
                without gradients, and a module or its method runs in evaluation mode. Strings, dicts and
                a tokenizer's output reach it as they are.

        The other arguments are those of :meth:`solve`.
        """
        settings = Settings(self.method if method is None else method, tol, max_iter, callback)
        check_float64(device := self.weight.device)
        if y is None and not (sample_weight is None and groups is None and offset is None):
            raise ValueError(
                "A loader takes no sample_weight, offset or groups; put weights third in each batch, or give "
                "each batch to update."
            )
        y, sample_weight, offset, groups = self._by_label(x, y, sample_weight, offset, groups)
        stream, groups = RowStream(), Groups.balanced(groups, self.seed or 0, process_group)
        with frozen(transform), together(process_group):
            if y is not None:
                whole = self._read(x, y, sample_weight, offset, groups, transform, complete=True)
            else:
                for rows, targets, weights in batches(x, device):
                    batch = self._read(rows, targets, weights, None, None, transform)
                    stream = self._extend(stream, batch.weighing_classes(class_weight))
        if y is not None:  # balancing the classes communicates, so it comes after the checks
            stream = self._extend(stream, whole.weighing_classes(class_weight, True, process_group))
        with self._lock, full_precision(device):
            return self._solve(stream, self.lam, self.l2, settings, calibrate, x0, process_group)

    @torch.no_grad()
    def update(
        self,
        x: Tensor,
        y: Tensor | tuple[Tensor, Tensor],
        sample_weight: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        class_weight: ClassWeight = None,
        groups: Any = None,
    ) -> None:
        """Add a batch to the rows seen so far. The weights change at the next :meth:`solve`.

        After the first batch, labels may name new classes, for which that solve adds outputs. Several
        threads may call this at once. A head that was pruned, or loaded without its statistics, refuses.
        """
        check_float64(self.weight.device)
        with self._lock:
            stream = self._held_rows("This head")
            y, sample_weight, offset, groups = self._by_label(x, y, sample_weight, offset, groups)
            groups = Groups.of(groups, self._stream.dealt)
            batch = self._read(x, y, sample_weight, offset, groups, classes=self._classes_with(y))
            self._stream, self._rows_lost = self._extend(stream, batch.weighing_classes(class_weight)), False

    @torch.no_grad()
    def solve(
        self,
        lam: Strength | None = None,
        l2: Strength | None = None,
        *,
        calibrate: bool = True,
        x0: Tensor | None = None,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        callback: Callback | None = None,
        process_group: ProcessGroup = None,
        method: str | methods.Method | None = None,
    ) -> LassoResult | GLMResult:
        """Solve for the rows seen so far, without reading them again.

        ``lam``, ``l2`` and ``method`` replace the head's for this solve. ``calibrate=False`` saves the
        extra solves that :meth:`predict_proba` needs under the squared loss. The rest are as for
        :func:`torchfb.lasso`; as there, ``x0`` and the result's ``x`` are (features, out_features), the
        transpose of ``weight``.
        """
        settings = Settings(self.method if method is None else method, tol, max_iter, callback)
        lam = check_strength("lam", self.lam if lam is None else lam)
        l2 = check_strength("l2", self.l2 if l2 is None else l2)
        check_float64(self.weight.device)
        with self._lock, full_precision(self.weight.device):
            return self._solve(self._held_rows("This head"), lam, l2, settings, calibrate, x0, process_group)

    @torch.no_grad()
    def merge(self, *others: Head, **options: Any) -> LassoResult | GLMResult:
        """Add the rows that other heads have seen, from their statistics, and solve for them all.

        All heads need the squared loss, the same features and the same ``seed``. A loaded one must have been
        saved with ``statistics=True``. The others are not changed; if it fails, neither is this one. A head
        that was merged before, or fitted with ``class_weight="balanced"``, is refused.

        Args:
            *others: Heads that were fitted or updated. They may know other classes.
            **options: Those of :meth:`solve`.
        """
        with self._lock:
            stream = self._held_statistics("This head")
            for other in others:
                self._check_mergeable(other)
                if not (theirs := other._held_statistics("The other head").to(self.weight.device)):
                    raise ValueError("The other head holds no rows; fit or update it, and do not reset it.")
                stream = merged(stream, theirs.widened(max(theirs.classes, self._classes)))
            return self._solve_instead(stream, options)

    @torch.no_grad()
    def forget(
        self,
        x: Tensor,
        y: Tensor,
        sample_weight: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        class_weight: ClassWeight = None,
        groups: Any = None,
        transform: Transform | None = None,
        **options: Any,
    ) -> LassoResult | GLMResult:
        """Take rows out of a squared-loss head's statistics and sample, and solve for the rest.

        Give the rows as they were given to :meth:`fit` or :meth:`update`, with the same weights, offsets,
        groups and transform; they may be rounded otherwise. ``class_weight`` is needed only if it differed
        between batches. ``options`` are those of :meth:`solve`. If it fails, the head stays as it was.

        Raises:
            ValueError: The head has another loss, a learned layer or balanced classes; weights, offsets or
                groups are missing; or it can tell that it does not hold the rows. It cannot always tell once
                it has been saved, or beyond about 2000 rows.
        """
        self._check_forgettable()
        with self._lock, frozen(transform), full_precision(self.weight.device):
            if not (stream := self._held_statistics("This head")):
                raise ValueError("This head holds no rows to forget; fit it, and do not reset it.")
            y, sample_weight, offset, groups = self._by_label(x, y, sample_weight, offset, groups)
            groups, classes = Groups.of(groups, stream.dealt), stream.classes
            gone = self._read(x, y, sample_weight, offset, groups, transform, classes=classes)
            if sample_weight is not None:
                gone = replace(gone, history=gone.history | History.SAMPLE_WEIGHTS)
            outputs = self._outputs_for(stream)
            rest = without(stream, gone, class_weight, self._layer, outputs, self.weight.dtype)
            return self._solve_instead(rest, options)

    def reset(self) -> None:
        """Start a new set of rows for :meth:`update`. The fitted weights stay until the next solve."""
        self._stream, self._rows_lost = RowStream(), False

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

    # Merging and forgetting.

    def _held_rows(self, name: str) -> RowStream:
        """The summary of all the rows behind the weights."""
        if self._rows_lost and self._fitted:
            raise ValueError(
                f"{name} does not hold the rows that it was fitted to, so its fit would be lost. Call fit or "
                "reset to start afresh. To go on from a squared-loss head, save it with statistics=True, and "
                "prune it last."
            )
        return self._stream.to(self.weight.device)

    def _held_statistics(self, name: str) -> RowStream:
        """The same, of a head that can merge and forget."""
        stream = self._held_rows(name)
        if not self._loss_for(self._stream.kind).is_squared_error:
            raise ValueError(
                f"{name} has the {self._loss_for(self._stream.kind).name} loss, but only the squared loss "
                "has statistics that merge and forget; build it with loss='squared'."
            )
        return stream

    def _check_mergeable(self, other: Any) -> None:
        if not isinstance(other, Head):
            raise TypeError(
                f"merge takes heads, not a {type(other).__name__}; read a file with torchfb.load."
            )
        if self.in_features != other.in_features or not are_equal(self._layer, other._layer):
            raise ValueError(
                "The heads have different inputs or hidden layers, so their statistics do not add. Build "
                "them with the same arguments and seed. A learned layer differs with its rows; use a random "
                "one."
            )
        if (self.seed or 0) != (other.seed or 0):
            raise ValueError("The heads deal rows into different folds; build them with the same seed.")
        can_widen = other._stream.classes and 1 not in (self.out_features, other.out_features)
        if self.out_features != other.out_features and not can_widen:
            raise ValueError(
                f"The heads have {self.out_features} and {other.out_features} outputs; build them alike."
            )

    def _solve_instead(self, stream: RowStream, options: dict[str, Any]) -> LassoResult | GLMResult:
        """:meth:`solve` for other rows, which the head keeps only if that succeeds."""
        before, self._stream = self._stream, stream
        try:
            return self.solve(**options)
        except BaseException:
            if self._stream is stream:
                self._stream = before
            raise

    # From rows to weights.

    @property
    def _classes(self) -> int:
        return max(2, self.out_features)

    def _classes_with(self, y: Any) -> int:
        """The number of classes, once those of a later batch are counted."""
        known, y = max(self._classes, self._stream.classes), self._targets(y)
        if not self._stream.classes or self.out_features == 1 or y.is_floating_point() or not y.numel():
            return known
        classes = max(known, int(y.max()) + 1)
        size = 8 * classes * (classes + y.numel() + FOLDS * self.weight.shape[1])
        check_memory(f"A head with {classes:,} classes", size, y.device, "number the classes from 0")
        return classes

    def _targets(self, y: Any) -> Tensor:
        return losses.resolve("squared" if self.loss == "auto" else self.loss).read(y, self.weight.device)

    def _loss_for(self, kind: Kind) -> losses.Loss:
        return loss_for(self.loss, kind, self.out_features)

    def _outputs_for(self, stream: RowStream) -> int:
        return stream.classes if stream.classes > self._classes else self.out_features

    def _by_label(self, x: Any, y: Any, sample_weight: Any, offset: Any, groups: Any) -> list[Any]:
        """The other arguments in the order of the rows ``x``, where both are pandas objects."""
        self._columns = list(x.columns) if hasattr(x, "columns") else self._columns
        return by_row(x, y=y, sample_weight=sample_weight, offset=offset, groups=groups)

    def _read(
        self,
        x: Any,
        y: Any,
        sample_weight: Any,
        offset: Any,
        groups: Groups | None,
        transform: Transform | None = None,
        complete: bool = False,
        classes: int | None = None,
    ) -> RowStream:
        """One checked batch, which is all of this process's rows if ``complete``."""
        raw, x = (None, x) if transform is None else transformed(x, transform, self.weight.device)
        x, y = self._training_rows(x), self._targets(y)
        kind = kind_of(y, self.loss, self.task)
        outputs = classes if kind == "classes" and classes and classes > self._classes else self.out_features
        loss = self._loss_for(kind)
        batch = RowStream.of(x, y, sample_weight, offset, kind, loss, outputs)
        return batch.in_folds(x if raw is None else raw, self.seed or 0, groups, complete)

    def _extend(self, stream: RowStream, batch: RowStream) -> RowStream:
        """``stream`` with one more batch, in the form that takes the least room."""
        if stream and not len(batch.batches[0]):
            return stream
        stream += batch
        if not (self._loss_for(stream.kind).is_squared_error and self._layer_is_fixed(stream)):
            return stream.keeping_last()
        with full_precision(self.weight.device):
            reduced = stream.reduced(self._layer, self._outputs_for(stream), self.weight.dtype)
        return reduced if reduced.statistics.filled else RowStream()

    def _solve(
        self,
        own: RowStream,
        lam: Strength,
        l2: Strength,
        settings: Settings,
        calibrate: bool,
        x0: Tensor | None,
        group: ProcessGroup,
    ) -> LassoResult | GLMResult:
        if self._penalty_lost and self.penalty is None:
            raise ValueError(
                "This head had a penalty that its model file could not hold. Set head.penalty before you fit "
                "it again."
            )
        own, dtype = own.widened(max(gather(own.classes, group))), self.weight.dtype
        outputs = self._outputs_for(own)
        kinds = [kind for kind in gather(own.kind if own.has_weight else None, group) if kind]
        if not kinds:
            raise ValueError(
                "The head has seen no rows with a weight above zero; give some to fit or update."
            )
        layer, loss = self._layer_for(own, group), self._loss_for(kinds[0])
        _check_layer(layer, group)
        gives_logits = loss.targets in ("classes", "labels")
        calibrate = calibrate and kinds[0] == "classes" and not gives_logits
        with together(group):
            in_folds = own.with_copies_spread(self.seed or 0) if calibrate or "cv" in (lam, l2) else own
        if loss.is_squared_error:
            is_spread, own = in_folds is not own, own.reduced(layer, outputs, dtype).compacted()
            in_folds = in_folds.reduced(layer, outputs, dtype).compacted() if is_spread else own
        elif not all(gather(bool(own.batches), group)):
            raise ValueError("With this loss every rank must give a batch, if only an empty one.")

        stream = in_folds.of_all_ranks(group, self.weight.device)
        if stream.class_totals is not None:
            check_two_classes(stream.class_totals)
        sample = stream.sample()
        self._check_inputs(sample.inputs)
        penalty = None if self.penalty is None else as_penalty(self._ordered_penalty)
        model = Model.of(loss, penalty, self.bias is not None, None if loss.is_squared_error else group)
        data = stream.statistics if loss.is_squared_error else in_folds.rows(layer, loss, outputs, dtype)
        found = fit(model, data, lam, l2, settings, dtype, x0, self.max_inputs, self.one_standard_error)

        calibration = None
        if calibrate and History.NOT_SAMPLED in stream.history:
            calibration = calibrate_by_moments(found.held_out_statistics(), sample.totals)
        elif calibrate:
            few = sample.in_few_folds()
            scores = class_scores(found.held_out(layer(few.inputs.to(dtype)), few.keys))
            calibration = calibrate_on_rows(scores, few.labels, few.fair_weights())
        elif gives_logits and (weighted := stream.class_totals) is not None:  # it undoes the class weights
            calibration = pad((sample.totals / weighted).where(weighted > 0, 1).log(), (1, 0), value=1)
        if self._keeps_residuals:
            self._residuals = held_out_residuals(found, data, sample, layer, loss, dtype)
        layer = self._with_importance(layer, found.result.x, sample)

        def adopt() -> None:
            self._adopt(layer)
            self._classifies, self._multilabel = stream.kind == "classes", stream.kind == "labels"
            self._flat = stream.flat
            self.out_features, self._stream, self._rows_lost = len(self.weight), own, False

        self._commit(found.result.x.T, found.result.intercept, calibration, adopt)
        return found.result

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

    def __deepcopy__(self, memo: dict[int, Any]) -> Head:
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


def _check_layer(layer: FeatureMap, group: ProcessGroup) -> None:
    if not layer.width:
        raise ValueError("All of this head's features were pruned; build a new head to fit again.")
    first, *others = gather([] if group is None else [t.cpu() for t in tensors_of(layer).values()], group)
    if not all(torch.equal(a, b) for other in others for a, b in zip(first, other, strict=True)):
        raise ValueError("The ranks' heads have different hidden layers; build them with the same seed.")

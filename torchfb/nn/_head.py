"""The ways to fit a head: at once, batch by batch, by merging and by forgetting."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfb import methods
from torchfb._compat import former_classes
from torchfb._support.distributed import ProcessGroup, together
from torchfb._support.precision import check_float64, full_precision
from torchfb.linear import GLMResult, LassoResult
from torchfb.linear._internal import (
    MAX_ITER,
    Groups,
    Settings,
    Strength,
    check_strength,
)
from torchfb.nn._batches import Transform, frozen
from torchfb.nn._features import are_equal
from torchfb.nn._head_solver import HeadSolver
from torchfb.nn._merging import merged, without
from torchfb.nn._spool import Scratch, check_scratch
from torchfb.nn._stream import History, RowStream
from torchfb.nn._targets import ClassWeight
from torchfb.result import Callback

__getattr__ = former_classes(__name__)


class Head(HeadSolver):
    """A model that is solved for its rows. :class:`ELMHead` and :class:`LinearHead` supply the features."""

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
        validation: tuple[Any, ...] | Iterable[Any] | None = None,
        scratch: Scratch = None,
        calibrate: bool = True,
        x0: Tensor | None = None,
        tol: float = 1e-6,
        max_iter: int = MAX_ITER,
        callback: Callback | None = None,
        process_group: ProcessGroup = None,
        method: str | methods.Method | None = None,
    ) -> LassoResult | GLMResult:
        """Fit afresh. If it fails, an earlier fit stays as it was.

        Args:
            x: Rows of inputs, which may be a memory-mapped array, or (sequences, tokens, features). Without
                ``y``, a loader of (x, y), (x, y, sample_weight) or dict batches, which is read once.
            y: Class indices, of which −100 leaves a row out; float targets; a matrix of 0/1 labels for the
                logistic loss; or ``(time, event)`` for the Cox loss.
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
            validation: Rows on which to choose the strengths, in place of folds: a loader, or a tuple
                ``(x, y)`` that may go on with their ``sample_weight`` and ``offset``. They are not fitted.
            scratch: The folder of the private file that takes rows which outgrow memory; by default the
                system's for temporary files.

        The other arguments are those of :meth:`solve`.
        """
        settings = Settings(self.method if method is None else method, tol, max_iter, callback)
        check_float64(device := self.weight.device)
        check_scratch(scratch)
        shared, held_out = (class_weight, transform, scratch, process_group), None
        if validation is not None:
            held_out = self._gather(self._validation_parts(validation), None, *shared)
        stream = self._gather((x, y, sample_weight, offset), groups, *shared)
        with self._lock, full_precision(device):
            return self._solve(
                stream, self.lam, self.l2, settings, calibrate, x0, process_group, scratch, held_out
            )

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
        transform: Transform | None = None,
        scratch: Scratch = None,
    ) -> None:
        """Add a batch to the rows seen so far. The weights change at the next :meth:`solve`.

        After the first batch, labels may name new classes, for which that solve adds outputs. Several
        threads may call this at once. A head that was pruned, or loaded without its statistics, refuses.
        """
        check_float64(self.weight.device)
        check_scratch(scratch)
        with self._lock, frozen(transform):
            stream = self._held_rows("This head")
            y, sample_weight, offset, groups = self._by_label(x, y, sample_weight, offset, groups)
            groups = Groups.of(groups, self._stream.dealt)
            batch = self._read(x, y, sample_weight, offset, groups, transform, classes=self._classes_with(y))
            self._stream = self._extend(stream, batch.weighing_classes(class_weight), scratch)
            self._rows_lost = False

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
            with together(process_group):
                (stream := self._held_rows("This head")).check_unchanged()
            return self._solve(stream, lam, l2, settings, calibrate, x0, process_group)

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

    def _validation_parts(self, validation: Any) -> tuple[Any, Any, Any, Any]:
        if "cv" not in (self.lam, self.l2) or self.one_standard_error:
            raise ValueError(
                "validation chooses the strength with the least loss, so the head needs lam='cv' or l2='cv', "
                "and no one_standard_error; change those, or leave validation out."
            )
        if not isinstance(validation, tuple):
            return validation, None, None, None
        if not 2 <= len(validation) <= 4:
            raise ValueError(
                "validation must be a loader, or (x, y) with any sample_weight and offset after them."
            )
        x, y, weights, offset = (*validation, None, None)[:4]
        return x, y, weights, offset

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

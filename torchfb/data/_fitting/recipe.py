"""Which model to fit to a table's rows, and how."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfb import losses
from torchfb.data._coding.examples import Examples
from torchfb.data._coding.preprocessor import Preprocessor
from torchfb.data._fitting.model import Module, TableModel
from torchfb.data._partition import periods
from torchfb.data._reading.table import listing
from torchfb.linear import GLMResult, LassoResult, SVMResult
from torchfb.nn import ELMHead, LinearHead, LinearSVM
from torchfb.nn._internal import table_head

Model = Literal["elm", "linear", "svm"]
ClassWeight = Literal["balanced"] | Mapping[str, float] | None
Solution = LassoResult | GLMResult | SVMResult

_SETTINGS = {
    "elm": ("hidden_features", "init", "lam", "l2", "loss"),
    "linear": ("lam", "l2", "loss"),
    "svm": ("C",),
}
_TARGETS = {"classification": ("any", "labels", "classes"), "regression": ("any", "numbers", "counts")}
_PERIODS, _LEAST_PERIODS = 20, 5  # stretches of time that count as groups: several for an inner fold, or one
_SIGNIFICANCE = 0.001  # so that values missing at random seldom get an indicator, even in fifty columns


@dataclass(frozen=True)
class Recipe:
    """The arguments of :func:`fit_table` that every fold and the final fit share."""

    examples: Examples
    model: Model
    settings: Mapping[str, Any]
    class_weight: ClassWeight
    seed: int
    device: torch.device | str

    def __post_init__(self) -> None:
        if self.model not in _SETTINGS:
            raise ValueError(f"`model` must be one of {listing(_SETTINGS)}, not {self.model!r}.")
        if unknown := [name for name in self.settings if name not in _SETTINGS[self.model]]:
            taken = ", ".join(f"`{name}`" for name in _SETTINGS[self.model])
            raise ValueError(
                f"The {self.model} model has no {unknown[0].replace('_', ' ')}; it takes {taken}."
            )
        target, labels = self.examples.target, self.examples.labels
        if labels is None and (self.model == "svm" or self.class_weight is not None):
            needy = "The svm model" if self.model == "svm" else "A class weight"
            raise ValueError(
                f"{needy} needs classes, but {target!r} is read as a quantity; leave that option out, or "
                "set `task` to classification."
            )
        names = [
            name for name in losses.NAMES if losses.resolve(name).targets in _TARGETS[self.examples.task]
        ]
        names[1:1] = [] if labels is None else ["log"]
        loss = self.settings.get("loss", "squared")
        if (loss.name if isinstance(loss, losses.Loss) and labels is None else loss) not in names:
            raise ValueError(
                f"{target!r} is read for {self.examples.task}, so `loss` must be one of {listing(names)}, "
                f"not {loss!r}; or else set `task`."
            )
        if self.examples.exposure is not None and losses.resolve(self._loss).targets != "counts":
            suitable = listing(name for name in names if losses.resolve(name).targets == "counts")
            raise ValueError(f"With `exposure`, `loss` must be one of {suitable}, not {loss!r}.")
        named = self.class_weight if isinstance(self.class_weight, Mapping) else {}
        if strangers := set(named) - set(labels or ()):
            raise ValueError(
                f"The class weights name {listing(sorted(strangers))}, but the classes are "
                f"{listing(labels or ())}."
            )

    def fit(self, rows: Tensor | None = None) -> tuple[TableModel, Solution]:
        """Learn the preprocessing, the strengths, the weights and the calibration from ``rows`` alone."""
        examples, chosen = self.examples, slice(None) if rows is None else rows
        preprocessor = Preprocessor.fit(examples, rows, indicators=self.telling_missingness(rows))
        x, y = preprocessor.transform(examples, rows).to(self.device), examples.y[chosen].to(self.device)
        if (groups := self.groups(chosen)) is not None:
            groups = groups.to(self.device)
        module = self._module(x).to(self.device)
        options: dict[str, Any] = {"seed": self.seed} if self.model == "svm" else {}
        if examples.exposures is not None:
            options["offset"] = examples.exposures[chosen].log().to(self.device)
        result = module.fit(x, y, class_weight=self._class_weight, groups=groups, calibrate=True, **options)
        most_probable = examples.labels is not None and self.class_weight is None
        model = TableModel(preprocessor, module, examples.target, examples.labels, most_probable)
        return replace(model, exposure=examples.exposure, _exposure_decimal=self.exposure_decimal), result

    @property
    def exposure_decimal(self) -> str | None:
        """The decimal mark of any exposures in the training file."""
        return (self.examples._written or {}).get(self.examples.exposure or "", {}).get("decimal")

    @property
    def learns_layer(self) -> bool:
        """Whether the model has a learned hidden layer, whose fits take longest."""
        has_layer = self.model == "elm" and self.settings.get("hidden_features", "auto") is not None
        return has_layer and self.settings.get("init", "learned") == "learned"

    @property
    def notes(self) -> list[str]:
        """What the settings changed that the user may not expect."""
        if self.examples.exposure is not None and "loss" not in self.settings:
            return ["With an exposure, the loss is poisson; for amounts, set `loss` to tweedie or gamma."]
        return []

    def groups(self, rows: Tensor | slice) -> Tensor | None:
        """An integer for each of ``rows``, equal for those that are related; None if none are."""
        groups, times = self.examples.groups, self.examples.times
        if times is None:
            return None if groups is None else groups[rows]
        stretches = periods(times[rows], _PERIODS)
        return stretches if stretches.max() + 1 >= _LEAST_PERIODS else None

    def telling_missingness(self, rows: Tensor | None = None) -> list[str]:
        """The columns in which, among ``rows``, having a missing value is related to the target."""
        from sklearn.feature_selection import f_classif, f_regression

        chosen = slice(None) if rows is None else rows.numpy()
        missing, y = np.isnan(self.examples.x.numpy())[chosen], self.examples.y.numpy()[chosen]
        (varied,) = np.nonzero(missing.any(0) & ~missing.all(0))
        if not len(varied) or len(y) < 3:
            return []
        test = f_regression if self.examples.labels is None else f_classif
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an indicator that equals the class has no variance within one
            p_values = test(missing[:, varied].astype(float), y - y.mean() if test is f_regression else y)[1]
        return [self.examples.columns[index] for index in varied[p_values < _SIGNIFICANCE]]

    @property
    def _class_weight(self) -> Any:
        if isinstance(self.class_weight, Mapping):
            return [self.class_weight.get(label, 1.0) for label in self.examples.labels or ()]
        return self.class_weight

    @property
    def _loss(self) -> str | losses.Loss:
        """The loss as the heads name it."""
        labels = self.examples.labels
        usual = "log" if self.model == "linear" and labels else "squared"
        loss = self.settings.get("loss", usual if self.examples.exposure is None else "poisson")
        if labels is None or loss == "squared":
            return loss
        return "softmax" if len(labels) > 2 else "logistic"

    def _module(self, x: Tensor) -> Module:
        in_features, classes = x.shape[1], len(self.examples.labels or ())
        if self.model == "svm":
            return LinearSVM(in_features, classes, **self.settings)
        outputs = classes if classes > 2 else 1  # a second output would mirror the first
        settings, task = {**self.settings, "loss": self._loss, "seed": self.seed}, self.examples.task
        head: ELMHead | LinearHead
        if self.model == "elm":
            head = table_head(x, outputs, task=task, **settings)
        elif self._loss == "squared":
            head = table_head(x, outputs, task=task, hidden_features=None, **settings)
        else:
            head = LinearHead(in_features, outputs, **settings)
        return head if classes else head.double()  # a quantity may need more than float32's seven digits

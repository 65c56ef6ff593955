"""The protocol that gives each method a fixed number of iterations on each fold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_count, check_range
from torchfb.data import split_folds
from torchfb.experiments._elm import ELMStudy, Split
from torchfb.experiments._figures import Line, Panel
from torchfb.experiments._spelling import check_choice, check_keys
from torchfb.experiments._splits import LabelledRows
from torchfb.experiments._study import Job, MethodRun, Runs, stack
from torchfb.methods import Method

_PARTS = ("train", "test")
_CHOICES = {
    "validation": "by the squared error on a quarter of each split's training rows",
    "test": "by its ERR% or RMSE on these same folds, as the papers do, which flatters the test scores",
}


@dataclass(kw_only=True)
class CrossValidationStudy(ELMStudy):
    """Accuracy, ERR%, precision, recall and F1 for classes, or root mean squared errors for targets.

    Attributes:
        data: A built-in table's name, a table file, or (x, y).
        target: The column to predict in a table file.
        folds: The number of folds.
        holdout: If given, one split that holds out this share of the rows takes the place of the folds.
        lam: It may also be a list, from which each method chooses its own.
        choose_on: The rows that judge that choice: "validation" or "test".
        lams: Another ``lam`` for some of the methods, by label.
        midway: An earlier iteration at which to give ERR% and the calls too.
    """

    data: Any
    target: str | None = None
    folds: int = 10
    holdout: float | None = None
    choose_on: str = "validation"
    lams: Mapping[str, float] = field(default_factory=dict)
    midway: int | None = None

    def __post_init__(self) -> None:
        self._rows = LabelledRows(self.data, self.target)
        self.label = self.label or self._rows.name
        super().__post_init__()
        if self.holdout is not None:
            check_range("holdout", self.holdout, 0, 1)
        elif check_count("folds", self.folds, least=2) > len(self._rows.y):
            raise ValueError(f"There are {len(self._rows.y)} rows, too few for {self.folds} folds.")
        if self.midway is not None and check_count("midway", self.midway) > self.iterations:
            raise ValueError(f"midway must be at most iterations, {self.iterations}, not {self.midway}.")
        check_choice("a value of choose_on", self.choose_on, _CHOICES)
        check_keys("lams", self.lams, self.methods)
        for lam in self.lams.values():
            check_range("Each of lams", lam, ends="[)")

    @property
    def strengths(self) -> Sequence[Any]:
        is_list = isinstance(self.lam, list | tuple) or getattr(self.lam, "ndim", 0) == 1
        return list(self.lam) if is_list and len(self.lam) else [self.lam]

    @property
    def columns(self) -> tuple[str, ...]:
        quality: tuple[str, ...] = ("train_rmse", "test_rmse")
        if self._rows.classes:
            midway = ("midway_err", "midway_calls") if self.midway else ()
            quality = ("train_accuracy", "test_accuracy", "err", *midway, "precision", "recall", "f1")
        return ("lam", *quality, "iterations", "calls", "seconds", "objective_error")

    @property
    def notes(self) -> list[str]:
        notes = super().notes
        if self._rows.classes:
            notes.append(
                "Precision, recall and F1 are on the test rows: those of the second of two classes, or the "
                "means over more."
            )
        if len(self.strengths) > 1:
            notes.append(f"{self.label}: each method chooses its λ {_CHOICES[self.choose_on]}.")
        return notes

    def jobs(self, seed: int) -> list[Job]:
        offers = [[lam] for lam in self.strengths] if self.choose_on == "test" else [self.strengths]
        folds = range(1 if self.holdout else self.folds)
        return [partial(self._job, seed, fold, offer) for offer in offers for fold in folds]

    def select(self, runs: Sequence[MethodRun]) -> Sequence[MethodRun]:
        folds = 1 if self.holdout else self.folds
        by_lam = [runs[first : first + folds] for first in range(0, len(runs), folds)]
        return min(by_lam, key=lambda its_runs: self._error(its_runs)[-1])

    def pool(self, runs: Sequence[MethodRun]) -> dict[str, float]:
        error = self._error(runs)
        return super().pool(runs) | {"err": error[-1], "midway_err": error[self.midway or -1]}

    def panels(self, runs: Runs) -> dict[str, list[Panel]]:
        steps, classifies = np.arange(1, self.iterations + 1), bool(self._rows.classes)
        lines = {
            method: Line.of_runs(
                steps, np.stack([self._error([run])[1:] for run in its_runs]), self._error(its_runs)[1:]
            )
            for method, its_runs in runs.items()
        }
        errors = Panel(
            self.label, "iterations", "ERR%" if classifies else "test RMSE", lines, log_y=not classifies
        )
        return {"error": [errors], "objective": [self.objective_panel(runs)]}

    def _job(self, seed: int, fold: int, offer: Sequence[Any]) -> dict[str, MethodRun]:
        rows = self._rows
        parts = rows.holdout(self.holdout, seed) if self.holdout else rows.fold(self.folds, fold, seed)
        split = self.split(parts, seed, rows.classes, rows.categorical)
        offer = [self.strength(split)] if offer == ["cv"] else offer
        runs = {}
        for label, method in self.methods.items():
            lams = [self.lams[label]] if label in self.lams else [float(lam) for lam in offer]
            lam = min(lams, key=partial(self._validation_error, split, method, seed)) if lams[1:] else lams[0]
            runs[label] = self._run(split, method, lam)
        return runs

    def _validation_error(self, split: Split, method: Method, seed: int, lam: float) -> float:
        """The squared error on a quarter of the training rows, after the method has run on the others."""
        H, T = split.train
        fit, held_out = split_folds(T.argmax(1) if self._rows.classes else T[:, 0], 4, seed).splits[0]
        with MethodRun().catching():  # a run that diverges is simply not chosen
            x = self.fit(H[fit], T[fit], method, lam * len(fit) / len(H)).x  # the loss is a sum over rows
        return float((H[held_out] @ x).dist(T[held_out]))

    def _run(self, split: Split, method: Method, lam: float) -> MethodRun:
        classes, iterates = self._rows.classes, []  # type: ignore[var-annotated]
        run = self.solve(split, method, lam, iterates.append)
        run.score_cost()
        run.scores |= {"lam": lam, "objective_error": run.at("objective_error", -1)}
        run.scores["midway_calls"] = run.at("calls", -1 if len(iterates) == 1 else self.midway or -1)
        for part, (H, T) in zip(_PARTS, (split.train, split.test), strict=True):
            y = T.argmax(1)
            losses = [
                (H @ x).argmax(1).ne(y).sum() if classes else (H @ x - T).square().sum() for x in iterates
            ]
            loss = torch.stack(losses).cpu().numpy() / (len(T) if classes else T.numel())
            run.curves[f"{part}_loss"], run.scores[f"{part}_rows"] = loss, len(T)
            run.scores |= {f"{part}_accuracy": 100 * (1 - loss[-1]), f"{part}_rmse": loss[-1] ** 0.5}
        if classes:
            run.scores |= _class_scores(
                split.test[1].argmax(1), (split.test[0] @ iterates[-1]).argmax(1), classes
            )
        return run

    def _error(self, runs: Sequence[MethodRun]) -> np.ndarray:
        """ERR% or the test RMSE at each iteration, over the rows of all the runs together."""
        train, test = (
            np.average(
                stack(runs, f"{part}_loss", self.iterations + 1),
                0,
                [run.scores[f"{part}_rows"] for run in runs],
            )
            for part in _PARTS
        )
        return 100 * (train + test) / 2 if self._rows.classes else np.sqrt(test)


def _class_scores(y: Tensor, predicted: Tensor, classes: int) -> dict[str, float]:
    from sklearn.metrics import precision_recall_fscore_support

    average = "binary" if classes == 2 else "macro"
    scores = precision_recall_fscore_support(y.cpu(), predicted.cpu(), average=average, zero_division=0)
    return dict(zip(("precision", "recall", "f1"), scores, strict=False))

"""What the protocols on extreme learning machines share: their features, and one traced LASSO run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfb._support.checks import check_count, check_range
from torchfb.experiments._spelling import check_choice
from torchfb.experiments._splits import SCALINGS, Pair, scaled
from torchfb.experiments._study import LEAST_ERROR, MethodRun, Study
from torchfb.linear import LassoResult, lasso
from torchfb.methods import Auto, Method
from torchfb.nn import ELMHead


@dataclass(frozen=True)
class Split:
    """The features H and the targets T, as (rows, outputs), of training rows and of test rows.

    Attributes:
        lower_bounds: Those on the training objective, by ``lam``, kept for the next method.
    """

    train: Pair
    test: Pair
    lower_bounds: dict[float, float] = field(default_factory=dict)


@dataclass(kw_only=True)
class ELMStudy(Study):
    """Methods on ``‖Hx − T‖² + lam·‖x‖₁`` from zero, followed by the default solver.

    Attributes:
        hidden: The number of random units, or None for the inputs themselves.
        activation: That of the units, as for :class:`torchfb.ELMHead`.
        scaling: "standard", "minmax" or "none", learnt from the training rows.
        lam: The L1 strength, or "cv" to choose it on each split's training rows.
    """

    hidden: int | None = 30
    activation: str | Callable[[Tensor], Tensor] = "sigmoid"
    scaling: str = "standard"
    lam: Any = 0.1

    def __post_init__(self) -> None:
        if self.hidden is not None:
            check_count("hidden", self.hidden)
        self._layer(1, seed=0)  # it refuses an unknown activation
        check_choice("a scaling", self.scaling, SCALINGS)
        for lam in () if isinstance(self.lam, str) and self.lam == "cv" else self.strengths:
            check_range('lam, unless it is "cv",', lam, ends="[)")
        super().__post_init__()

    @property
    def strengths(self) -> Sequence[Any]:
        """The values that ``lam`` offers."""
        return [self.lam]

    @property
    def notes(self) -> list[str]:
        units = f", and pass through {getattr(self.activation, '__name__', self.activation)} units"
        return [
            f"Inputs are {SCALINGS[self.scaling]}{units if self.hidden else ''}.",
            "auto is the default solver, run to its certificate. Its calls are its iterations, each of which "
            "costs about two Gram products, after one factorisation; another method's call is one. Plots "
            "against iterations show its final value as a level line.",
            "Objective error is (F − F*)/F(0), with F* a certified lower bound on the optimum at that λ.",
        ]

    def split(
        self, parts: Sequence[Pair], seed: int, classes: int | None = None, categorical: Sequence[int] = ()
    ) -> Split:
        """Pass training and test inputs through the papers' random layer, and make classes one-hot."""
        inputs = scaled(parts[0][0], parts[1][0], self.scaling, categorical)
        layer = self._layer(inputs[0].shape[1], seed).to(inputs[0].device, torch.float64)
        targets = [(one_hot(y, classes) if classes else y.reshape(len(y), -1)).double() for _, y in parts]
        return Split(*zip(map(layer.features, inputs), targets, strict=True))  # type: ignore[arg-type]

    def strength(self, split: Split) -> float:
        """``lam`` as a number."""
        return lasso(*split.train, "cv").lam if self.lam == "cv" else float(self.lam)

    def fit(self, H: Tensor, T: Tensor, method: Method, lam: float, callback: Any = None) -> LassoResult:
        """All of a method's iterations, or the default solver's certified answer."""
        if isinstance(method, Auto):
            return lasso(H, T, lam)
        return lasso(H, T, lam, method=method, tol=0, max_iter=self.iterations, callback=callback)

    def solve(
        self, split: Split, method: Method, lam: float, watch: Callable[[Tensor], bool | None]
    ) -> MethodRun:
        """Run one method. ``watch`` sees zero and each iterate, or only the default solver's answer."""
        H, T = split.train
        run, at_zero = MethodRun(), float(T.square().sum()) or 1.0
        if lam not in split.lower_bounds:
            with MethodRun().catching():  # if it stops early, its bound is only looser
                optimum = lasso(H, T, lam, tol=LEAST_ERROR)
            split.lower_bounds[lam] = optimum.objective - optimum.gap * at_zero
        if not isinstance(method, Auto):
            watch(H.new_zeros(H.shape[1], T.shape[1]))
        with run.catching():
            result = self.fit(H, T, method, lam, lambda iterate: watch(iterate.x))
        if isinstance(method, Auto):
            watch(result.x)
        objective = run.trace(result, at_zero)
        run.curves["objective_error"] = np.maximum(
            (objective - split.lower_bounds[lam]) / at_zero, LEAST_ERROR
        )
        return run

    def _layer(self, inputs: int, seed: int) -> ELMHead:
        return ELMHead(
            inputs, self.hidden, 1, activation=self.activation, init="uniform", bias=False, seed=seed
        )

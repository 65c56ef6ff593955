"""What a protocol is: the runs that one seed needs, and how they become figures and curves."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from torchfb._support.checks import check_count, check_range
from torchfb.experiments._figures import Line, Panel
from torchfb.experiments._labelling import labelled
from torchfb.experiments._spelling import check_keys
from torchfb.methods import Auto, Method
from torchfb.result import ConvergenceWarning, Result

LEAST_ERROR = 1e-10  # relative objective errors are not resolved below it, well above float64's round-off
BLOW_UP = 100  # times a run's best objective error; the ripples of stable inertial runs stay below it
_MOST_POINTS = 1000  # of a line: more than a plot has pixels


@dataclass
class MethodRun:
    """One method on one problem.

    Attributes:
        scores: Figures for the table, by column.
        curves: Sequences for the plots. One that ends early is taken to stay at its last value.
        warning: What the solver had to say, if the run blew up or did not converge.
        solution: The last iterate, where a plot needs it.
    """

    scores: dict[str, float] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    warning: str | None = None
    solution: Any = None

    @property
    def blew_up(self) -> bool:
        """Whether it ended far above its best objective error."""
        return bool(self.curves["objective_error"][-1] > BLOW_UP * self.curves["objective_error"].min())

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Keep a ConvergenceWarning in :attr:`warning`, and let other warnings pass."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            yield
        for found in caught:
            if issubclass(found.category, ConvergenceWarning):
                self.warning = str(found.message)
            else:
                warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)

    def trace(self, result: Result, first: float) -> np.ndarray:
        """Take the curves of cost and objective from a history that began at ``first``; return the last."""
        records = [(r.iteration, r.evaluations, r.seconds, r.objective) for r in result.history]
        iterations, calls, seconds, objective = np.array([(0, 0, 0, first), *records]).T
        objective[-1] = result.objective  # a direct solve has no history
        self.curves |= {"iterations": iterations, "calls": calls, "seconds": seconds, "objective": objective}
        return objective

    def at(self, curve: str, index: int) -> float:
        """One value of a curve."""
        return float(self.curves[curve][min(index, len(self.curves[curve]) - 1)])

    def score_cost(self, index: int = -1) -> None:
        """Score the iterations, calls and seconds up to that entry of the curves."""
        self.scores |= {cost: self.at(cost, index) for cost in ("iterations", "calls", "seconds")}


Job = Callable[[], dict[str, MethodRun]]
"""Builds one problem and runs methods on it. It may be sent to another process."""
Runs = Mapping[str, Sequence[MethodRun]]
"""Each method's runs, over all seeds and splits."""


@dataclass(kw_only=True)
class Study(ABC):
    """One protocol with its settings. The fields of a subclass are the keys of its YAML.

    Attributes:
        label: Names its rows and panels.
        methods: The rows of its table; a mapping from labels once the study is built.
        iterations: The most that a method takes.
        paper: The printed figures, by method and then by column.
        family: The base class of its methods.
    """

    label: str = ""
    methods: Any
    iterations: int = 300
    paper: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    family: ClassVar[type] = Method

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        given, self.methods = self.methods, {}
        self.add_methods(given)
        check_keys("paper", self.paper, self.methods)
        for method, figures in self.paper.items():
            check_keys(f"paper's {method}", figures, self.columns)
            for column, figure in figures.items():
                check_range(f"The paper's {column}", figure, ends="[)")

    def add_methods(self, given: Any) -> None:
        """Give these methods rows. Forward–backward methods are followed by the default solver."""
        self.methods = labelled(given, self.family, self.methods)
        if self.family is Method and self.adds_auto:
            others = {label: method for label, method in self.methods.items() if not isinstance(method, Auto)}
            self.methods = labelled("auto", Method, others)

    @property
    def adds_auto(self) -> bool:
        """Whether the default solver gets a row without being asked for."""
        return True

    @property
    @abstractmethod
    def notes(self) -> list[str]:
        """How to read its rows."""

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The scores that the table shows."""

    @abstractmethod
    def jobs(self, seed: int) -> list[Job]:
        """The work for one seed."""

    @abstractmethod
    def panels(self, runs: Runs) -> dict[str, list[Panel]]:
        """This study's panels in each plot, by the plot's name."""

    def select(self, runs: Sequence[MethodRun]) -> Sequence[MethodRun]:
        """Of one method's runs for one seed, those that count: one for each split."""
        return runs

    def pool(self, runs: Sequence[MethodRun]) -> dict[str, float]:
        """One seed's scores from those of its splits. The median keeps a blow-up from hiding the rest."""
        pooled = {}
        for column in runs[0].scores:
            values = [run.scores[column] for run in runs]
            pooled[column] = float(np.median(values) if column == "objective_error" else np.mean(values))
        return pooled

    def objective_panel(self, runs: Runs, cost: str = "calls", error: str = "objective error") -> Panel:
        """The median error against the median calls or seconds, iteration by iteration, and the blow-ups."""
        lines = {}
        for method, its_runs in runs.items():
            calls, errors = (stack(its_runs, curve) for curve in (cost, "objective_error"))
            shown = np.flatnonzero(np.median(calls, 0))
            if len(shown) > _MOST_POINTS:
                shown = shown[np.unique(np.geomspace(1, len(shown), _MOST_POINTS).round().astype(int)) - 1]
            calls, errors = calls[:, shown], errors[:, shown]
            blow_ups = [np.stack([calls[i], errors[i]], 1) for i, run in enumerate(its_runs) if run.blew_up]
            lines[method] = Line.of_runs(np.median(calls, 0), errors, np.median(errors, 0), blow_ups=blow_ups)
        return Panel(
            self.label, "gradient calls" if cost == "calls" else cost, error, lines, log_x=True, log_y=True
        )


def stack(runs: Sequence[MethodRun], curve: str, length: int | None = None) -> np.ndarray:
    """The runs' curves as rows, cut or continued to ``length``; by default that of the longest."""
    curves = [run.curves[curve][:length] for run in runs]
    length = length or max(map(len, curves))
    return np.stack([np.pad(values, (0, length - len(values)), "edge") for values in curves])

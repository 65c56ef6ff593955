"""Running studies over seeds, and gathering their runs into a report."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from torchfb._support.checks import check_count
from torchfb.experiments._figures import Panel
from torchfb.experiments._report import Report, check_folder
from torchfb.experiments._study import BLOW_UP, MethodRun, Study
from torchfb.experiments._workers import run_jobs

_Grouped = dict[str, dict[int, list[MethodRun]]]
"""One study's runs, by method and then by seed."""


@dataclass
class Experiment:
    """Studies of one protocol that share a table, run with the seeds 0 to ``seeds`` − 1."""

    name: str
    title: str
    studies: Sequence[Study]
    seeds: int
    processes: int = 1
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_count("seeds", self.seeds)
        check_count("jobs", self.processes)
        labels = [study.label for study in self.studies]
        if len(set(labels)) < len(labels):
            raise ValueError(f"The studies have the labels {labels}; give each a label of its own.")

    def check_folder(self, folder: Path) -> None:
        """Refuse, before the work, a folder in which the report's tables would replace an input."""
        check_folder(folder, self._inputs())

    def run(self) -> Report:
        """Run every job."""
        by_seed: list[dict[str, Any]] = []
        by_fold: list[dict[str, Any]] = []
        plots: dict[str, list[Panel]] = defaultdict(list)
        notes = [self._spread_note(), *self.notes, *chain(*(study.notes for study in self.studies))]
        for study, grouped in zip(self.studies, self._run_studies(), strict=True):
            runs: dict[str, list[MethodRun]] = defaultdict(list)
            for method, seeds in grouped.items():
                for seed, candidates in seeds.items():
                    row, kept = (
                        {"study": study.label, "method": method, "seed": seed},
                        study.select(candidates),
                    )
                    by_seed.append(row | _scores(study, kept))
                    by_fold += (row | {"fold": fold} | _scores(study, [run]) for fold, run in enumerate(kept))
                    runs[method] += kept
            notes += filter(None, (_warning_note(study, *item) for item in runs.items()))
            for name, panels in study.panels(runs).items():
                plots[name] += panels
        if any(row["blow_ups"] for row in by_seed):
            notes.append(f"A blow-up is a run that ends at over {BLOW_UP} times its best objective error.")
        paper = {(s.label, method): figures for s in self.studies for method, figures in s.paper.items()}
        report = Report(self.title, by_seed, paper, plots, list(dict.fromkeys(notes)), by_fold)
        report._inputs = self._inputs()
        return report

    def _inputs(self) -> list[Path]:
        """The tables and pictures that the studies name."""
        named = (getattr(study, setting, None) for study in self.studies for setting in ("data", "image"))
        return [Path(name).expanduser().absolute() for name in named if isinstance(name, str | Path)]

    def _run_studies(self) -> list[_Grouped]:
        grouped: list[_Grouped] = [defaultdict(lambda: defaultdict(list)) for _ in self.studies]
        work = [
            (group, seed, job)
            for study, group in zip(self.studies, grouped, strict=True)
            for seed in range(self.seeds)
            for job in study.jobs(seed)
        ]
        results = run_jobs([job for *_, job in work], self.processes, self.name)
        for (group, seed, _), result in zip(work, results, strict=True):
            for method, run in result.items():
                group[method][seed].append(run)
        return grouped

    def _spread_note(self) -> str:
        if self.seeds == 1:
            return "Seed 0 only. Calls and times are those of one run."
        return f"Mean ± standard deviation over the seeds 0 to {self.seeds - 1}. Calls and times are per run."


def _scores(study: Study, runs: Sequence[MethodRun]) -> dict[str, Any]:
    scores = study.pool(runs)
    return {
        **{column: scores[column] for column in study.columns},
        "blow_ups": sum(run.blew_up for run in runs),
        "warnings": sum(run.warning is not None for run in runs),
    }


def _warning_note(study: Study, method: str, runs: Sequence[MethodRun]) -> str | None:
    messages = [run.warning for run in runs if run.warning]
    if not messages:
        return None
    row = ", ".join(filter(None, (study.label, method)))
    return (
        f"{row}: {len(messages)} of {len(runs)} runs warned, and are in the means. The first: {messages[0]}"
    )

"""The outcome of an experiment, and its files."""

from __future__ import annotations

import io
import os
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb.experiments._figures import Line, Panel, draw
from torchfb.experiments._tabulation import Paper, as_latex, as_markdown, as_text, cells, summarise
from torchfb.storage._internal import check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("table.csv", "seeds.csv", "folds.csv", "curves.csv", "table.tex", "table.md")


class Report:
    """What :func:`compare` and :func:`compare_on` return. It prints as a table.

    Attributes:
        title: What was compared.
        table: A DataFrame with a row for each method. A score's column holds its mean over the seeds, and
            the one ending in ``_sd`` its standard deviation. ``blow_ups`` counts the runs that ended at over
            100 times their best objective error, and ``warnings`` those that gave a warning.
        by_seed: The DataFrame behind it, with a row for each method and seed.
        by_fold: The same, with a row for each fold too.
        notes: How to read the table, and what the solvers warned of.
    """

    _inputs: Sequence[Path] = ()  # the files that the experiment read

    def __init__(
        self,
        title: str,
        records: Sequence[Mapping[str, Any]],
        paper: Paper,
        plots: Mapping[str, Sequence[Panel]],
        notes: Sequence[str],
        folds: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        self.title, self.notes, self._plots = title, tuple(notes), dict(plots)
        self.by_seed, self.by_fold = pd.DataFrame(records), pd.DataFrame(folds)
        self.table = summarise(self.by_seed, paper)

    def __repr__(self) -> str:
        notes = "\n".join(textwrap.fill(note, 110, subsequent_indent="  ") for note in self.notes)
        return f"{self.title}\n\n{as_text(cells(self.table))}\n\n{notes}"

    def __getstate__(self) -> dict[str, Any]:
        plots = {name: list(map(asdict, panels)) for name, panels in self._plots.items()}
        return vars(self) | {"_plots": plots, "_inputs": (), "version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded("report", "The report", state, state.pop("version", 1))
        vars(self).update(state)
        self._plots = {name: list(map(_panel, panels)) for name, panels in state["_plots"].items()}

    def to_markdown(self) -> str:
        """The table in Markdown."""
        return as_markdown(cells(self.table))

    def to_latex(self) -> str:
        """The table as a LaTeX ``tabular``."""
        return as_latex(cells(self.table))

    def figures(self) -> dict[str, Figure]:
        """The plots as new matplotlib figures, by name. "objective" is its error against gradient calls."""
        return {name: draw(panels) for name, panels in self._plots.items()}

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the files into ``folder``, and return its path. None is written until all are drawn.

        They are ``table.csv``, ``table.tex``, ``table.md``, ``seeds.csv``, ``folds.csv``, each plot as PNG
        and PDF, and the plots' points in ``curves.csv``.

        Raises:
            ValueError: One of them would replace the file that the data came from.
        """
        path, files = Path(folder).expanduser(), self._files()
        check_folder(path, self._inputs, files)
        path.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write_atomically(path / name, content)
        return path

    def _repr_markdown_(self) -> str:
        return "\n\n".join([f"**{self.title}**", self.to_markdown(), *self.notes]).replace("F*", r"F\*")

    def _files(self) -> dict[str, bytes]:
        frames = self.table, self.by_seed, self.by_fold, self._curves()
        texts = [frame.to_csv(index=False) for frame in frames]
        texts += [self.to_latex() + "\n", self._repr_markdown_() + "\n"]
        files = {name: text.encode() for name, text in zip(_TABLES, texts, strict=True)}
        for name, figure in self.figures().items():
            for kind in "png", "pdf":
                figure.savefig(content := io.BytesIO(), format=kind)
                figure.set_layout_engine("none")  # laying it out again would take longer than drawing
                files[f"{name}.{kind}"] = content.getvalue()
        return files

    def _curves(self) -> pd.DataFrame:
        return pd.concat(
            pd.DataFrame(
                {"plot": name, "panel": panel.title, "line": label, "x": line.x, "y": line.y}
            ).assign(low=line.low, high=line.high)
            for name, panels in self._plots.items()
            for panel in panels
            for label, line in panel.lines.items()
        )


def check_folder(folder: Path, inputs: Sequence[Path], names: Iterable[str] = _TABLES) -> None:
    """Refuse to save a report where a file of one of its ``names`` is an input, or cannot be replaced."""
    for name in names:
        if (file := (folder / name).expanduser().resolve()).exists():
            check_writable(file, inputs)


def _panel(saved: dict[str, Any]) -> Panel:
    return replace(Panel(**saved), lines={label: Line(**line) for label, line in saved["lines"].items()})

"""The files that the commands write."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfb.cli._summary import Outcome
from torchfb.data import Evaluation, write_csv
from torchfb.data._internal import as_typed
from torchfb.storage import save
from torchfb.storage._internal import check_writable, write_atomically

# Which plots a report has is known only after the fit.
_PLOTS = "calibration confusion effects importance lam predictions residuals roc weights"
REPORT_FILES = ("held_out.csv", *(f"{name}.png" for name in _PLOTS.split()))


def check_outputs(out: str | None, report: str | None, inputs: Sequence[str | Path]) -> None:
    """Refuse places that cannot be written, or that hold an input or another output. Nothing is created."""
    model = None if out is None else check_writable(out, inputs)
    if report is None:
        return
    folder = Path(report).expanduser().resolve()
    inside = folder / "plot.png"
    try:
        check_writable(next(path for path in (inside, *inside.parents) if path.parent.exists()))
    except OSError:
        raise OSError(f"Cannot write into {report}; give --report a folder that is writable.") from None
    files = [(folder / name).resolve() for name in REPORT_FILES]
    for file in filter(Path.exists, files):
        check_writable(file, inputs)
    if model in (*files, folder, *folder.parents):
        raise ValueError(f"--report {report} needs the place of --out {out}; give the model another name.")


def write_outputs(outcome: Outcome, out: str | None, report: str | None) -> Iterator[str]:
    """Save the model and write the report, as asked, and yield each file's name once it is whole."""
    if out is not None:
        save(outcome.model, out)
        yield out
    if report is not None and outcome.held_out is not None:
        from torchfb.cli._charts import draw

        folder = Path(report).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in {
            "held_out.csv": as_csv(_held_out_columns(outcome.held_out)),
            **draw(outcome),
        }.items():
            write_atomically(folder / name, content)
            yield str(folder / name)


def prediction_columns(
    predictions: Tensor, probabilities: Tensor | None, labels: Sequence[str] | None
) -> dict[str, Any]:
    """The predictions as typed, and each class's probability to float32's seven digits."""
    columns = {"prediction": as_typed(predictions, labels)}
    if probabilities is not None:
        for label, column in zip(labels or (), probabilities.T.tolist(), strict=True):
            columns[f"probability_{label}"] = [float(f"{value:.7g}") for value in column]
    return columns


def as_csv(columns: Mapping[str, Any]) -> bytes:
    """The content of a CSV file."""
    write_csv(text := io.StringIO(), columns)
    return text.getvalue().encode()


def _held_out_columns(held_out: Evaluation) -> dict[str, Any]:
    rows = {} if held_out.rows is None else {"row": held_out.rows.tolist()}
    said = prediction_columns(held_out.predictions, held_out.probabilities, held_out.labels)
    return {**rows, "actual": as_typed(held_out.y, held_out.labels), **said}

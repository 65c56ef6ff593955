"""The summary of a fit, as data and as text."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from typing import Any

from rich.cells import cell_len
from torch import nn

from torchfb import losses
from torchfb.data import Evaluation, Examples, TableModel
from torchfb.data._internal import Solution, coded_features, counted, highest_level, printable, residual_range
from torchfb.nn import ELMHead, LinearHead, LinearSVM

_TITLES = {"auc": "AUC", "f1": "F-measure", "rmse": "RMSE", "mae": "MAE", "r2": "R²"}
_EFFECTS = {"labels": "Log odds", "classes": "Logits", "counts": "Log of the mean"}
_MOST_LISTED = 10  # columns or coefficients; --json has them all
_MOST_CLASSES_LISTED = 6  # side by side, in a terminal's width
_LEAST_LISTED_SHARE = 0.005  # a smaller one would show as 0%


@dataclass(frozen=True)
class Outcome:
    """A finished fit.

    Attributes:
        source: The data set, file or config, as it was named.
        model: What was fitted, with its preprocessing if it came from a table.
        result: The solver's result, if the model was solved rather than trained.
        held_out: Predictions for the rows that were held out, where those are known.
        logged: The validation metrics, which stand in where ``held_out`` is None.
        folds: The number of folds, if the rows were held out in turn.
        notes: What was assumed, left out or missing.
        importance: Each column's share in what moves the outputs, largest first, if the model has columns.
        examples: The table's rows, if there is a table.
    """

    source: str
    model: TableModel | nn.Module
    result: Solution | None
    held_out: Evaluation | None
    logged: dict[str, float] = field(default_factory=dict)
    folds: int | None = None
    notes: tuple[str, ...] = ()
    importance: dict[str, float] | None = None
    examples: Examples | None = None

    @property
    def module(self) -> nn.Module:
        """The model without its preprocessing."""
        return self.model.module if isinstance(self.model, TableModel) else self.model


def summarise(outcome: Outcome, seconds: float) -> dict[str, Any]:
    """The facts that ``--json`` prints. Those that do not apply are None."""
    held_out, result, module = outcome.held_out, outcome.result, outcome.module
    table = outcome.model if isinstance(outcome.model, TableModel) else None
    weights = [parameter for parameter in module.parameters() if parameter.ndim > 1]
    loss = module.loss if isinstance(module, ELMHead | LinearHead) else None
    residuals = table.residuals if table else ()
    return {
        "source": outcome.source,
        "model": _kind(module),
        "task": held_out and ("regression" if held_out.labels is None else "classification"),
        "target": table and table.target,
        "columns": table and table.preprocessor.columns,
        "labels": held_out and held_out.labels,
        "positive": held_out and held_out.positive,
        "rows": held_out and len(held_out.y),
        "folds": outcome.folds,
        "scores": held_out.scores if held_out else outcome.logged,
        "intervals": held_out and held_out.intervals(),
        "baseline": held_out and held_out.baseline,
        "residual_range": residual_range(residuals, 0.9).tolist()
        if highest_level(len(residuals)) >= 0.9
        else None,
        "importance": outcome.importance,
        "coefficients": table and _by_importance(table, outcome.importance or {}),
        "intercepts": table and table.intercepts,
        "loss": loss if isinstance(loss, str | None) else loss.name,
        "exposure": table and table.exposure,
        "lam": getattr(result, "lam", None),
        "l2": getattr(result, "l2", None),
        "power": getattr(loss, "power", None),
        "theta": getattr(loss, "theta", None),
        "C": module.C if isinstance(module, LinearSVM) else None,
        "nonzero": sum(int(weight.count_nonzero()) for weight in weights),
        "weights": sum(weight.numel() for weight in weights),
        "gap": result and result.gap,
        "status": result and str(result.status),
        "seconds": seconds,
        "notes": outcome.notes,
        "files": [],
    }


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, in which an undefined score is null."""
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None), indent=2)


def as_text(summary: dict[str, Any]) -> str:
    """Paragraphs for a person: what the model is worth, what it relies on, and last how it was solved."""
    notes = [f"Note: {note}" for note in summary["notes"]]
    files = [f"Wrote {file}" for file in summary["files"]]
    parts = _verdict, _scores, _importance, _coefficients, _model
    paragraphs = [[_heading(summary), *notes], *(part(summary) for part in parts), files]
    return printable("\n\n".join("\n".join(lines) for lines in paragraphs if lines))


def _by_importance(table: TableModel, shares: dict[str, float]) -> dict[str, dict[str, float]] | None:
    """The coefficients, with those of the columns that matter most first."""
    order = sorted(coded_features(table.preprocessor), key=lambda feature: -shares.get(feature.column, 0))
    found = table.coefficients
    return found and {output: {f.name: weights[f.name] for f in order} for output, weights in found.items()}


def _kind(module: Any) -> str:
    if isinstance(module, ELMHead | LinearHead):
        return "linear" if getattr(module, "hidden_features", None) is None else "elm"
    return "svm" if isinstance(module, LinearSVM) else type(module).__name__


def _heading(summary: dict[str, Any]) -> str:
    facts = []
    if summary["rows"]:
        facts.append(counted(summary["rows"], "held-out row"))
    if summary["columns"]:
        facts.append(counted(len(summary["columns"]), "input column"))
    if summary["task"]:
        facts.append(f"{len(summary['labels'])} classes" if summary["labels"] else "regression")
    if summary["exposure"] is not None:
        facts.append(f"in proportion to {summary['exposure']!r}")
    if summary["positive"] is not None:
        facts.append(f"the positive class is {summary['positive']!r}")
    return f"{summary['source']}: {', '.join(facts)}" if facts else summary["source"]


def _verdict(summary: dict[str, Any]) -> list[str]:
    scores, baseline = summary["scores"], summary["baseline"]
    if not baseline:
        return []
    if not summary["labels"]:
        error, guessed = _number(scores["mae"]), _number(baseline["mae"])
        lines = [f"On unseen rows the model is off by {error} on average; guessing the mean, by {guessed}."]
        if summary["residual_range"]:
            low, high = (_number(margin, "+") for margin in summary["residual_range"])
            lines.append(f"Nine true values in ten lie between {low} and {high} from the prediction.")
        return lines
    right, guessed = (f"{found['accuracy']:.1%}" for found in (scores, baseline))
    lines = [f"The model is right on {right} of unseen rows; guessing the commonest class, on {guessed}."]
    if summary["positive"] is not None and math.isfinite(scores["sensitivity"] + scores["specificity"]):
        found, alarms = f"{scores['sensitivity']:.0%}", f"{1 - scores['specificity']:.0%}"
        lines.append(
            f"It finds {found} of {summary['positive']!r}, with a false alarm on {alarms} of the others."
        )
    return lines


def _scores(summary: dict[str, Any]) -> list[str]:
    def shown(name: str, value: float) -> str:
        return "-" if math.isnan(value) else _number(value) if name in ("rmse", "mae") else f"{value:.3f}"

    title = f"Held out, in {counted(summary['folds'], 'fold')}" if summary["folds"] else "Held out"
    rows = [[title, "model"]]
    if summary["baseline"]:
        rows[0] += ["majority" if summary["labels"] else "mean", "model's 95% interval"]
    for name, value in summary["scores"].items():
        rows.append([_TITLES.get(name, name.replace("_", " ")), shown(name, value)])
        if summary["baseline"]:
            low, high = (shown(name, end) for end in summary["intervals"][name])
            rows[-1] += [shown(name, summary["baseline"][name]), "-" if low == "-" else f"{low} to {high}"]
    return _aligned(rows)


def _importance(summary: dict[str, Any]) -> list[str]:
    shares = list((summary["importance"] or {}).items())
    listed = [(name, share) for name, share in shares[:_MOST_LISTED] if share >= _LEAST_LISTED_SHARE]
    if listed and (rest := shares[len(listed) :]):
        listed.append((f"({len(rest):,} more)", sum(share for _, share in rest)))
    return _aligned([["Columns that matter", "share"], *([name, f"{share:.0%}"] for name, share in listed)])


def _coefficients(summary: dict[str, Any]) -> list[str]:
    coefficients = summary["coefficients"]
    if not coefficients:
        return []
    outputs = (
        list(coefficients)[:_MOST_CLASSES_LISTED] if summary["positive"] is None else [summary["positive"]]
    )
    used = [
        name for name in coefficients[outputs[0]] if any(coefficients[output][name] for output in outputs)
    ]
    targets = losses.resolve(summary["loss"]).targets if summary["loss"] in losses.NAMES else "numbers"
    rows = [[f"{_EFFECTS.get(targets, 'Coefficients')}, per unit", *(f"for {name!r}" for name in outputs)]]
    rows.append(["(intercept)", *(_number(summary["intercepts"][output]) for output in outputs)])
    rows += [
        [name, *(_number(coefficients[output][name]) for output in outputs)]
        for name in used[: 2 * _MOST_LISTED]
    ]
    cut = len(used) > 2 * _MOST_LISTED or (summary["positive"] is None and len(outputs) < len(coefficients))
    remarks = {
        "  (a category is against its column's commonest)": any("=" in name for name in used),
        "  (--json gives them all)": cut,
    }
    return _aligned(rows) + [remark for remark, applies in remarks.items() if applies]


def _model(summary: dict[str, Any]) -> list[str]:
    facts = {"total time": f"{summary['seconds']:.1f} s"}
    facts["non-zero weights"] = f"{summary['nonzero']:,} of {summary['weights']:,}"
    if summary["status"]:
        gap = "none" if summary["gap"] is None else f"{summary['gap']:.1e}"
        facts["duality gap"] = f"{gap} ({summary['status']})"
    facts |= {
        name: f"{summary[name]:.4g}"
        for name in ("lam", "l2", "C", "power", "theta")
        if summary[name] is not None
    }
    kind = summary["model"] + (f", {summary['loss']} loss" if summary["loss"] else "")
    title = f"Model: {kind}, fitted on {'all' if summary['folds'] else 'the training'} rows"
    return [title, *(f"  {name:<22}{value}" for name, value in facts.items())]


def _number(value: float, sign: str = "") -> str:
    """Four significant digits, or all the whole ones of a sum of money."""
    return f"{value:{sign},.0f}" if 1000 <= abs(value) < 1e12 else f"{value:{sign}.4g}"


def _aligned(rows: list[list[str]]) -> list[str]:
    """A header and its indented rows, with the figures to the right; nothing if there is only a header."""
    rows = [[" ".join(printable(cell).split()) for cell in row] for row in rows]
    rows = [rows[0], *([f"  {name}", *cells] for name, *cells in rows[1:])]
    first, *others = (max(map(cell_len, column)) for column in zip(*rows, strict=True))

    def padding(cell: str, width: int) -> str:
        return " " * (width - cell_len(cell))

    lines = [
        name
        + padding(name, max(24, first))
        + "".join(padding(c, max(12, width + 3)) + c for c, width in zip(cells, others, strict=True))
        for name, *cells in rows
    ]
    return lines if len(rows) > 1 else []

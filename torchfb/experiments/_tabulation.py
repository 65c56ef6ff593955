"""Summarising records over seeds, and laying the summary out as text, Markdown or LaTeX."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

Paper = Mapping[tuple[str, str], Mapping[str, float]]
"""The printed figures, by study and method and then by column."""
Cells = list[list[str]]
"""A header and its rows."""

_KEYS = ["study", "method"]
_COUNTS = {"missed": "missed", "blow_ups": "blow-ups", "warnings": "warnings"}
"""Summed over the seeds, and shown only if there are any."""
_COLUMNS = {
    "lam": ("λ", ".2g"),
    "train_accuracy": ("train %", ".2f"),
    "test_accuracy": ("test %", ".2f"),
    "err": ("ERR%", ".2f"),
    "midway_err": ("ERR% midway", ".2f"),
    "midway_calls": ("calls midway", ".0f"),
    "train_rmse": ("train RMSE", ".3g"),
    "test_rmse": ("test RMSE", ".3g"),
    "test_mae": ("test MAE", ".3g"),
    "accuracy": ("accuracy", ".4f"),
    "precision": ("precision", ".4f"),
    "recall": ("recall", ".4f"),
    "specificity": ("specificity", ".4f"),
    "npv": ("NPV", ".4f"),
    "f1": ("F1", ".4f"),
    "psnr": ("PSNR", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "f_measure": ("F-measure", ".4f"),
    "distance": ("distance", ".1e"),
    "iterations": ("iterations", ".0f"),
    "calls": ("calls", ".0f"),
    "proxes": ("proxes", ".0f"),
    "seconds": ("seconds", ".3f"),
    "objective_error": ("objective error", ".1e"),
    "relative_residual": ("relative residual", ".1e"),
}
_LATEX = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$", "|": "$|$"}
    | {"±": r"$\pm$", "λ": r"$\lambda$", "β": r"$\beta$", "φ": r"$\varphi$", "₀": "$_0$", "ₙ": "$_n$"}
)


def summarise(records: pd.DataFrame, paper: Paper) -> pd.DataFrame:
    """A row for each study and method: each score's mean, deviation (``_sd``) and figure (``_paper``)."""
    groups = records.drop(columns="seed").groupby(_KEYS, sort=False)
    means, deviations, sums = groups.mean(), groups.std(), groups.sum()
    table = pd.DataFrame(index=means.index)
    for column in means:
        if column in _COUNTS:
            table[column] = sums[column].astype(int)
            continue
        table[column], table[f"{column}_sd"] = means[column], deviations[column]
        if any(column in figures for figures in paper.values()):
            table[f"{column}_paper"] = [paper.get(row, {}).get(column, float("nan")) for row in table.index]
    return table.reset_index()


def cells(table: pd.DataFrame) -> Cells:
    """The summary as people read it."""
    keys = _KEYS if table["study"].nunique() > 1 else ["method"]
    columns = [[key, *table[key]] for key in keys]
    for name in table:
        if name in _COUNTS and table[name].any():
            columns.append([_COUNTS[name], *map(str, table[name])])
        elif f"{name}_sd" in table:
            title, form = _COLUMNS.get(name, (name, ".4g"))
            pairs = zip(table[name], table[f"{name}_sd"], strict=True)
            columns.append([title, *(_estimate(mean, deviation, form) for mean, deviation in pairs)])
            if f"{name}_paper" in table:
                figures = table[f"{name}_paper"]
                columns.append(["paper", *("" if pd.isna(figure) else f"{figure:g}" for figure in figures)])
    return [list(row) for row in zip(*columns, strict=True)]


def _estimate(mean: Any, deviation: Any, form: str) -> str:
    if pd.isna(mean):
        return ""
    if not deviation > 1e-12 * abs(mean):  # equal but for round-off, or a single seed
        return f"{mean:{form}}"
    return f"{mean:{form}} ± {deviation:{'.0e' if form.endswith('e') else form}}"


def as_text(rows: Cells) -> str:
    """Aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_markdown(rows: Cells) -> str:
    """A pipe table."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def as_latex(rows: Cells) -> str:
    """A tabular that needs no package."""
    header, *body = (" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in rows)
    opening = r"\begin{tabular}{" + "l" * len(rows[0]) + "}"
    return "\n".join([opening, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"])

"""The plots of ``torchfb fit --report``."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text
from pandas import Series
from sklearn.metrics import roc_curve
from torch import Tensor

from torchfb._support.checks import warn
from torchfb.cli._summary import Outcome
from torchfb.data import Evaluation, TableModel
from torchfb.data._internal import listing, printable
from torchfb.linear import LassoResult
from torchfb.result import TorchfbWarning

_MOST_NAMED = 20
_MOST_POINTS = 5000
_MOST_EFFECTS, _LEAST_SHARE = 6, 0.01
_MOST_CLASSES, _MOST_CATEGORIES = 6, 10  # the commonest


def draw(outcome: Outcome) -> dict[str, bytes]:
    """The plots that suit the fit, as the names and contents of PNG files."""
    figures = {}
    for name, plot in _plots(outcome).items():
        figures[name] = Figure(figsize=(6, 4.8), layout="constrained")
        plot(figures[name].add_subplot())
    if leading := [name for name, share in (outcome.importance or {}).items() if share >= _LEAST_SHARE]:
        figures["effects"] = _effects(outcome, leading[:_MOST_EFFECTS])
    files = {}
    _choose_fonts([text for figure in figures.values() for text in figure.findobj(Text)])
    for name, figure in figures.items():
        figure.savefig(content := io.BytesIO(), format="png", dpi=130)
        files[f"{name}.png"] = content.getvalue()
    return files


def _plots(outcome: Outcome) -> dict[str, Callable[[Axes], None]]:
    held_out, result, model = outcome.held_out, outcome.result, outcome.model
    plots: dict[str, Callable[[Axes], None]] = {}
    if held_out and held_out.labels is None:
        plots |= {"predictions": partial(_predictions, held_out), "residuals": partial(_residuals, held_out)}
    elif held_out:
        plots["confusion"] = partial(_confusion, held_out)
        if (probabilities := held_out.probabilities) is not None:
            plots["calibration"] = partial(_calibration, held_out, probabilities)
            if held_out.positive is not None:
                plots["roc"] = partial(_roc, held_out, probabilities)
    if outcome.importance:
        plots["importance"] = partial(_importance, outcome.importance)
    if isinstance(result, LassoResult) and result.cv is not None and len(result.cv.lams) > 1:
        plots["lam"] = partial(_lam, result)
    if isinstance(model, TableModel) and getattr(model.module, "hidden_features", None) is None:
        plots["weights"] = partial(_weights, model, held_out.positive if held_out else None)
    return plots


def _confusion(held_out: Evaluation, axes: Axes) -> None:
    counts = held_out.confusion
    shares = counts / counts.sum(1, keepdim=True).clamp(min=1)
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.figure.colorbar(image, label="share of the true class")
    axes.set(title="Held-out rows", xlabel="predicted class", ylabel="true class")
    if len(counts) > _MOST_NAMED:
        return
    names, places = _shown(held_out.labels or ()), range(len(counts))
    axes.set_xticks(places, names, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_yticks(places, names)
    for true in places:
        for said in places:
            colour, size = "white" if shares[true, said] > 0.5 else "black", min(11, 80 / len(counts))
            axes.text(
                said, true, f"{counts[true, said]:,}", ha="center", va="center", color=colour, size=size
            )


def _calibration(held_out: Evaluation, probabilities: Tensor, axes: Axes) -> None:
    if held_out.positive is None:
        stated, index = probabilities.max(1)
        happened, event = held_out.y == index, "the most probable class"
    else:
        stated, happened = _positive(held_out, probabilities)
        event = f"'{_shown([held_out.positive])[0]}'"
    bins = stated.argsort().tensor_split(min(10, max(2, len(stated) // 20)))
    means = [[float(values[rows].double().mean()) for rows in bins] for values in (stated, happened)]
    axes.plot([0, 1], [0, 1], ":", color="grey", label="perfect calibration")
    axes.plot(*means, "o-", label=f"held-out rows, about {len(bins[0]):,} to a point")
    axes.set(title="Calibration", xlabel=f"probability given to {event}", ylabel="share of rows that had it")
    axes.legend(loc="upper left")


def _roc(held_out: Evaluation, probabilities: Tensor, axes: Axes) -> None:
    stated, happened = _positive(held_out, probabilities)
    scores = held_out.scores
    axes.plot([0, 1], [0, 1], ":", color="grey", label="guessing")
    axes.plot(*roc_curve(happened, stated)[:2], label=f"held-out rows, AUC {scores['auc']:.3f}")
    axes.plot(1 - scores["specificity"], scores["sensitivity"], "ko", label="the predictions")
    axes.set(title="ROC curve", xlabel="1 − specificity", ylabel="sensitivity")
    axes.legend(loc="lower right")


def _lam(result: LassoResult, axes: Axes) -> None:
    assert result.cv is not None
    lams, scores = result.cv.lams.cpu(), result.cv.scores.cpu()
    for l2, errors in zip(result.cv.l2s.tolist(), scores, strict=True):
        axes.plot(lams, errors, ".-", label=f"l2 = {l2:.3g}")
    axes.plot(result.lam, scores.min(), "k*", markersize=13, label="chosen")
    axes.set(title="Choice of lam, within the training rows", xlabel="lam", ylabel="held-out squared error")
    if lams.min() > 0:
        axes.set_xscale("log")
    if scores.max() > (ceiling := 1.5 * float(scores[:, 0].max())):  # overfitting would flatten the rest
        axes.set_ylim(0, ceiling)
    axes.legend(fontsize="small")


def _importance(shares: dict[str, float], axes: Axes) -> None:
    names = list(shares)[:_MOST_NAMED][::-1]
    bars = axes.barh(range(len(names)), [100 * shares[name] for name in names], tick_label=_shown(names))
    axes.bar_label(bars, fmt="%.0f%%", padding=2, size="small")
    axes.margins(x=0.1)
    axes.set(
        title="Columns that the model relies on", xlabel="share in how far shuffling moves the outputs, %"
    )


def _effects(outcome: Outcome, columns: list[str]) -> Figure:
    """Each column's partial dependence, on one scale."""
    model, examples, held_out = outcome.model, outcome.examples, outcome.held_out
    assert isinstance(model, TableModel) and examples is not None and held_out is not None  # noqa: PT018
    if model.labels is None:
        shown, meaning = [model.target], _shown([model.target])[0]
        meaning += "" if model.exposure is None else " per unit of exposure"
    elif held_out.positive is not None:
        shown, meaning = [held_out.positive], f"probability of '{_shown([held_out.positive])[0]}'"
    else:
        commonest = examples.y.bincount().argsort(descending=True, stable=True)[:_MOST_CLASSES]
        shown, meaning = [model.labels[index] for index in sorted(commonest.tolist())], "probability"
    across = min(3, len(columns)) if len(columns) != 4 else 2
    down = math.ceil(len(columns) / across)
    figure = Figure(figsize=(2.6 + 3.2 * across, 0.8 + 3 * down), layout="constrained")
    for place, column in enumerate(columns, 1):
        axes = figure.add_subplot(down, across, place, sharey=next(iter(figure.axes), None))
        means = model.partial_dependence(examples, column)[shown]
        if column in examples.categories:
            counts = Series(examples.x[:, examples.columns.index(column)].numpy()).value_counts().sort_index()
            means = means.iloc[sorted((-counts.to_numpy()).argsort(kind="stable")[:_MOST_CATEGORIES])]
            lines = axes.plot(means.to_numpy(), "o")
            axes.set_xticks(
                range(len(means)), _shown(means.index), rotation=30, ha="right", rotation_mode="anchor"
            )
            axes.margins(x=0.5 / len(means))
        else:
            lines = axes.plot(means.index, means.to_numpy(), ".-")
            axes.locator_params("x", nbins=5)
        axes.set_xlabel(f"{_shown([column])[0]} ({(outcome.importance or {})[column]:.0%})")
        axes.grid(axis="y", alpha=0.3)
    figure.suptitle("The mean prediction if every row had this value")
    figure.supylabel(meaning, size="medium")
    if len(shown) > 1:
        figure.legend(lines, _shown(shown), loc="outside right center")
    return figure


def _weights(model: TableModel, positive: str | None, axes: Axes) -> None:
    weight, labels = model.module.weight.detach().cpu(), model.labels
    towards = labels.index(positive) if labels and positive is not None else 1
    sizes = (2 * towards - 1) * weight[0] if len(weight) == 1 else weight.norm(dim=0)
    largest = sizes.abs().argsort(descending=True)[:_MOST_NAMED].flip(0)
    names = _shown(model.preprocessor.features)
    axes.barh(range(len(largest)), sizes[largest], tick_label=[names[index] for index in largest])
    axes.axvline(0, color="black", linewidth=0.8)
    meaning = "length over the classes" if len(weight) > 1 else "weight"
    if labels and len(weight) == 1:
        meaning += f", towards '{_shown(labels)[towards]}'"
    axes.set(title="Largest weights on the standardised inputs", xlabel=meaning)


def _predictions(held_out: Evaluation, axes: Axes) -> None:
    _scatter(axes, held_out.y, held_out.predictions)
    axes.axline((float(held_out.y[0]),) * 2, slope=1, linestyle=":", color="grey")  # type: ignore[arg-type]
    axes.set(title=f"Held-out rows, R² {held_out.scores['r2']:.3f}", xlabel="true value", ylabel="prediction")


def _residuals(held_out: Evaluation, axes: Axes) -> None:
    _scatter(axes, held_out.predictions, held_out.y - held_out.predictions)
    axes.axhline(0, linestyle=":", color="grey")
    axes.set(title="Held-out errors", xlabel="prediction", ylabel="true value − prediction")


def _scatter(axes: Axes, x: Tensor, y: Tensor) -> None:
    rows = torch.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS), dtype=torch.float64).long()
    axes.scatter(x[rows], y[rows], s=12, alpha=0.5, linewidths=0)


def _positive(held_out: Evaluation, probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's probability of the positive class, and whether it is of that class."""
    index = (held_out.labels or ()).index(held_out.positive)
    return probabilities[:, index], held_out.y == index


def _choose_fonts(texts: list[Text]) -> None:
    """Add installed fonts for the letters that the usual one lacks, or warn that there are none."""
    lacking, families = {ord(letter) for text in texts for letter in text.get_text()}, []
    others = (font.fname for font in fontManager.ttflist if not font.name.startswith("Last Resort"))
    for font in map(get_font, chain([findfont(FontProperties())], others)):
        if covered := set(filter(font.get_char_index, lacking)):
            families.append(font.family_name)
        if not (lacking := lacking - covered):
            break
    for text in texts:
        text.set_fontfamily(families)
    if lacking:
        warn(
            f"No installed font has {listing(map(chr, sorted(lacking)))}, so the plots show boxes there. "
            "Install one, such as Noto Sans, or rename those columns and categories.",
            TorchfbWarning,
        )


def _shown(names: Sequence[str]) -> list[str]:
    """Names short enough for an axis, whose dollar signs do not start a formula."""
    lines = (" ".join(printable(name).split()) for name in names)
    return [(line if len(line) <= 28 else f"{line[:27]}…").replace("$", r"\$") for line in lines]

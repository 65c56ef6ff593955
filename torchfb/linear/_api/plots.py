"""Pictures of a path and of its cross-validation curve."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from torchfb.linear._selection.metrics import TITLES

if TYPE_CHECKING:
    from torchfb.linear._api.path_results import GLMCrossValidation, GLMPath

_MOST_NAMED = 10  # as many as there are colours
_COUNTS_SHOWN = 9


def plot_path(path: GLMPath, axes: Axes | None, output: int | None) -> Axes:
    """See :meth:`GLMPath.plot`."""
    x = path.x.cpu().double().numpy().reshape(*path.x.shape[:2], -1)
    if output is not None and output not in range(x.shape[2]):
        raise ValueError(f"output must be a number from 0 to {x.shape[2] - 1}, not {output!r}.")
    lengths = output is None and x.shape[2] > 1
    axes, lams, order = _strength_axes(path, axes)
    x = (np.linalg.norm(x, axis=2) if lengths else x[:, :, output or 0])[order]
    sizes, names = abs(x).max(0), path.names
    used = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    axes.plot(lams, x[:, used[_MOST_NAMED:]], color="0.8", linewidth=0.8)
    if lines := axes.plot(lams, x[:, used[:_MOST_NAMED]]):
        labels = [str(names[column]) for column in used[:_MOST_NAMED]]
        legend = axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)  # a name may hold dollar signs
    axes.set_ylabel("length of a column's coefficients" if lengths else "coefficient")
    return axes


def plot_curve(cv: GLMCrossValidation, axes: Axes | None) -> Axes:
    """See :meth:`GLMCrossValidation.plot`."""
    axes, lams, order = _strength_axes(cv.path, axes)
    mean, errors = (part.cpu().numpy()[order] for part in (cv.mean, cv.standard_error))
    axes.errorbar(lams, mean, errors, fmt="o", markersize=3.5, ecolor="0.7", capsize=2)
    for name, lam, style in ("lam_min", cv.lam_min, "--"), ("lam_1se", cv.lam_1se, ":"):
        axes.axvline(lam, color="0.2", linestyle=style, linewidth=1, label=f"{name} = {lam:.3g}")
    axes.legend()
    axes.set_ylabel(f"held-out {TITLES.get(cv.metric, cv.metric)}")
    return axes


def _strength_axes(path: GLMPath, axes: Axes | None) -> tuple[Axes, np.ndarray, np.ndarray]:
    """Axes with lam falling to the right and the columns in use on top; the sorted lams; and their order."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    lams = path.lams.cpu().double().numpy()
    order = np.argsort(-lams, kind="stable")
    lams, counts = lams[order], path.in_use.cpu().numpy()[order]
    if lams.all():
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=lams[lams > 0].min(initial=max(lams[0], 1)))
    axes.xaxis.set_inverted(True)
    axes.set_xlabel("lam")
    shown, top = (
        np.unique(np.linspace(0, len(lams) - 1, _COUNTS_SHOWN).round().astype(int)),
        axes.secondary_xaxis("top"),
    )
    top.set_xticks(lams[shown], [str(count) for count in counts[shown]])
    top.set_xticks([], minor=True)
    top.set_xlabel("columns in use")
    return axes, lams, order

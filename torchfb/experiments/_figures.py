"""Plots as plain data, and drawing them so that they can be read without colour."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = (  # colour-blind safe
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#8c6d31", "#332288"),
    *("#882255", "#999933", "#777777", "#117733", "#aa4499", "#44aa99", "#ee8866", "#bbcc33"),
)
_MARKERS = "os^DvP<X>"
_DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
_MARKS = 4  # on each line: enough to follow it, few enough that whiskers stay apart


@dataclass(frozen=True)
class Line:
    """A curve.

    Attributes:
        low, high: The least and the greatest of the runs that it sums up, if there are several.
        blow_ups: The points (x, y) of each run that blew up, to be drawn by itself.
        joined: False for loose points.
        dashed: Sets it apart from the line of ``style_of``, whose colour and marker it takes.
        reference: Whether it is a truth to compare with, and no method.
    """

    x: np.ndarray
    y: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    blow_ups: Sequence[np.ndarray] = ()
    joined: bool = True
    dashed: bool = False
    style_of: str | None = None
    reference: bool = False

    @classmethod
    def of_runs(cls, x: np.ndarray, runs: np.ndarray, y: np.ndarray | None = None, **others: Any) -> Line:
        """The range of the rows of ``runs``, around ``y`` or else their mean."""
        low, high = (runs.min(0), runs.max(0)) if len(runs) > 1 else (None, None)
        return cls(x, runs.mean(0) if y is None else y, low, high, **others)


@dataclass(frozen=True)
class Panel:
    """One pair of axes, with its lines by label; or an ``image`` in [0, 1], with any colours last."""

    title: str
    x_label: str = ""
    y_label: str = ""
    lines: Mapping[str, Line] = field(default_factory=dict)
    log_x: bool = False
    log_y: bool = False
    image: np.ndarray | None = None


def draw(panels: Sequence[Panel]) -> Figure:
    """The panels in a grid. It touches none of pyplot's state."""
    return _draw_lines(panels) if panels[0].image is None else _draw_images(panels)


def _plain(label: str) -> str:
    """A user's label, kept from being read as a formula."""
    return label.replace("$", r"\$")


def _draw_images(panels: Sequence[Panel]) -> Figure:
    from matplotlib.figure import Figure

    rows = math.ceil(len(panels) / 4)
    figure = Figure(figsize=(9.2, 2.55 * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 4, place)
        axes.imshow(np.asarray(panel.image), cmap="gray", vmin=0, vmax=1)
        axes.set_title(_plain(panel.title), fontsize="medium")
        axes.set_axis_off()
    return figure


def _draw_lines(panels: Sequence[Panel]) -> Figure:
    from matplotlib.figure import Figure

    lines = [item for panel in panels for item in panel.lines.items()]
    owners = list(dict.fromkeys(line.style_of or label for label, line in lines if not line.reference))
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows, legend_columns = math.ceil(len(panels) / columns), 2 + max(columns, 2)
    height = (3.4 if len(panels) > 1 else 4.4) * rows + 0.22 * math.ceil(len(dict(lines)) / legend_columns)
    figure = Figure(figsize=(max(4.2 * columns, 8.4), height), layout="constrained")
    handles: dict[str, Any] = {}
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        _set_up(axes, panel)
        handles |= {label: _draw_line(axes, label, line, owners) for label, line in panel.lines.items()}
    key = ["Whiskers and bands span all runs."] * any(line.low is not None for _, line in lines)
    key += ["Thin lines that end in × are runs that blew up."] * any(line.blow_ups for _, line in lines)
    figure.legend(
        list(handles.values()),
        list(map(_plain, handles)),
        loc="outside lower center",
        ncols=legend_columns,
        frameon=False,
        handlelength=3,
        title=" ".join(key) or None,
    )
    return figure


def _set_up(axes: Axes, panel: Panel) -> None:
    from matplotlib.ticker import LogFormatter

    axes.set(title=_plain(panel.title), xlabel=panel.x_label, ylabel=panel.y_label)
    axes.grid(alpha=0.25)
    log_y = panel.log_y and any((line.y > 0).any() for line in panel.lines.values())
    axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if log_y else "linear")
    if panel.log_x:
        axes.xaxis.set_minor_formatter(LogFormatter())  # "20" fits where "2 × 10¹" overlaps


def _draw_line(axes: Axes, label: str, line: Line, owners: Sequence[str]) -> Any:
    """Draw the line with its spread, and return its handle for the legend."""
    from matplotlib.collections import LineCollection

    if line.reference:
        look: dict[str, Any] = {"color": "0.8", "linewidth": 6, "zorder": 1}
        loose = {"color": "black", "marker": "+", "markersize": 14, "linestyle": "", "zorder": 3}
        return axes.plot(line.x, line.y, **(look if line.joined else loose))[0]
    owner = line.style_of or label
    number = owners.index(owner)
    colour = "black" if owner == "auto" else _COLOURS[number % len(_COLOURS)]
    marked = _marked(np.log(line.x) if axes.get_xscale() == "log" else line.x, (number + 1) / len(owners))
    (handle,) = axes.plot(
        line.x,
        line.y,
        color=colour,
        linewidth=1.4,
        linestyle=_DASHES[line.dashed if line.style_of else number % len(_DASHES)],
        marker=_MARKERS[number % len(_MARKERS)],
        markevery=marked,
        markerfacecolor="white" if line.dashed else colour,
    )
    if line.low is not None and line.high is not None:
        axes.fill_between(line.x, line.low, line.high, color=colour, alpha=0.08, linewidth=0)
        axes.vlines(line.x[marked], line.low[marked], line.high[marked], color=colour, linewidth=0.9)
    if line.blow_ups:
        axes.add_collection(LineCollection(line.blow_ups, colors=colour, linewidths=0.5, alpha=0.3, zorder=1))
        axes.scatter(
            *np.transpose([points[-1] for points in line.blow_ups]), color=colour, marker="x", zorder=3
        )
    return handle


def _marked(positions: np.ndarray, phase: float) -> list[int]:
    """Evenly spread points of a line. ``phase``, in (0, 1], shifts them away from those of other lines."""
    if not len(positions):
        return []
    wanted = positions[0] + (np.arange(_MARKS) + phase) / _MARKS * (positions[-1] - positions[0])
    return np.unique(np.abs(positions - wanted[:, None]).argmin(1)).tolist()

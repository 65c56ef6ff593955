"""The head that the command line and the scikit-learn estimators use for a table."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torchfb.linear._internal import row_keys
from torchfb.nn._elm_head import ELMHead

# Softplus scored higher on the five built-in tables than sigmoid, and direct inputs did not help.
_RANDOM_HEAD: dict[str, Any] = {"hidden_features": 300, "lam": "cv", "l2": "cv", "activation": "softplus"}

# More units fit better, but their statistics cost the square of their number, and a solve the cube.
_UNITS_PER_ROOT_ROW, _MOST_UNITS = 20, 1600
_FEW_ROWS = 1000  # below this a ridge lowers the held-out error, and searching for it is cheap


def table_head(x: Tensor, out_features: int, *, seed: int, task: Any = None, **settings: Any) -> ELMHead:
    """A learned head whose size follows the distinct rows of ``x``, unless ``settings`` describe another."""
    defaults = _RANDOM_HEAD
    is_other = settings.get("hidden_features", "auto") is None or settings.keys() & {"activation", "direct"}
    if settings.get("init", "scaled" if is_other else "learned") == "learned":
        rows = len(row_keys(x, seed).unique())
        units = min(round(_UNITS_PER_ROOT_ROW * math.sqrt(rows)), _MOST_UNITS)  # fewer if the rows are few
        defaults = {
            "hidden_features": max(1, units),
            "init": "learned",
            "l2": "cv" if rows < _FEW_ROWS else 0.0,
        }
    if settings.get("penalty") is not None:
        defaults = defaults | {"l2": 0.0}
    return ELMHead(x.shape[1], out_features=out_features, seed=seed, task=task, **defaults | settings)

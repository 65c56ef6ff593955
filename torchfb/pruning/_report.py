"""What :func:`compress` did to a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from torch import nn

from torchfb.pruning._allocation import flat_outputs
from torchfb.pruning._lockstep import Calibration

if TYPE_CHECKING:
    import pandas as pd

REPORTS: WeakKeyDictionary[nn.Module, Report] = WeakKeyDictionary()  # apart, so that models pickle as before


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What :func:`compress` did. Printing it shows all of this.

    Attributes:
        parameters_before: The original's parameters. Under a sparsity, those that are not zero.
        parameters_after: The same for the result.
        error: ‖new outputs − original outputs‖ / ‖original outputs‖ on the batches that were held out,
            without padding. NaN if none were.
        held_out: The number of those batches.
    """

    _widths: Mapping[str, Sequence[float]]
    parameters_before: int
    parameters_after: int
    error: float
    held_out: int

    @property
    def layers(self) -> pd.DataFrame:
        """A row for each layer that was pruned.

        ``before`` and ``after`` count its units, or its weights that are not zero. ``rows`` is the number of
        rows that the refit had.
        """
        import pandas as pd  # slow to import

        return pd.DataFrame(self._widths.values(), list(self._widths), ["before", "after", "rows"])

    def __repr__(self) -> str:
        before, after = self.parameters_before, self.parameters_after
        error = f"{self.error:.3g} (held-out batches: {self.held_out})" if self.held_out else "not measured"
        return (
            f"{self.layers.to_string()}\nParameters: {before:,} → {after:,} ({after / before:.0%})\n"
            f"Relative error of the outputs: {error}"
        )


def report(model: nn.Module) -> Report:
    """The widths, the parameters and the held-out error of a model that :func:`compress` returned.

    Raises:
        ValueError: ``model`` is not that very object. Copies and saved models carry no report.
    """
    if not isinstance(model, nn.Module) or model not in REPORTS:
        raise ValueError("Only the object that compress returned has a report; use summary for any model.")
    return REPORTS[model]


def output_error(original: nn.Module, small: nn.Module, held_out: Calibration) -> float:
    """The relative error of ``small``'s outputs."""
    errors = squares = 0.0
    for batch in held_out.batches:
        expected, found = (flat_outputs(model, batch, held_out).float() for model in (original, small))
        finite = expected.isfinite()  # masked logits are −∞ in both
        errors += float((found - expected).where(finite, 0).square().sum())
        squares += float(expected.where(finite, 0).square().sum())
    return math.sqrt(errors / squares) if squares else math.nan

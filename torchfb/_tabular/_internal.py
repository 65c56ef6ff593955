"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb._tabular._copies import copies_grouped
from torchfb._tabular._evaluation import guess, positive_class
from torchfb._tabular._importance import importance, stand_in_notes
from torchfb._tabular._intervals import highest_level, prediction_intervals, residual_range
from torchfb._tabular._model import as_typed, outputs
from torchfb._tabular._recipe import Solution

__all__ = [
    "Solution",
    "as_typed",
    "copies_grouped",
    "guess",
    "highest_level",
    "importance",
    "outputs",
    "positive_class",
    "prediction_intervals",
    "residual_range",
    "stand_in_notes",
]

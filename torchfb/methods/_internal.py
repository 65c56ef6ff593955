"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.methods._auto import form_of, suits
from torchfb.methods._blocks import Blocks, as_penalty
from torchfb.methods._driver import iterate
from torchfb.methods._method import next_state
from torchfb.methods._probes import Probes
from torchfb.methods._problem import inner, read
from torchfb.methods._search import stall_advice
from torchfb.methods._stationarity import Stationarity

__all__ = [
    "Blocks",
    "Probes",
    "Stationarity",
    "as_penalty",
    "form_of",
    "inner",
    "iterate",
    "next_state",
    "read",
    "stall_advice",
    "suits",
]

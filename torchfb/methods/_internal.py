"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.methods._auto import fixed_form
from torchfb.methods._blocks import Blocks, as_penalty
from torchfb.methods._driver import iterate
from torchfb.methods._implicit import DifferentiableStep, attach, differentiated
from torchfb.methods._lbfgs import with_own_pairs
from torchfb.methods._method import next_state
from torchfb.methods._minimize import groups_of
from torchfb.methods._multipliers import iterate_with_multipliers
from torchfb.methods._probes import Probes, random_direction
from torchfb.methods._problem import inner, read
from torchfb.methods._search import stall_advice
from torchfb.methods._stationarity import Stationarity
from torchfb.methods._terms import Term

__all__ = [
    "Blocks",
    "DifferentiableStep",
    "Probes",
    "Stationarity",
    "Term",
    "as_penalty",
    "attach",
    "differentiated",
    "fixed_form",
    "groups_of",
    "inner",
    "iterate",
    "iterate_with_multipliers",
    "next_state",
    "random_direction",
    "read",
    "stall_advice",
    "with_own_pairs",
]

"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.data._examples import known_targets, parse_exposures
from torchfb.data._partition import periods
from torchfb.data._table import counted, fold, listing, printable

__all__ = ["counted", "fold", "known_targets", "listing", "parse_exposures", "periods", "printable"]

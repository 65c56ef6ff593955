"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.losses._loss import row_sums
from torchfb.losses._risk_sets import RiskSets

__all__ = ["RiskSets", "row_sums"]

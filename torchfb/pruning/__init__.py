"""Smaller and sparser models: from a trained one at once, or by training towards a target."""

from torchfb.pruning._compress import compress
from torchfb.pruning._report import Report, report
from torchfb.pruning._resize import resize
from torchfb.pruning._shrink import shrink
from torchfb.pruning._summary import summary
from torchfb.pruning._targets import groups, keep_zeros

__all__ = ["Report", "compress", "groups", "keep_zeros", "report", "resize", "shrink", "summary"]

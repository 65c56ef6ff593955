"""Comparing methods as the papers do. ``torchfb reproduce`` runs the papers' own experiments."""

from torchfb.experiments._compare import compare, compare_on
from torchfb.experiments._deblurring import Deblurring
from torchfb.experiments._report import Report

__all__ = ["Deblurring", "Report", "compare", "compare_on"]

"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.lightning._data import FoldDataModule
from torchfb.lightning._solving import SolvingModule
from torchfb.nn import ELMHead, LinearHead, LinearSVM

__all__ = ["FoldDataModule", "SolvingModule", "solved_model"]


def solved_model(module: SolvingModule) -> ELMHead | LinearHead | LinearSVM:
    """The head or the SVM that the module solves."""
    return module._solved

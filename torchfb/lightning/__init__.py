"""Lightning modules and data modules, built on ``pytorch_lightning``.

``torchfb.lightning.pytorch`` has the same classes for ``import lightning as L``.
"""

from ._any_optimizer import ProximalModule
from ._forward_backward import ForwardBackwardModule
from ._guard import ForwardBackwardGuard
from ._mnist import MNIST9DataModule
from ._solvers import ELMModule, LinearHeadModule, SVMModule
from ._tables import (
    BreastCancerDataModule,
    CervicalDataModule,
    HeartDataModule,
    IrisDataModule,
    TableDataModule,
    WineDataModule,
)

__all__ = [
    "BreastCancerDataModule",
    "CervicalDataModule",
    "ELMModule",
    "ForwardBackwardGuard",
    "ForwardBackwardModule",
    "HeartDataModule",
    "IrisDataModule",
    "LinearHeadModule",
    "MNIST9DataModule",
    "ProximalModule",
    "SVMModule",
    "TableDataModule",
    "WineDataModule",
]

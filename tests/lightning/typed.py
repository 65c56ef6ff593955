"""What a type checker must know of torchfb.lightning.pytorch. mypy reads this file; nothing runs it."""

# mypy: warn-unused-ignores

import lightning as L

from torchfb import LinearSVM
from torchfb.lightning.pytorch import ForwardBackwardGuard, IrisDataModule, SVMModule

trainer = L.Trainer(callbacks=[ForwardBackwardGuard()])
trainer.fit(SVMModule(LinearSVM(4, 3)), datamodule=IrisDataModule(batch_size=50))
SVMModule("svm")  # type: ignore[arg-type]
trainer.fit(IrisDataModule())  # type: ignore[arg-type]

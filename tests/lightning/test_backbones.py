"""The modules that solve, behind a frozen backbone."""

import os

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torchfb import ELMHead, LinearHead, LinearSVM
from torchfb.lightning import ELMModule, LinearHeadModule, MNIST9DataModule, SVMModule

RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(200, 5, generator=RANDOM)
Y = (X[:, :3] + torch.randn(200, 3, generator=RANDOM) / 2).argmax(1)


def trainer():
    quiet = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
    return pl.Trainer(max_epochs=1, accelerator="cpu", **dict.fromkeys(quiet, False))


def backbone(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout(0.5))


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        (LinearHeadModule, lambda: LinearHead(8, 3, l2=0.1)),
        (ELMModule, lambda: ELMHead(8, 10, 3, lam=0.01, seed=0)),
        (SVMModule, lambda: LinearSVM(8, 3)),
    ],
)
def test_a_module_fits_dicts_through_its_transform_and_reloads(kind, build, tmp_path):
    loader = DataLoader([{"pixels": x, "labels": y} for x, y in zip(X, Y, strict=True)], 64)
    module, plain, run = kind(build(), transform=backbone()), build(), trainer()
    run.fit(module, loader, loader)
    plain.fit(X, Y, transform=backbone())
    assert_close(module(X), plain(backbone().eval()(X)), atol=0.02, rtol=0)
    assert not module.transform[1].running_mean.any()
    accuracy = run.callback_metrics["val_accuracy"]
    assert_close(accuracy, (torch.cat(run.predict(module, loader)) == Y).float().mean())

    run.save_checkpoint(path := tmp_path / "last.ckpt")
    assert_close(kind.load_from_checkpoint(path, transform=backbone(seed=1))(X), module(X))
    with pytest.raises(ValueError, match="give it again as transform="):
        kind.load_from_checkpoint(path)


def test_tokens_are_scored_without_the_ignored_label():
    x, y = X.view(20, 10, 5), Y.view(20, 10).masked_fill(X[:, 4].view(20, 10) > 0.5, -100)
    loader = DataLoader([{"a": a, "b": a, "labels": b} for a, b in zip(x, y, strict=True)], 6)
    module, run = (
        LinearHeadModule(LinearHead(5, 3), transform=lambda batch: batch["a"] + batch["b"]),
        trainer(),
    )
    run.fit(module, loader, loader)
    assert_close(
        run.callback_metrics["val_accuracy"], (module.head.predict(2 * x) == y)[y >= 0].float().mean()
    )


def test_tokens_with_float_targets_are_scored():
    x, y = X.view(20, 10, 5), (X[:, :2] + 0.1 * Y[:, None]).view(20, 10, 2)
    module, run = LinearHeadModule(LinearHead(5, 2)), trainer()
    run.fit(module, *[DataLoader(list(zip(x, y, strict=True)), 6)] * 2)
    assert_close(run.callback_metrics["val_mae"].float(), (module.head.predict(x) - y).abs().mean())


@pytest.mark.skipif("TORCHFB_DATA" not in os.environ, reason="MNIST is not downloaded")
def test_mnists_official_split():
    data = MNIST9DataModule(official=True)
    assert [(len(y), int(y.sum())) for _, y in (data.train_data, data.val_data)] == [
        (60_000, 5949),
        (10_000, 1009),
    ]

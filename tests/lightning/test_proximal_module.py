from functools import partial

import pytest
import torch
from pytorch_lightning.callbacks import EMAWeightAveraging, ModelCheckpoint
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import CosineAnnealingLR

from tests.lightning.common import linear, saving_trainer, trainer, vector
from torchfb import pruning
from torchfb.lightning import IrisDataModule, ProximalModule
from torchfb.prox import L1
from torchfb.result import TorchfbWarning


def network():
    return nn.Sequential(linear(4, 20), nn.ReLU(), linear(20, 3))


def pruned(sparsity=0.75):
    adam, cosine = partial(torch.optim.AdamW, lr=0.05), partial(CosineAnnealingLR, T_max=6)
    return ProximalModule(network(), cross_entropy, optimizer=adam, sparsity=sparsity, scheduler=cosine)


def test_sgd_with_l1_is_iterative_soft_thresholding(device):
    sgd, data = partial(torch.optim.SGD, lr=0.5), IrisDataModule()
    module = ProximalModule(linear(), cross_entropy, {"weight": L1(0.1)}, sgd)
    trainer(max_epochs=5, accelerator=device.type, devices=1).fit(module, data)
    model, (x, y) = linear(), data.train_data
    for _ in range(5):
        weight, bias = torch.autograd.grad(cross_entropy(model(x), y), [model.weight, model.bias])
        model.weight.data = nn.functional.softshrink(model.weight - 0.5 * weight, 0.05)
        model.bias.data -= 0.5 * bias
    torch.testing.assert_close(vector(module).cpu(), vector(model))


@pytest.mark.parametrize(("sparsity", "share"), [(0.75, 0.75), ("2:4", 0.5)])
def test_the_target_is_met_with_accumulation_and_clipping(sparsity, share):
    run, module = trainer(max_epochs=6, accumulate_grad_batches=2, gradient_clip_val=1.0), pruned(sparsity)
    run.fit(module, IrisDataModule(batch_size=16))
    assert sum(layer.weight.eq(0).sum() for layer in module.model[::2]) == 140 * share
    assert run.callback_metrics["sparsity"] == share
    assert run.callback_metrics["val_accuracy"] >= 0.8


def test_a_resumed_run_ends_as_the_unbroken_one(tmp_path):
    whole = saving_trainer(tmp_path, max_epochs=6)
    whole.checkpoint_callback.save_top_k = -1
    whole.fit(module := pruned(), IrisDataModule(batch_size=32))
    (path,) = tmp_path.rglob("epoch=1-*")
    trainer(max_epochs=6).fit(
        resumed := pruned(), IrisDataModule(batch_size=32), ckpt_path=path, weights_only=True
    )
    assert torch.equal(vector(resumed), vector(module))


def test_refusals():
    with pytest.raises(ValueError, match="not both"):
        ProximalModule(network(), cross_entropy, L1(0.1), sparsity=0.5)
    with pytest.raises(TypeError, match="partial"):
        ProximalModule(model := network(), cross_entropy, optimizer=torch.optim.Adam(model.parameters()))
    with pytest.raises(ValueError, match="steps"):
        trainer(max_epochs=-1).fit(pruned(), IrisDataModule())


def test_a_run_that_stops_early_or_keeps_a_dense_checkpoint_warns(tmp_path):
    module = ProximalModule(network(), cross_entropy, sparsity=0.75, steps=100)
    with pytest.warns(TorchfbWarning, match="stopped after 2 of 100 steps"):
        trainer(max_epochs=2).fit(module, IrisDataModule())
    worst = ModelCheckpoint(tmp_path, monitor="val_loss", mode="max")
    with pytest.warns(TorchfbWarning, match="best checkpoint, .*epoch=0"):
        trainer(max_epochs=6, callbacks=[worst], enable_checkpointing=True).fit(
            pruned(), IrisDataModule(batch_size=16)
        )


def test_averaged_weights_keep_the_pattern_in_the_model_and_in_checkpoints(tmp_path):
    callbacks = [EMAWeightAveraging(decay=0.9), last := ModelCheckpoint(tmp_path)]
    run, module = trainer(max_epochs=6, callbacks=callbacks, enable_checkpointing=True), pruned("2:4")
    run.fit(module, IrisDataModule(batch_size=16))
    assert pruning.summary(module)["2:4"].all()
    torch.testing.assert_close(torch.load(last.best_model_path)["state_dict"], module.state_dict())

import copy
import csv
import math
from functools import partial
from types import SimpleNamespace

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import GradientAccumulationScheduler
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import MixedPrecision
from torch import nn
from torch.nn.functional import cross_entropy

from tests.lightning.common import QUIET, linear, loader, saving_trainer, trainer, vector
from torchfb import ForwardBackward, prox
from torchfb.lightning import ForwardBackwardGuard, ForwardBackwardModule, IrisDataModule, ProximalModule


def module(model=None, **options):
    return ForwardBackwardModule(model or linear(), cross_entropy, **{"penalty": prox.L1(0.02)} | options)


class StopAfter(pl.Callback):
    def __init__(self, epochs):
        self.epochs = epochs

    def on_train_epoch_end(self, trainer, _):
        trainer.should_stop = trainer.current_epoch + 1 >= self.epochs


def plain_loop(steps, method="auto"):
    model, (x, y) = linear(), IrisDataModule().train_data
    optimizer = ForwardBackward(model.parameters(), prox.L1(0.02), method)
    losses = [optimizer.step(lambda: cross_entropy(model(x), y)).item() for _ in range(steps)]
    return vector(model), losses


def users_module(package, method="auto"):
    class Own(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.calls = linear(), []

        def training_step(self, batch):
            self.calls.append(self.optimizers().in_trial)
            return cross_entropy(self.model(batch[0]), batch[1])

        def configure_optimizers(self):
            return ForwardBackward(self.parameters(), prox.L1(0.02), method)

    return Own()


@pytest.mark.parametrize("method", ["auto", "viscosity"])
def test_a_trainer_equals_a_plain_loop_and_logs_once_a_step(tmp_path, method):
    run = trainer(max_epochs=8, logger=CSVLogger(tmp_path), log_every_n_steps=1)
    run.fit(trained := module(method=method), data := IrisDataModule())
    weights, losses = plain_loop(8, method)
    assert torch.equal(vector(trained), weights)
    rows = csv.DictReader(next(tmp_path.rglob("metrics.csv")).read_text().splitlines())
    logged = [row for row in rows if row["train_loss"]]
    assert [float(row["train_loss"]) for row in logged] == pytest.approx(losses)
    assert float(logged[0]["train_objective"]) == pytest.approx(
        losses[0] + 0.02 * vector(linear()).abs().sum()
    )
    x, y = data.val_data
    assert run.callback_metrics["val_loss"] == pytest.approx(cross_entropy(trained(x), y).item())
    assert run.callback_metrics["val_accuracy"] == (trained(x).argmax(1) == y).float().mean()


@pytest.mark.parametrize("package", [pl, unified])
def test_the_optimizer_and_the_guard_serve_both_packages(package):
    class Guard(ForwardBackwardGuard, package.Callback):
        pass

    own, train = users_module(package), loader(*IrisDataModule().train_data)
    package.Trainer(max_epochs=8, callbacks=[Guard()], **QUIET).fit(own, train)
    assert torch.equal(vector(own), plain_loop(8)[0])
    assert own.calls.count(False) == 8 < len(own.calls)
    with pytest.raises(ValueError, match="gradient_clip_val"):
        package.Trainer(max_epochs=5, gradient_clip_val=1e9, callbacks=[Guard()], **QUIET).fit(own, train)


@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accumulate_grad_batches": 2}, "method='stochastic'"),
        ({"gradient_clip_val": 0.5}, "gradient_clip_val"),
        ({"callbacks": [GradientAccumulationScheduler({0: 2})]}, "accumulate_grad_batches"),
        ({"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))}, "bf16-mixed"),
    ],
)
def test_unsound_trainers_are_refused(guarded, options, message):
    trained, options = (
        users_module(pl, "accelerated") if guarded else module(method="accelerated"),
        copy.deepcopy(options),
    )
    options.setdefault("callbacks", []).extend([ForwardBackwardGuard()] * guarded)
    with pytest.raises(ValueError, match=message):
        trainer(max_epochs=1, **options).fit(trained, IrisDataModule(batch_size=20))
    assert torch.equal(vector(trained), vector(linear()))


def test_the_guard_leaves_other_optimizers_alone():
    own = users_module(pl)
    own.configure_optimizers = lambda: torch.optim.SGD(own.parameters(), lr=0.1)
    own.training_step = lambda batch: cross_entropy(own.model(batch[0]), batch[1])
    run = trainer(max_epochs=1, accumulate_grad_batches=3, callbacks=[ForwardBackwardGuard()])
    run.fit(own, IrisDataModule(batch_size=15))
    assert run.global_step == 3


@pytest.mark.parametrize(
    ("batch_size", "scheduler"),
    [(None, None), (32, None), (32, partial(torch.optim.lr_scheduler.StepLR, step_size=2, gamma=0.5))],
)
def test_resuming_at_epoch_3_of_6_equals_the_unbroken_run(tmp_path, batch_size, scheduler):
    whole, half, resumed = (module(scheduler=scheduler) for _ in range(3))
    trainer(max_epochs=6).fit(whole, IrisDataModule(batch_size=batch_size))
    saving_trainer(tmp_path, max_epochs=6, callbacks=[StopAfter(3)]).fit(
        half, IrisDataModule(batch_size=batch_size)
    )
    (path,), run = tmp_path.rglob("*.ckpt"), trainer(max_epochs=6)
    run.fit(resumed, IrisDataModule(batch_size=batch_size), ckpt_path=path, weights_only=True)
    assert torch.equal(vector(resumed), vector(whole))
    assert not torch.equal(vector(half), vector(whole))
    assert run.optimizers[0].param_groups[0]["lr"] == (0.125 if scheduler else 1)
    loaded = ForwardBackwardModule.load_from_checkpoint(path, model=linear(), loss=cross_entropy)
    assert torch.equal(vector(loaded), vector(half))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_mini_batches_learn_and_batch_norm_advances_once_a_step(precision):
    model = nn.Sequential(linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, 3))
    run, data = trainer(max_epochs=20, precision=precision), IrisDataModule(batch_size=27)
    run.fit(module(model, penalty={"*weight": prox.L1(0.003)}), data.train_dataloader())
    x, y = data.train_data
    assert (model.eval()(x).argmax(1) == y).float().mean() > 0.9
    assert model[1].num_batches_tracked == run.global_step == 100


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_the_validation_loss_is_that_of_all_rows(reduction):
    (x, y), loss = IrisDataModule().val_data, nn.CrossEntropyLoss(reduction=reduction)
    trained = ForwardBackwardModule(linear(), loss)
    (found,) = trainer().validate(trained, loader(x, y, batch_size=11), verbose=False)
    assert found["val_loss"] == pytest.approx(loss(trained(x), y).item())
    (found,) = trainer().validate(trained, loader(x * torch.nan, y), verbose=False)
    assert math.isnan(found["val_loss"])


def test_patterns_choose_what_is_penalised():
    x, y = torch.randn(40, 4), torch.randn(40, 1) + 3
    everything = ForwardBackwardModule(linear(4, 1), nn.MSELoss(), prox.L1(1e3))
    weights = ForwardBackwardModule(
        nn.Sequential(linear(4, 1)), nn.MSELoss(), {"*bias": None, "0": prox.L1(1e3)}
    )
    for trained in everything, weights:
        trainer(max_epochs=15).fit(trained, loader(x, y))
    assert vector(everything).tolist() == [0] * 5
    assert vector(weights).tolist() == [0, 0, 0, 0, pytest.approx(y.mean().item(), abs=1e-3)]
    with pytest.raises(ValueError, match=r"'wieght' matches no parameter.*weight, bias"):
        module(penalty={"wieght": prox.L1(1)})


@pytest.mark.parametrize("clip", [None, 0.05])
def test_accumulation_and_clipping_equal_a_plain_loop_with_the_trainers_steps(clip, tmp_path):
    x, y = (part[:120] for part in IrisDataModule().train_data)
    options = {"accumulate_grad_batches": 3, "gradient_clip_val": clip, "log_every_n_steps": 1}
    run = trainer(max_epochs=10, logger=CSVLogger(tmp_path), **options)
    run.fit(trained := module(weight_decay=0.1), loader(x, y, batch_size=20))

    model = linear()
    optimizer = ForwardBackward(model.parameters(), prox.L1(0.02), steps=20, weight_decay=0.1)

    def closure(rows, is_last=True):
        (loss := cross_entropy(model(x[rows]), y[rows]) / 3).backward()
        if clip and is_last:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        return loss

    for first, second, third in torch.arange(120).view(2, 3, 20).repeat(10, 1, 1):
        optimizer.zero_grad()
        closure(first, False), closure(second, False)
        optimizer.step(partial(closure, third))
    torch.testing.assert_close(vector(trained), vector(model))
    assert run.callback_metrics["rate"] == pytest.approx(sum(optimizer.rates().values()) / 2)


def test_a_scheduler_or_one_fixed_batch_leaves_the_steps_out():
    scheduled = module(scheduler=partial(torch.optim.lr_scheduler.StepLR, step_size=2))
    for trained, size, steps in (module(), 27, 10), (module(), None, None), (scheduled, 27, None):
        (run := trainer(max_epochs=2)).fit(trained, IrisDataModule(batch_size=size))
        assert run.optimizers[0].steps == steps


class Named(nn.Module):
    """Takes its inputs by name and returns an object, as the models of transformers do."""

    def __init__(self):
        super().__init__()
        self.layer = linear()

    def forward(self, values, mask):
        return SimpleNamespace(logits=self.layer(values * mask))


@pytest.mark.parametrize("kind", [ForwardBackwardModule, ProximalModule])
def test_dict_batches_train_as_pairs_do(kind):
    pairs = list(loader(*IrisDataModule().train_data, batch_size=27))
    forms = [
        (linear(), pairs),
        (linear(), [{"input": x, "labels": y} for x, y in pairs]),
        (Named(), [{"mask": torch.ones_like(x), "values": x, "label": y} for x, y in pairs]),
    ]
    for model, batches in forms:
        batches = torch.utils.data.DataLoader(batches, batch_size=None)
        (run := trainer(max_epochs=2)).fit(trained := kind(model, cross_entropy), batches, batches)
        assert torch.equal(vector(model), vector(forms[0][0]))
        assert run.predict(trained, batches)[0].shape == (27, 3)
    with pytest.raises(TypeError, match="under one of labels"):
        trainer().fit(kind(linear(), cross_entropy), torch.utils.data.DataLoader([{"a": 1.0, "b": 2}]))

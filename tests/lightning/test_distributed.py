"""One launch of two gloo processes on loopback, compared with one process."""

import os
import warnings
from functools import partial

import pytest
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import nn

from tests.lightning.common import linear, loader, trainer, vector
from tests.ranks import in_two_processes
from torchfb import DataWarning, ELMHead, LinearHead, LinearSVM, prox
from torchfb.lightning import (
    ELMModule,
    ForwardBackwardModule,
    IrisDataModule,
    LinearHeadModule,
    ProximalModule,
    SVMModule,
)


def stepping(reduction):
    return ForwardBackwardModule(linear(), nn.CrossEntropyLoss(reduction=reduction), prox.L1(0.02))


RUNS = {  # Iris has 135 training rows and 15 held out, which two ranks cannot share evenly
    "elm": (lambda: ELMModule(ELMHead(4, 20, 3, seed=0), tol=1e-10), 16),
    "elm with empty batches": (lambda: ELMModule(ELMHead(4, 20, 3, lam=0.1, seed=0), tol=1e-10), 1),
    "svm": (lambda: SVMModule(LinearSVM(4, 3), class_weight="balanced", calibrate=True, tol=1e-10), 16),
    "linear head": (lambda: LinearHeadModule(LinearHead(4, 3, seed=0), tol=1e-13), 16),
    "softmax elm": (lambda: ELMModule(ELMHead(4, 8, 3, 0.1, 0.1, seed=0, loss="softmax"), tol=1e-13), 1),
    "proximal": (lambda: ProximalModule(linear(), nn.CrossEntropyLoss(), sparsity=0.5), None),
    "mean loss": (lambda: stepping("mean"), None),
    "summed loss": (lambda: stepping("sum"), None),
}


def run(name, **options):
    build, batch_size = RUNS[name]
    fitting, module = trainer(max_epochs=10, precision="64-true", **options), build()
    fitting.fit(module, IrisDataModule(batch_size=batch_size))
    return vector(module), {name: float(value) for name, value in fitting.callback_metrics.items()}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    port = LightningEnvironment().main_port
    return in_two_processes(partial(rank_main, port), tmp_path_factory.mktemp("ranks"), join_group=False)


@pytest.mark.parametrize("name", RUNS)
def test_two_ranks_give_the_weights_and_metrics_of_one_process(ranks, name):
    (weights, metrics), (first, logged) = run(name), ranks[0][name]
    assert torch.equal(first, ranks[1][name][0])
    torch.testing.assert_close(first, weights, atol=1e-6, rtol=0)
    assert logged == pytest.approx(metrics, rel=1e-5, abs=1e-8)


def learned(**options):
    module = ELMModule(ELMHead(4, 20, 3, lam=0.01, init="learned", seed=0))
    trainer(**options).fit(module, data := IrisDataModule(batch_size=16))
    return module(data.train_data[0]).detach()


def test_ranks_share_one_learned_layer(ranks):
    assert torch.equal(ranks[0]["learned"], ranks[1]["learned"])
    assert (ranks[0]["learned"].argmax(1) == IrisDataModule().train_data[1]).float().mean() > 0.94


def test_rows_that_the_sampler_repeats_count_once(ranks):
    torch.testing.assert_close(ranks[1]["odd"], on_an_odd_number_of_rows(), atol=1e-4, rtol=0)


def on_an_odd_number_of_rows(**options):
    x, y = IrisDataModule().train_data
    solved = ELMModule(ELMHead(4, 5, 3, lam=0.1, seed=0).double(), tol=1e-12)
    trainer(**options).fit(solved, loader(x[:65], y[:65], batch_size=32))
    stepped = ProximalModule(linear(), nn.CrossEntropyLoss(), optimizer=partial(torch.optim.SGD, lr=1.0))
    trainer(max_epochs=2, **options).fit(stepped, loader(x[:9].to(vector(stepped)), y[:9], batch_size=9))
    return vector(solved), vector(stepped)


def rank_main(port, rank):
    os.environ |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "LOCAL_RANK": str(rank)}
    warnings.simplefilter("error", DataWarning)
    both = {"devices": 2, "strategy": "ddp"}
    found = {name: run(name, **both) for name in RUNS}
    found["odd"] = on_an_odd_number_of_rows(**both)
    found["learned"] = learned(**both)
    return found

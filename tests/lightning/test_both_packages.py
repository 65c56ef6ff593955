"""torchfb.lightning and torchfb.lightning.pytorch, each under its own Trainer and LightningCLI."""

import os
import pickle
import sys
from importlib import import_module

import lightning as L
import pytest
import torch

import torchfb.lightning
import torchfb.lightning.pytorch
from tests.lightning.common import QUIET, linear, trainer, vector
from tests.pickling import round_trip
from torchfb import ELMHead, LinearHead, LinearSVM, prox
from torchfb._support.configs import config_folder

PACKAGES = {"pytorch_lightning": "torchfb.lightning", "lightning.pytorch": "torchfb.lightning.pytorch"}
MODULES = {
    "ELMModule": lambda: (ELMHead(4, 10, 3, lam=0.1, seed=0),),
    "LinearHeadModule": lambda: (LinearHead(4, 3, l2=1.0),),
    "SVMModule": lambda: (LinearSVM(4, 3),),
    "ForwardBackwardModule": lambda: (linear(), torch.nn.CrossEntropyLoss(), prox.L1(0.01)),
    "ProximalModule": lambda: (linear(), torch.nn.CrossEntropyLoss(), prox.Sparsity(0.5)),
}


@pytest.mark.parametrize("name", torchfb.lightning.__all__)
def test_each_class_has_a_twin_that_is_built_on_lightning_alone(name):
    twin = getattr(torchfb.lightning.pytorch, name)
    assert pickle.loads(pickle.dumps(twin)) is twin
    assert twin.__module__.startswith("torchfb.lightning.pytorch.")
    assert {base.__module__.split(".")[0] for base in twin.__mro__} & {"lightning", "pytorch_lightning"} == {
        "lightning"
    }


@pytest.mark.parametrize("name", MODULES)
def test_both_give_the_same_fit_and_read_each_others_checkpoints(tmp_path, name):
    runs = {
        torchfb.lightning: trainer(max_epochs=3),
        torchfb.lightning.pytorch: L.Trainer(**QUIET, max_epochs=3),
    }
    for package, run in runs.items():
        run.fit(getattr(package, name)(*MODULES[name]()), package.IrisDataModule(batch_size=50))
        run.save_checkpoint(tmp_path / package.__name__)
    first, second = runs.values()
    assert torch.equal(vector(first.lightning_module), vector(second.lightning_module))
    assert first.callback_metrics == second.callback_metrics
    for (package, run), other in zip(runs.items(), reversed(runs), strict=True):
        module, accuracy = getattr(package, name)(*MODULES[name]()), run.callback_metrics["val_accuracy"]
        (found,) = run.test(module, package.IrisDataModule(), tmp_path / other.__name__, verbose=False)
        assert found["test_accuracy"] == accuracy


SVM = """
model:
  class_path: torchfb.lightning.SVMModule
  init_args:
    svm: {class_path: torchfb.LinearSVM, init_args: {in_features: 4, classes: 3}}
    class_weight: balanced
  dict_kwargs: {seed: 3}
data: {class_path: torchfb.lightning.IrisDataModule}
"""


@pytest.mark.filterwarnings("ignore:LightningCLI's args")
@pytest.mark.parametrize(
    ("framework", "config"),
    [("pytorch_lightning", "svm"), ("lightning.pytorch", "iris"), ("lightning.pytorch", "sparse_mlp")],
)
def test_lightning_cli_tests_the_checkpoint_that_it_fitted(tmp_path, monkeypatch, framework, config):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))  # seed_everything writes there
    text = SVM if config == "svm" else (config_folder() / f"{config}.yaml").read_text()
    (tmp_path / "run.yaml").write_text(text.replace("torchfb.lightning", PACKAGES[framework]))
    cli = import_module(f"{framework}.cli").LightningCLI
    options = ["--config=run.yaml", "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
    fitted = cli(args=["fit", *options]).trainer
    path = fitted.checkpoint_callback.best_model_path
    tested = cli(args=["test", *options, f"--ckpt_path={path}"]).trainer
    assert tested.callback_metrics["test_accuracy"] == fitted.callback_metrics["val_accuracy"] > 0.85


def test_without_lightning_the_import_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", None)
    monkeypatch.delitem(sys.modules, "torchfb.lightning.pytorch._framework")
    with pytest.raises(ModuleNotFoundError, match="pip install lightning"):
        import_module("torchfb.lightning.pytorch._framework")


def test_a_pickled_data_module_keeps_its_rows_and_names_no_private_class():
    data = torchfb.lightning.pytorch.IrisDataModule(fold=3)
    x = data.val_data[0]
    assert torch.equal(round_trip(data).val_data[0], x)

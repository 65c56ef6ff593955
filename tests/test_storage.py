import json
import os
from collections import OrderedDict
from dataclasses import dataclass

import pytest
import safetensors
import safetensors.torch
import torch
from torch import nn

import torchfb
from torchfb import ELMHead, LinearSVM, Standardize, methods
from torchfb._compat import FORMAT_VERSION
from torchfb.result import TorchfbWarning

X = torch.randn(60, 5, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long() + (X[:, 1] > 0.5)


def fitted(module, *arguments, **options):
    module.fit(X, *arguments, **options)
    return module


def head(**options):
    return ELMHead(5, 20, 3, **{"lam": 0.2} | options)


MODELS = {
    "head": lambda: fitted(head(activation="tanh", direct=0.5, bias=False), Y),
    "pruned": lambda: fitted(head(lam=2.0), Y).prune(),
    "pruned to nothing": lambda: fitted(head(lam=1e6), Y).prune(),
    "float64": lambda: fitted(head().double(), Y),
    "probe": lambda: fitted(ELMHead(5, None, 1, lam=0.1), X.sum(1)),
    "named method": lambda: fitted(head(method=methods.Accelerated()), Y, tol=1e-2),
    "signed svm": lambda: fitted(LinearSVM(5), 2 * (Y > 0) - 1, calibrate=True),
    "svm": lambda: fitted(LinearSVM(5, 3, C=2, bias=False), Y),
    "standardize": lambda: fitted(Standardize()),
    "sequential": lambda: nn.Sequential(
        OrderedDict(scale=fitted(Standardize(5)), rest=nn.Sequential(fitted(head(), Y)))
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_is_the_saved_one(path, device, name):
    model = MODELS[name]()
    torchfb.save(model.to(device), path)
    model.cpu()
    stream = torch.manual_seed(123).get_state()
    with torch.device("meta"):
        loaded = torchfb.load(path)
    assert torch.equal(torch.get_rng_state(), stream)
    assert repr(loaded) == repr(model)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(loaded(X), model(X), atol=0, rtol=0)
    assert all(parameter.requires_grad for parameter in loaded.parameters())
    if hasattr(model, "predict"):
        assert torch.equal(loaded.predict(X), model.predict(X))
    if getattr(model, "_calibrated", False):
        assert torch.equal(loaded.predict_proba(X), model.predict_proba(X))
    assert os.listdir(path.parent) == [path.name]


def test_code_cannot_be_saved(path):
    @dataclass(frozen=True)
    class Mine(methods.Accelerated):
        pass

    with pytest.raises(TypeError, match=r"callable activation.*state_dict"):
        torchfb.save(head(activation=torch.cos), path)
    with pytest.raises(TypeError, match=r"cannot hold a Linear.*state_dict"):
        torchfb.save(nn.Sequential(nn.Linear(2, 2)), path)
    assert not path.exists()
    model = fitted(head(method=Mine()), Y, tol=1e-2)
    with pytest.warns(TorchfbWarning, match="method="):
        torchfb.save(model, path)
    assert torch.equal(torchfb.load(path)(X), model(X))


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    torchfb.save(fitted(head(), Y), path)
    path.chmod(0o640)
    old = path.read_bytes()

    def interrupt(_):
        assert path.read_bytes() == old  # what a kill at this moment would leave
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", interrupt)
        with pytest.raises(KeyboardInterrupt):
            torchfb.save(fitted(LinearSVM(5, 3), Y), path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (old, [path.name])
    torchfb.save(fitted(LinearSVM(5, 3), Y), path)
    assert (type(torchfb.load(path)), path.stat().st_mode & 0o777) == (LinearSVM, 0o640)


def test_places_that_cannot_be_used(tmp_path):
    with pytest.raises(OSError, match="it is a folder"):
        torchfb.save(head(), tmp_path)
    with pytest.raises(FileNotFoundError, match="folder that exists"):
        torchfb.save(head(), tmp_path / "absent/model.safetensors")
    with pytest.raises(FileNotFoundError, match="Cannot read"):
        torchfb.load(tmp_path / "absent.safetensors")


@pytest.mark.parametrize("length", [0, 5, 100, -1])
def test_truncated_files(path, length):
    torchfb.save(fitted(head(), Y), path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        torchfb.load(path)


def test_foreign_damaged_and_newer_files(path):
    model = fitted(head(), Y)
    torchfb.save(model, path)
    with safetensors.safe_open(path, "pt") as file:
        metadata, state = file.metadata(), model.state_dict()
    assert json.loads(metadata["module"])["init_args"]["hidden_features"] == 20
    for tensors, changed, message in (
        (state, None, "not a torchfb model"),
        (state, metadata | {"format_version": str(FORMAT_VERSION + 1)}, "newer.*upgrade"),
        ({"weight": state["weight"]}, metadata, "damaged"),
    ):
        safetensors.torch.save_file(tensors, path, changed)
        with pytest.raises(ValueError, match=message):
            torchfb.load(path)
    torch.save(state, path)
    with pytest.raises(ValueError, match="not a torchfb model"):
        torchfb.load(path)


@pytest.mark.parametrize(
    "edit",
    [
        lambda arguments, tensors: arguments.update(hidden_features=10**12),
        lambda arguments, tensors: arguments.update(in_features=10**12),
        lambda arguments, tensors: arguments.update(hidden_features=19),
        lambda arguments, tensors: tensors.update(weight=tensors["weight"].half()),
        lambda arguments, tensors: tensors.pop("statistics//sample.keys"),
        lambda arguments, tensors: tensors.update({"statistics//folds.0.gram": torch.eye(3).double()}),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(path, edit):
    torchfb.save(fitted(head(), Y), path, statistics=True)
    with safetensors.safe_open(path, "pt") as file:
        metadata, names = file.metadata(), file.keys()
        tensors = {name: file.get_tensor(name).clone() for name in names}
    module = json.loads(metadata["module"])
    edit(module["init_args"], tensors)
    safetensors.torch.save_file(tensors, path, metadata | {"module": json.dumps(module)})
    with pytest.raises(ValueError, match="damaged"):
        torchfb.load(path)

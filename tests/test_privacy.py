"""No saved form of a fitted model holds a training row or a group's label."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import torchfb
from tests.lightning.common import loader, trainer
from torchfb import ELMHead, LinearHead, LinearSVM
from torchfb.data import fit_table, load_examples
from torchfb.lightning import ELMModule, LinearHeadModule, SVMModule
from torchfb.sklearn import ELMClassifier, ELMRegressor, LinearClassifier, LinearRegressor, SVMClassifier

_random = torch.Generator().manual_seed(0)
WIDE = torch.randn(90, 200, generator=_random, dtype=torch.float64)
X = WIDE[:, :5].clone()
Y = (X[:, 0] > 0).long() + (X[:, 1] > 0.5)
T = X[:, 0] + torch.randn(90, generator=_random, dtype=torch.float64)
GROUPS = 7_000_000_123 + 1009 * (torch.arange(90) // 3)

MODELS = {
    "random layer": (lambda: ELMHead(5, 8, 3), X, Y),
    "learned layer": (lambda: ELMHead(5, 45, 3, init="learned"), X, Y),
    "softmax": (lambda: LinearHead(5, 3), X, Y),
    "squared": (lambda: LinearHead(5, 1), X, T),
    "six rows": (lambda: LinearHead(5, 1, l2=1.0), X[:6], T[:6]),
    "wide": (lambda: LinearHead(200, 1), WIDE, T),
    "sparse": (lambda: LinearHead(5, 1), X.to_sparse(), T),
    "cox": (lambda: LinearHead(5, 1, "cox"), X, (T.exp(), Y > 0)),
}


def rows_in(content, x):
    """How many rows have their first two entries side by side in these bytes, in either precision."""
    pairs = x.to_dense()[:, :2].numpy()
    return sum(any(pair.astype(dtype).tobytes() in content for dtype in "fd") for pair in pairs)


def labels_in(content):
    return sum(label.tobytes() in content or str(label).encode() in content for label in GROUPS.numpy())


def centres_on_rows(tensors, x):
    """How many rows can be read back from a learned layer, by undoing its curves."""
    if "centres" not in tensors:
        return 0
    curves = zip(*(tensors[name].double().T for name in ("centres", "levels", "knots")), strict=True)
    places = np.stack([np.interp(*curve) for curve in curves], axis=1)
    return int((torch.cdist(x.double(), torch.tensor(places)).amin(1) < 1e-2).sum())


def by_torch(thing):
    torch.save(thing, file := io.BytesIO())
    return file.getvalue()


def as_file(model, folder, **options):
    torchfb.save(model, folder / "model", **options)
    return (folder / "model").read_bytes()


def test_the_search_finds_what_is_there():
    waiting = LinearHead(5, 3).double()
    waiting.update(X, Y)
    assert rows_in(pickle.dumps(waiting), X) == rows_in(by_torch(X.float()), X) == 90
    assert labels_in(by_torch(GROUPS)) == 90
    ends = torch.tensor([[-9.0], [9.0]]).expand(2, 5)
    assert centres_on_rows({"centres": 2 * X[:7], "levels": 2 * ends, "knots": ends}, X) == 7


@pytest.mark.parametrize("name", MODELS)
def test_a_head(name, tmp_path):
    build, x, y = MODELS[name]
    head = build().double()
    head.fit(x, y, groups=GROUPS[: len(x)] if len(x) > 6 else None)
    forms = [as_file(head, tmp_path), by_torch(head.state_dict()), by_torch(head), pickle.dumps(head)]
    if name in ("random layer", "learned layer", "squared"):
        forms.append(as_file(head, tmp_path, statistics=True))
    head.update(x, y)  # these wait for the next solve
    forms.append(pickle.dumps(head))
    assert [(rows_in(content, x), labels_in(content)) for content in forms] == [(0, 0)] * len(forms)
    assert centres_on_rows(safetensors.torch.load(forms[0]), x) == 0


def test_an_svm(tmp_path):
    svm = LinearSVM(5, 3).double()
    svm.fit(X, Y, groups=GROUPS, calibrate=True)
    for content in (as_file(svm, tmp_path), by_torch(svm.state_dict()), pickle.dumps(svm)):
        assert rows_in(content, X) == labels_in(content) == 0


@pytest.mark.parametrize(
    "build",
    [
        lambda: ELMModule(ELMHead(5, 45, 3, init="learned")),
        lambda: LinearHeadModule(LinearHead(5, 3)),
        lambda: SVMModule(LinearSVM(5, 3)),
    ],
)
def test_a_checkpoint(build, tmp_path):
    (run := trainer()).fit(module := build(), loader(X.float(), Y, batch_size=30))
    run.save_checkpoint(tmp_path / "last.ckpt")
    assert rows_in((tmp_path / "last.ckpt").read_bytes(), X) == rows_in(pickle.dumps(module), X) == 0


@pytest.mark.parametrize(
    "kind", [ELMClassifier, ELMRegressor, LinearClassifier, LinearRegressor, SVMClassifier]
)
def test_an_estimator(kind):
    estimator = kind().fit(X.numpy(), Y.numpy())
    scaled = (X - X.mean(0)) / X.std(0, correction=0)
    assert rows_in(content := pickle.dumps(estimator), X) == rows_in(content, scaled.float()) == 0


@pytest.mark.parametrize("model", ["elm", "linear", "svm"])
def test_a_table_model(model, tmp_path):
    frame = pd.DataFrame(X.numpy(), columns=list("abcde")).assign(y=Y.numpy(), patient=GROUPS.numpy())
    fitted = fit_table(load_examples(frame, "y", group="patient"), model, folds=2).model
    scaled = (X - X.mean(0)) / X.std(0, correction=0)
    for content in (file := as_file(fitted, tmp_path), pickle.dumps(fitted)):
        assert rows_in(content, X) == rows_in(content, scaled) == labels_in(content) == 0
    assert centres_on_rows(safetensors.torch.load(file), scaled) == 0

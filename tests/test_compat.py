"""Classes keep their real modules, pickles find them after a move, and older formats are migrated."""

import inspect
import io
import pickle
import pkgutil
import sys
import typing
from importlib import import_module
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
import torch
from sklearn.base import clone

import torchfb
from tests.fixtures.pickled import T, X, Y
from tests.fixtures.problems import HERE
from torchfb import prox
from torchfb._compat._migrations import _fold_1
from torchfb._compat._modules import RETIRED_CLASSES
from torchfb.sklearn import ELMClassifier, LinearRegressor

NAMES = [found.name for found in pkgutil.iter_modules(torchfb.__path__) if found.name[0] != "_"]
PACKAGES = [import_module(f"torchfb.{name}") for name in [*NAMES, "lightning.pytorch"]]
PUBLIC = {
    thing: f"{package.__name__}.{name}"
    for package in PACKAGES
    for name, thing in inspect.getmembers(package, inspect.isclass)
    if thing.__module__.startswith("torchfb") and name[0] != "_"
}


@pytest.mark.parametrize("cls", PUBLIC, ids=PUBLIC.get)
def test_a_public_class_has_source_and_type_hints(cls):
    assert f"class {cls.__name__}" in inspect.getsource(cls)
    typing.get_type_hints(cls)


@pytest.mark.parametrize("module", RETIRED_CLASSES)
def test_a_former_module_has_its_classes_and_no_others(module):
    """If its file exists and lacks one, the file needs ``__getattr__ = former_classes(__name__)``."""
    found = import_module(module)
    assert all(inspect.isclass(getattr(found, name)) for name in RETIRED_CLASSES[module])
    assert not hasattr(found, "Misspelt")


@pytest.mark.parametrize(
    "line", (HERE / "pickled_classes.txt").read_text().splitlines(), ids=lambda s: s.split()[0]
)
def test_pickles_find_each_class_in_the_module_where_a_release_had_it(line):
    module, *names = line.split()
    assert all(getattr(import_module(module), name) in PUBLIC for name in names)


@pytest.fixture
def old_file(tmp_path, monkeypatch):
    """The file of a former module, ``torchfb.prox._old``, for the test to write or leave out."""
    monkeypatch.setattr(prox, "__path__", [*prox.__path__, str(tmp_path)])
    yield tmp_path / "_old.py"
    del sys.modules["torchfb.prox._old"], prox._old


def pickled_in(module, thing):
    """``thing``'s pickle, had its class been in ``module``."""
    return pickle.dumps(thing, protocol=2).replace(type(thing).__module__.encode(), module.encode())


@pytest.mark.parametrize("file_remains", [False, True])
def test_a_class_is_found_after_a_move(old_file, file_remains):
    if file_remains:
        old_file.write_text("import torchfb._compat\n__getattr__ = torchfb._compat.former_classes(__name__)")
    found = pickle.loads(pickled_in("torchfb.prox._old", prox.L1(0.5)))
    assert (type(found), found.lam) == (prox.L1, 0.5)
    assert hasattr(prox._old, "__file__") == file_remains


def test_other_missing_modules_stay_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("torchfb.prox.old")


def test_weights_only_allows_a_class_under_its_name_in_format_2(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(prox.L1, "__module__", "torchfb.prox")
        torch.save(prox.L1(0.5), file := io.BytesIO())
    with torch.serialization.safe_globals([(prox.L1, "torchfb.prox.L1")]):
        assert torch.load(io.BytesIO(file.getvalue()), weights_only=True).lam == 0.5


def test_the_waiting_rows_of_format_1_join_its_statistics():
    def statistics(x, y, weights):
        x_mean, y_mean = weights @ x / weights.sum(), weights @ y / weights.sum()
        x, y = (x - x_mean) * weights.sqrt()[:, None], (y - y_mean) * weights.sqrt()[:, None]
        products = {"gram": x.T @ x, "cross": y.T @ x, "squares": y.square().sum(0)}
        return {"weight": weights.sum(), "feature_mean": x_mean, "target_mean": y_mean} | products

    x, y, weights = torch.rand(12, 6, dtype=torch.float64).split([3, 2, 1], dim=1)
    weights = torch.cat([torch.ones(8), weights[8:, 0]])
    known = SimpleNamespace(**statistics(x[:5], y[:5], weights[:5]) | {"weight": 5.0})
    waiting = (
        SimpleNamespace(features=x[5:8], targets=y[5:8], weights=None),
        SimpleNamespace(features=x[8:], targets=y[8:], weights=weights[8:]),
    )
    found = _fold_1(known, waiting)
    assert found.pop("count") == 12
    torch.testing.assert_close(found, statistics(x, y, weights))


def test_a_subclass_of_an_estimator_gets_the_attributes_that_its_pickle_lacks():
    class Mine(ELMClassifier):
        pass

    old, new = Mine.__new__(Mine), Mine()
    old.__setstate__({})
    new.__setstate__({"init": "uniform"})
    assert (old.init, new.init) == ("auto", "uniform")


@pytest.mark.parametrize("release", [1, 2, 3])
@pytest.mark.parametrize(("name", "y"), [("classifier", Y), ("regressor", T)])
def test_an_older_estimator_that_named_a_size_refits_its_random_layer(release, name, y):
    old = joblib.load(HERE / f"format_{release}/pickles/{name}.joblib")
    refitted = clone(pickle.loads(pickle.dumps(old))).fit(X.numpy(), y.numpy())
    assert torch.equal(refitted.head_.hidden_weight, old.head_.hidden_weight)


@pytest.mark.parametrize(
    ("settings", "init"), [({}, "auto"), ({"activation": "tanh"}, "scaled"), ({"direct": 0.0}, "scaled")]
)
def test_an_older_estimator_names_the_layer_that_its_settings_chose(settings, init):
    old = ELMClassifier.__new__(ELMClassifier)
    old.__setstate__(vars(ELMClassifier(**settings)))
    assert old.init == init


def test_an_estimators_pickle_has_a_version():
    assert vars(pickle.loads(pickle.dumps(ELMClassifier(8)))) == vars(ELMClassifier(8))
    with pytest.raises(ValueError, match="upgrade torchfb"):
        ELMClassifier().__setstate__(ELMClassifier().__getstate__() | {"format_version": 99})


def test_an_older_estimator_predicts_without_the_offset_of_its_fit():
    x, old = X.numpy(), LinearRegressor.__new__(LinearRegressor)
    state = vars(LinearRegressor(l2=1.0).fit(x, T.numpy(), offset=x[:, 0]))
    del state["_fitted_with_offset"]
    old.__setstate__(state)
    np.testing.assert_allclose(old.predict(x), x @ old.coef_ + old.intercept_)


@pytest.mark.parametrize("name", ["1/pickles/streaming_head", "2/pickles/streaming_probe"])
def test_an_older_head_has_no_penalty(name):
    assert joblib.load(HERE / f"format_{name}.joblib").penalty is None

"""Importance, partial dependence and prediction intervals, for table models and estimators alike."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.inspection import permutation_importance

import torchfb
from torchfb.data import fit_table, load_examples
from torchfb.sklearn import ELMClassifier, ELMRegressor, LinearClassifier, LinearRegressor, SVMClassifier


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(frame, model="linear", **options):
    examples = load_examples(frame, "y", task=options.pop("task", None))
    return examples, fit_table(examples, model, folds=2, **options)


def distance(shares, changes):
    return np.abs(np.asarray(shares) - changes / changes.sum()).sum() / 2


@pytest.mark.parametrize(
    "model",
    [
        ELMRegressor(),
        ELMRegressor(40),
        ELMClassifier(),
        LinearRegressor(),
        LinearClassifier(),
        SVMClassifier(),
    ],
    ids=repr,
)
def test_an_estimators_importance_is_what_shuffling_does_to_its_outputs(model, rng):
    site = np.repeat(np.arange(40), 10)
    x = np.column_stack([rng.normal(size=(400, 3)) * [1, 5, 1], rng.normal(size=40)[site]])
    y = 2 * x[:, 0] + np.sin(x[:, 1] / 4) + rng.normal(size=40)[site]
    classifies = hasattr(model, "decision_function")
    outputs = (
        model.fit(x, y > 0 if classifies else y).decision_function if classifies else model.fit(x, y).predict
    )
    changes = permutation_importance(
        model, x, outputs(x), scoring=lambda _, x, y: -np.square(outputs(x) - y).mean(), random_state=0
    )
    assert distance(model.feature_importances_, changes.importances_mean) < 0.05
    assert model.feature_importances_.argmax() == 0


@pytest.mark.parametrize("model", ["elm", "linear"])
def test_a_categorys_dummies_are_shuffled_together(model, rng):
    frame = pd.DataFrame({"ward": rng.choice(list("abcdef"), 400), "age": rng.normal(size=400)})
    frame["y"] = frame.ward.map(dict(zip("abcdef", range(6), strict=True))) + frame.age
    _, done = fit(frame, model)

    def change(name):
        shuffled = frame.assign(**{name: rng.permutation(frame[name])})
        return np.square(np.subtract(done.model.predict(shuffled), done.model.predict(frame))).mean()

    changes = np.array([sum(change(name) for _ in range(5)) for name in done.importance])
    assert distance(list(done.importance.values()), changes) < 0.05
    assert not any("stand in" in note or "noise" in note for note in done.notes)


def test_notes_say_when_importance_is_not_to_be_trusted(rng):
    frame = pd.DataFrame(rng.normal(size=(200, 3)), columns=["cm", "age", "y"])
    assert any("may be noise" in note for note in fit(frame)[1].notes)
    frame = frame.assign(inch=frame.cm / 2.54 + rng.normal(size=200) / 50, y=frame.cm + frame.age)
    (note,) = [note for note in fit(frame)[1].notes if "stand in" in note]
    assert "'cm'" in note
    assert "'inch'" in note
    assert "'age'" not in note


def test_partial_dependence_is_the_mean_prediction_with_one_column_set(rng):
    frame = pd.DataFrame({"ward": rng.choice(list("abc"), 150), "age": rng.normal(size=150)})
    frame["y"] = frame.age * (frame.ward == "b") + frame.age**2
    examples, done = fit(frame, "elm")
    for name in "ward", "age":
        found = done.model.partial_dependence(examples, name)["y"]
        wanted = [np.mean(done.model.predict(frame.assign(**{name: value}))) for value in found.index]
        assert len(found) == (3 if name == "ward" else 20)
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    with pytest.raises(ValueError, match="no input 'y'"):
        done.model.partial_dependence(examples, "y")


@pytest.mark.parametrize("loss", ["poisson", "squared"])
def test_intervals_of_counts_cover_and_are_never_negative(loss, rng, tmp_path):
    x = rng.normal(size=(3000, 2))
    y = rng.poisson(np.exp(1 + 0.3 * x[:, 0]))
    frame = pd.DataFrame(x, columns=["a", "b"]).assign(y=y)
    torchfb.save(fit(frame[:1000], loss=loss, task="regression")[1].model, tmp_path / "model")
    of_table = torchfb.load(tmp_path / "model").predict_interval(frame[1000:]).numpy()
    for bounds in of_table, LinearRegressor(loss).fit(x[:1000], y[:1000]).predict_interval(x[1000:]):
        assert bounds.min() == 0
        assert np.mean((bounds[:, 0] <= y[1000:]) & (y[1000:] <= bounds[:, 1])) == pytest.approx(
            0.9, abs=0.04
        )


def test_intervals_of_a_signed_target_go_below_zero(rng):
    x = rng.normal(size=(2000, 2))
    low, high = (
        LinearRegressor().fit(x, x[:, 0] + rng.normal(size=2000)).predict_interval(np.zeros((1, 2)))[0]
    )
    assert (low, high) == pytest.approx((-1.645, 1.645), abs=0.15)


def test_many_copies_of_each_row_do_not_make_a_model_sure_of_noise(rng):
    x, y, rows = rng.normal(size=(1060, 10)), rng.normal(size=1060), np.repeat(np.arange(60), 12)
    low, high = ELMRegressor().fit(x[rows], y[rows]).predict_interval(x[60:]).T
    assert np.mean((low <= y[60:]) & (y[60:] <= high)) > 0.75
    assert ELMClassifier().fit(x[rows], y[rows] > 0).predict_proba(x[60:]).max(1).mean() < 0.7


def test_a_long_table_is_predicted_in_parts(rng):
    frame = pd.DataFrame({"a": rng.normal(size=3000)}).assign(y=lambda frame: frame.a > 0)
    model, sizes = fit(frame[:100], "elm")[1].model, []
    whole = model.module.predict_proba(model._inputs(frame))
    model.module.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    torch.testing.assert_close(model.predict_proba(frame), whole, atol=1e-4, rtol=0)
    assert max(sizes) < 1000

"""Scores must not flatter, and what is said of a model must be true of it."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binomtest
from sklearn.linear_model import LinearRegression

import torchfb
from tests.pickling import round_trip
from torchfb.data import Evaluation, TableError, TableModel, fit_table, load_examples

EXACT = {"lam": 1e-6, "l2": 0.0}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def frame(x, y):
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def linear(rows, reading=None, **options):
    return fit_table(load_examples(rows, "y", **reading or {}), "linear", **EXACT | options)


def said(done):
    return " ".join(done.notes)


def test_copies_share_a_fold_but_chance_twins_do_not(rng):
    noise = frame(rng.normal(size=(60, 20)), rng.normal(size=60))
    done = linear(pd.concat([noise] * 4), folds=3)
    assert done.held_out.scores["r2"] < 0
    assert "180 repeated rows" in said(done)
    assert "no better than always guessing the mean" in said(done)
    assert len(done.held_out.predictions.float().unique()) == 60
    x = rng.integers(2, size=(200, 2))
    done = linear(frame(x, 10.5 * x.sum(1)), folds=3)
    assert ("repeated" in said(done), "perfect" in said(done)) == (False, True)


def test_unrelated_walks_score_nothing_in_time(rng):
    walks = rng.normal(size=(400, 21)).cumsum(0)
    rows = frame(walks[:, 1:], walks[:, 0]).assign(day=pd.date_range("2020-01-01", periods=400))
    rows = rows.sample(frac=1, random_state=0)
    shuffled, dated = linear(rows, folds=3), linear(rows, {"time": "day"}, folds=3)
    assert dated.held_out.scores["r2"] < 0.3 < 0.8 < shuffled.held_out.scores["r2"]
    assert "give it as `time`" in said(shuffled)
    assert sorted(rows.index[dated.held_out.rows - 1]) == list(range(100, 400))
    yearly = load_examples(rows[["x0", "y"]].assign(year=rows.index // 200), "y", time="year")
    assert len(fit_table(yearly, "linear").held_out.y) == 200  # lam is chosen within the first year


@pytest.mark.parametrize("cells", [[1.5, 2.5, 4.0], ["u", "v", "w"]])
def test_a_gap_that_tells_the_class_is_seen_and_a_random_one_is_not(rng, cells):
    y = rng.integers(2, size=200)
    rows = frame(rng.normal(size=(200, 1)), y).assign(lab=rng.choice(cells, 200))
    rows.loc[y == 1, "lab"], rows.loc[::7, "x0"] = None, None
    done = linear(rows, folds=3)
    assert done.held_out.scores["accuracy"] == 1
    assert [name for name in done.model.preprocessor.features if "missing" in name] == ["lab is missing"]
    assert done.importance["lab"] > 0.99


def test_a_class_that_is_never_predicted_gets_a_note(rng):
    with torch.inference_mode():
        done = linear(frame(rng.normal(size=(100, 1)), ["rare", *["usual"] * 9] * 10), folds=2)
    assert "No row was predicted to be 'rare'; set `class_weight`" in said(done)


def test_a_test_table_is_scored_by_the_final_model(rng):
    x = rng.normal(size=(90, 2))
    rows = frame(x, np.where(x[:, 0] + rng.normal(size=90) > 0, "up", "down"))
    train, test = rows[:60], rows[60:].iloc[:, ::-1].reset_index(drop=True)
    test.loc[0, "y"] = None
    done = linear(train, test=test)
    assert (done.folds, done.held_out.rows.tolist()) == (None, list(range(2, 31)))
    assert done.held_out.scores["accuracy"] == (done.model.predict(test) == test.y)[1:].mean()
    assert "repeats" not in said(done)
    assert "repeats 30 training rows" in said(linear(train, test=rows[30:]))
    with pytest.raises(TableError, match=r"test table: Row 1, column 'y': 'up\.' is none of the classes"):
        linear(train, test=test.assign(y="up."))
    with pytest.raises(TableError, match="test table: There is no column 'x1'"):
        linear(train, test=test.drop(columns="x1"))


def test_coefficients_and_shares_are_in_the_tables_units(rng):
    x, big = rng.normal([2000, 0, 5], [10, 0.001, 1], (300, 3)), rng.random(300) < 0.5
    y = x @ [0.3, -4000, 0] + 2 * big + rng.normal(size=300)
    done = linear(frame(x, y).assign(size=np.where(big, "big", "small"), same=7.5), folds=2)
    oracle = LinearRegression().fit(np.c_[x, big], y)
    found, intercept = done.model.coefficients["y"], done.model.intercepts["y"]
    weights = [found["x0"], found["x1"], found["x2"], found["size=big"] - found["size=small"]]
    assert weights == pytest.approx(oracle.coef_, rel=1e-3)
    assert found["size=big" if big.mean() > 0.5 else "size=small"] == 0
    assert (intercept + found["size=small"], found["same"]) == (pytest.approx(oracle.intercept_, rel=1e-3), 0)
    variances = (np.c_[x, big] * oracle.coef_).var(0)
    assert list(done.importance) == ["x1", "x0", "size", "x2", "same"]
    shares = [done.importance[name] for name in ("x0", "x1", "x2", "size")]
    assert shares == pytest.approx(variances / variances.sum(), abs=1e-3)


@pytest.mark.parametrize(("model", "classes"), [("linear", 2), ("linear", 3), ("svm", 2)])
def test_the_coefficients_of_classes_give_the_modules_choice(rng, model, classes):
    x = rng.normal(50, 10, (90, 2))
    examples = load_examples(frame(x, np.digitize(x[:, 0], [45, 55][: classes - 1])), "y")
    fitted = fit_table(examples, model, folds=2, class_weight="balanced").model
    scores = x @ pd.DataFrame(fitted.coefficients).to_numpy() + list(fitted.intercepts.values())
    assert [fitted.labels[index] for index in scores.argmax(1)] == fitted.predict(examples)


@pytest.mark.parametrize("settings", [{}, {"hidden_features": 60}])
def test_a_hidden_layer_shows_its_columns_too(rng, settings):
    x = rng.normal(size=(200, 4))
    done = fit_table(load_examples(frame(x, x[:, 2] ** 2), "y"), folds=2, **settings)
    assert (done.importance["x2"] > 0.8, done.model.coefficients) == (True, None)
    assert sum(done.importance.values()) == pytest.approx(1)


def test_intervals_cover_the_true_scores_as_often_as_they_say(rng):
    covered, copies = [], 5
    for _ in range(40):
        guess, error = torch.from_numpy(rng.normal(size=(2, 100))).repeat(1, copies)
        groups = torch.arange(100).repeat(copies)
        found = Evaluation(guess + error, guess, None, 0 * guess, None, None, groups=groups).intervals(0.8)
        truth = {"rmse": 1, "mae": (2 / np.pi) ** 0.5, "r2": 0.5}
        covered += [low < truth[name] < high for name, (low, high) in found.items()]
    assert 0.68 < np.mean(covered) < 0.92


@pytest.mark.parametrize("wrong", [0, 40])
def test_the_interval_of_accuracy_is_near_the_binomial_one(wrong):
    y = torch.arange(400) % 2
    predictions = torch.where(torch.arange(400) < wrong, 1 - y, y)
    found = Evaluation(y, predictions, None, 0 * y, ("a", "b"), "b").intervals()["accuracy"]
    assert found == pytest.approx(tuple(binomtest(400 - wrong, 400).proportion_ci()), abs=0.012)


def test_prediction_intervals_cover_new_rows_after_saving(rng, tmp_path):
    x = rng.normal(size=(30_000, 1))
    rows = frame(x, x[:, 0] + rng.exponential(size=30_000))
    torchfb.save(linear(rows[:10_000], folds=2).model, tmp_path / "model.safetensors")
    model, new = torchfb.load(tmp_path / "model.safetensors"), rows[10_000:]
    for level in 0.5, 0.9:
        low, high = model.predict_interval(new, level).T.numpy()
        assert [(new.y < low).mean(), (new.y > high).mean()] == pytest.approx([(1 - level) / 2] * 2, abs=0.02)
    loaded = round_trip(model)
    assert torch.equal(loaded.predict_interval(new), model.predict_interval(new))


@pytest.fixture(scope="module")
def iris():
    return fit_table(load_examples("iris"), "svm", folds=2).model


@pytest.mark.parametrize(
    "edit",
    [
        lambda saved: saved["labels"].pop(),
        lambda saved: saved["labels"].append("z"),
        lambda saved: saved.update(labels=None),
        lambda saved: saved.update(labels=["a", "a", "b"]),
        lambda saved: saved.update(labels=[1, 2, 3]),
        lambda saved: saved.update(residuals=[2, 1]),
        lambda saved: saved.pop("target"),
        lambda saved: saved["preprocessor"]["columns"].pop(),
        lambda saved: saved["preprocessor"]["columns"][0].update(scale=float("nan")),
        lambda saved: saved["preprocessor"]["columns"][0].update(name="petal width (cm)"),
    ],
)
def test_parts_that_disagree_are_refused(iris, edit):
    saved = json.loads(json.dumps(iris._describe()))
    assert TableModel._rebuild(saved, iris.module, 2)._describe() == saved
    edit(saved)
    with pytest.raises(ValueError, match="damaged"):
        TableModel._rebuild(saved, iris.module, 2)

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from sklearn.dummy import DummyRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchfb
from torchfb.data import Preprocessor, TableError, fit_table, load_examples, split_folds

SMALL = {"hidden_features": 20, "init": "scaled", "l2": 0.0, "folds": 3}


def table(save, x, y, **options):
    lines = [",".join([*(f"x{index}" for index in range(x.shape[1])), "y"])]
    lines += [",".join(map(str, [*row, label])) for row, label in zip(x, y, strict=True)]
    return load_examples(save("\n".join(lines)), "y", encoding="utf-8", **options)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_regression_equals_a_scikit_learn_pipeline_on_the_same_folds(save, rng, device):
    x = rng.lognormal(size=(60, 4))
    y = 1e9 + x @ [3, -2, 0, 0] + rng.normal(size=60)
    x[rng.random(x.shape) < 0.1] = np.nan
    examples = table(save, x, y)
    held_out = fit_table(examples, "linear", lam=8.0, l2=0.0, folds=3, device=device).held_out
    splits = [(a.numpy(), b.numpy()) for a, b in split_folds(examples.y, 3).splits]
    pipeline = make_pipeline(SimpleImputer(), StandardScaler(), Lasso(8.0 / (2 * 40), tol=1e-10))
    wanted = cross_val_predict(pipeline, x, y, cv=splits)
    np.testing.assert_allclose(held_out.predictions, wanted, atol=1e-3, rtol=0)
    for scores, said in (
        (held_out.scores, wanted),
        (held_out.baseline, cross_val_predict(DummyRegressor(), x, y, cv=splits)),
    ):
        oracles = metrics.root_mean_squared_error, metrics.mean_absolute_error, metrics.r2_score
        assert list(scores.values()) == pytest.approx([oracle(y, said) for oracle in oracles], rel=1e-3)


@pytest.mark.parametrize("model", ["elm", "svm"])
def test_two_classes_are_scored_as_scikit_learn_scores_them(model):
    examples, stream = load_examples("breast_cancer"), torch.get_rng_state()
    held_out = fit_table(examples, model, **SMALL if model == "elm" else {"folds": 3}).held_out
    assert torch.equal(stream, torch.get_rng_state())
    assert held_out.positive == "malignant"
    true, said = examples.y == 0, held_out.predictions == 0
    assert held_out.scores == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(true, said),
            "balanced_accuracy": metrics.balanced_accuracy_score(true, said),
            "auc": metrics.roc_auc_score(true, held_out.probabilities[:, 0]),
            "sensitivity": metrics.recall_score(true, said),
            "specificity": metrics.recall_score(~true, ~said),
            "precision": metrics.precision_score(true, said),
            "f1": metrics.f1_score(true, said),
        }
    )
    assert held_out.scores["accuracy"] > 0.93
    assert (held_out.baseline["accuracy"], held_out.baseline["auc"]) == (357 / 569, 0.5)
    assert held_out.confusion.tolist() == metrics.confusion_matrix(examples.y, held_out.predictions).tolist()


@pytest.mark.parametrize(
    ("settings", "loss"),
    [
        ({}, "logistic"),
        ({"l2": "cv"}, "logistic"),
        ({"lam": 0.1}, "logistic"),
        ({"loss": "squared"}, "squared"),
    ],
)
def test_a_linear_model_of_classes_has_the_log_loss_unless_told_otherwise(save, rng, settings, loss):
    examples = table(save, x := rng.normal(size=(40, 2)), x[:, 0] > rng.normal(size=40))
    assert fit_table(examples, "linear", folds=2, **settings).model.module.loss == loss


def test_other_losses_give_scikit_learns_coefficients(save, rng):
    x = rng.normal(3, [1, 5], (200, 2))
    counts = rng.poisson(np.exp(x @ [0.4, -0.1]))
    for loss, y, oracle, output in (
        ("poisson", counts, PoissonRegressor(alpha=0, tol=1e-8), "y"),
        ("log", counts > 2, LogisticRegression(C=1e9, tol=1e-8), "True"),
    ):
        examples = table(save, x, y, task="regression" if output == "y" else None)
        model = fit_table(examples, "linear", loss=loss, lam=0.0, l2=1e-6, folds=2).model
        wanted = np.append(oracle.fit(x, y).coef_, oracle.intercept_)
        assert [*model.coefficients[output].values(), model.intercepts[output]] == pytest.approx(
            wanted, rel=0.01
        )


def test_the_default_layer_is_learned_and_a_large_table_holds_out_one_fold(save, rng, monkeypatch):
    monkeypatch.setattr("torchfb.data._fitting.fit._MOST_ROWS_TO_SCORE_ALL", 50)
    done = fit_table(table(save, x := rng.normal(size=(100, 2)), abs(x[:, 0])))
    assert (done.model.module.init, done.folds, len(done.held_out.y)) == ("learned", 1, 20)
    assert done.held_out.y.tolist() == abs(x[done.held_out.rows - 2, 0]).tolist()
    assert done.held_out.scores["r2"] > 0.9


def test_a_rows_label_has_no_effect_on_its_own_fold(save, rng):
    examples = table(save, x := rng.normal(size=(60, 3)), x[:, 0] + rng.normal(size=60))
    fold = split_folds(examples.y, 3).splits[0][1]
    spoilt = replace(examples, y=examples.y.index_fill(0, fold, 100.0))
    clean, changed = (fit_table(rows, **SMALL).held_out.predictions for rows in (examples, spoilt))
    assert (clean == changed).nonzero()[:, 0].tolist() == fold.tolist()


def test_groups_keep_near_copies_out_of_the_estimate_and_of_the_choice_of_lam(save, rng):
    # With eight copies, a random split all but always leaves some of each group to train on.
    x = np.repeat(rng.normal(size=(30, 40)), 8, axis=0) + 1e-3 * rng.normal(size=(240, 40))
    x[:, 0], y = np.repeat(np.arange(30), 8), np.repeat(rng.normal(size=30), 8)
    leaky, honest = (
        fit_table(table(save, x, y, **options), "linear", l2=0.0, folds=4)
        for options in ({"drop": ["x0"]}, {"group": "x0"})
    )
    assert leaky.held_out.scores["r2"] > 0.8
    assert honest.held_out.scores["r2"] < 0.3
    assert honest.result.lam > 10 * leaky.result.lam


def test_class_weights_raise_sensitivity(save, rng):
    x = rng.normal(size=(400, 2))
    examples = table(save, x, np.where(x[:, 0] + rng.normal(size=400) > 1.7, "sick", "well"))
    plain, balanced, named = (
        fit_table(examples, "linear", class_weight=weight, folds=3).held_out.scores["sensitivity"]
        for weight in (None, "balanced", {"sick": 8})
    )
    assert min(balanced, named) > plain + 0.25


TWO, THREE = ["a"] * 29 + ["b"], ["a"] * 15 + ["b"] * 14 + ["c"]


@pytest.mark.parametrize(
    ("model", "labels"),
    [("linear", TWO), ("linear", THREE), ("svm", TWO), ("svm", THREE)],
)
def test_a_class_of_one_row_trains_with_a_note(save, rng, model, labels):
    done = fit_table(table(save, rng.normal(size=(30, 2)), labels), model, folds=3)
    assert "smallest class has 1 row" in done.notes[-1]
    assert done.held_out.probabilities.sum(1).tolist() == pytest.approx([1] * 30)
    assert done.held_out.predictions[-1] != done.held_out.y[-1]


@pytest.mark.parametrize(
    ("common", "rare", "wanted", "positive"),
    [("1", "0", None, "1"), ("Yes", "No", None, "Yes"), ("ok", "fraud", None, "fraud"), ("1", "0", "0", "0")],
)
def test_the_positive_class(save, rng, common, rare, wanted, positive):
    examples = table(save, rng.normal(size=(30, 1)), [common, common, rare] * 10)
    assert fit_table(examples, "svm", folds=2, positive=wanted).held_out.positive == positive


def test_a_saved_table_model_predicts_from_a_file(save, rng, tmp_path):
    x = rng.normal(size=(80, 2))
    model = fit_table(table(save, x, np.where(x[:, 1] > 0, "007", "Ünï")), **SMALL).model
    torchfb.save(model, tmp_path / "model.safetensors")
    loaded, new = torchfb.load(tmp_path / "model.safetensors"), save("x1,x0\n1.5,?\n-1.5,0\n", "new.csv")
    assert (loaded.columns, loaded.target, loaded.predict(new)) == (("x0", "x1"), "y", ["007", "Ünï"])
    assert torch.equal(loaded.predict_proba(new), model.predict_proba(new))


def test_a_strength_given_as_a_number_is_that_of_a_logistic_regression():
    iris = load_examples("iris")
    done = fit_table(iris, "linear", l2=0.5, folds=3)
    splits = [(a.numpy(), b.numpy()) for a, b in split_folds(iris.y, 3).splits]
    peer = make_pipeline(StandardScaler(), LogisticRegression(C=1.0, tol=1e-8))
    wanted = cross_val_predict(peer, iris.x.numpy(), iris.y.numpy(), cv=splits, method="predict_proba")
    np.testing.assert_allclose(done.held_out.probabilities, wanted, atol=2e-3)


@pytest.mark.parametrize(
    ("settings", "init", "folds"), [({}, "learned", 5), ({"init": "scaled"}, "scaled", 10)]
)
def test_a_size_sizes_the_layer_and_only_init_makes_it_random(save, rng, settings, init, folds):
    done = fit_table(table(save, x := rng.normal(size=(40, 2)), x[:, 0] ** 2), hidden_features=7, **settings)
    assert (done.model.module.init, done.model.module.hidden_features, done.folds) == (init, 7, folds)


def test_an_exposure_that_is_a_duration_is_read_as_in_training(rng, tmp_path):
    seconds = rng.integers(1, 9, 40)
    frame = pd.DataFrame({"x": rng.normal(size=40), "span": seconds, "y": rng.poisson(seconds) + 0.5})
    timed = frame.assign(span=pd.to_timedelta(seconds, "s").astype("timedelta64[ms]"))
    timed.to_parquet(path := tmp_path / "timed.parquet")
    examples = load_examples(timed, "y", exposure="span")
    model = fit_table(examples, "linear", folds=2).model
    rates = np.array(model.predict(timed.assign(span=pd.Timedelta(1, "s"))))
    np.testing.assert_allclose(model.predict(path), rates * seconds)
    with pytest.raises(TableError, match="in training"):
        model.predict(frame)
    with pytest.raises(TableError, match=r"In the test table.*in training"):
        fit_table(examples, "linear", test=frame)

    format_3 = Preprocessor.from_dict({"version": 3, "columns": model.preprocessor.to_dict()["columns"]})
    with pytest.warns(torchfb.DataWarning, match="fit it again"):  # it was fitted to the stored milliseconds
        np.testing.assert_allclose(
            replace(model, preprocessor=format_3).predict(path), rates * seconds * 1000
        )

"""Training rows reach neither the held-out rows nor what is saved around a head."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchfb
from torchfb.data import fit_table, load_examples, split_folds
from torchfb.lightning import TableDataModule
from torchfb.sklearn import ELMClassifier, ELMRegressor, LinearClassifier, LinearRegressor, SVMClassifier

X = np.random.default_rng(0).normal(size=(60, 10))
Y = X[:, 0] + X[:, 1] ** 2


def rows_in(content, x):
    """How many rows of ``x`` have all their numbers in ``content``, as text, float32 or float64."""
    forms = (
        lambda number: np.float64(number).tobytes(),
        lambda number: np.float32(number).tobytes(),
        lambda number: np.array(number, ">f8").tobytes(),  # as pickle writes a float
        lambda number: repr(float(number)).encode(),
    )
    return sum(any(all(form(number) in content for number in row) for form in forms) for row in x)


@pytest.mark.parametrize("kept", [X, X.T.astype(np.float32), X.tolist(), str(X.tolist())], ids=type)
def test_the_search_finds_rows(kept):
    assert rows_in(pickle.dumps(kept), X) == len(X)


@pytest.mark.parametrize(
    "model",
    [ELMClassifier(), ELMRegressor(), LinearClassifier(), LinearRegressor("huber"), SVMClassifier()],
    ids=repr,
)
def test_a_pickled_estimator_holds_no_row(model):
    content = pickle.dumps(model.fit(X, Y if hasattr(model, "predict_interval") else Y > 1))
    scaled = getattr(model, "scaler_", torch.nn.Identity())(torch.tensor(X)).numpy()
    assert rows_in(content, X) == rows_in(content, scaled) == rows_in(content, Y[:, None]) == 0


@pytest.mark.parametrize(("model", "y"), [("elm", Y), ("linear", Y), ("linear", Y > 1), ("svm", Y > 1)])
def test_a_saved_table_model_holds_no_row_and_no_groups_label(tmp_path, model, y):
    frame = pd.DataFrame(X, columns=list("abcdefghij")).assign(
        y=y, who=[f"patient{row // 3}" for row in range(60)]
    )
    examples = load_examples(frame, "y", group="who")
    fitted = fit_table(examples, model, folds=2).model
    torchfb.save(fitted, tmp_path / "model")
    for content in (tmp_path / "model").read_bytes(), pickle.dumps(fitted):
        assert rows_in(content, X) == rows_in(content, fitted.preprocessor.transform(examples).numpy()) == 0
        assert b"patient" not in content


def test_a_data_module_holds_out_no_copy_of_a_training_row(tmp_path):
    pd.DataFrame(np.tile(np.c_[X, Y], (3, 1)), columns=list("abcdefghijy")).to_csv(
        tmp_path / "t.csv", index=False
    )
    data, resumed, older = (TableDataModule(tmp_path / "t.csv", "y") for _ in range(3))
    assert not torch.isin(data.val_data[1], data.train_data[1]).any()

    resumed.load_state_dict(state := data.state_dict())
    assert torch.equal(resumed.val_data[1], data.val_data[1])
    del state["copies_share_folds"]
    older.load_state_dict(state)
    y = older.examples.y
    assert torch.equal(older.val_data[1], y[split_folds(y, 10).splits[0][1]].float())

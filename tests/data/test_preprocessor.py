import json

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torchfb._compat import FORMAT_VERSION
from torchfb.data import Preprocessor, TableError, load_examples, read_table
from torchfb.result import DataWarning

TRAINING = "size,ward,y\n1,1,a\n1,1,b\n5,1,a\n5,2,b\n"


@pytest.fixture
def fitted(save):
    return Preprocessor.fit(load_examples(save(TRAINING), "y", categorical=["ward"]))


def test_agrees_with_scikit_learn_on_training_rows_only(save):
    generator = np.random.default_rng(0)
    x = generator.normal(50, [1, 100, 0.01], (60, 3))
    x[generator.random(x.shape) < 0.1] = np.nan
    frame = pd.DataFrame(x, columns=list("abc")).assign(y=[0, 1] * 30)
    examples = load_examples(save(frame.to_csv(index=False)), "y")
    with torch.device("meta"):
        rows = torch.arange(60, device="cpu")
        found = Preprocessor.fit(examples, rows[:40]).transform(examples, rows[40:])
    expected = make_pipeline(SimpleImputer(), StandardScaler()).fit(x[:40]).transform(x[40:])
    torch.testing.assert_close(found, torch.from_numpy(expected).float())


def test_extreme_scales(save):
    lines = [f"0.1,{0.3 if s > 0 else 0.1 + 0.2},{s}e-8,{1 + s * 1e-8},{s}e200,{s}\n" for s in [1, -1] * 15]
    examples = load_examples(save("constant,rounded,tiny,offset,huge,y\n" + "".join(lines)), "y")
    preprocessor = Preprocessor.fit(examples)
    expected = torch.tensor([[0.0, 0, s, s, s] for s in [1, -1] * 15])
    torch.testing.assert_close(preprocessor.transform(examples), expected)
    new = read_table(save("constant,rounded,tiny,offset,huge\n0.2,9,0,1,0\n"))
    torch.testing.assert_close(preprocessor.transform(new), torch.zeros(1, 5))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,ward,size\nP1,2,7\n", [[2, 0, 1]]),
        ("Size;WARD\n4,0;1,0\n", [[0.5, 1, 0]]),
        ("size,ward\n?,2.0\n3,\n", [[0, 0, 1], [0, 0.75, 0.25]]),
        ("size,ward\n,1\n", [[0, 1, 0]]),
    ],
)
def test_new_rows_are_matched_by_name(fitted, save, text, expected):
    assert fitted.features == ("size", "ward=1", "ward=2")
    assert fitted.transform(read_table(save(text), fitted.columns)).tolist() == expected


@pytest.mark.parametrize("method", ["to_parquet", "to_excel"])
def test_categories_match_across_formats(save, tmp_path, method):
    training = save("code,ok,y\n007,TRUE,a\n1.0,FALSE,b\n007,FALSE,a\n")
    preprocessor = Preprocessor.fit(load_examples(training, "y", categorical=["code"]))
    getattr(pd.DataFrame({"code": [7.0, 1.0], "ok": [True, False]}), method)(tmp_path / "new.xlsx")
    assert preprocessor.transform(read_table(tmp_path / "new.xlsx")).tolist() == [[0, 1, 0, 1], [1, 0, 1, 0]]


def test_unseen_category_warns(fitted, save):
    with pytest.warns(DataWarning, match=r"'ward'.*'9'"):
        assert fitted.transform(read_table(save("size,ward\n3,9\n"))).tolist() == [[0, 0.75, 0.25]]


def test_held_out_rows_teach_no_category(save):
    examples = load_examples(save(TRAINING), "y", categorical=["ward"])
    preprocessor = Preprocessor.fit(examples, torch.arange(3))
    assert preprocessor.features == ("size", "ward=1")
    assert preprocessor.transform(examples)[:, 1].tolist() == [1] * 4


def test_columns_with_no_training_values(save):
    examples = load_examples(save("size,city,y\n,,a\n,,b\n1,x,a\n2,x,b\n"), "y")
    assert Preprocessor.fit(examples, torch.arange(2)).transform(examples).tolist() == [[0]] * 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ward,other\n1,2\n", "no column 'size'"),
        ("this,other\n1,2\n", "no columns 'size', 'ward'"),
        ("size,ward\nbig,1\n", "Row 2, column 'size': 'big'"),
        ("size,ward\n1e200,1\n", "'size' holds 1e\\+200"),
    ],
)
def test_refusals(fitted, save, text, message):
    with pytest.raises(TableError, match=message):
        fitted.transform(read_table(save(text), fitted.columns))


def test_json_round_trip_is_exact(fitted):
    for preprocessor in fitted, Preprocessor.fit(load_examples("wine")):
        assert Preprocessor.from_dict(json.loads(json.dumps(preprocessor.to_dict()))) == preprocessor
    with pytest.raises(ValueError, match="newer"):
        Preprocessor.from_dict({**fitted.to_dict(), "version": FORMAT_VERSION + 1})
    with pytest.raises(ValueError, match="damaged"):
        Preprocessor.from_dict({"version": 1, "columns": [{"name": "size"}]})

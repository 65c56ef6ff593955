"""Counts and amounts that are in proportion to an exposure, from a file to predictions."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor

import torchfb
from torchfb.cli import main
from torchfb.data import fit_table, load_examples

_rng = np.random.default_rng(0)
POLICIES = pd.DataFrame({"age": _rng.normal(size=300).round(2), "years": _rng.uniform(0.1, 3, 300).round(3)})
POLICIES["claims"] = _rng.poisson(POLICIES.years * np.exp(POLICIES.age / 2))
FIT = "fit policies.csv --target claims --model linear --folds 3"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    POLICIES.to_csv("policies.csv", index=False)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_counts_are_scikit_learns_poisson_model_of_the_rates(run):
    status, text, _ = run(f"{FIT} --exposure years --l2 0 --out m.safetensors --json")
    summary = json.loads(text)
    assert (status, summary["loss"], summary["exposure"], summary["columns"]) == (
        0,
        "poisson",
        "years",
        ["age"],
    )
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(
        POLICIES[["age"]], POLICIES.claims / POLICIES.years, POLICIES.years
    )
    predicted = pd.read_csv(io.StringIO(run("predict m.safetensors policies.csv")[1])).prediction
    np.testing.assert_allclose(predicted, POLICIES.years * peer.predict(POLICIES[["age"]]), rtol=1e-3)
    assert summary["scores"]["r2"] > summary["baseline"]["r2"] > 0.1  # the guess knows the exposure too


@pytest.mark.parametrize(
    ("flags", "loss"),
    [
        ("--loss tweedie --power 1.2", torchfb.losses.Tweedie(1.2)),
        (
            "--loss negative_binomial --theta 4 --exposure years --test policies.csv",
            torchfb.losses.NegativeBinomial(4),
        ),
    ],
)
def test_a_losss_setting_reaches_the_model_file(run, flags, loss):
    line = FIT.removesuffix(" --folds 3") if "--test" in flags else FIT
    status, text, _ = run(f"{line} {flags} --out m.safetensors --report plots")
    assert (status, torchfb.load("m.safetensors").module.loss) == (0, loss)
    assert f"{loss.name} loss" in text


def test_a_learned_model_is_in_proportion_to_the_exposure():
    amounts = POLICIES.assign(claims=POLICIES.claims + POLICIES.years)
    model = fit_table(load_examples(amounts, "claims", exposure="years"), loss="gamma", folds=2).model
    once, twice = (model.predict(POLICIES.assign(years=years)) for years in (1, 2))
    np.testing.assert_allclose(twice, 2 * np.array(once))


def test_an_exposure_is_read_with_the_training_files_decimal_mark(run, tmp_path):
    POLICIES.to_csv("policies.csv", index=False, sep=";", decimal=",")
    run(f"{FIT} --exposure years --out m.safetensors")
    (tmp_path / "new.csv").write_text("age\tyears\n0\t1,500\n0\t3\n")
    first, second = torchfb.load("m.safetensors").predict("new.csv")
    assert second == pytest.approx(2 * first)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--exposure age", "is no exposure"),
        ("--exposure claims", "is the target"),
        ("--exposure years --loss huber", "--loss must be one of 'poisson'"),
        ("--exposure years --task classification", "not for classes"),
        ("--power 1.5", "belongs to --loss tweedie"),
        ("--loss tweedie --power 3", "power must lie in (1, 2)"),
        ("--loss gamma", "use the Tweedie loss"),
        ("--loss cox --task regression", "--loss must be one of"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(run, flags, message):
    status, _, error = run(f"{FIT} {flags}")
    assert status == 1
    assert message in error


@pytest.mark.parametrize(
    ("change", "message"), [({"years": None}, "years"), ({"years": 0}, "is no exposure")]
)
def test_new_rows_need_their_exposure(run, change, message):
    run(f"{FIT} --exposure years --out m.safetensors")
    POLICIES.assign(**change).dropna(axis=1).to_csv("new.csv", index=False)
    status, text, error = run("predict m.safetensors new.csv")
    assert (status, text) == (1, "")
    assert message in error

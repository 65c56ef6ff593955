"""The command, its configs, and the example of a new method."""

import re
import runpy
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from torchfb._support.configs import config_folder
from torchfb.cli import main
from torchfb.experiments import _catalogue
from torchfb.experiments._catalogue import NAMES, plan
from torchfb.experiments._experiment import Experiment

EXAMPLE = Path(__file__).parents[2] / "examples" / "new_method.py"
SMALL = {
    "protocol": "cross_validation",
    "data": "iris",
    "methods": ["fista"],
    "iterations": 5,
    "holdout": 0.3,
}


def test_the_papers_configs_are_valid(need_data):
    for name in ("heart", "cervical", "mnist"):
        need_data(name)
    experiments = {each.name: each for each in plan("all", methods=["accelerated"], grid=True)}
    assert set(experiments) == {path.stem for path in (config_folder() / "reproduce").iterdir()}
    assert list(experiments["cervical"].studies[0].methods) == [
        "fista",
        "fmfb",
        "idfb",
        "accelerated",
        "auto",
    ]
    grid = experiments["mnist9"].studies[0].methods.values()
    assert len(grid) == len({(method.step_scale, method.momentum) for method in grid}) == 30


def test_sequences_in_a_config():
    (study,) = plan("sine")[0].studies
    assert study.lam == 1e-5
    rising, adaptive = (study.methods[label].inertia for label in ("β = n/(n+1)", "β adaptive"))
    assert [rising(3), rising(20_000)] == pytest.approx([0.75, 2.5e-9])
    assert adaptive.rule(1000, 2000.0) == pytest.approx(10 / 19)


def test_a_users_config_and_method_give_the_same_numbers_in_workers(write_config, tmp_path, capsys):
    config, method = write_config(**SMALL), f"{EXAMPLE}:DoubleInertial"
    assert (
        main(["reproduce", config, "--out", str(tmp_path), "--seeds", "2", "--method", method, "--jobs", "2"])
        == 0
    )
    printed = capsys.readouterr()
    assert re.search(r"fista .*\ndouble_inertial .*\nauto ", printed.out)
    assert not printed.err
    saved = pd.read_csv(tmp_path / "mine" / "seeds.csv")
    alone = plan(config, 2, [method], processes=1)[0].run().by_seed
    pd.testing.assert_frame_equal(
        saved.drop(columns="seconds"), alone.drop(columns="seconds"), rtol=1e-13, atol=0
    )
    assert "double_inertial" in set(pd.read_csv(tmp_path / "mine" / "curves.csv").line)


def test_options_replace_the_configs_features():
    (study,) = plan("sine", methods=["tseng"], scaling="minmax", activation="tanh")[0].studies
    assert (study.scaling, study.activation, list(study.methods)[-2:]) == (
        "minmax",
        "tanh",
        ["tseng", "auto"],
    )


def test_a_users_method_gets_a_row_and_plots_on_deblurring(write_config, tmp_path):
    config = write_config(protocol="deblur", image=16, methods=["fista"], iterations=5, seeds=1)
    assert main(["reproduce", config, "--out", str(tmp_path), "--method", f"{EXAMPLE}:DoubleInertial"]) == 0
    table = pd.read_csv(tmp_path / "mine" / "table.csv")
    assert table.method.tolist() == ["fista", "double_inertial", "auto"]
    assert table[["psnr", "ssim"]].gt(0).all(axis=None)
    plots = {file.stem for file in tmp_path.glob("mine/*.png")}
    assert plots == {"objective", "seconds", "psnr", "ssim", "images"}


@pytest.mark.parametrize(
    "config",
    [
        {"protocol": "min_norm", "rows": 12, "dimension": 10, "tolerance": 1e-2},
        {"protocol": "mnist9", "folds": 2, "iterations": 3, "train_rows": 50},
    ],
    ids=lambda config: config["protocol"],
)
def test_a_users_cutter_method_joins_a_table(write_config, need_data, config):
    if config["protocol"] == "mnist9":
        need_data("mnist")
    address = f"{EXAMPLE}:InertialMescom"
    path = write_config(
        **config, seeds=1, methods={"mescom": None, "still": {"method": address, "inertia": 0}}
    )
    table = plan(path, methods=[address], processes=1)[0].run().table.set_index("method")
    score = table["distance" if "distance" in table else "objective_error"]
    assert score["mescom"] == score["still"] != score["inertial_mescom"]


def test_an_interrupted_run_keeps_what_it_finished(write_config, tmp_path, monkeypatch):
    small, run = _catalogue._load(Path(write_config(**SMALL))), Experiment.run

    def run_until_the_second(self):
        if self.name == NAMES[1]:
            raise KeyboardInterrupt
        return run(self)

    monkeypatch.setattr(_catalogue, "_load", lambda path: replace(small, name=path.stem))
    monkeypatch.setattr(Experiment, "run", run_until_the_second)
    assert main(["reproduce", "all", "--out", str(tmp_path / "out"), "--jobs", "1"]) == 130
    assert [folder.name for folder in (tmp_path / "out").iterdir()] == [NAMES[0]]
    assert pd.read_csv(tmp_path / "out" / NAMES[0] / "table.csv").method.tolist() == ["fista", "auto"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"protocol": "crossvalidation"}, "Did you mean 'cross_validation'"),
        ({"iteratoins": 5}, "Did you mean 'iterations'"),
        ({"studies": [{"hiden": 5}]}, "Did you mean 'hidden'"),
        ({"studies": {"hidden": 5}}, "must be lists"),
        ({"studies": [{"lam": 1}, {"lam": 2}]}, "a label of its own"),
        ({"iterations": "many"}, "iterations must be a whole number"),
        ({"lam": "auto"}, "must be a number"),
        ({"midway": 6}, "at most iterations"),
        ({"methods": {"viscosity": {"shrnk": 0.5}}}, "Did you mean 'shrink'"),
        ({"methods": {"viscosity": {"shrink": 2}}}, r"shrink must lie in \(0, 1\)"),
        ({"methods": {"fista": {"inertia": "nestorov"}}}, "Did you mean 'nesterov'"),
        ({"lams": {"fistaa": 1}}, "Did you mean 'fista'"),
        ({"paper": {"fista": {"test_acuracy": 90}}}, "Did you mean 'test_accuracy'"),
        ({"protocol": "early_stopping"}, "'goal' is missing"),
        ({"protocol": "early_stopping", "goal": 0.1, "horizon": 1}, "does not have two classes"),
    ],
)
def test_a_fault_in_a_config_is_named(write_config, change, message):
    with pytest.raises(ValueError, match=rf"mine\.yaml: .*{message}"):
        plan(write_config(**SMALL | change))


@pytest.mark.parametrize(("text", "message"), [("", "'protocol' is missing"), ("a: [1", "line 1")])
def test_a_file_that_is_no_config(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        plan(str(tmp_path / "bad.yaml"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sin"], "Did you mean 'sine'"),
        (["absent.yaml"], "no file absent.yaml"),
        (["sine", "--seeds", "0"], "seeds must be"),
        (["sine", "--grid"], "has no grid"),
        (["sine", "--method", "absent.py:Mine"], "no file absent.py"),
        (["sine", "--method", str(EXAMPLE)], "file.py:Class"),
        (["sine", "--method", f"{EXAMPLE}:Double"], "DoubleInertial"),
        (["min_norm", "--method", "fista"], "on cutters"),
        (["sine", "--method", f"{EXAMPLE}:InertialMescom"], "compares forward–backward"),
        (["sine", "--activation", "tahn"], "tanh"),
        (["deblur", "--scaling", "minmax"], "no random layer"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, capsys, arguments, message):
    assert main(["reproduce", *arguments, "--out", str(tmp_path / "out")]) == 1
    assert message in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "out").exists()


def test_the_example_reaches_the_certified_optimum_in_every_driver(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed = capsys.readouterr().out
    *ours, certified = map(float, re.findall(r": +objective (\S+)", printed))
    assert ours == pytest.approx([certified] * 3, abs=2e-4)
    assert "\ndouble_inertial " in printed

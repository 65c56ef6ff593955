import csv
import json
import os
import re
import warnings
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread

import torchfb
from torchfb._support.configs import config_folder
from torchfb.cli import _fit_table
from torchfb.cli._outputs import REPORT_FILES
from torchfb.data import fit_table, load_examples

PATIENTS = "fit patients.csv --folds 3 --target"


def test_the_summary_is_that_of_the_library(command):
    line = "fit iris --folds 3 --hidden 20 --init uniform --l2 0 --seed 4"
    done = fit_table(load_examples("iris"), folds=3, hidden_features=20, init="uniform", l2=0.0, seed=4)
    found, text = json.loads(command(f"{line} --json").out), command(line)
    assert (found["scores"], found["lam"]) == (done.held_out.scores, done.result.lam)
    assert found["nonzero"] == done.model.module.weight.count_nonzero()
    assert (text.status, text.err, os.listdir()) == (0, "", ["patients.csv"])
    accuracy = next(line for line in text.out.splitlines() if "accuracy" in line)
    assert accuracy.split()[:3] == ["accuracy", f"{found['scores']['accuracy']:.3f}", "0.320"]
    for fact in f"{found['lam']:.4g}", f"{found['nonzero']} of {found['weights']}", "(converged)", "time":
        assert fact in text.out


@pytest.mark.parametrize(
    ("options", "plots"),
    [
        (
            "outcome --hidden 10 --class-weight balanced",
            "calibration confusion effects held_out importance lam roc",
        ),
        (
            "outcome --model svm --C 2 --drop dose,ward",
            "calibration confusion effects held_out importance roc weights",
        ),
        (
            "dose --model linear --drop ward outcome",
            "effects held_out importance lam predictions residuals weights",
        ),
    ],
)
def test_reports(command, options, plots):
    found = json.loads(command(f"{PATIENTS} {options} --report new/report --json").out)
    assert sorted(path.stem for path in Path("new/report").iterdir()) == plots.split()
    assert set(os.listdir("new/report")) <= set(REPORT_FILES)  # so that each was checked against the inputs
    assert all(imread(file).std() > 0.05 for file in found["files"] if file.endswith(".png"))
    assert found["scores"].get("r2", found["scores"].get("auc")) > 0.9
    assert any("1 missing cell" in note for note in found["notes"])
    assert ("ward" in found["columns"]) == ("--drop" not in options)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "required"),
        ("fit irsi", "built-in table"),
        ("fit patients.csv", "Name the target"),
        (f"{PATIENTS} result", "no column 'result'"),
        (f"{PATIENTS} dose --model svm", "needs classes"),
        (f"{PATIENTS} outcome --class-weight yes=2", "the classes are"),
        (f"{PATIENTS} outcome --class-weight heavy", "balanced"),
        (f"{PATIENTS} outcome --positive yes", "one of the classes"),
        ("fit iris --model svm --lam 1", "has no lam"),
        ("fit iris --lam -1", "lam must lie in"),
        ("fit iris --loss poisson", "--loss must be one of 'squared', 'log'"),
        ("fit iris --hidden 0", "error: --hidden must be"),
        ("fit iris --model svm --hidden 5", "it takes --C."),
        ("fit iris --model linear --init scaled", "has no init"),
        ("fit iris --sheet March", "leave out --target, --task"),
        ("fit mnist9 --time date", "--time is for tables"),
        (f"{PATIENTS} outcome --sheet March", "leave out --sheet."),
        (f"{PATIENTS} outcome --encoding klingon", "give its --encoding"),
        (f"{PATIENTS} outcome --time ward", "give another column as --time"),
        (f"{PATIENTS} outcome --test patients.csv", "leave out --folds"),
        (f"{PATIENTS} outcome --test patients.csv --test-sheet a", "leave out --test-sheet"),
        (f"{PATIENTS} `drop`", "no column '`drop`'"),
        ("fit iris --folds 1", "at least 2"),
        ("fit iris --device cuda:99", "--device cpu"),
        ("fit iris --device gpu", "cpu, cuda"),
        ("fit mnist9 --lam 1", "edit a copy"),
        ("fit iris.yaml", "--config"),
        ("fit --config absent.yaml", "mnist9_svm"),
        ("fit --config patients.csv", "sections model and data"),
        ("fit --config sparse_logistic --out model.safetensors", "enable_checkpointing"),
    ],
)
def test_mistakes_get_one_message(command, line, message):
    ran = command(line)
    assert (ran.status > 0, ran.out, ran.err.count("error:"), os.listdir()) == (True, "", 1, ["patients.csv"])
    assert message in ran.err.splitlines()[-1]


@pytest.mark.parametrize(
    "place", ["--out absent/m", "--out .", "--out patients.csv", "--report patients.csv/r"]
)
def test_outputs_are_checked_before_the_work(command, monkeypatch, place):
    monkeypatch.setattr(_fit_table, "fit", lambda _: pytest.fail("the work began"))
    ran = command(f"{PATIENTS} outcome {place}")
    assert ran.status == 1
    assert place.split()[1] in ran.err


CONFIG = """
model:
  class_path: torchfb.lightning.SVMModule
  init_args: {svm: {class_path: torchfb.LinearSVM, init_args: {in_features: 4}}}
data:
  class_path: torchfb.lightning.TableDataModule
  init_args: {path: r/held_out.csv, target: outcome, drop: [id]}
trainer: {max_epochs: 1}
"""


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "fit r/held_out.csv --target outcome --report r",
        "fit r/held_out.csv --target outcome --report absent/../r",
        "fit patients.csv --target outcome --test r/held_out.csv --report r",
        "fit patients.csv --target outcome --test r/held_out.csv --out r/held_out.csv",
        "fit r/held_out.csv --target outcome --report folder_link",
        "fit file_link.csv --target outcome --report r",
        "fit file_link.csv --target outcome --out r/held_out.csv",
        "fit patients.csv --target outcome --report linked_plot",
        "fit --config mine.yaml --report r",
        "fit --config mine.yaml --out file_link.csv",
        "fit --config mine.yaml --out mine.yaml",
        "fit --config resumed.yaml --out patients.csv",
        "predict patients.csv r/held_out.csv --out file_link.csv",
        "predict patients.csv r/held_out.csv --out patients.csv",
        "reproduce study.yaml --out .",
    ],
)
def test_no_output_replaces_an_input(command, line):
    for copy in Path("r/held_out.csv"), Path("study/table.csv"):
        copy.parent.mkdir()
        copy.write_bytes(Path("patients.csv").read_bytes())
    Path("linked_plot").mkdir()
    Path("linked_plot/roc.png").symlink_to("../patients.csv")
    Path("folder_link").symlink_to("r")
    Path("file_link.csv").symlink_to("r/held_out.csv")
    Path("mine.yaml").write_text(CONFIG)
    Path("resumed.yaml").write_text(CONFIG + "ckpt_path: patients.csv")
    Path("study.yaml").write_text(
        "{protocol: cross_validation, methods: [fista], data: study/table.csv, target: outcome}"
    )
    before, ran = contents(), command(line)
    assert (ran.status, ran.out, contents()) == (1, "", before)
    assert "would overwrite the input" in ran.err


@pytest.mark.parametrize("out", ["r/held_out.csv", "r/roc.png", "new"])
def test_a_report_does_not_replace_the_model(command, out):
    Path("r").mkdir()
    ran = command(f"{PATIENTS} outcome --out {out} --report {out.partition('/')[0]}")
    assert (ran.status, list(contents())) == (1, [Path("patients.csv")])
    assert "give the model another name" in ran.err


def test_outputs_may_lie_beside_the_input_and_replace_earlier_ones(command):
    before = Path("patients.csv").read_bytes()
    for name in "held_out.csv", "model":
        Path(name).write_text("earlier")
    assert command(f"{PATIENTS} outcome --model svm --out model --report .").status == 0
    assert (Path("patients.csv").read_bytes(), torchfb.load("model").target) == (before, "outcome")
    assert Path("held_out.csv").read_text("utf-8").startswith("row,actual")


def test_an_analysts_facts_come_first_and_the_report_has_each_row(command):
    line = f"{PATIENTS} dose --model linear --drop outcome --missing dose=3.1"
    found, text = json.loads(command(f"{line} --json --report r").out), command(line).out
    assert found["coefficients"]["dose"]["age"] == pytest.approx(0.1, abs=0.003)
    assert found["importance"]["age"] > 0.99
    assert found["intervals"]["mae"][0] < found["scores"]["mae"] < found["intervals"]["mae"][1]
    places = [
        text.index(part) for part in ("off by", "95%", "that matter", "per unit", "duality gap", " lam")
    ]
    assert places == sorted(places)
    source = list(csv.DictReader(Path("patients.csv").read_text("utf-8").splitlines()))
    rows = list(csv.DictReader(Path("r/held_out.csv").read_text().splitlines()))
    assert len(rows) == sum(float(row["dose"]) != 3.1 for row in source) < len(source)
    assert all(float(row["actual"]) == float(source[int(row["row"]) - 2]["dose"]) for row in rows)
    errors = [abs(float(row["actual"]) - float(row["prediction"])) for row in rows]
    assert sum(errors) / len(errors) == pytest.approx(found["scores"]["mae"])


def test_a_failed_report_costs_neither_the_scores_nor_an_old_file(command, monkeypatch):
    def full_disk(_):
        if next(writes):
            raise OSError(28, "No space left on device")

    writes = iter([False, True])
    Path("r").mkdir()
    Path("r/confusion.png").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    ran = command(f"{PATIENTS} outcome --model svm --report r")
    assert (ran.status, "accuracy" in ran.out, Path("r/confusion.png").read_text()) == (1, True, "earlier")
    assert ("held_out.csv" in ran.out, "confusion.png" in ran.out) == (True, False)
    assert "confusion.png: No space" in ran.err


def test_an_interrupt_is_no_traceback(command, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_fit_table, "fit", interrupt)
    assert vars(command("fit iris")) == {"status": 130, "out": "", "err": "torchfb: error: Interrupted.\n"}


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "heart", "cervical", "sparse_logistic"])
def test_configs_run_quietly(command, need_data, name):
    need_data(name if name in ("heart", "cervical") else "iris")
    ran = command(f"fit --config configs/{name}.yaml --device cpu --folds 3 --json")
    found = json.loads(ran.out)
    assert (ran.status, ran.err, os.listdir()) == (0, "", ["patients.csv"])
    assert found["scores"]["accuracy"] > (found["baseline"] or {"accuracy": 357 / 569})["accuracy"] + 0.1
    assert 0 < found["nonzero"] <= found["weights"]


def test_a_configs_model_keeps_its_preprocessing_and_follows_the_seed(command):
    for seed in 1, 2:
        assert command(f"fit --config iris --seed {seed} --out {seed}.safetensors").status == 0
    first, second, iris = torchfb.load("1.safetensors"), torchfb.load("2.safetensors"), load_examples("iris")
    assert not torch.equal(first.module.hidden_weight, second.module.hidden_weight)
    assert first.predict(iris)[:50] == ["setosa"] * 50


def test_a_mistyped_config_names_the_key(command):
    Path("mine.yaml").write_text((config_folder() / "iris.yaml").read_text().replace("lam:", "lamda:"))
    ran = command("fit --config mine.yaml")
    assert (ran.status, ran.err.count("\n")) == (1, 1)
    assert "lamda" in ran.err


def test_mnist9(command, need_data):
    need_data("mnist")
    found = json.loads(command("fit mnist9 --json").out)
    assert (found["model"], found["positive"], found["rows"]) == ("svm", "nine", 1000)
    assert found["scores"]["accuracy"] > 0.92
    assert found["gap"] <= 1e-6
    assert "balanced" in found["notes"][-1]


@pytest.mark.parametrize("name", ["mnist9_svm", "mnist9_elm", "mnist9_linear", "sparse_logistic"])
def test_lightning_cli_reads_the_same_configs(name, monkeypatch):
    from pytorch_lightning.cli import LightningCLI  # it needs jsonargparse

    monkeypatch.setattr(os, "environ", dict(os.environ))  # seed_everything writes there
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cli = LightningCLI(run=False, args=["--config", str(config_folder() / f"{name}.yaml")])
    assert next(cli.model.children()).in_features == (784 if "mnist" in name else 30)


def test_a_name_keeps_to_its_line_and_a_letter_without_a_font_is_reported(command):
    text = Path("patients.csv").read_text("utf-8")
    Path("patients.csv").write_text(
        text.replace("west", '"west\nwing"').replace("age", "\U0010fffd"), "utf-8"
    )
    ran = command(f"{PATIENTS} dose --model linear --lam 0 --report plots")
    assert re.search(r"ward=(west wing|east) +[-+]?\d", ran.out)
    assert "\nwing" not in ran.out
    assert "No installed font" in ran.err

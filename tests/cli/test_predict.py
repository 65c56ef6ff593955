import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchfb

FIT = "fit patients.csv --folds 2 --model linear --out model.safetensors --drop dose --target"
PREDICT = "predict model.safetensors new.csv"


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_from_a_spreadsheet_to_predictions(command):
    assert command(f"{FIT} outcome").status == 0
    Path("new.csv").write_text("ward;extra;age;id\nwest;1;79;007\nnorth;2;21;008\n")
    ran = command(f"{PREDICT} --keep id")
    found = rows(ran.out)
    assert list(found[0]) == ["id", "prediction", "probability_=1+1", "probability_Ünï $a_$"]
    assert [(row["id"], row["prediction"]) for row in found] == [("007", "'=1+1"), ("008", "Ünï $a_$")]
    with pytest.warns(torchfb.DataWarning):
        wanted = torchfb.load("model.safetensors").predict_proba("new.csv")[:, 0].tolist()
    assert [float(row["probability_=1+1"]) for row in found] == pytest.approx(wanted)
    assert ran.err.startswith("torchfb: warning: Column 'ward' has categories not seen")
    assert ran.err.count("\n") == 1


def test_regression_and_mistakes(command):
    assert (
        command("fit patients.csv --folds 2 --model linear --out model.safetensors --target dose").status == 0
    )
    Path("new.csv").write_text("age,ward,outcome,prediction\n70,east,=1+1,old\n")
    (found,) = rows(command(PREDICT).out)
    assert (list(found), float(found["prediction"])) == (["prediction"], pytest.approx(7, abs=0.2))

    Path("short.csv").write_text("ward,outcome\neast,=1+1\n")
    Path("cut.safetensors").write_bytes(Path("model.safetensors").read_bytes()[:-9])
    torchfb.save(torchfb.LinearSVM(3), "bare.safetensors")
    for line, message in {
        "predict model.safetensors short.csv": "no column 'age'",
        f"{PREDICT} --keep name": "no column 'name'",
        f"{PREDICT} --keep prediction": "of its own",
        "predict cut.safetensors new.csv": "truncated",
        "predict new.csv model.safetensors": "not a torchfb model",
        "predict bare.safetensors new.csv": "torchfb.load",
    }.items():
        ran = command(line)
        assert (ran.status, ran.out, ran.err.count("\n")) == (1, "", 1)
        assert message in ran.err


def test_intervals_blank_rows_and_the_options_for_files(command):
    assert command(f"{FIT.replace('dose', 'ward outcome')} dose").status == 0
    Path("new.csv").write_bytes("имя;age\nЮля;30,000\n;\nЯна;-1\n".encode("cp1251"))
    ran = command(f"{PREDICT} --encoding cp1251 --decimal , --missing -1 --keep имя --interval")
    young, blank, unknown = rows(ran.out)
    assert [row["имя"] for row in (young, blank, unknown)] == ["Юля", "", "Яна"]
    assert blank["prediction"] == unknown["prediction"]
    assert 2.6 < float(young["lower"]) < 3 < float(young["upper"]) < 3.4
    assert ran.err == "torchfb: note: Kept rows in which every cell is empty: 3.\n"
    assert "--interval must lie in (0, 1)" in command(f"{PREDICT} --interval 90").err
    assert "at most 0.978" in command(f"{PREDICT} --interval 0.999").err


def test_escape_sequences_stay_text(command, monkeypatch):
    Path("new.csv").write_text(
        "\x1b[2Ja,y\n" + "".join(f"{i},{'ok' if i > 19 else chr(27)}\n" for i in range(10, 30))
    )
    shown = command("fit new.csv --target y --model svm --folds 2 --out model.safetensors").out
    assert ("\x1b" in shown, "\\x1b[2Ja" in shown) == (False, True)
    assert rows(command(PREDICT).out)[0]["prediction"] == "\x1b"
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert rows(command(PREDICT).out)[0]["prediction"] == "\\x1b"


def test_a_closed_pipe_is_quiet(command):
    command(f"{FIT} outcome")
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "torchfb", "predict", "model.safetensors", "patients.csv"]
    ran = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, timeout=120)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (141, b"")


def test_out_writes_a_file_and_a_wild_value_warns(command):
    assert command(f"{FIT} outcome").status == 0
    Path("new.csv").write_text("ward,age\neast,4500\n")
    ran = command(f"{PREDICT} --out found.csv")
    assert Path("found.csv").read_text(encoding="utf-8").splitlines() == command(PREDICT).out.splitlines()
    assert "'age' holds 4500, far outside" in ran.err
    assert "overwrite" in command(f"{PREDICT} --out new.csv").err


def test_a_failed_write_keeps_the_earlier_predictions(command, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    assert command(f"{FIT} outcome").status == 0
    Path("new.csv").write_text("ward,age\neast,45\n")
    Path("found.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space" in command(f"{PREDICT} --out found.csv").err
    assert Path("found.csv").read_text() == "earlier"

"""Durations and periods mean the same, whichever unit their source stores."""

import datetime
import subprocess
import sys

import pandas as pd
import pytest

from tests.pickling import round_trip
from torchfb import DataWarning
from torchfb.data import Preprocessor, TableError, load_examples, read_table

WAITS = pd.DataFrame({"wait": pd.to_timedelta([1, 3, None, 2], "min"), "y": [0, 1, 0, 1]})
UNITS = ["timedelta64[s]", "timedelta64[ms]", "timedelta64[us]", "timedelta64[ns]", "duration[ms][pyarrow]"]


@pytest.fixture(params=["frame", "parquet"])
def stored(request, tmp_path):
    def store(frame):
        if request.param == "frame":
            return frame
        frame.to_parquet(tmp_path / "table.parquet")
        return tmp_path / "table.parquet"

    return store


@pytest.mark.parametrize("dtype", UNITS)
def test_durations_are_seconds(stored, dtype):
    source = stored(WAITS.astype({"wait": dtype}))
    examples = load_examples(source, "y")
    assert examples.x[:, 0].nan_to_num(-1).tolist() == [60, 180, -1, 120]
    assert "durations in 'wait' as seconds" in examples.notes[0]
    assert load_examples(source, "wait", task="regression").y.tolist() == [60, 180, 120]
    preprocessor = round_trip(Preprocessor.fit(load_examples(WAITS, "y")))
    assert preprocessor.transform(read_table(source))[:, 0].tolist() == pytest.approx(
        [-(2**0.5), 2**0.5, 0, 0]
    )


def test_pythons_durations_are_seconds_too(stored):
    frame = pd.DataFrame({"wait": [datetime.timedelta(days=1, milliseconds=500), None]}, dtype=object)
    assert read_table(stored(frame)).text("wait") == ["86400.5", ""]


def test_durations_and_plain_numbers_are_not_mixed_up():
    minutes = WAITS.assign(wait=[1, 3, None, 2])
    for training, new in (WAITS, minutes), (minutes, WAITS):
        preprocessor = Preprocessor.fit(load_examples(training, "y"))
        with pytest.raises(TableError, match=r"'wait' holds .* in training"):
            preprocessor.transform(read_table(new))
        with pytest.raises(TableError, match="another unit of time"):
            preprocessor.transform(load_examples(new, "y"))
        assert not preprocessor.transform(read_table(WAITS.assign(wait=None))).any()


@pytest.mark.parametrize(
    ("frequency", "first"),
    [("Y", "2024"), ("Q", "2024Q1"), ("M", "2024-01"), ("W", "2024-01-01/2024-01-07"), ("D", "2024-01-01")],
)
def test_periods_are_named_and_order_rows(stored, frequency, first):
    when = pd.period_range("2024-01-01", periods=3, freq=frequency)[[0, 2, 1]]
    frame = pd.DataFrame({"when": when, "x": [1, 5, 2], "y": [0, 1, 0]})
    assert load_examples(stored(frame), "y", time="when").times.tolist() == [0, 2, 1]
    assert read_table(stored(frame.reindex([0, 9]))).text("when") == [first, ""]


def test_periods_are_read_before_pandas_has_told_arrow_of_them(tmp_path):
    pd.DataFrame({"when": pd.PeriodIndex(["2024-03"], freq="M")}).to_parquet(path := tmp_path / "a.parquet")
    code = "import sys, torchfb.data as data; print(*data.read_table(sys.argv[1]).text('when'))"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == "2024-03"


def test_earlier_formats_read_what_they_were_fitted_on(tmp_path):
    """That was the stored count in Parquet, and pandas' text in a DataFrame."""

    def earlier(*columns):
        return round_trip(Preprocessor.from_dict({"version": 3, "columns": list(columns)}))

    frame = WAITS.astype({"wait": "timedelta64[ms]"})
    frame["month"] = pd.period_range("1971-01", periods=4, freq="M")
    frame.to_parquet(path := tmp_path / "table.parquet")
    counts = earlier({"name": "wait", "mean": 0, "scale": 60_000}, {"name": "month", "mean": 0, "scale": 1})
    with pytest.warns(DataWarning, match="'wait', 'month' in whichever unit.*fit it again"):
        assert counts.transform(read_table(path)).tolist() == [[1, 12], [3, 13], [0, 14], [2, 15]]
    texts = earlier(
        {"name": "wait", "categories": ["0 days 00:01:00", "0 days 00:03:00"], "shares": [0.5, 0.5]}
    )
    with pytest.warns(DataWarning, match="fit it again"):
        assert texts.transform(read_table(frame[:2])).tolist() == [[1, 0], [0, 1]]

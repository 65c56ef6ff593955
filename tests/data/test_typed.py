from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from tests.optional import optional
from tests.pickling import round_trip
from torchfb.data import Preprocessor, TableError, load_examples, read_table
from torchfb.data._reading import table as _table

openpyxl = optional("openpyxl")

FRAME = pd.DataFrame(
    {
        "size": [0.1, np.nan, 1.234, 1 / 3] * 3,
        "count": pd.array([3, 0, None, 2**40] * 3, "Int64"),
        "city": ["Köln", None, "Rio", "Rio"] * 3,
        "when": pd.date_range("2024-01-01", periods=12),
        "y": [0, 1] * 6,
    }
)


@pytest.mark.parametrize("method", ["to_csv", "to_parquet", "to_excel"])
def test_a_frame_reads_as_its_files_do(tmp_path, method):
    before, path = FRAME.copy(), tmp_path / "table.xlsx"
    getattr(FRAME, method)(path, index=False)
    found, stored = load_examples(FRAME, "y"), load_examples(path, "y")
    torch.testing.assert_close(found.x, stored.x, rtol=0, atol=0, equal_nan=True)
    np.testing.assert_array_equal(found.x[:, :2], FRAME[["size", "count"]].astype(float))
    for name in "columns", "categories", "labels", "notes":
        assert getattr(found, name) == getattr(stored, name)
    pd.testing.assert_frame_equal(FRAME, before)


@pytest.mark.parametrize("method", ["to_parquet", "to_excel"])
def test_stored_numbers_have_no_notation(tmp_path, method):
    frame = pd.DataFrame({"stored": [1.234, 5.678], "typed": ["1.234", "5,678"], "y": ["a", "b"]})
    getattr(frame, method)(path := tmp_path / "table.xlsx", index=False)
    assert load_examples(path, "y", decimal=",").x.tolist() == [[1.234, 1234], [5.678, 5.678]]
    getattr(frame.assign(telling=["0,5", "2"]), method)(path, index=False)
    assert load_examples(path, "y").x.tolist() == [[1.234, 1234, 0.5], [5.678, 5.678, 2]]


def test_short_floats_and_decimals_keep_their_digits(tmp_path):
    columns = {"a": pa.array([0.1, -9.9], pa.float32()), "b": [Decimal("1.10"), None], "y": ["a", "b"]}
    pq.write_table(pa.table(columns), path := tmp_path / "table.parquet")
    assert load_examples(path, "y", missing=[-9.9]).x.nan_to_num(7).tolist() == [[0.1, 1.1], [7, 7]]


def test_what_only_a_frame_has():
    frame = pd.DataFrame({0: pd.Categorical([7, 9] * 3), 1: [1, "2.5", None] * 2, 2: [True, False] * 3})
    frame.index = pd.date_range("2024-01-01", periods=6, name="day")[::-1]
    examples = load_examples(frame, 2, time="day")
    assert (examples.categories, examples.labels) == ({"0": ("7", "9")}, ("False", "True"))
    assert examples.x[:3, 1].nan_to_num(-1).tolist() == [1, 2.5, -1]
    assert examples.times.tolist() == [5, 4, 3, 2, 1, 0]
    assert read_table(pd.DataFrame({"a": pd.arrays.SparseArray([0, 2])})).text("a") == ["0", "2"]
    with pytest.raises(TableError, match="Row 2, column 'a': 'inf'"):
        load_examples(pd.DataFrame({"a": [1, np.inf], "y": [0, 1]}), "y")
    with pytest.raises(TypeError, match="DataFrame, not a list"):
        read_table([1])


def test_the_sheet_can_be_named(tmp_path):
    book = openpyxl.Workbook()
    for title, rows in ("February", [[1, 2], [3, 4], [5, 6]]), ("March", [[1.234, 0], [], ["-", 8]]):
        sheet = book.create_sheet(title)
        for row in ["a", "y"], *rows:
            sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert "`sheet`" in read_table(path).notes[0]
    assert load_examples(path, "y", sheet="march", decimal=",").x.nan_to_num(-1).tolist() == [[1.234], [-1]]
    assert read_table(path, sheet="March", keep_blank=True).text("y") == ["0", "", "8"]
    with pytest.raises(TableError, match=r"no sheet 'May'.*'February', 'March'"):
        read_table(path, sheet="May")


def test_limits_count_what_a_file_unpacks_to(tmp_path, save, monkeypatch):
    pq.write_table(pa.table({"note": ["a" * 100, "b" * 100] * 500}), path := tmp_path / "table.parquet")
    monkeypatch.setattr(_table, "MAX_BYTES", 50_000)
    with pytest.raises(TableError, match="100,000 bytes"):
        read_table(path)
    monkeypatch.setattr(_table, "MAX_CELLS", 150)
    with pytest.raises(TableError, match="201 cells"):  # before the open quote is reached
        read_table(save("1,a\n" * 100 + '2,"b'))


def test_pickles_name_only_public_classes(save):
    table, examples = read_table(save("a;y\n1.234;1,5\n"), missing=[3]), load_examples(FRAME, "y")
    loaded = round_trip((table, examples, preprocessor := Preprocessor.fit(examples)))
    assert (loaded[0]._notation, loaded[0].text("y"), loaded[2]) == (table._notation, ["1,5"], preprocessor)


def test_the_data_are_read_and_not_their_legend(tmp_path):
    legend = pd.DataFrame({"Field": ["size", "Final Score"], "Meaning": ["area", "the result"]})
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        legend.to_excel(book, sheet_name="legend", index=False)
        FRAME[["size", "y"]].rename(columns={"y": "Final   score"}).to_excel(
            book, sheet_name="data", index=False
        )
    examples = load_examples(path, "Final Score")
    assert examples.columns == ("size",)
    assert "Read the sheet 'data'" in examples.notes[0]
    with pytest.raises(TableError, match="in the sheet 'data'"):
        load_examples(path, "price")


@pytest.mark.parametrize(
    ("values", "text"),
    [
        (np.array([1.5, 2]).astype(">f8"), ["1.5", "2"]),
        ([b"a", b"b"], ["a", "b"]),
        (pd.array(["a", "b"], pd.ArrowDtype(pa.string_view())), ["a", "b"]),
    ],
)
def test_unusual_dtypes_are_read(values, text):
    assert read_table(pd.DataFrame({"a": values})).text("a") == text

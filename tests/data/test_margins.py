"""What stands around a table's data: totals, remarks, stray cells and repeated names."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.optional import optional
from torchfb.data import Preprocessor, TableError, load_examples, read_table

openpyxl = optional("openpyxl")

# The areas sum to 1,331 with a mean of 332.75, and the prices to 100 with a mean of 25.
HOUSES = "quality,area,price\nGood,80.5,10\nPoor,90.5,20\nGood,60,40\nPoor,1100,30\n"


@pytest.mark.parametrize("delimiter", [",", ";"])
@pytest.mark.parametrize(
    ("footer", "kept"),
    [
        ("Average,100.5,22", [6]),
        ("Average,332.75,22", [6]),
        ("Total,100.5,22", [6]),
        ("Average,332.75,25", []),
        ("Mean,333,25.0", []),
        ("Average,,25", []),
        ("Total,1331,100", []),
        ("Total,1331,17", []),
        ("Total,1331,100\nAverage,332.8,25\n\nSource: the office", []),
        ("Average,69,20\nTotal,1400,120", [6]),
        ("Source: the office,,", []),
    ],
)
def test_a_last_row_is_dropped_only_if_it_sums_up_the_others(save, delimiter, footer, kept):
    text = HOUSES + footer
    text = text if delimiter == "," else text.replace(",", ";").replace(".", ",")
    assert load_examples(save(text), "price").rows.tolist() == [2, 3, 4, 5, *kept]


def test_totals_are_read_as_people_write_them(save):
    assert len(read_table(save(HOUSES + 'Total,"1,331.00",$100'))) == 4
    assert len(read_table(save("kind,flag\na,0\nb,1\na,1\nAverage,1\n"))) == 4
    assert len(read_table(save("kind,size\na,big\nb,big\na,small\nAverage,big\n"))) == 4


@pytest.mark.parametrize(
    ("footer", "rows"),
    [
        ("Average,332.75,25", [6]),
        ("Total,1331,100", [6]),
        ("Very poor,,", [6]),
        ("Source: the office", []),
        ("\nSource: the office,,\nAll rights reserved,,", []),
    ],
)
def test_whatever_could_be_a_row_is_kept_for_predicting(save, footer, rows):
    assert read_table(save(HOUSES + footer), keep_blank=True).rows.tolist() == [2, 3, 4, 5, *rows]


def test_a_total_that_cannot_be_a_row_is_skipped_for_predicting(save, tmp_path):
    assert len(read_table(save("year,area\n2023,5\n2024,7\nTotal,12\n"), keep_blank=True)) == 2
    book = openpyxl.Workbook()
    for row in ["quality", "area"], ["Good", 5], ["Poor", 7], ["Total", "=SUM(B2:B3)"]:
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert read_table(path, keep_blank=True).text("area") == ["5", "7"]


@pytest.mark.parametrize("stray", [7, "check"])
@pytest.mark.parametrize("form", ["to_csv", "to_excel", "frame"])
def test_a_stray_cell_is_no_input(tmp_path, form, stray):
    frame = pd.DataFrame({"age": np.arange(40) % 7, "y": [0, 1] * 20})
    frame["Unnamed: 2" if form == "frame" else ""] = [None] * 10 + [stray] * 2 + [None] * 28
    if form != "frame":
        getattr(frame, form)(path := tmp_path / "table.xlsx", index=False)
    examples = load_examples(frame if form == "frame" else path, "y")
    assert (examples.columns, len(examples)) == (("age",), 40)
    assert "it has no name, and values only in 2 rows" in examples.notes[0]


def test_sparse_columns_stay_if_they_have_a_name_or_none_has(save):
    rows = "".join(f"{row % 7},{row % 2},{row if row in (3, 9) else ''}\n" for row in range(40))
    assert load_examples(save("a,y,rare\n" + rows), "y").columns == ("a", "rare")
    assert load_examples(save(rows), "column_2").columns == ("column_1", "column_3")


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_repeated_names_are_numbered_as_pandas_does(save, form):
    names, rows = ["a", "b", "a", "a.1", "a"], [[1, 2, 3, 4, 5], [6, 7, 8, 9, 10]]
    source = path = save("\n".join(",".join(map(str, row)) for row in [names, *rows]))
    expected = pd.read_csv(path, dtype=str).to_dict("list")
    if form == "parquet":
        pq.write_table(pa.table([list(column) for column in zip(*rows, strict=True)], names), path)
    elif form == "frame":
        source = pd.DataFrame(rows, columns=names)
    table = read_table(source)
    assert {name: table.text(name) for name in table.columns} == expected
    assert "named 'a'; the later ones were read as 'a.2', 'a.3'" in table.notes[0]


def test_a_repeated_name_is_never_guessed_at(save):
    twice = save("a,a,y,y\n1,5,u,u\n3,9,v,v\n", "twice.csv")
    preprocessor = Preprocessor.fit(load_examples(twice, "y", drop=["y.1", "a.1"]))
    assert preprocessor.transform(read_table(twice)).tolist() == [[-1], [1]]
    with pytest.raises(TableError, match="More than one column is named 'a'"):
        Preprocessor.fit(load_examples(save("a,y\n1,u\n3,v\n"), "y")).transform(read_table(twice))

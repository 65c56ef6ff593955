import csv
import datetime
import gzip
import io
import math

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.optional import optional
from torchfb.data import TableError, load_examples, read_table, write_csv
from torchfb.data._reading import table as _table

openpyxl = optional("openpyxl")

ROWS = [
    [1.5, 1200, "Köln", "no"],
    [-2.25, 30, "Rio", "yes"],
    [None, 45, "Köln", "no"],
    [0.125, 7, "Rio", "yes"],
    [1.234, 8, "Rio", "no"],
    [4.0, 9, "Köln", "yes"],
]
HEADER = ["size", "cost", "city", "sold"]
CLEAN = "".join(",".join("" if c is None else str(c) for c in row) + "\n" for row in [HEADER, *ROWS])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.split("\n", 1)[1]


def assert_clean(examples, columns=HEADER[:3]):
    expected = [[math.nan if size is None else size, cost, city == "Rio"] for size, cost, city, _ in ROWS]
    torch.testing.assert_close(examples.x, torch.tensor(expected, dtype=torch.float64), equal_nan=True)
    assert examples.columns == tuple(columns)
    assert examples.categories == {columns[2]: ("Köln", "Rio")}
    assert (examples.labels, examples.y.tolist()) == (("no", "yes"), [0, 1, 0, 1, 0, 1])


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace("\n,", "\n?,").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "currency": CLEAN.replace("1200", '"$1,200.00"').replace("-2.25", "(2.25)"),
    "real minus": CLEAN.replace("-", "−"),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 1),
    "titles": "Sales report, 2024\nmade by the office\n\n" + CLEAN,
    "padded titles": "Sales;;;\nExported;today;by me;\n;;;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces": CLEAN.replace("Rio", '"Rio"').replace(",", " , "),
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing delimiter": CLEAN[: -len(BODY)] + BODY.replace("\n", ",\n"),
    "footers": CLEAN + "Total,4.6,1299,\n\nSource: the office\n",
    "comments": "# made by, for, with, and, so on\n" + CLEAN.replace("\n4.0", "\n# checked\n4.0"),
    "repeated header": CLEAN.replace("\n4.0", "\nsize,cost,city,sold\n4.0"),
    **{gap: CLEAN.replace("\n,", f"\n{gap},") for gap in ("?", "NA", "#N/A", "#DIV/0!", "nan", "None", "-")},
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "utf-32": CLEAN.encode("utf-32"),
    "end-of-file mark": CLEAN + "\x1a",
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(save, form):
    assert_clean(load_examples(save(FORMS[form]), "sold"))


@pytest.mark.parametrize("text", [BODY, EUROPEAN.split("\n", 1)[1], "A title\n" + BODY])
def test_no_header(save, text):
    assert_clean(load_examples(save(text), "column_4"), ["column_1", "column_2", "column_3"])
    with pytest.raises(TableError, match=r"no column 'sold'.*'column_1', .*'column_4'"):
        load_examples(save(text), "sold")


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("400,410,kind\n" + "1,2,a\n3,4,b\n" * 3, ("400", "410", "kind")),
        ("0,1,2\n5,6,1\n7,8,0\n", ("0", "1", "2")),
        ("cap,smell\n" + "flat,foul\nbell,none\n" * 3, ("cap", "smell")),
        ("flat,foul\nbell,none\n" * 3 + "flat,none\nbell,foul\n" * 2, ("column_1", "column_2")),
        (",a,b\n0,1,2\n1,3,4\n", ("column_1", "a", "b")),
        ("1.5,2,3\n", ("column_1", "column_2", "column_3")),
    ],
)
def test_doubtful_first_rows(save, text, columns):
    assert read_table(save(text)).columns == columns


def test_expected_names_settle_the_header(save):
    assert read_table(save("400,410\n1,2\n"), expect=["410", "400"]).text("400") == ["1"]
    assert read_table(save("flat,foul\n"), expect=["column_2"]).text("column_2") == ["foul"]


def test_parquet(tmp_path):
    frame = pd.DataFrame(ROWS, columns=HEADER).astype({"city": "category", "size": "float32"})
    frame["tags"] = [[1]] * 6
    frame["when"] = pd.date_range("2024-01-01", periods=6)
    frame.set_axis([9, 4, 7, 1, 20, 3]).to_parquet(tmp_path / "table.parquet")
    assert_clean(load_examples(tmp_path / "table.parquet", "sold"))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    dated = [[*row, datetime.date(2024, 1, day), day] for day, row in enumerate(ROWS, 1)]
    for row in [["Sales"], [], [*HEADER, "when", "id"], *dated]:
        sheet.append([None, *row])
    sheet["G4"].number_format = "000"
    sheet["G5"] = "=1+1"
    book.save(path := tmp_path / "table.xlsx")
    assert_clean(load_examples(path, "sold"))
    table = read_table(path)
    assert table.rows.tolist() == [4, 5, 6, 7, 8, 9]
    assert table.text("id")[:3] == ["001", "=1+1", "3"]
    assert table.text("when")[0] == "2024-01-01"
    assert "'data'" in table.notes[0]
    assert "G5" in table.notes[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + CLEAN.replace("30", "3O"), "Row 5, column 'cost': '3O' is not a number"),
        (CLEAN.replace("30", "inf"), "Row 3, column 'cost': 'inf' is not a finite"),
        (CLEAN.replace("30", "30%"), "Row 3, column 'cost'.*percentages"),
        (CLEAN.replace("4.0", '"4,5"'), "Row 7, column 'size'.*decimal mark"),
        (CLEAN.replace("4.0", "4,5"), "Row 7 has 5 cells, but row 1 has 4"),
        (CLEAN.replace("30,", ""), "Row 3 has 3 cells"),
        (CLEAN.replace("30,", '"30,'), "Row 3 has a quote"),
        (CLEAN.replace("4.0", "4,5").replace("sold", "sold,"), "Row 7 has 5 cells, but row 1 has 4"),
        (CLEAN.replace("\n", ",\n").replace("4.0", "4,5"), "Row 7 has 6 cells, but row 1 has 4"),
        (CLEAN.replace("cost", "sold"), "More than one column is named 'sold'.*'sold.1' in `drop`"),
        ("a;sold\n1.234;no\n12;yes\n", "Row 2, column 'a'.*decimal mark or a thousands"),
        ("a\tsold\n1,234\tno\n12\tyes\n", "Row 2, column 'a'.*decimal mark or a thousands"),
        ("", "empty"),
        (" \n,,\n", "empty"),
        ("a,sold\n", "no rows"),
        ("a:sold\n1:no\n2:yes\n", "only one column"),
        ('[{"a": 1}]', "JSON"),
        (gzip.compress(b"a,b", mtime=0), "compressed"),
        (b"PK\x03\x04broken", "not an xlsx"),
        (b"PAR1\0broken", "not a Parquet"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls"),
        (bytes(range(256)), "not CSV"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_cause(save, content, message):
    with pytest.raises(TableError, match=message):
        load_examples(save(content), "sold")


def test_a_long_file_is_checked_to_its_end(save):
    text = "a;sold\n" + "".join(f"{row},5;{row % 2}\n" for row in range(9000))
    assert load_examples(save(text), "sold").x[:, 0].tolist() == [row + 0.5 for row in range(9000)]
    with pytest.raises(TableError, match="Row 9002, column 'a'"):
        load_examples(save(text + "1..5;1\n"), "sold")


def test_absent_files(tmp_path):
    with pytest.raises(TableError, match=r"Cannot read .*absent\.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(TableError, match=r"neither a file nor a built-in table \(iris"):
        load_examples("irs")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_COLUMNS"])
def test_limits(save, monkeypatch, limit):
    monkeypatch.setattr(_table, limit, 3)
    with pytest.raises(TableError, match="the limit is 3"):
        read_table(save(CLEAN))


def test_any_text_gives_rows_or_a_table_error(save):
    pieces = ["a", "y", "1", "2.5", "1,5", "NA", "#", "Total", "%", " ", '"', ",", ",", ";", "\n", "\n"]

    @given(st.lists(st.sampled_from(pieces), max_size=40), st.sampled_from(["", "a,y\n", CLEAN]))
    def check(parts, start):
        try:
            examples = load_examples(save(start + "".join(parts)), "sold" if start == CLEAN else "y")
        except TableError:
            return
        assert len(examples.x) == len(examples.y) >= 2

    check()


def test_writing_guards_formulas_only():
    plain = ["007", "no", "Ünï", "-3.5", "+1e-3", "-", 'a,"b"']
    risky = ["=1+1", "+A1", "-1+2", "@x", "\t=1", " =1"]
    write_csv(file := io.StringIO(), {"=name": plain + risky, "value": [-1.5] * 13})
    header, *rows = csv.reader(io.StringIO(file.getvalue()))
    assert header == ["'=name", "value"]
    assert rows == [[text, "-1.5"] for text in plain + [f"'{text}" for text in risky]]

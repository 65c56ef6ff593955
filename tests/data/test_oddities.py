"""Tables as they are found in the wild, and the options that settle them."""

import numpy as np
import pandas as pd
import pytest

from torchfb import DataWarning
from torchfb.data import Preprocessor, TableError, load_examples, read_table
from torchfb.data._coding.examples import known_targets

SMOOTH = np.random.default_rng(0).uniform(1, 9, 40).round(2).tolist()


@pytest.fixture
def load(save):
    def load(a, y=None, sep=",", **options):
        frame = pd.DataFrame({"a": a, "b": np.arange(len(a)) % 3, "y": y or (["u", "v"] * len(a))[: len(a)]})
        return load_examples(save(frame.to_csv(index=False, sep=sep)), "y", **options)

    return load


def said(examples):
    return " ".join(examples.notes)


@pytest.mark.parametrize(("encoding", "labels"), [("cp1251", ("да", "нет")), ("shift_jis", ("大阪", "東京"))])
def test_other_encodings_are_named(save, encoding, labels):
    path = save(f"a,y\n1,{labels[0]}\n2,{labels[1]}\n".encode(encoding))
    assert load_examples(path, "y", encoding=encoding).labels == labels
    try:
        told = said(load_examples(path, "y"))
    except TableError as refusal:  # some bytes mean nothing in Windows-1252
        told = str(refusal)
    assert "`encoding`" in told


def test_text_that_starts_like_a_picture_or_turns_foreign_late(save):
    assert read_table(save("BMI,größe\n1,2\n")).columns == ("BMI", "größe")
    assert read_table(save("a,b\n" + f"1,{'x' * 1000}\n" * 250 + "2,é\n")).text("b")[-1] == "é"
    assert read_table(save("a,b\n1,2\n")).notes == ()


def test_thousands_and_decimals(load):
    assert load(["$67,349", "$950"]).x[:, 0].tolist() == [67349, 950]
    with pytest.raises(TableError, match="`decimal`"):
        load(["1,659 €", "2 €"])
    assert load(["67,349", "950"], decimal=".").x[:, 0].tolist() == [67349, 950]
    assert load(["67,349", "1.950"], decimal=",").x[:, 0].tolist() == [67.349, 1950]
    with pytest.raises(TableError, match=r"Row 2.*'1\.5' does not use"):
        load(["1.5", "2.5"], decimal=",")


def test_spaces_and_one_tab(save):
    table = read_table(save('18.0   8   3504.   1\t"big car"\n9.5    4   ?       2\t"small car"\n'))
    assert [table.text(name)[1] for name in table.columns] == ["9.5", "4", "?", "2", "small car"]
    assert read_table(save("1 234 567\t1\n2 345 678\t0\n")).text("column_1")[0] == "1 234 567"


def test_many_or_repeated_words_make_text_and_a_few_are_errors(load):
    examples = load(["0", "1", "2", "3+"] * 10)
    assert (examples.categories["a"], "'3+'" in said(examples)) == (("0", "1", "2", "3+"), True)
    assert load([f"PC {i}" if i % 4 == 0 else 3400 + 7 * i for i in range(40)]).columns == ("b",)
    with pytest.raises(TableError, match="Row 42, column 'a': '1o'"):
        load([*SMOOTH, "1o", "2..5"])
    assert "`missing`" in said(load([*SMOOTH, "<0.5", "<0.5"]))
    assert load([*SMOOTH, "unknown", "Unknown"], missing="unknown").x[:-2, 0].tolist() == SMOOTH


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a,b\n1,1\n,\n\n2,2\n,\n\n", [2, 3, 5, 6]),
        ("a,b\n,\n1,1\n,\nSource: us\n", [2, 3]),
        ("a\n1\n\n2\n\n", [2, 3, 4]),
    ],
)
def test_blank_rows_can_be_kept(save, text, rows):
    assert read_table(save(text), keep_blank=True).rows.tolist() == rows


def test_codes_for_missing_are_noted_declared_and_remembered(load, save):
    a, y = [*SMOOTH, -200, -200.0, 0], [-200, *SMOOTH, 1, 0]
    assert "In 'y', 'a', -200 stands apart from the other values (3 cells, first in row 2)" in said(
        load(a, y)
    )
    assert "4500 stands apart from the other values (1 cell, first in row 42)" in said(load([*SMOOTH, 4500]))
    assert "-1 stands apart" in said(load([*SMOOTH, -1, -1, -1]))
    examples = load(a, y, missing=[-200, "A=0"])
    assert (examples.y.tolist(), examples.x.isnan().sum(0).tolist()) == (y[1:], [3, 0])
    assert "apart" not in said(examples)
    assert Preprocessor.fit(examples).transform(read_table(save("a,b\n-200,0\n0,0\n")))[:, 0].tolist() == [
        0,
        0,
    ]


def test_ordinary_measurements_get_no_note(load):
    assert not any(load_examples(name).notes for name in ("iris", "wine", "breast_cancer"))
    assert not load(np.random.default_rng(0).lognormal(size=500)).notes


@pytest.mark.parametrize(("other", "options"), [("EU", {}), ("ZA", {"categorical": ["a", "y"]})])
def test_na_is_a_category_among_regions_or_when_declared(load, save, other, options):
    codes = ["NA", other, "", "NA"] * 3
    examples = load(codes, [other, "NA"] * 6, **options)
    assert [examples.labels[index] for index in examples.y] == [other, "NA"] * 6
    assert "In 'y', 'NA' is a category" in said(examples)
    new = read_table(save("a,b,y\nNA,1,NA\n"))
    preprocessor = Preprocessor.fit(examples)
    assert dict(zip(preprocessor.features, preprocessor.transform(new)[0], strict=True))["a=NA"] == 1
    assert known_targets(new, examples)[1].tolist() == [examples.labels.index("NA")]


@pytest.mark.parametrize("others", [["MALE", "FEMALE"], ["AA", "AG"], ["CA", "NY"]])
def test_na_is_missing_elsewhere(load, others):
    examples = load([*others, "NA"] * 4, ["NA", *others] * 4)
    assert (set(examples.labels), set(examples.categories["a"]), len(examples)) == ({*others}, {*others}, 8)
    assert "In 'a', 'NA' means missing" in said(examples)
    assert load(SMOOTH[:12], ["EU", "AF", "NA"] * 4, missing="NA").labels == ("AF", "EU")


@pytest.mark.parametrize(("sign", "count"), [("**", 160), ("**", 1), ("####", 3), ("..", 50), ("unknown", 2)])
def test_what_stands_in_for_a_number_is_missing_and_remembered(load, save, sign, count):
    examples = load([*SMOOTH, *[sign] * count])
    np.testing.assert_array_equal(examples.x[:, 0], [*SMOOTH, *[np.nan] * count])
    assert f"In 'a', {sign!r} stands among numbers" in said(examples)
    assert Preprocessor.fit(examples).transform(read_table(save(f"a,b\n{sign},1\n")))[0, 0] == 0


def test_signs_and_words_that_are_categories_stay(load):
    for cells in ["*", "**", "***"], ["0", "*", "**"], ["1", "2", "3", "other"], ["0", "1", "2", "+"]:
        assert set(load(cells * 6).categories["a"]) == set(cells)
    assert load(SMOOTH, ["1", "2", "3", "*"] * 10).labels == ("1", "2", "3", "*")
    assert load(SMOOTH * 2, [*SMOOTH, *["**"] * 40]).y.tolist() == SMOOTH
    with pytest.raises(TableError, match="'unknown' is not a number"):
        load(SMOOTH, [*SMOOTH[2:], "unknown", "unknown"])


def test_a_minus_may_follow_its_number(load):
    examples = load(["120-", "35", "1,200.50-", "7 -"], ["1.5", "2-", "3-", "4"])
    assert (examples.x[:, 0].tolist(), examples.y.tolist()) == ([-120, 35, -1200.5, -7], [1.5, -2, -3, 4])
    assert "In 'a', numbers such as '120-' were read as negative" in said(examples)
    assert load(["0-17", "18-64", "65-"] * 4).categories["a"] == ("0-17", "18-64", "65-")


def test_doubtful_labels_and_units(load):
    with pytest.raises(TableError, match=r"'a' mixes \$ and ¥"):
        load(["$5", "¥700"])
    with pytest.raises(TableError, match=r"'y' mixes \$ and ¥"):
        load([1, 2], ["$5", "¥700"], task="regression")
    assert "'good' and 'good.'" in said(load(SMOOTH, ["good.", "poor", *["good", "poor"] * 19]))
    money = [f"${index % 150}M" for index in range(400)]
    with pytest.raises(TableError, match="150 different labels in 400 rows"):
        load(SMOOTH * 10, money)
    assert len(load(SMOOTH * 10, money, task="classification").labels) == 150
    with pytest.raises(TableError, match="unlikely to be classes"):
        load(SMOOTH, money[:20] + money[10:30])
    assert "unlikely to be classes" in said(load(SMOOTH, [f"kind {index % 30}" for index in range(40)]))


def test_the_notation_and_the_unit_are_remembered(load, save):
    def new(preprocessor, text):
        mean, scale = (preprocessor.to_dict()["columns"][0][key] for key in ("mean", "scale"))
        return pytest.approx(
            preprocessor.transform(read_table(save(text)))[0, 0].item() * scale + mean, abs=1e-3
        )

    german = Preprocessor.from_dict(Preprocessor.fit(load(["1.200", "8.500,5"], sep="\t")).to_dict())
    assert new(german, "a\tb\n5.000\t2\n") == 5000
    assert new(german, "a\tb\n5.25\t2\n") == 5.25
    with pytest.raises(TableError, match=r"decimal mark '\.', but had ','"):
        new(german, "a\tb\n5.000\t1.5\n")
    small = Preprocessor.fit(load(["1,2", "8,5"], sep="\t"))
    with pytest.warns(DataWarning, match=r"decimal mark '\.', but had ','"):
        assert new(small, "a\tb\n5.000\t1.5\n") == 5
    dollars, shares = (Preprocessor.fit(load(cells)) for cells in (["$5", "$9"], ["5%", "90%"]))
    assert new(dollars, "a,b\n7,1\n") == 7
    with pytest.warns(DataWarning, match="is in plain numbers, but was in %"):
        assert new(shares, "a,b\n0.07,1\n") == 0.07
    for preprocessor, cells, message in (
        (dollars, "€7,1", r"is in €, but was in \$"),
        (dollars, "7%,1", r"is in %, but was in \$"),
        (shares, "7,1", "is in plain numbers, but was in %"),
        (small, "7%,1", "is in %, but was in plain numbers"),
        (small, "$7,1\n€7,1", r"mixes \$ and €"),
    ):
        with pytest.raises(TableError, match=message):
            new(preprocessor, f"a,b\n{cells}\n")


@pytest.mark.parametrize(
    "times",
    [
        ["2024-02-01", "2024-01-02", "2024-01-13", "2024-01-02"],
        ["01.02.2024", "02.01.2024", "13.01.2024", "2.1.2024"],
        ["2/1/24", "1/2/24", "1/13/24", "1/2/24"],
        ["01/03/2024", "01/01/2024", "01/02/2024", "01/01/2024"],
        ["1 Feb 2024", "2 Jan 2024", "January 13, 2024", "2 Jan 2024"],
        ["2024-01-01T12:00Z", "2024-01-01T13:00+05:00", "2024-01-01T09:00Z", "2024-01-01T08:00Z"],
        [100, 9, 10.5, 9],
    ],
)
def test_times_are_ranked(load, times):
    examples = load(times, time="a")
    assert (examples.times.tolist(), examples.columns) == ([2, 0, 1, 0], ("b",))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024", "02/01/2024"], "day or the month first"),
        (["2024-01-01", "soon"], "Row 3.*no date"),
        ([2024, None], "Row 3.*no date"),
    ],
)
def test_times_that_cannot_be_ranked(load, times, message):
    with pytest.raises(TableError, match=message):
        load(times, time="a")


@pytest.mark.parametrize("second", [",Response,Response", "code,cm,answer"])
def test_a_second_header_is_no_row_of_data(save, second):
    rows = [f"P{i},{150 + i},{'Tea' if i % 2 else 'Coffee'}" for i in range(40)]
    examples = load_examples(save("\n".join(["id,height,drink", second, *rows])), "drink")
    assert (examples.labels, len(examples)) == (("Coffee", "Tea"), 40)
    assert "second header: 2." in said(examples)


def test_titles_between_the_parts_of_a_file_are_skipped(save):
    part = ["a,b,y", "1,2,u", "3,4,v", "5,7,u"]
    examples = load_examples(save("\n".join(["Spring survey", *part, "Autumn survey", *part])), "y")
    assert examples.rows.tolist() == [3, 4, 5, 8, 9, 10]


@pytest.mark.parametrize("form", ["{} bhp", "${}.5M", "{}m²"])
def test_numbers_with_a_unit_get_a_true_note(load, form):
    examples = load([form.format(50 + 3 * row) for row in range(40)])
    assert "Left out 'a': it seems to hold numbers with a unit" in said(examples)


def test_full_width_text_is_recognised(load):
    assert load(["６４", "－１．５", "3", "4"]).x[:, 0].tolist() == [64, -1.5, 3, 4]
    assert "count as different" in said(load(["Ｇｒａｚ", "Graz", "Lyon", "Graz"] * 3))

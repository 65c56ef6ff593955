import pandas as pd
import pytest
import torch

from torchfb.data import BUILT_IN_TABLES, TableError, load_examples, read_table

N = 24
SCATTERED = [7 * index % N * 3 + 100 for index in range(N)]


@pytest.fixture
def load(save):
    def load(options=None, **columns):
        columns = {"x": [index % 5 / 2 for index in range(N)], "y": ["a", "b"] * (N // 2), **columns}
        return load_examples(save(pd.DataFrame(columns).to_csv(index=False)), "y", **options or {})

    return load


@pytest.mark.parametrize("name", BUILT_IN_TABLES)
def test_built_in_tables_keep_every_value(need_data, name):
    data, examples = need_data(name), load_examples(name)
    torch.testing.assert_close(examples.x, data.x, rtol=0, atol=0, equal_nan=True)
    assert torch.equal(examples.y, data.y)
    assert (examples.columns, examples.labels) == (data.columns, data.labels)


def test_labels_come_back_as_typed(load):
    typed = ["007", "no", "Ünï", "=1+1", "None", "7"] * 4
    examples = load(y=typed)
    assert [examples.labels[index] for index in examples.y] == typed


@pytest.mark.parametrize(
    ("y", "task", "labels"),
    [
        ([10, 9, 2] * 8, None, ("2", "9", "10")),
        (["01", "02", "10"] * 8, None, ("01", "02", "10")),
        (["1", "1.0", "1", "0"] * 6, None, ("0", "1")),
        (["1", "2", "other"] * 8, None, ("1", "2", "other")),
        ([0.5, 1.5, 2.5] * 8, "classification", ("0.5", "1.5", "2.5")),
        ([0.5, 1.5, 2.5] * 8, None, None),
        ([10, 9, 2] * 8, "regression", None),
        (SCATTERED, None, None),
    ],
)
def test_task(load, y, task, labels):
    examples = load({"task": task}, y=y)
    assert examples.labels == labels
    assert examples.task == ("classification" if labels else "regression")
    if not labels:
        assert examples.y.tolist() == y


def test_gaps_are_counted(load):
    examples = load(y=["", "NA", *"ab" * 11], z=["1", "?", "?", "", *"12" * 10])
    assert len(examples) == 22
    assert examples.notes == (
        "In 'y', 'NA' means missing; for a category, name the column in `categorical`.",
        "Dropped 2 rows with no target.",
        "Imputing 2 missing cells from the training rows, in 'z'.",
    )


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("n", range(1, N + 1), "numbers the rows"),
        ("", range(50, 50 + N), "numbers the rows"),
        ("PatientID", SCATTERED, "identifier"),
        ("case no.", SCATTERED, "identifier"),
        ("code", [f"P{value}" for value in SCATTERED], "identifier"),
        ("seen", ["2024-01-05", "2024-02-05"] * 12, "dates"),
        ("seen", ["05.01.2024", "5/2/24 10:00"] * 12, "dates"),
        ("seen", ["5 Jan 2024", "March 3, 2024"] * 12, "dates"),
        ("remark", [f"said so, {index % 20} times\nor more" for index in range(N)], "free text"),
        ("visit_date", [45000 + value for value in SCATTERED], "dates"),
        ("remark", ["check this"] + [""] * (N - 1), "free text"),
        ("blank", [""] * N, "empty"),
    ],
)
def test_columns_left_out(load, name, values, reason):
    examples = load(**{name: values})
    assert examples.columns == ("x",)
    assert len(examples) == N
    assert any(note.startswith("Left out") and reason in note for note in examples.notes)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("price paid", SCATTERED),
        ("sales to date", [45000 + value for value in SCATTERED]),
        ("lipid", SCATTERED),
        ("body mass index", SCATTERED),
        ("NO", [value / 7 for value in SCATTERED]),
        ("year", list(range(1990, 1990 + N))),
    ],
)
def test_real_numbers_are_kept(load, name, values):
    assert load(**{name: values}).x[:, 1].tolist() == values


def test_a_running_number_is_kept_when_it_is_all_there_is(load):
    assert load(x=range(N)).x[:, 0].tolist() == list(range(N))


def test_drop_categorical_and_group(load):
    options = {"drop": ["x"], "categorical": ["Ward"], "group": "patient"}
    examples = load(options, ward=[3, 1, 20] * 8, pain=["None", "mild", "NA"] * 8, patient=list("qrst") * 6)
    assert examples.categories == {"ward": ("1", "3", "20"), "pain": ("mild", "None")}
    assert examples.columns == ("ward", "pain")
    assert examples.x[:3].nan_to_num(-1).tolist() == [[1, 1], [0, 0], [2, -1]]
    assert examples.groups.tolist() == [0, 1, 2, 3] * 6


def test_near_spellings_get_a_note(load):
    assert "count as different" in load(y=["yes", "Yes", "no"] * 8).notes[0]


def test_identifiers_are_available_as_typed(save):
    assert read_table(save("id,x\n007,1\n1.50,2\nNA,3\n")).text("id") == ["007", "1.50", "NA"]


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({}, {"y": ["a"] * N}, "only one class"),
        ({}, {"y": [""] * N}, "nothing to learn"),
        ({}, {"y": [f"{value} kg" for value in SCATTERED]}, "too many for classes"),
        ({}, {"y": [*"01" * 11, "l", "0"]}, "Row 24, column 'y': 'l'"),
        ({}, {"y": [*SCATTERED[1:], "1o0"]}, "Row 25, column 'y': '1o0'"),
        ({"task": "regression"}, {}, "Row 2, column 'y': 'a' is not a number"),
        ({"drop": ["z"]}, {}, "no column 'z'"),
        ({"drop": ["y"]}, {}, "is the target"),
        ({"drop": ["x"]}, {}, "No column is left"),
        ({"group": "g"}, {"g": ["", *"a" * 23]}, "Row 2, column 'g'"),
    ],
)
def test_refusals(load, options, columns, message):
    with pytest.raises(TableError, match=message):
        load(options, **columns)


def test_numbers_with_leading_zeros_get_a_note(load):
    assert "'zip' as numbers; if its leading zeros" in load(zip=["02139", "10001", "94110"] * 8).notes[0]

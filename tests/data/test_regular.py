"""Arrow's fast reader gives what Python's csv module gives, or leaves the text to it."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfb.data._reading.delimited import _regular_grid, _rows
from torchfb.data._reading.layout import Grid, transposed

CELLS = [
    "1",
    "a b",
    "",
    " x ",
    "é",
    '"q"',
    '"a,b"',
    '"a""b"',
    '""',
    '"a\nb"',
    '5"',
    '"a"b',
    ' "a"',
    '"a" ',
    '"',
]
ENDS = ["\n", "\r\n", "\r", "\n\n", "\r\r\n"]


def contents(grid, rows):
    return [grid.row(index) for index in range(rows)], grid.lengths[:rows].tolist()


@settings(max_examples=400)
@given(
    st.lists(
        st.lists(st.sampled_from(CELLS[:9] * 4 + CELLS), min_size=2, max_size=2), min_size=1, max_size=4
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(ENDS),
    st.sampled_from(["", *ENDS]),
)
def test_the_readers_agree(rows, delimiter, between, end):
    text = between.join(map(delimiter.join, rows)) + end
    if fast := _regular_grid(text, delimiter):
        slow, count = Grid(*transposed(_rows(text, delimiter))), len(fast.lengths)
        assert contents(fast, count) == contents(slow, count)
        assert not slow.lengths[count:].any()


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
def test_what_programs_write_is_read_fast(quoting):
    csv.writer(text := io.StringIO(), quoting=quoting).writerows([["a", "b"], [7.5, 'x, "y"'], ["007", ""]])
    grid = _regular_grid(text.getvalue() + "\n", ",")
    assert contents(grid, 3)[0] == [["a", "b"], ["7.5", 'x, "y"'], ["007", ""]]

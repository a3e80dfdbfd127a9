"""The shortcuts for small frames give what Polars' query engine gives."""

import polars as pl
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from kilnledger.validation import frames

FRAMES = st.lists(st.sampled_from([None, 1, 2]), max_size=4).map(
    lambda values: pl.DataFrame({"part": pl.Series(values, dtype=pl.Int32)}).with_row_index()
)


@given(FRAMES)
def test_filter_equal_matches_filter(frame):
    assert_frame_equal(frames.filter_equal(frame, part=1), frame.filter(part=1))


@given(FRAMES)
def test_drop_null_rows_matches_drop_nulls(frame):
    assert_frame_equal(frames.drop_null_rows(frame, "part"), frame.drop_nulls("part"))


@given(FRAMES)
def test_collect_distinct_matches_unique(frame):
    assert frames.collect_distinct(frame["part"]) == set(frame["part"].drop_nulls().unique())


@given(FRAMES)
def test_set_columns_matches_with_columns(frame):
    columns = [frames.repeat_value("added", "text", pl.String, frame.height), frame["index"] * 2]
    assert_frame_equal(frames.set_columns(frame, columns), frame.with_columns(columns))
